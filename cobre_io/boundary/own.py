"""A policy of this program as a boundary."""

from __future__ import annotations

from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from cobre_core.boundary import BoundaryCuts, Slot, boundary_problem
from cobre_core.policy import StateVariable
from cobre_core.system import System
from cobre_core.timeline import Window
from cobre_io.boundary.source import Source, choose_pool
from cobre_io.output.policy_store import load_policy


def read_own(folder: Path, system: System, stage_id: int | None) -> Source:
    """A stage that ends on another day than the study is moved to that day, with a warning."""
    policy, end = load_policy(folder), system.stages[-1].end
    stage_ids = list(dict.fromkeys(cuts.stage_id for cuts in policy.stages))
    before = len(policy.periods) - len(stage_ids)
    ends = {id_: period[1] for id_, period in zip(stage_ids, policy.periods[before:])}
    pools = [cuts for cuts in policy.stages if (cuts.active & ~cuts.is_limit).any()]
    cuts = pools[choose_pool([(c.stage_id, ends[c.stage_id]) for c in pools], stage_id, end)]
    t, shift = stage_ids.index(cuts.stage_id), end - ends[cuts.stage_id]

    periods = [_moved(Window.between(*period), shift) for period in policy.periods]
    deliveries = arrivals = periods[before + t + 1 :]
    if legend := policy.legend:
        deliveries, arrivals = (
            [_moved(window, shift) for window in windows[t + 1 :]]
            for windows in (legend.deliveries, legend.arrivals)
        )
        legend = replace(
            legend,
            deliveries=tuple(deliveries),
            arrivals=tuple(arrivals),
            discounts=legend.discounts[t + 1 :],
            terms={id_: terms[t + 1 :] for id_, terms in legend.terms.items()},
        )

    def slot(variable: StateVariable) -> Slot:
        by_kind = {
            "commitment": deliveries,
            "in_transit": arrivals,
            "inflow_lag": periods[before + t :: -1],
        }
        windows = by_kind.get(variable.kind, [])[variable.offset - 1 :]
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
    active = BoundaryCuts(
        tuple(map(slot, cuts.variables)),
        cuts.intercept[cuts.active],
        cuts.coefficients[cuts.active],
        is_limit=cuts.is_limit[cuts.active],
        needs_record=system.layout == "0.23",
    )
    return Source(active, cuts.stage_id, ends[cuts.stage_id], legend, tuple(warnings))


def _moved(window: Window, shift: timedelta) -> Window:
    return Window(window.start + shift, window.end + shift, window.hours)
