"""Bounds every outcome after some states by the duals of the few that were solved."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from math import ceil
from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.cuts.duals import Duals
from cobre_sddp.execution.chunks import Chunk
from cobre_sddp.graph.batches import Batch
from cobre_sddp.graph.expansion import Expansion
from cobre_sddp.graph.stage import Instances
from cobre_sddp.graph.states import States
from cobre_sddp.graph.tuning import POOLED_STATES
from cobre_sddp.lp.program import Answers

_Place = tuple[int, int]
"""A state and an outcome."""


class DualCache:
    """The duals found under one pool of cuts, some of which may be `known` at the start.

    Those of a group of states bound all the group's outcomes, and a new solve starts from the basis
    of the one that bounds it best.
    """

    def __init__(self, states: States, known: Duals | None = None) -> None:
        self._states = replace(states, successors=states.successors.undivided)
        (self.branch,) = self._states.successors.branches
        self._stage, self._team = self.branch.stage, self.branch.stage.team
        groups = np.array_split(np.arange(len(states)), ceil(len(states) / POOLED_STATES))
        self._groups = [range(own[0], own[-1] + 1) for own in groups]
        self._group_of = [group for group in self._groups for _ in group]
        self._duals = dict.fromkeys(self._groups, known) if known else {}
        self._sources: dict[range, list[_Place]] = {group: [] for group in self._groups}
        self._bases: dict[_Place, Any] = {}
        self._unshared_bases: dict[_Place, Any] = {}
        self._inputs: dict[int, Floats] = {}
        self._heights: dict[int, Floats] = {}

    def move_to(self, carried: Floats) -> None:
        """Go on from other storages, after the same inflows."""
        self._states, self._inputs = replace(self._states, carried=carried), {}

    def solve(self, outcomes: Ints) -> bool:
        """Solve `[state, turn]` outcomes, each as a task of its own; whether all had an answer."""
        team, turns = self._team, outcomes.shape[1]
        places = [(state, k) for state, own in enumerate(outcomes.tolist()) for k in own]
        # Bases are large, and the last round's are never asked for.
        self._bases |= team.merged(self._unshared_bases)
        self._stage.meter.begin(self._states.purpose.phase)
        dealt = team.deal(
            lambda own: list(self._solve_each([places[task] for task in own])),
            len(places),
            self._stage.columns,
        )
        solved = list(chain.from_iterable(dealt.values()))
        self._unshared_bases = {place: basis for place, _, basis in solved}
        found = team.merged({place: duals for place, duals, _ in solved})
        if not all(len(duals.constant) for duals in found.values()):
            return False
        for group in self._groups:
            new = places[group.start * turns : group.stop * turns]
            earlier = [self._duals[group]] if group in self._duals else []
            self._duals[group] = Duals.joined([*earlier, *map(found.__getitem__, new)])
            self._sources[group] += new
        return True

    def solve_means(self, parts: Sequence[Ints]) -> bool:
        """At each state, solve the mean of each set of outcomes, in turn; whether all had an
        answer. Only bounds may follow."""

        def solve_each(chunk: Chunk) -> Duals:
            self._prepare(chunk)
            inputs, heights = (
                _means(np.array([each[state] for state in chunk]), parts)
                for each in (self._inputs, self._heights)
            )
            bases = self._states.bases(self.branch, chunk)
            order = np.tile(np.arange(len(parts)), (len(chunk), 1))
            answers, _ = self._stage.solve(
                self.branch.pool, Instances(inputs), bases, order, heights=heights
            )
            as_one = [x.reshape(1, order.size, *x.shape[2:]) for x in answers[:-1]]
            joined = Answers._make([*as_one, answers.seconds])
            return Duals.of(joined, 0, np.concatenate(inputs), np.concatenate(heights))

        self._stage.meter.begin(self._states.purpose.phase)
        dealt = self._team.deal(solve_each, len(self._states), self._stage.columns)
        by_start = self._team.merged({chunk.start: duals for chunk, duals in dealt.items()})
        found, turns = Duals.joined(by_start[key] for key in sorted(by_start)), len(parts)
        self._duals = {
            g: found.among(np.s_[g.start * turns : g.stop * turns]) for g in self._groups
        }
        return len(found.constant) == turns * len(self._states)

    def bound(self) -> Expansion:
        """As `expand`, with no solve: each cost is the highest that the duals prove."""

        def bound_each(chunk: Chunk) -> Iterator[Batch]:
            for group, duals in self._duals.items():
                if own := [state for state in chunk if state in group]:
                    self._prepare(own)
                    inputs = np.array([self._inputs[state] for state in own])
                    answers = duals.bounds(inputs, np.array([self._heights[i] for i in own]))
                    yield Batch.of(self.branch, 0, np.array(own), answers, inputs)

        count = len(self._states)
        dealt = self._team.deal(lambda own: list(bound_each(own)), count, self._stage.columns)
        batches = list(chain.from_iterable(dealt.values()))
        parts = {tuple(batch.states): batch.answers.objective for batch in batches}
        costs = self._team.gather(parts, (count, len(self.branch)))
        return Expansion(self._states, costs, batches, self._duals[self._groups[0]])

    def _solve_each(self, places: list[_Place]) -> Iterator[tuple[_Place, Duals, Any]]:
        self._prepare([state for state, _ in places])
        inputs, heights = (
            np.array([each[state][None, k] for state, k in places])
            for each in (self._inputs, self._heights)
        )
        starts = [self._start(state, *own) for (state, _), *own in zip(places, inputs, heights)]
        instances = Instances(inputs)
        answers, bases = self._stage.solve(self.branch.pool, instances, starts, heights=heights)
        for i, place in enumerate(places):
            yield place, Duals.of(answers, i, inputs[i], heights[i]), bases[i]

    def _start(self, state: int, inputs: Floats, heights: Floats) -> Any:
        if not (sources := self._sources[group := self._group_of[state]]):
            return self._states.bases(self.branch, [state])[0]
        return self._bases[sources[self._duals[group].highest(inputs, heights, len(sources))]]

    def _prepare(self, states: Sequence[int]) -> None:
        """Work out the instances and the cuts' heights once for each state."""
        if new := sorted({state for state in states if state not in self._inputs}):
            carried, past_m3s = self._states.carried[new], self._states.past_m3s[new]
            if all(state in self._heights for state in new):
                inputs = self.branch.instances(carried, past_m3s).inputs
            else:
                inputs, heights = self.branch.inputs_and_heights(carried, past_m3s)
                self._heights.update(zip(new, heights))
            self._inputs.update(zip(new, inputs))


def _means(values: Floats, parts: Sequence[Ints]) -> Floats:
    return np.stack([values[:, part].mean(axis=1) for part in parts], axis=1)
