"""Solves every outcome after some states, on all workers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.cuts.duals import Duals
from cobre_sddp.execution.chunks import Chunk
from cobre_sddp.graph.batches import Batch, weighted_slopes
from cobre_sddp.graph.stage import Instances, StageProblem
from cobre_sddp.graph.states import States
from cobre_sddp.graph.tuning import POOLED_STATES
from cobre_sddp.lp.program import UNSOLVED

_NUMBERS_WORTH_THREADS = 10**6


@dataclass(frozen=True, eq=False)
class Expansion:
    """`costs` is `[state, outcome]`, future included, in cost units; NaN where unsolved.

    Every rank has those, and any `duals` of the first states; the answers stay with the rank that
    found them.
    """

    states: States
    costs: Floats
    batches: list[Batch]
    duals: Duals | None = None

    @property
    def unsolved(self) -> Ints:
        """The states with an outcome that was not solved."""
        return np.isnan(self.costs.sum(axis=1)).nonzero()[0]

    def require(self) -> None:
        """Raise the explanation of the first unsolved outcome."""
        states = self.states
        for i, branch in product(self.unsolved[:1].tolist(), states.successors.branches):
            for outcome in np.flatnonzero(np.isnan(self.costs[i, branch.outcomes])).tolist():
                inputs, _ = branch.instances(states.carried[[i]], states.past_m3s[[i]])
                where = branch.place(outcome, states.purpose.name.format(states.paths[i]))
                raise branch.stage.failure(inputs[0, outcome], where, branch.pool)

    def values(self) -> Floats:
        """The risk-adjusted cost of what follows each state, in money."""
        self.require()
        successors = self.states.successors
        return successors.risk_adjusted(self.costs) * successors.stage.cost_unit

    def tangents(self, stage: StageProblem) -> Floats:
        """For each state that a stage ends in: that value, and then its subgradient."""
        successors = self.states.successors
        weights, branches = successors.weights(self.costs), len(successors.branches)
        stage.meter.begin("backward")

        def add_up(batch: Batch) -> Floats:
            return self._rows(stage, batch, weights[batch.states[:, None], batch.branch.outcomes])

        is_light = self.costs.size * len(stage.variables) < _NUMBERS_WORTH_THREADS
        sums = stage.team.map(add_up, self.batches, 1 if is_light else None)
        with stage.meter.timing("mpi_allreduce"):
            rows = stage.team.gather(
                {tuple(b.states * branches + b.number): own for b, own in zip(self.batches, sums)},
                (len(weights) * branches, 1 + len(stage.variables)),
            )
        # In a fixed order, so that the bits do not depend on who solved what.
        return sum((rows[k::branches] for k in range(1, branches)), rows[::branches])

    def outcome_tangents(self, stage: StageProblem) -> Floats:
        """The same for each outcome alone, `[state, outcome, ...]`."""
        parts = {
            tuple((b.states[:, None] * self.costs.shape[1] + b.branch.outcomes).ravel()): rows
            for b in self.batches
            for rows in [self._rows(stage, b, None)]
        }
        with stage.meter.timing("mpi_allreduce"):
            rows = stage.team.gather(parts, (self.costs.size, 1 + len(stage.variables)))
        return rows.reshape(*self.costs.shape, -1)

    def _rows(self, stage: StageProblem, batch: Batch, weights: Floats | None) -> Floats:
        value, on_carried, on_past = weighted_slopes(batch, self.states.past_m3s, weights)
        on_lags = on_past[:, stage.lag_depth, stage.lag_plant]
        return np.hstack([value[:, None], on_carried[:, stage.model.decided], on_lags])


def expand(groups: Sequence[States], keep_duals: bool = False) -> list[Expansion]:
    """Solve every outcome after each state. The unit of work is a branch from one state."""
    first = groups[0].successors.branches[0]
    team, kept = first.stage.team, [dict[tuple[int, int], Duals]() for _ in groups]
    tasks = [(k, *task) for k, states in enumerate(groups) for task in _tasks(states)]

    def solve(chunk: Chunk) -> Iterator[tuple[int, Batch]]:
        by_branch = defaultdict(list)
        for k, state, number in map(tasks.__getitem__, chunk):
            by_branch[k, number].append(state)
        for (k, number), own in by_branch.items():
            keeps = keep_duals and groups[k].successors.share_one_lp
            yield k, _solve_branch(groups[k], number, own, kept[k] if keeps else None)

    first.stage.meter.begin(groups[0].purpose.phase)
    dealt = team.deal(lambda own: list(solve(own)), len(tasks), len(first) * first.stage.columns)
    batches: list[list[Batch]] = [[] for _ in groups]
    found = []
    for k, batch in chain.from_iterable(dealt.values()):
        batches[k].append(batch)
        objective = np.where(batch.answers.attempts == UNSOLVED, np.nan, batch.answers.objective)
        found.append((k, batch.states, batch.branch.outcomes, objective))
    costs = [np.empty((len(states), len(states.successors))) for states in groups]
    for k, rows, outcomes, objective in chain.from_iterable(team.exchange(found)):
        costs[k][rows[:, None], outcomes] = objective
    shared = map(team.merged, kept) if keep_duals else kept
    duals = [Duals.joined(own[key] for key in sorted(own)) if own else None for own in shared]
    return list(map(Expansion, groups, costs, batches, duals))


def _tasks(states: States) -> list[tuple[int, int]]:
    """States and branches. Those of one LP are together, so that a chunk makes few calls."""
    each, branches = range(len(states)), range(len(states.successors.branches))
    if states.successors.share_one_lp:
        return list(product(each, branches))
    return [(state, number) for number, state in product(branches, each)]


def _solve_branch(
    states: States, number: int, own: list[int], kept: dict[tuple[int, int], Duals] | None
) -> Batch:
    """From some of the states. The first states' duals go into `kept`, by state and branch."""
    branch = states.successors.branches[number]
    inputs, heights = branch.inputs_and_heights(states.carried[own], states.past_m3s[own])
    bases, order = states.bases(branch, own), branch.order[None].repeat(len(own), axis=0)
    answers, _ = branch.stage.solve(branch.pool, Instances(inputs), bases, order, heights=heights)
    for i, state in enumerate(own):
        if kept is not None and state < POOLED_STATES:
            kept[state, number] = Duals.of(answers, i, inputs[i], heights[i], branch.outcomes)
    return Batch.of(branch, number, np.array(own), answers, inputs)
