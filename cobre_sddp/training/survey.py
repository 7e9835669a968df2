"""What follows some states, from a few of its solves. Their duals bound the other outcomes.

The cuts are valid, and a little lower than those of every solve. Where that loss is as large as
what the cuts gain, as it is near convergence, the other outcomes are solved after all.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterable
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.expansion import Expansion, Origins, bound_outcomes, expand
from cobre_sddp.graph.sizing import POOLED_STATES
from cobre_sddp.graph.stage import Cases
from cobre_sddp.lp.duals import Duals
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team

# Each of two rounds solves this share of the outcomes, and at least so many over all the states.
_SHARE, _LEAST_SOLVES = 0.15, 8
# Earlier cuts are soon overtaken, however exact.
_EXACT_FROM_ITERATION = 8
# How far the other outcomes lie above their bounds, beside the dearest. Mostly it is less.
_SURPRISE_OF_THE_REST = 0.5
# A state's round is this many tasks, so that there is work for more workers than paths.
_CHAINS = 2


def pays_to_survey(origins: Origins) -> bool:
    """Whether solves are dear, and there are enough to leave a good part of them out."""
    successors = origins.successors
    return (
        successors.stage.has_dear_solves
        and successors.share_one_pool
        and 3 * _round_size(origins) <= len(successors)
    )


def survey(team: Team, origins: Origins, iteration: int, known: Callable[[], Floats]) -> Expansion:
    """As `expand`. `known` gives what the cuts so far say at each state, in cost units."""
    whole, size = _Survey(team, origins), _round_size(origins)
    tour, states = whole.branch.tour, np.arange(len(origins.carried))[:, None]
    spread = iteration * len(states) + states + np.arange(size) * len(tour) // size
    try:
        first = whole.solve(tour.take(spread, mode="wrap")).costs
        # The dearest outcomes weigh the most, and their bounds are the loosest.
        dearest = whole.unsolved(-first)[:, :size]
        found = whole.solve(dearest)
        if iteration < _EXACT_FROM_ITERATION:
            return found
        weights = origins.successors.weights(found.costs)
        surprise = (found.costs - first)[states, dearest].mean()
        loss = _SURPRISE_OF_THE_REST * surprise * (weights * ~whole.solved).sum()
        gain = (weights * found.costs).sum() - known().sum()
        # Where the cost is not convex, earlier cuts may lie above it, and no solve reaches them.
        if max(loss, 0.0) >= (gain if whole.branch.stage.context.convex else abs(gain)):
            found = whole.solve(whole.unsolved(first))
    except _UnsolvedError:
        (found,) = expand(team, [origins])
    return found


def _round_size(origins: Origins) -> int:
    least = max(_LEAST_SOLVES / len(origins.carried), _CHAINS)
    return ceil(max(_SHARE * len(origins.successors), least))


class _UnsolvedError(Exception):
    """An outcome has no answer. Every rank raises it."""


class _Survey:
    """The solves so far. Each state is bounded by the duals of its group of states."""

    def __init__(self, team: Team, origins: Origins) -> None:
        self._team = team
        self._origins = replace(origins, successors=origins.successors.undivided)
        (self.branch,), count = self._origins.successors.branches, len(origins.carried)
        self.solved = np.zeros((count, len(self.branch)), dtype=bool)
        self._groups = np.array_split(np.arange(count), ceil(count / POOLED_STATES))
        self._duals: list[list[Duals]] = [[] for _ in range(count)]
        self._places = np.argsort(origins.tours(self.branch, np.arange(count)), axis=1)
        self._bases = [
            b for b in origins.bases(self.branch, np.arange(count)) for _ in range(_CHAINS)
        ]
        self._cases: dict[int, tuple[Floats, Floats, Floats]] = {}

    def unsolved(self, rank: Floats) -> Ints:
        """Each state's unsolved outcomes, by rising rank."""
        order = np.argsort(np.where(self.solved, np.inf, rank), axis=1, kind="stable")
        return order[:, : np.count_nonzero(~self.solved[0])]

    def solve(self, outcomes: Ints) -> Expansion:
        """Solve `[state, turn]` outcomes, and bound them all."""
        team, states = self._team, np.arange(len(outcomes))[:, None]
        in_order = outcomes[states, np.argsort(self._places[states, outcomes], axis=1)]
        chains = np.array_split(in_order, _CHAINS, axis=1)

        def solve_run(run: Run) -> dict[int, tuple[Duals, Any]]:
            self._prepare(task // _CHAINS for task in run)
            return {
                task: self._solve_chain(task, chains[task % _CHAINS][task // _CHAINS])
                for task in run
            }

        with team.together():
            columns = chains[0].shape[1] * self.branch.stage.columns
            own = ChainMap(*team.deal(solve_run, len(self._bases), columns).values())
        # A task goes to the same machine in each round.
        for task, basis in ChainMap(*team.host.exchange({t: own[t][1] for t in own})).items():
            self._bases[task] = basis
        found = ChainMap(*team.exchange({task: own[task][0] for task in own}))
        if sum(len(duals.constant) for duals in found.values()) < outcomes.size:
            raise _UnsolvedError
        for task in sorted(found):
            self._duals[task // _CHAINS].append(found[task])
        self.solved[states, outcomes] = True
        pools = {
            range(own[0], own[-1] + 1): Duals.joined(d for state in own for d in self._duals[state])
            for own in self._groups
        }
        return bound_outcomes(team, self._origins, pools, self._posed)

    def _solve_chain(self, task: int, outcomes: Ints) -> tuple[Duals, Any]:
        inputs, lags, heights = (part[None, outcomes] for part in self._cases[task // _CHAINS])
        order = np.arange(len(outcomes))[None]
        answers, (basis,) = self.branch.stage.solve(
            self.branch.pool, Cases(inputs, lags), [self._bases[task]], order, heights=heights
        )
        return Duals.of(answers, 0, inputs[0], heights[0]), basis

    def _prepare(self, states: Iterable[int]) -> None:
        if new := sorted({state for state in states if state not in self._cases}):
            cases = self.branch.cases(self._origins.carried[new], self._origins.past_m3s[new])
            self._cases.update(zip(new, zip(*cases, self.branch.pool.heights(cases.lags))))

    def _posed(self, states: Ints) -> tuple[Floats, Floats]:
        """As `Origins.posed`, but worked out once for each state."""
        self._prepare(states.tolist())
        inputs, _, heights = zip(*map(self._cases.__getitem__, states.tolist()))
        return np.array(inputs), np.array(heights)
