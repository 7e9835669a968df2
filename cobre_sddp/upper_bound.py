"""The deterministic upper bound, by inner approximation (Philpott, de Matos and Finardi, 2013).

The future cost is convex, so at any state it is at most a convex combination of its values at
visited states, plus a Lipschitz price on the distance to that combination. Solving each stage
against this, from the last one back, bounds the optimum from above under any risk measure.

The prices come from each stage's recession LP: the cheapest response to one more unit of an
input that uses only variables with no bound in their way. That response is open from every
feasible point, so its cost is a true Lipschitz constant. Where there is none the price is
infinite, and the state must then lie within the visited ones in that direction.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.horizon import Horizon
from cobre_sddp.lp import highs
from cobre_sddp.passes import first_openings
from cobre_sddp.runs import in_runs
from cobre_sddp.stage import Cases, StageProblem
from cobre_sddp.team import Team

_STATES_PER_TASK = 16


class UpperBound:
    """`prices[t]` is `[above or below, state variable]`, in cost units, for the end of stage t."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        last = horizon.stages[-1]
        terminal = last.pool.coefficients.rows / horizon.cost_unit
        prices = [np.array([terminal.max(axis=0, initial=0), (-terminal).max(axis=0, initial=0)])]
        for before, stage in zip(horizon.stages[-2::-1], horizon.stages[::-1]):
            prices.append(lipschitz_prices(before, stage, prices[-1]))
        self.prices = [price * horizon.system.settings.lipschitz_scale for price in prices[::-1]]

    def evaluate(self, visited: Callable[[int], Floats], team: Team) -> float | None:
        """The bound from each stage's visited states; None while they allow no finite one."""
        stages = self._horizon.stages
        future: tuple[Floats, Floats] | None = None
        for t in range(len(stages) - 1, 0, -1):
            states = _vertices(stages[t - 1], visited(t - 1))
            tasks = in_runs(range(len(states)), _STATES_PER_TASK)
            own = team.map(
                partial(self._values_at, t, future, states),
                [tasks[i] for i in team.share(len(tasks))],
            )
            values = np.concatenate([part for parts in team.exchange(own) for part in parts])
            if not np.isfinite(values).any():
                return None
            future = (states[np.isfinite(values)], values[np.isfinite(values)])
        bound = self._values(0, future, first_openings(self._horizon))[0] * self._horizon.cost_unit
        return float(bound) if np.isfinite(bound) else None

    def _values_at(
        self, t: int, future: tuple[Floats, Floats] | None, states: Floats, rows: range
    ) -> Floats:
        before = self._horizon.stages[t - 1]
        decided, lags = np.split(states[rows], [before.pool.decided], axis=1)
        return self._values(
            t, future, self._horizon.stages[t].openings(before.carried(decided), before.past(lags))
        )

    def _values(self, t: int, future: tuple[Floats, Floats] | None, cases: Cases) -> Floats:
        stage = self._horizon.stages[t]
        if future is None:
            answers = stage.solve(
                cases, [None] * len(cases.inputs), np.tile(stage.tour, (len(cases.inputs), 1))
            ).answers
            costs = np.where(answers.attempts < 0, np.inf, answers.objective)
        else:
            costs = _inner_costs(stage, cases, *future, self.prices[t])
        finite = np.asarray(np.isfinite(costs).all(axis=1))
        return np.where(
            finite, -np.sort(-np.where(finite[:, None], costs, 0.0)) @ stage.risk_weights, np.inf
        )


def _vertices(stage: StageProblem, visited: Floats) -> Floats:
    """The distinct visited states, and one with empty reservoirs: more water can be spilled, so
    that one brings every storage within reach."""
    empty = visited[-1].copy()
    storage = np.flatnonzero([variable.kind == "storage" for variable in stage.pool.variables])
    empty[storage] = stage.lower[storage]
    states = np.vstack([visited, empty])
    return np.unique(states, axis=0) if states.shape[1] else states[:1]


def _selection(columns: Ints, rows: int, width: int) -> Any:
    return sparse.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)), shape=(rows, width)
    )


