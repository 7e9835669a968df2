"""Solves everything that may follow some states, on all workers, and makes cuts of the answers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.batches import Batch, KeptDuals, solve_batch, weighted_slopes
from cobre_sddp.graph.nodes import Abreast
from cobre_sddp.graph.origins import Origins
from cobre_sddp.lp.duals import Duals
from cobre_sddp.lp.program import UNSOLVED
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team

_Done = list[tuple[int, Batch, KeptDuals]]
"""What a rank has solved, and from which of the origins."""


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
            own = weights[batch.states[:, None], batch.branch.outcomes]
            value, on_carried, on_past = weighted_slopes(batch, self.origins.past_m3s, own)
            parts = (value[:, None], on_carried[:, carried], on_past[:, lag_depth, lag_plant])
            return np.concatenate(parts, axis=1)

        rows = team.gather(
            {_tasks(batch, len(branches)): add_up(batch) for batch in self.batches},
            (len(weights) * len(branches), 1 + len(carried) + len(lag_depth)),
        )
        return rows if len(branches) == 1 else _in_order(rows, len(branches))


def expand(team: Team, origins: Sequence[Origins], keep_duals: bool = False) -> list[Expansion]:
    """Solve every outcome after each state."""
    is_lone = len(origins) == len(origins[0].carried) == 1
    with team.together():
        if is_lone and team.size == 1 and (abreast := origins[0].successors.abreast):
            done = _solve_abreast(team, origins[0], abreast, keep_duals)
        else:
            done = _solve_dealt(team, origins, keep_duals)
    batches: list[list[Batch]] = [[] for _ in origins]
    costs = [np.empty((len(each.carried), len(each.successors))) for each in origins]
    kept: list[KeptDuals] = [{} for _ in origins]
    found = []
    for k, batch, duals in done:
        batches[k].append(batch)
        objective = np.where(batch.answers.attempts == UNSOLVED, np.nan, batch.answers.objective)
        found.append((k, batch.states, batch.branch.outcomes, objective, duals))
    for theirs in team.exchange(found):
        for k, states, outcomes, objective, duals in theirs:
            costs[k][states[:, None], outcomes] = objective
            kept[k] |= duals
    pools = [Duals.joined(own[key] for key in sorted(own)) if own else None for own in kept]
    return list(map(Expansion, origins, costs, batches, pools))


def _solve_dealt(team: Team, origins: Sequence[Origins], keep_duals: bool) -> _Done:
    """The unit of work is a branch from one state."""
    tasks = [
        (k, state, branch)
        for k, each in enumerate(origins)
        for state, branch in product(range(len(each.carried)), range(len(each.successors.branches)))
    ]

    def solve(run: Run) -> _Done:
        states, done = defaultdict(list), []
        for k, state, number in map(tasks.__getitem__, run):
            states[k, number].append(state)
        for (k, number), own in states.items():
            branch, numbers = origins[k].successors.branches[number], np.full(len(own), number)
            done.append((k, *solve_batch(origins[k], branch, numbers, np.array(own), keep_duals)))
        return done

    def effort(task: int) -> float:
        # A stage that was hard going forward tends to be hard going back.
        starts = origins[tasks[task][0]].starts
        return start.pivots if starts and (start := starts[tasks[task][1]]) else 0

    first = origins[0].successors.branches[0]
    by_run = team.deal(solve, len(tasks), len(first) * first.stage.columns, effort)
    return list(chain.from_iterable(by_run.values()))


def _solve_abreast(team: Team, origins: Origins, abreast: Abreast, keep_duals: bool) -> _Done:
    """One state's pieces are too few to even out, so the threads share their single solves."""
    team.end_if_abandoned()
    numbers, relay = np.arange(len(abreast.outcomes)), team.relay if team.threads > 1 else None
    return [(0, *solve_batch(origins, abreast, numbers, 0 * numbers, keep_duals, relay))]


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
                yield Batch(branch, 0 * states, states, duals.bounds(inputs, heights), lifted)

    with team.together():
        done = team.deal(lambda run: list(bound(run)), count, branch.stage.columns)
    batches = list(chain.from_iterable(done.values()))
    costs = {_tasks(batch, 1): batch.answers.objective for batch in batches}
    first = next(iter(pools.values()))
    return Expansion(origins, team.gather(costs, (count, len(branch))), batches, first)


def _tasks(batch: Batch, branches: int) -> Run:
    return tuple((batch.states * branches + batch.numbers).tolist())


def _in_order(rows: Floats, branches: int) -> Floats:
    """The sum over each state's branches, first to last."""
    total = rows[::branches].copy()
    for branch in range(1, branches):
        total += rows[branch::branches]
    return total
