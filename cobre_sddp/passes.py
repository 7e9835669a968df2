"""The forward pass, the backward pass and the lower bound."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.horizon import Horizon
from cobre_sddp.lp.cut_sums import weighted_answer
from cobre_sddp.lp.ladder import STATISTICS
from cobre_sddp.lp.program import UNSOLVED
from cobre_sddp.risk import adjusted_probabilities
from cobre_sddp.stage import Cases, Solved, StageProblem
from cobre_stochastic import Scenarios

_FIRST_SHIFT, _SHIFT_DECAY, _LATE_SHIFT = 0.08, 0.75, 1e-3
_EXACT_FROM_ITERATION = 24


@dataclass(frozen=True, eq=False)
class Paths:
    """Forward paths: `decided[t]` is `[path, variable]`; `costs`, in money, and `pivots` are
    `[path, stage]`."""

    slots_m3s: Floats
    decided: list[Floats]
    costs: Floats
    pivots: Ints
    bases: list[list[Any]]
    statistics: Floats


def path_cases(stage: StageProblem, carried: Floats, scenarios: Scenarios) -> Cases:
    """A stage of each path, as chains of one case."""
    now = (slice(None), slice(stage.t, stage.t + 1))
    inputs = stage.model.inputs(
        carried[:, None],
        scenarios.inflow_m3s[now],
        scenarios.load_mw[now],
        scenarios.availability[now],
    )
    return Cases(inputs, stage.lags_in(scenarios.slots_m3s)[:, None])


def follow_paths(horizon: Horizon, scenarios: Scenarios, names: list[str]) -> Paths:
    """Operate the system along each scenario, under the current cuts."""
    count, stages = len(names), horizon.stages
    paths = Paths(
        scenarios.slots_m3s,
        [],
        np.zeros((count, len(stages))),
        np.zeros((count, len(stages)), dtype=np.int64),
        [],
        np.zeros((len(stages), STATISTICS)),
    )
    carried = np.tile(horizon.initial_carried, (count, 1))
    for t, stage in enumerate(stages):
        solved = stage.solve(path_cases(stage, carried, scenarios), [None] * count)
        stage.require(solved, names)
        future = stage.stage.discount * solved.answers.state[:, 0, -1]
        paths.costs[:, t] = (solved.answers.objective[:, 0] - future) * horizon.cost_unit
        paths.pivots[:, t] = solved.answers.pivots[:, 0]
        paths.statistics[t] = solved.statistics
        paths.bases.append(solved.bases)
        paths.decided.append(stage.project(solved.answers))
        carried = stage.carried(paths.decided[t])
    return paths


def inward_shift(iteration: int) -> float:
    """How far toward the middle of its box a trial state moves before its cut is taken.

    On a bound many duals are optimal, and a steep one makes a valid but useless cut. The shift
    shrinks to nothing, and later every other iteration has none, so that training still reaches
    the exact optimum.
    """
    if iteration >= _EXACT_FROM_ITERATION and iteration % 2 == 0:
        return 0.0
    return max(_FIRST_SHIFT * _SHIFT_DECAY ** (iteration - 1), _LATE_SHIFT / iteration)


def make_cuts(
    before: StageProblem,
    stage: StageProblem,
    decided: Floats,
    slots_m3s: Floats,
    starts: list[Any],
    shift: float,
    names: list[str],
) -> tuple[Floats, Floats]:
    """A cut for `before` at each trial state, as rows of intercept and coefficients; and the
    statistics of solving `stage` for them."""
    lags = before.lags_in(slots_m3s)
    past, order = before.past(lags), _opening_order(stage, slots_m3s)
    trial = decided + shift * ((before.lower + before.upper) / 2 - decided)
    solved = stage.solve(stage.openings(before.carried(trial), past), starts, order)
    failed = (solved.answers.attempts == UNSOLVED).any(axis=1)
    if not shift:
        stage.require(solved, names)
    value, on_carried, on_past = risk_adjusted(stage, solved)
    coefficients = np.hstack(
        [on_carried[:, before.model.decided], on_past[:, before.lag_depth, before.lag_plant]]
    )
    cuts = np.empty((len(trial), 1 + coefficients.shape[1]))
    cuts[:, 1:] = coefficients
    cuts[:, 0] = value - np.ascontiguousarray(coefficients * np.hstack([trial, lags])).sum(axis=1)
    statistics = solved.statistics
    # A moved state may be infeasible where the visited one is not.
    for i in np.flatnonzero(failed).tolist():
        one = slice(i, i + 1)
        cuts[one], again = make_cuts(
            before, stage, decided[one], slots_m3s[one], starts[one], 0.0, names[one]
        )
        statistics = statistics + again
    return cuts, statistics


def risk_adjusted(stage: StageProblem, solved: Solved) -> tuple[Floats, Floats, Floats]:
    """Each chain's risk-adjusted cost, and its gradient in the carried state and in the past
    inflows, `[chain, depth, hydro]`."""
    answers, pool, hydros = solved.answers, stage.pool, len(stage.system.hydros)
    chains = len(answers.objective)
    value, on_inputs, on_lags = (
        np.zeros(chains),
        np.zeros((chains, answers.gradient.shape[2])),
        np.zeros((chains, len(stage.lag_depth))),
    )
    weights = adjusted_probabilities(stage.risk_weights, answers.objective)
    weighted_answer(
        answers,
        weights,
        pool.coefficients.rows,
        pool.active,
        stage.cost_unit,
        value,
        on_inputs,
        on_lags,
    )
    on_carried, on_inflow = stage.model.split_gradient(on_inputs, hydros)
    # A past inflow acts through this stage's inflow, and as the next stage's older lag.
    on_outgoing = np.zeros((chains, stage.depth + 1, hydros))
    on_outgoing[:, stage.lag_depth, stage.lag_plant] = on_lags
    psi, on_past = stage.context.inflow.psi[stage.t], on_outgoing[:, 1:]
    on_past[:, : len(psi)] += psi * (on_inflow + on_outgoing[:, 0])[:, None]
    return value, on_carried, on_past


def lower_bound(horizon: Horizon) -> tuple[float, Floats]:
    """The first stage's risk-adjusted cost over its own openings, and the statistics of that."""
    first = horizon.stages[0]
    solved = first.solve(first_openings(horizon), [None], first.tour[None].copy())
    first.require(solved, ["the initial state"])
    return float(risk_adjusted(first, solved)[0][0]), solved.statistics


def first_openings(horizon: Horizon) -> Cases:
    """The first stage's openings, from the initial state."""
    first, initial = horizon.stages[0], horizon.context.inflow.initial_m3s
    past = np.pad(initial, ((max(first.depth - len(initial), 0), 0), (0, 0)))
    return first.openings(horizon.initial_carried[None], past[None])


def _opening_order(stage: StageProblem, slots_m3s: Floats) -> Ints:
    """The stage's tour, entered at the opening nearest to each path's own noise."""
    now = slots_m3s.shape[1] - len(stage.system.stages) + stage.t
    own = stage.context.inflow.solve_noise(stage.t, slots_m3s[:, :now], slots_m3s[:, now])
    distance = np.ascontiguousarray((stage.noise[stage.tour] - own[:, None]) ** 2).sum(axis=2)
    return stage.tour[
        (distance.argmin(axis=1)[:, None] + np.arange(len(stage.tour))) % len(stage.tour)
    ]