def _distance_columns(prices: Floats) -> tuple[Any, Floats, Floats]:
    """Columns for how far the state lies above and below a point: matrix, upper bounds, costs."""
    identity, flat = sparse.eye_array(prices.shape[1]), prices.ravel()
    return (
        sparse.hstack([-identity, identity]),
        np.where(np.isfinite(flat), np.inf, 0.0),
        np.where(np.isfinite(flat), flat, 0.0),
    )


def _inner_costs(
    stage: StageProblem, cases: Cases, states: Floats, values: Floats, prices: Floats
) -> Floats:
    """The stage's cost in each case, with the inner approximation as its future."""
    p, (count, size) = stage.model.program, states.shape
    distance, reach, price = _distance_columns(prices)
    matrix = sparse.block_array(
        [
            [p.matrix, None, None],
            [_selection(p.outgoing, size, len(p.cost)), sparse.csr_array(-states.T), distance],
            [None, sparse.csr_array(np.ones((1, count))), None],
        ]
    )
    ties = np.append(np.zeros(size), 1.0)
    solver = highs.load(
        matrix,
        np.append(p.row_lower, ties),
        np.append(p.row_upper, ties),
        np.append(p.lower, np.zeros(count + 2 * size)),
        np.concatenate([p.upper, np.ones(count), reach]),
        np.concatenate([p.cost, p.discount * values, p.discount * price]),
    )
    costs, inputs = np.full(cases.inputs.shape[:2], np.inf), np.arange(p.inputs, dtype=np.int32)
    for at in np.ndindex(costs.shape):
        solver.changeColsBounds(p.inputs, inputs, cases.inputs[at], cases.inputs[at])
        for row, lag in enumerate(cases.lags[at], len(p.row_lower) + len(p.outgoing)):
            solver.changeRowBounds(row, -lag, -lag)
        if highs.run(solver):
            costs[at] = solver.getObjectiveValue()
    return costs


def lipschitz_prices(before: StageProblem, stage: StageProblem, after: Floats) -> Floats:
    """The most that one more, or one less, of each variable of `before`'s state can cost."""
    p, decided, hydros = stage.model.program, stage.pool.decided, len(stage.system.hydros)
    distance, reach, price = _distance_columns(after[:, :decided])
    lower, upper = (
        np.where(np.isinf(b) | p.follows_state, sign * np.inf, 0.0)
        for b, sign in ((p.lower, -1), (p.upper, 1))
    )
    lower[: p.inputs] = upper[: p.inputs] = 0.0
    row_lower, row_upper = (
        np.append(np.where(np.isinf(b), b, 0.0), np.zeros(decided))
        for b in (p.row_lower, p.row_upper)
    )
    solver = highs.load(
        sparse.block_array(
            [[p.matrix, None], [_selection(p.outgoing, decided, len(p.cost)), distance]]
        ),
        row_lower,
        row_upper,
        np.append(lower, np.zeros(2 * decided)),
        np.append(upper, reach),
        np.append(p.cost, p.discount * price),
    )

    def respond(column: int) -> Floats:
        costs = np.full(2, np.inf)
        for side, change in enumerate((1.0, -1.0)):
            solver.changeColBounds(column, change, change)
            if highs.run(solver):
                costs[side] = max(solver.getObjectiveValue(), 0.0)
        solver.changeColBounds(column, 0.0, 0.0)
        return costs

    numbers = np.arange(p.inputs, dtype=float)
    carried_columns, inflow_columns = stage.model.split_gradient(numbers, hydros)
    on_outgoing = np.zeros((2, stage.depth + 1, hydros))
    on_outgoing[:, stage.lag_depth, stage.lag_plant] = p.discount * after[:, decided:]
    psi, on_past = stage.context.inflow.psi[stage.t], on_outgoing[:, 1:]
    for plant in np.flatnonzero(psi.any(axis=0)):
        on_inflow = respond(int(inflow_columns[plant])) + on_outgoing[:, 0, plant]
        for d in np.flatnonzero(psi[:, plant]):
            on_past[:, d, plant] += (
                abs(psi[d, plant]) * on_inflow[:: 1 if psi[d, plant] > 0 else -1]
            )
    on_decided = (
        np.array([respond(int(j)) for j in carried_columns[before.model.decided]]).reshape(-1, 2).T
    )
    return np.hstack([on_decided, on_past[:, before.lag_depth, before.lag_plant]])
