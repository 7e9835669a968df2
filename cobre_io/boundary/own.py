"""A policy of this program as a boundary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from datetime import date

import numpy as np

from cobre_core.averaging import averaged
from cobre_core.boundary import BoundaryCuts, Slot, SourceSeries, boundary_problem, misfit
from cobre_core.errors import listing
from cobre_core.policy import (
    PRICE_READINGS,
    History,
    Policy,
    StageCuts,
    StateVariable,
    unsettled_because,
)
from cobre_core.system import System
from cobre_core.timeline import Window, add_months
from cobre_io.boundary.source import Source, choose_pool


def is_averaged(system: System, history: History) -> bool:
    """Whether a study ends on a policy's averaged cuts. `auto` does as `cobre price` last did."""
    asked, readings = system.settings.boundary_cuts, history.tables.get(PRICE_READINGS)
    return (
        bool(readings and readings[-1]["is_averaged"]) if asked == "auto" else asked == "averaged"
    )


def ending_pool(policy: Policy, system: System, stage_id: int | None) -> StageCuts:
    """The cuts of a stage, or else of the one that ends with a study."""
    end, ends = system.stages[-1].end, policy.stage_ends
    pools = [cuts for cuts in policy.stages if (cuts.active & ~cuts.is_limit).any()]
    in_lap = _lap_of(policy, end, stage_id)
    if (node_id := system.settings.boundary_node_id) is not None:
        by_date = [cuts for cuts in pools if in_lap(ends[cuts.stage_id]) == end]
        due = by_date if stage_id is None else [c for c in pools if c.stage_id == stage_id]
        if due and not (pools := [cuts for cuts in due if cuts.node_id == node_id]):
            known = listing(cuts.node_id for cuts in due if cuts.node_id is not None)
            message = f"that policy has no cuts of a node {node_id} at stage {due[0].stage_id}."
            raise misfit(message, f"Use one of: {known}." if known else "Remove source_node.")
    return pools[
        choose_pool([(c.stage_id, in_lap(ends[c.stage_id])) for c in pools], stage_id, end)
    ]


def own_source(
    policy: Policy, system: System, stage_id: int | None, iterations: int | None = None
) -> Source:
    """As it stands, or stood after some `iterations`. A stage that ends on another day than the
    study is moved to that day, with a warning."""
    end, before = system.stages[-1].end, len(policy.periods) - len(policy.stage_ends)
    in_lap, cuts = _lap_of(policy, end, stage_id), ending_pool(policy, system, stage_id)
    ends = {id_: in_lap(day) for id_, day in policy.stage_ends.items()}
    t, shift = list(ends).index(cuts.stage_id), end - ends[cuts.stage_id]

    if is_averaged(system, policy.history):
        done = iterations or policy.iterations
        if not (policy.legend and any(paths.iteration == done for paths in policy.visited)):
            message = "that policy keeps no visited states, so its cuts cannot be averaged."
            raise misfit(message, "Set policy.boundary.cuts to 'last'.")
        cuts = averaged(policy, cuts, done)
    elif iterations:
        cuts = replace(cuts, active=cuts.iteration <= iterations)
    by_kind = {
        kind: tuple(
            Window(in_lap(w.start) + shift, in_lap(w.end) + shift, w.hours) for w in windows
        )
        for kind, windows in policy.windows_after(t).items()
    }
    if legend := policy.legend:
        legend = replace(
            legend,
            deliveries=by_kind["commitment"],
            arrivals=by_kind["in_transit"],
            discounts=legend.discounts[t + 1 :],
            terms={id_: terms[t + 1 :] for id_, terms in legend.terms.items()},
            risks=legend.risks[t:],
        )

    def slot(variable: StateVariable) -> Slot:
        windows = by_kind.get(variable.kind, ())[variable.offset - 1 :]
        return Slot(variable, windows[0] if windows else None)

    warnings = []
    if shift:
        message = (
            f"source_stage {cuts.stage_id} ends on {ends[cuts.stage_id]}, and this study on {end}, "
            "so its cuts are for another time."
        )
        suggestion = "Remove source_stage, to take the stage that ends when the study does."
        warnings.append(boundary_problem("PolicyMismatch", message, suggestion))
    if not policy.history.stopped_by or "interrupted" in policy.history.stopped_by:
        message = f"the training of that policy is unfinished, at {policy.iterations} iterations."
        warnings.append(boundary_problem("PolicyUnfinished", message))
    is_nominal = (policy.method or {}).get("forward_paths") == "nominal"
    is_averse = bool(legend and not all(risk.is_mean for risk in legend.risks))
    if reason := unsettled_because(policy.history, is_nominal and is_averse):
        message = f"that policy has not settled: {reason}. Prices on it may be far off."
        suggestion = "`cobre price` trains it until they settle."
        warnings.append(boundary_problem("PolicyUnsettled", message, suggestion))
    active = BoundaryCuts(
        tuple(map(slot, cuts.variables)),
        cuts.intercept[cuts.active],
        cuts.coefficients[cuts.active],
        is_limit=cuts.is_limit[cuts.active],
        needs_record=system.layout == "0.23",
        series={} if shift or ends != policy.stage_ends else _series(policy, before, t),
    )
    rows = policy.history.tables.get(PRICE_READINGS, [])
    readings = tuple(row for row in rows if row["short"] == rows[-1]["short"])
    return Source(active, cuts.stage_id, ends[cuts.stage_id], legend, tuple(warnings), readings)


def _series(policy: Policy, before: int, t: int) -> dict[int, SourceSeries]:
    """As they stand at the end of a stage, after so many periods `before` the study."""
    periods, now = policy.periods, before + t
    year = [p for p in range(now + 1) if (periods[now][1] - periods[p][0]).days <= 366]
    return {
        id_: SourceSeries(
            np.array(own.expected_m3s[now::-1]),
            {periods[p]: own.expected_m3s[p] for p in np.flatnonzero(own.is_recorded).tolist()},
            {periods[p]: own.mean_m3s[p] for p in year},
        )
        for id_, own in (policy.legend.inflows if policy.legend else {}).items()
    }


def _lap_of(policy: Policy, end: date, stage_id: int | None) -> Callable[[date], date]:
    """Moves the dates of a cyclic policy on, to the lap in which a study ends."""
    first, ends = policy.legend.cycle_start if policy.legend else None, policy.stage_ends
    if first is None or end <= policy.periods[-1][1] or stage_id in list(ends)[:first]:
        return lambda day: day
    opens, closes = policy.periods[first - len(ends)][0], policy.periods[-1][1]
    months, laps = round((closes - opens).days / 30.44), 0
    is_by_month = add_months(opens, months) == closes

    def later(day: date) -> date:
        return add_months(day, laps * months) if is_by_month else day + laps * (closes - opens)

    while later(closes) < end:
        laps += 1
    return later
