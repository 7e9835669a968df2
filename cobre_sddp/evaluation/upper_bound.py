"""The deterministic upper bound, by inner approximation (Philpott, de Matos and Finardi, 2013).

The future cost is convex, so at any state it is at most a convex combination of its values at
visited states, plus Lipschitz constants times the distance to that combination. Solving each stage
against this, from the last one back, bounds the optimum from above under any risk measure.

The constants come from each stage's recession LP: the cheapest response to one more unit of an
input that uses only variables with no bound in their way. That response is open from every
feasible point, so its cost is a true Lipschitz constant. Where there is none the constant is
infinite, and the state must then lie within the visited ones in that direction.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.execution.chunks import in_chunks
from cobre_sddp.graph.nodes import Node, Successors
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Instances, StageProblem
from cobre_sddp.lp import highs

_STATES_PER_TASK = 16

Vertices = dict[int, tuple[Floats, Floats]]
"""By a node's position: states at its end, and a bound on the future cost at each."""


class UpperBound:
    """`constants[t]` is `[above or below, state variable]`, in cost units, as stage t ends."""

    def __init__(self, graph: PolicyGraph) -> None:
        self._graph = graph
        terminal = graph.pools[-1].coefficients.rows / graph.cost_unit
        constants = [
            np.array([terminal.max(axis=0, initial=0), (-terminal).max(axis=0, initial=0)])
        ]
        for before, own in zip(graph.stages[-2::-1], graph.problems[::-1]):
            constants.append(
                np.max([lipschitz_constants(before, p, constants[-1]) for p in own], 0)
            )
        self.constants = [
            constant * graph.system.settings.lipschitz_scale for constant in constants[::-1]
        ]

    def evaluate(self, visited: Callable[[Node], Floats]) -> float | None:
        """The bound from each node's visited states; None while they allow no finite one."""
        graph, team, known = self._graph, self._graph.team, Vertices()
        graph.meter.begin("upper_bound")
        for node in reversed(graph.parents):
            if not len(states := visited(node)):
                return None
            states = _vertices(node.stage, states)
            tasks = in_chunks(range(len(states)), _STATES_PER_TASK)
            own = team.map(
                partial(self._values_at, node, known, states),
                [tasks[i] for i in team.share(len(tasks))],
            )
            values = np.concatenate([part for parts in team.exchange(own) for part in parts])
            if not np.isfinite(values).any():
                return None
            known[node.position] = (states[np.isfinite(values)], values[np.isfinite(values)])
        first = graph.initial_state("upper_bound")
        (bound,) = self._values(first.successors, known, first.carried, first.past_m3s)
        return float(bound * graph.cost_unit) if np.isfinite(bound) else None

    def _values_at(self, node: Node, known: Vertices, states: Floats, rows: range) -> Floats:
        decided, lags = np.split(states[rows], [node.pool.decided], axis=1)
        successors = self._graph.successors(node.position)
        return self._values(successors, known, node.stage.carried(decided), node.stage.past(lags))

    def _values(
        self, successors: Successors, known: Vertices, carried: Floats, past_m3s: Floats
    ) -> Floats:
        costs = np.empty((len(carried), len(successors)))
        for branch in successors.branches:
            stage, instances = branch.stage, branch.instances(carried, past_m3s)
            if future := known.get(branch.nodes[0].position):
                costs[:, branch.outcomes] = _inner_costs(
                    stage, instances, *future, self.constants[stage.t]
                )
            else:
                order = np.tile(branch.order, (len(carried), 1))
                answers = stage.solve(branch.pool, instances, [None] * len(carried), order).answers
                costs[:, branch.outcomes] = np.where(
                    answers.attempts < 0, np.inf, answers.objective
                )
        finite = np.asarray(np.isfinite(costs).all(axis=1))
        costs[~finite] = 0.0
        return np.where(finite, successors.risk_adjusted(costs), np.inf)


def _vertices(stage: StageProblem, visited: Floats) -> Floats:
    """The distinct visited states, and one with empty reservoirs: more water can be spilled, so
    that one brings every storage within reach."""
    empty = visited[-1].copy()
    storage = np.flatnonzero([variable.kind == "storage" for variable in stage.variables])
    empty[storage] = stage.lower[storage]
    states = np.vstack([visited, empty])
    return np.unique(states, axis=0) if states.shape[1] else states[:1]


def _selection(columns: Ints, rows: int, width: int) -> Any:
    return sparse.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)), shape=(rows, width)
    )


def _distance_columns(constants: Floats) -> tuple[Any, Floats, Floats]:
    """Columns for how far the state lies above and below a point: matrix, upper bounds, costs."""
    identity, flat = sparse.eye_array(constants.shape[1]), constants.ravel()
    return (
        sparse.hstack([-identity, identity]),
        np.where(np.isfinite(flat), np.inf, 0.0),
        np.where(np.isfinite(flat), flat, 0.0),
    )


def _inner_costs(
    stage: StageProblem, instances: Instances, states: Floats, values: Floats, constants: Floats
) -> Floats:
    """The stage's cost in each instance, with the inner approximation as its future."""
    p, (count, size) = stage.model.program, states.shape
    distance, reach, constant = _distance_columns(constants)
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
        np.concatenate([p.cost, p.discount * values, p.discount * constant]),
    )
    costs, inputs = np.full(instances.inputs.shape[:2], np.inf), np.arange(p.inputs, dtype=np.int32)
    for at in np.ndindex(costs.shape):
        solver.changeColsBounds(p.inputs, inputs, instances.inputs[at], instances.inputs[at])
        for row, lag in enumerate(instances.lags[at], len(p.row_lower) + len(p.outgoing)):
            solver.changeRowBounds(row, -lag, -lag)
        if highs.run(solver):
            costs[at] = solver.getObjectiveValue()
    return costs


def lipschitz_constants(before: StageProblem, stage: StageProblem, after: Floats) -> Floats:
    """The most that one more, or one less, of each variable of `before`'s state can cost."""
    p, decided, hydros = stage.model.program, len(stage.lower), len(stage.system.hydros)
    distance, reach, constant = _distance_columns(after[:, :decided])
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
        np.append(p.cost, p.discount * constant),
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
    carried_columns, inflow_columns = stage.model.split_inputs(numbers, hydros)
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
