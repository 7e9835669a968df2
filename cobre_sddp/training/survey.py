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
from cobre_sddp.graph.expansion import Expansion, bound_outcomes, expand
from cobre_sddp.graph.origins import Origins
from cobre_sddp.graph.sizing import POOLED_STATES
from cobre_sddp.graph.stage import Cases
from cobre_sddp.lp.duals import Duals
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team

# Each of two rounds solves this share of the outcomes, and at least so many over all the states.
_SHARE, _LEAST_SOLVES, _LEAST_PER_STATE = 0.15, 8, 2
# Earlier cuts are soon overtaken, however exact.
_EXACT_FROM_ITERATION = 8
# How far the other outcomes lie above their bounds, beside the dearest. Mostly it is less.
_SURPRISE_OF_THE_REST = 0.5
_Place = tuple[int, int]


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
    states = np.arange(len(origins.carried))[:, None]
    # Evenly round the tour, from the outcome that the path's own basis is for.
    tours = origins.tours(whole.branch, states[:, 0])
    spread = tours[:, np.arange(size) * tours.shape[1] // size]
    try:
        # One solve at each state gives the others their starts.
        for outcomes in np.hsplit(spread, [1]):
            whole.solve(outcomes)
        first = whole.bound().costs
        # The dearest outcomes weigh the most, and their bounds are the loosest.
        dearest = whole.unsolved(-first)[:, :size]
        whole.solve(dearest)
        found = whole.bound()
        if iteration < _EXACT_FROM_ITERATION:
            return found
        weights = origins.successors.weights(found.costs)
        surprise = (found.costs - first)[states, dearest].mean()
        loss = _SURPRISE_OF_THE_REST * surprise * (weights * ~whole.solved).sum()
        gain = (weights * found.costs).sum() - known().sum()
        # Where the cost is not convex, earlier cuts may lie above it, and no solve reaches them.
        if max(loss, 0.0) >= (gain if whole.branch.stage.context.convex else abs(gain)):
            whole.solve(whole.unsolved(first))
            found = whole.bound()
    except _UnsolvedError:
        (found,) = expand(team, [origins])
    return found


def _round_size(origins: Origins) -> int:
    least = max(_LEAST_SOLVES / len(origins.carried), _LEAST_PER_STATE)
    return ceil(max(_SHARE * len(origins.successors), least))


class _UnsolvedError(Exception):
    """An outcome has no answer. Every rank raises it."""


class _Survey:
    """The solves so far. Those of a group of states bound all its outcomes, and a new solve starts
    from the basis of the one that bounds it best."""

    def __init__(self, team: Team, origins: Origins) -> None:
        self._team = team
        self._origins = replace(origins, successors=origins.successors.undivided)
        (self.branch,), count = self._origins.successors.branches, len(origins.carried)
        self.solved = np.zeros((count, len(self.branch)), dtype=bool)
        groups = np.array_split(np.arange(count), ceil(count / POOLED_STATES))
        self._groups = [range(own[0], own[-1] + 1) for own in groups]
        self._group_of = [group for group in self._groups for _ in group]
        self._duals: dict[range, Duals] = {}
        # Each dual's state and outcome.
        self._sources: dict[range, list[_Place]] = {group: [] for group in self._groups}
        self._bases: dict[_Place, Any] = {}
        self._unshared_bases: dict[_Place, Any] = {}
        self._cases: dict[int, tuple[Floats, Floats, Floats]] = {}

    def unsolved(self, rank: Floats) -> Ints:
        """Each state's unsolved outcomes, by rising rank."""
        order = np.argsort(np.where(self.solved, np.inf, rank), axis=1, kind="stable")
        return order[:, : np.count_nonzero(~self.solved[0])]

    def solve(self, outcomes: Ints) -> None:
        """Solve `[state, turn]` outcomes, each as a task of its own."""
        team = self._team
        places = [(state, k) for state, own in enumerate(outcomes.tolist()) for k in own]
        if self._duals:
            self._bases |= ChainMap(*team.exchange(self._unshared_bases))

        def solve_run(run: Run) -> dict[_Place, tuple[Duals, Any]]:
            return self._solve_each([places[task] for task in run])

        with team.together():
            own = ChainMap(*team.deal(solve_run, len(places), self.branch.stage.columns).values())
        self._unshared_bases = {place: basis for place, (_, basis) in own.items()}
        found = ChainMap(*team.exchange({place: duals for place, (duals, _) in own.items()}))
        if not all(len(duals.constant) for duals in found.values()):
            raise _UnsolvedError
        turns = outcomes.shape[1]
        for group in self._groups:
            new = places[group.start * turns : group.stop * turns]
            earlier = [self._duals[group]] if group in self._duals else []
            self._duals[group] = Duals.joined([*earlier, *map(found.__getitem__, new)])
            self._sources[group] += new
        np.put_along_axis(self.solved, outcomes, True, axis=1)

    def bound(self) -> Expansion:
        """Every outcome, by the solves so far."""
        return bound_outcomes(self._team, self._origins, self._duals, self._posed)

    def _solve_each(self, places: list[_Place]) -> dict[_Place, tuple[Duals, Any]]:
        self._prepare(state for state, _ in places)
        inputs, lags, heights = (
            np.array([self._cases[state][part][None, k] for state, k in places])
            for part in range(3)
        )
        starts = [self._start(state, *case) for (state, _), *case in zip(places, inputs, heights)]
        answers, bases = self.branch.stage.solve(
            self.branch.pool, Cases(inputs, lags), starts, heights=heights
        )
        return {
            place: (Duals.of(answers, i, inputs[i], heights[i]), bases[i])
            for i, place in enumerate(places)
        }

    def _start(self, state: int, inputs: Floats, heights: Floats) -> Any:
        if (group := self._group_of[state]) not in self._duals:
            return self._origins.bases(self.branch, np.array([state]))[0]
        best = self._duals[group].highest(inputs, heights)
        return self._bases[self._sources[group][best]]

    def _prepare(self, states: Iterable[int]) -> None:
        if new := sorted({state for state in states if state not in self._cases}):
            cases = self.branch.cases(self._origins.carried[new], self._origins.past_m3s[new])
            self._cases.update(zip(new, zip(*cases, self.branch.pool.heights(cases.lags))))

    def _posed(self, states: Ints) -> tuple[Floats, Floats]:
        """As `Origins.posed`, but worked out once for each state."""
        self._prepare(states.tolist())
        inputs, _, heights = zip(*map(self._cases.__getitem__, states.tolist()))
        return np.array(inputs), np.array(heights)
