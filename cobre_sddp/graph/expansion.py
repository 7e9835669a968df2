"""Solves everything that may follow some states, on all workers, and makes cuts of the answers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Bools, Floats, Ints
from cobre_sddp.graph.nodes import Branch, Successors
from cobre_sddp.lp.cut_sums import weighted_answer
from cobre_sddp.lp.program import UNSOLVED, Answers
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team


class Start(NamedTuple):
    """A basis found under a pool of cuts, and the pivots that it took."""

    pool: int
    basis: Any
    pivots: int


@dataclass(frozen=True, eq=False)
class Origins:
    """States at the end of one node, `[state, ...]`.

    Where a path went on from a state, `slots_m3s` has its inflows and `starts` what it found,
    which only save pivots. `name` says how a message calls a state.
    """

    successors: Successors
    carried: Floats
    past_m3s: Floats
    name: Callable[[int], str]
    slots_m3s: Floats | None = None
    starts: Sequence[Start | None] | None = None


class Batch(NamedTuple):
    """One branch, solved from some of the states. `lifted` marks inflows below zero, if the
    case lifts them."""

    branch: int
    states: Ints
    answers: Answers
    lifted: Bools


@dataclass(frozen=True, eq=False)
class Expansion:
    """`costs` is `[state, outcome]`, future included, in cost units; NaN where unsolved.

    Every rank has those; the answers stay with the rank that found them.
    """

    origins: Origins
    costs: Floats
    batches: list[Batch]

    @property
    def unsolved(self) -> Ints:
        """The states with an outcome that was not solved."""
        return np.isnan(self.costs.sum(axis=1)).nonzero()[0]

    def require(self) -> None:
        """Raise the explanation of the first unsolved outcome."""
        origins = self.origins
        for state in self.unsolved[:1].tolist():
            for branch in origins.successors.branches:
                for case in np.flatnonzero(np.isnan(self.costs[state, branch.outcomes])).tolist():
                    cases = branch.cases(origins.carried[[state]], origins.past_m3s[[state]])
                    where = branch.place(case, origins.name(state))
                    raise branch.stage.failure(cases.inputs[0, case], where, branch.pool)

    def tangents(self, team: Team, carried: Ints, lag_depth: Ints, lag_plant: Ints) -> Floats:
        """For each state, its risk-adjusted cost in money and then that cost's slopes: in these
        carried variables, and in these past inflows."""
        branches = self.origins.successors.branches
        weights = self.origins.successors.weights(self.costs)

        def add_up(batch: Batch) -> Floats:
            branch = branches[batch.branch]
            own = weights[batch.states[:, None], branch.outcomes]
            value, on_carried, on_past = weighted_slopes(branch, batch, self.origins.past_m3s, own)
            parts = (value[:, None], on_carried[:, carried], on_past[:, lag_depth, lag_plant])
            return np.concatenate(parts, axis=1)

        rows = team.gather(
            {_tasks(batch, len(branches)): add_up(batch) for batch in self.batches},
            (len(weights) * len(branches), 1 + len(carried) + len(lag_depth)),
        )
        return rows if len(branches) == 1 else _in_order(rows, len(branches))


def expand(team: Team, origins: Sequence[Origins]) -> list[Expansion]:
    """Solve every outcome after each state. The unit of work is a branch from one state."""
    tasks = [
        (k, state, branch)
        for k, each in enumerate(origins)
        for state, branch in product(range(len(each.carried)), range(len(each.successors.branches)))
    ]

    def solve(run: Run) -> list[tuple[int, Batch]]:
        states = defaultdict(list)
        for k, state, branch in map(tasks.__getitem__, run):
            states[k, branch].append(state)
        return [
            (k, _solve(origins[k], branch, np.array(own))) for (k, branch), own in states.items()
        ]

    def effort(task: int) -> float:
        # A stage that was hard going forward tends to be hard going back.
        starts = origins[tasks[task][0]].starts
        return start.pivots if starts and (start := starts[tasks[task][1]]) else 0

    first = origins[0].successors.branches[0]
    with team.together():
        done = team.deal(solve, len(tasks), len(first) * first.stage.columns, effort)
    batches: list[list[Batch]] = [[] for _ in origins]
    costs = [np.empty((len(each.carried), len(each.successors))) for each in origins]
    found = []
    for k, batch in (item for items in done.values() for item in items):
        batches[k].append(batch)
        objective = np.where(batch.answers.attempts == UNSOLVED, np.nan, batch.answers.objective)
        found.append((k, batch.branch, batch.states, objective))
    for theirs in team.exchange(found):
        for k, branch, states, objective in theirs:
            costs[k][states[:, None], origins[k].successors.branches[branch].outcomes] = objective
    return list(map(Expansion, origins, costs, batches))


def _solve(origins: Origins, number: int, states: Ints) -> Batch:
    branch = origins.successors.branches[number]
    if origins.slots_m3s is None:
        order = branch.tour[None].repeat(len(states), axis=0)
    else:
        order = branch.tours_near(origins.slots_m3s[states])
    # A basis names cuts by their place in its own pool.
    starts = [origins.starts[i] if origins.starts else None for i in states.tolist()]
    bases = [s.basis if s and s.pool == branch.nodes[0].pool_number else None for s in starts]
    cases = branch.cases(origins.carried[states], origins.past_m3s[states])
    answers = branch.stage.solve(branch.pool, cases, bases, order).answers
    return Batch(number, states, answers, cases.inputs[..., branch.stage.model.lacking] > 0)


def _tasks(batch: Batch, branches: int) -> Run:
    return tuple((batch.states * branches + batch.branch).tolist())


def _in_order(rows: Floats, branches: int) -> Floats:
    """The sum over each state's branches, first to last."""
    total = rows[::branches].copy()
    for branch in range(1, branches):
        total += rows[branch::branches]
    return total


