"""Solves everything that may follow some states, on all workers, and makes cuts of the answers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Bools, Floats, Ints
from cobre_sddp.graph.nodes import Branch, Successors
from cobre_sddp.graph.sizing import POOLED_STATES
from cobre_sddp.lp.cut_sums import weighted_answer
from cobre_sddp.lp.duals import Duals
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

    def tours(self, branch: Branch, states: Ints) -> Ints:
        """The order in which to solve a branch from each of some states."""
        if self.slots_m3s is None:
            return branch.tour[None].repeat(len(states), axis=0)
        return branch.tours_near(self.slots_m3s[states])

    def bases(self, branch: Branch, states: Ints) -> list[Any]:
        """Where to start. A basis names cuts by their place in its own pool."""
        starts = [self.starts[i] if self.starts else None for i in states.tolist()]
        return [s.basis if s and s.pool == branch.nodes[0].pool_number else None for s in starts]

    def posed(self, states: Ints) -> tuple[Floats, Floats]:
        """The inputs and the cuts' heights, `[state, outcome, ...]`, if there is one branch."""
        (branch,) = self.successors.branches
        cases = branch.cases(self.carried[states], self.past_m3s[states])
        return cases.inputs, branch.pool.heights(cases.lags)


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

    Every rank has those, and any `duals` of the first states; the answers stay with the rank that
    found them.
    """

    origins: Origins
    costs: Floats
    batches: list[Batch]
    duals: Duals | None = None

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


def expand(team: Team, origins: Sequence[Origins], keep_duals: bool = False) -> list[Expansion]:
    """Solve every outcome after each state. The unit of work is a branch from one state."""
    tasks = [
        (k, state, branch)
        for k, each in enumerate(origins)
        for state, branch in product(range(len(each.carried)), range(len(each.successors.branches)))
    ]

    def solve(run: Run) -> list[tuple[int, Batch, dict[tuple[int, int], Duals]]]:
        states = defaultdict(list)
        for k, state, branch in map(tasks.__getitem__, run):
            states[k, branch].append(state)
        return [
            (k, *_solve(origins[k], branch, np.array(own), keep_duals))
            for (k, branch), own in states.items()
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
    kept: list[dict[tuple[int, int], Duals]] = [{} for _ in origins]
    found = []
    for k, batch, duals in (item for items in done.values() for item in items):
        batches[k].append(batch)
        objective = np.where(batch.answers.attempts == UNSOLVED, np.nan, batch.answers.objective)
        found.append((k, batch.branch, batch.states, objective, duals))
    for theirs in team.exchange(found):
        for k, branch, states, objective, duals in theirs:
            costs[k][states[:, None], origins[k].successors.branches[branch].outcomes] = objective
            kept[k] |= duals
    pools = [Duals.joined(own[key] for key in sorted(own)) if own else None for own in kept]
    return list(map(Expansion, origins, costs, batches, pools))


def bound_outcomes(
    team: Team,
    origins: Origins,
    pools: Mapping[range, Duals],
    posed: Callable[[Ints], tuple[Floats, Floats]] | None = None,
) -> Expansion:
    """As `expand`, with no solve: each state's outcomes, of one branch, are bounded by the duals
    of its range of states. `posed` may stand in for that of the origins."""
    (branch,), count = origins.successors.branches, len(origins.carried)

    def bound(run: Run) -> Iterator[Batch]:
        for group, duals in pools.items():
            if len(states := np.array([state for state in run if state in group])):
                inputs, heights = (posed or origins.posed)(states)
                lifted = inputs[..., branch.stage.model.lacking] > 0
                yield Batch(0, states, duals.bounds(inputs, heights), lifted)

    with team.together():
        done = team.deal(lambda run: list(bound(run)), count, branch.stage.columns)
    batches = list(chain.from_iterable(done.values()))
    costs = {_tasks(batch, 1): batch.answers.objective for batch in batches}
    first = next(iter(pools.values()))
    return Expansion(origins, team.gather(costs, (count, len(branch))), batches, first)


def _solve(
    origins: Origins, number: int, states: Ints, keep_duals: bool
) -> tuple[Batch, dict[tuple[int, int], Duals]]:
    branch = origins.successors.branches[number]
    cases = branch.cases(origins.carried[states], origins.past_m3s[states])
    heights = branch.pool.heights(cases.lags) if keep_duals else None
    bases, order = origins.bases(branch, states), origins.tours(branch, states)
    answers = branch.stage.solve(branch.pool, cases, bases, order, heights=heights).answers
    duals = {
        (state, number): Duals.of(answers, i, cases.inputs[i], heights[i])
        for i, state in enumerate(states.tolist())
        if heights is not None and state < POOLED_STATES
    }
    return Batch(number, states, answers, cases.inputs[..., branch.stage.model.lacking] > 0), duals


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
