"""Which variables make up the state at the end of each stage. Needs no solver."""

from __future__ import annotations

from datetime import date
from functools import lru_cache

import numpy as np

from cobre_core.frozen import Bools
from cobre_core.policy import Legend, Policy, StateVariable
from cobre_core.risk import OwnRisk
from cobre_core.system import System
from cobre_core.traits import InflowSeries, traits
from cobre_sddp.cuts.compatibility import check_fit
from cobre_sddp.model import StageModel, build_stage, carried_variables, initial_carried
from cobre_sddp.model.hydros.transit import timetable
from cobre_sddp.model.thermals import delivery_discounts, delivery_terms, delivery_windows
from cobre_stochastic import StochasticContext


def state_variables(system: System, model: StageModel, lags: Bools) -> tuple[StateVariable, ...]:
    """The decided carried variables, then the lags marked in `[depth, hydro]`, newest first."""
    carried, ids = carried_variables(system), system.hydros.ids.tolist()
    past = (StateVariable("inflow_lag", ids[i], d + 1) for d, i in np.argwhere(lags).tolist())
    return (*(carried[i] for i in model.decided), *past)


def lag_periods(context: StochasticContext) -> tuple[tuple[date, date], ...]:
    """The spans that inflow lags stand for: the periods before the study, then the stages."""
    before = [(period.start, period.end) for period in context.inflow.layout.before[::-1]]
    return (*before, *((stage.start, stage.end) for stage in context.stages))


def lags_of_use(context: StochasticContext, at_end: Bools | None = None) -> list[Bools]:
    """For the end of each stage, `[depth, hydro]`: the inflows that a later stage reads."""
    psi = context.inflow.psi
    needed = np.zeros(
        (max(psi.shape[1], 0 if at_end is None else len(at_end)), psi.shape[2]), dtype=bool
    )
    if at_end is not None:
        needed[: len(at_end)] = at_end
    by_stage = []
    # On a cycle, the end needs what the laps after it read.
    steps = len(psi) + psi.shape[1] * (context.cycle_start is not None)
    for t in context.graph.route(steps)[::-1].tolist():
        by_stage.append(needed)
        needed = np.pad(needed[1:], ((0, min(len(needed), 1)), (0, 0)))
        needed[: psi.shape[1]] |= psi[t] != 0
    return by_stage[::-1][: len(psi)]


def pool_places(system: System) -> list[tuple[int, int | None]]:
    """The stage position and node id of each pool of cuts. The leaves share the last."""
    graph, last = system.graph, len(system.stages) - 1
    ids = graph.ids.tolist() if system.nodes else [None] * len(graph)
    places = list(zip(graph.stage.tolist(), ids))
    if system.cycle_start is not None:
        return places
    return [*(place for place in places if place[0] < last), (last, None)]


@lru_cache(maxsize=1)
def legend(system: System, context: StochasticContext) -> Legend:
    """What a policy carries for other studies."""
    thermals, windows = system.thermals, delivery_windows(system)
    own_risk = risk.name if isinstance(risk := system.stages[0].risk, OwnRisk) else ""
    return Legend(
        system.names,
        tuple(windows),
        tuple(timetable(system).windows),
        tuple(delivery_discounts(system)),
        {
            int(thermals.ids[i]): [delivery_terms(system, m, i) for m in range(len(windows))]
            for i in np.flatnonzero(thermals.lead_stages).tolist()
        },
        traits(system),
        _inflow_series(system, context) if context.inflow.psi.any() else {},
        () if own_risk else tuple(stage.risk for stage in system.stages),
        system.cycle_start,
        own_risk,
    )


def _inflow_series(system: System, context: StochasticContext) -> dict[int, InflowSeries]:
    model, statistics = context.inflow, context.estimate.statistics
    expected = model.initial_m3s
    for t in range(len(system.stages)):
        expected = np.vstack([expected, model.expected(t, expected)])
    unknown = len(model.initial_m3s) - len(model.before.mean)
    means = np.vstack([model.before.mean[::-1], statistics.mean[[0] * unknown], statistics.mean])
    return {
        id_: InflowSeries(
            tuple(expected[:, i].round(3).tolist()),
            tuple(means[:, i].round(3).tolist()),
            tuple(model.is_recorded[:, i].tolist()),
        )
        for i, id_ in enumerate(system.hydros.ids.tolist())
    }


def check_policy(
    policy: Policy, system: System, context: StochasticContext, last_lags: Bools | None
) -> None:
    """Refuse a policy that does not fit a case, without building its solvers."""
    states = [
        state_variables(system, build_stage(system, t, 1.0), lags)
        for t, lags in enumerate(lags_of_use(context, last_lags))
    ]
    pools = {(system.stages[t].id, id_): states[t] for t, id_ in pool_places(system)}
    check_fit(policy, pools, len(pools) - (system.cycle_start is None), system.names)


def usual_state(system: System, context: StochasticContext, t: int) -> dict[StateVariable, float]:
    """Values for the end of a stage: the carried state as the study starts, and lags at their
    means."""
    values = dict(zip(carried_variables(system), initial_carried(system).tolist()))
    past = np.vstack([context.inflow.initial_m3s, context.estimate.statistics.mean[: t + 1]])
    return values | {
        StateVariable("inflow_lag", id_, depth): inflow
        for depth, inflows in enumerate(past[::-1].tolist(), 1)
        for id_, inflow in zip(system.hydros.ids.tolist(), inflows)
    }