def weighted_slopes(
    branch: Branch, batch: Batch, past_m3s: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each chain's weighted cost, and its gradient in the carried state and in the past
    inflows, `[chain, depth, hydro]`."""
    stage, pool, chains = branch.stage, branch.pool, len(weights)
    hydros, answers, factors = len(stage.system.hydros), batch.answers, np.zeros((0, 0, 0))
    slopes = branch.draws.slopes(past_m3s[batch.states, None]) if stage.depth else None
    if slopes is not None or batch.lifted.any():
        answers = answers._replace(gradient=answers.gradient.copy())
        on_inflow = stage.model.split_gradient(answers.gradient, hydros)[1]
        if batch.lifted.any():
            on_inflow -= answers.gradient[..., stage.model.lacking] * batch.lifted
        if slopes is not None:
            on_inflow *= slopes
            newest = stage.lag_plant[stage.lag_depth == 0]
            factors = np.ascontiguousarray(np.broadcast_to(slopes, on_inflow.shape)[..., newest])
    value, on_inputs = np.zeros(chains), np.zeros((chains, answers.gradient.shape[2]))
    on_lags = np.zeros((chains, len(stage.lag_depth)))
    weighted_answer(
        answers,
        weights,
        pool.coefficients.rows,
        pool.active,
        pool.row_scale,
        stage.cost_unit,
        factors,
        value,
        on_inputs,
        on_lags,
    )
    on_carried, on_inflow = stage.model.split_gradient(on_inputs, hydros)
    if not stage.depth:
        return value, on_carried, np.zeros((chains, 0, hydros))
    # A past inflow acts through this stage's inflow, and as the next stage's older lag.
    on_outgoing = np.zeros((chains, stage.depth + 1, hydros))
    on_outgoing[:, stage.lag_depth, stage.lag_plant] = on_lags
    psi, on_past = stage.context.inflow.psi[stage.t], on_outgoing[:, 1:]
    on_past[:, : len(psi)] += psi * (on_inflow + on_outgoing[:, 0])[:, None]
    return value, on_carried, on_past
