"""Dual solutions as lower bounds on other solves (Higle and Sen, 1991).

Solves of one program under one set of cuts differ only in their right-hand sides. So the duals of
any of them are feasible in all, and their objective is a plane under every cost.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod
from typing import Any

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.program import TIMED, UNSOLVED, Answers

# Many outcomes are bounded in groups of up to so many: all by all would cost as the square.
_POOLED_OUTCOMES = 32


@dataclass(frozen=True, eq=False)
class Duals:
    """`[dual, ...]`: each plane's constant, and its slopes as in `Answers`. `outcomes` has the
    one that each was solved at, if every outcome has its own duals; otherwise it is empty."""

    constant: Floats
    gradient: Floats
    cut_index: Ints
    cut_weights: Floats
    outcomes: Ints

    @staticmethod
    def of(
        answers: Answers,
        sequence: int,
        inputs: Floats,
        heights: Floats,
        outcomes: Ints | None = None,
    ) -> Duals:
        """From one sequence's solved instances, whose inputs and heights these are."""
        solved = np.flatnonzero(answers.attempts[sequence] != UNSOLVED)
        gradient, cuts, weights = (
            part[sequence, solved]
            for part in (answers.gradient, answers.cut_index, answers.cut_weights)
        )
        constant = answers.objective[sequence, solved] - (gradient * inputs[solved]).sum(axis=1)
        instance, k = np.nonzero(weights)
        on_cuts = weights[instance, k] * heights[solved[instance], cuts[instance, k]]
        constant -= np.bincount(instance, on_cuts, len(solved))
        solved_at = solved[:0] if outcomes is None else outcomes[solved]
        return Duals(constant, gradient, cuts, weights, solved_at)

    @staticmethod
    def joined(parts: Iterable[Duals]) -> Duals:
        """All of them, in order."""
        return Duals(*map(np.concatenate, zip(*(part._arrays for part in parts))))

    def among(self, places: slice) -> Duals:
        """Some of them, each to bound any outcome."""
        *planes, outcomes = (array[places] for array in self._arrays)
        return Duals(*planes, outcomes=outcomes[:0])  # type: ignore[misc]

    def highest(self, inputs: Floats, heights: Floats, among_last: int) -> int:
        """Which of the last duals bounds one instance best. Its basis tends to be the nearest."""
        return int(self._planes(inputs[None], heights[None])[0, -among_last:].argmax())

    def bounds(self, inputs: Floats, heights: Floats) -> Answers:
        """For each `[sequence, outcome]`, its highest plane. These answers have no primal part."""
        costs, best = np.empty(inputs.shape[:2]), np.empty(inputs.shape[:2], dtype=np.int64)
        for outcomes, numbers, duals in self._groups(inputs.shape[1]):
            planes = duals._planes(inputs[:, outcomes], heights[:, outcomes])
            costs[:, outcomes], best[:, outcomes] = planes.max(axis=1), numbers[planes.argmax(1)]
        nothing, zeros = np.zeros((*best.shape, 0)), np.zeros_like(best)
        slopes = (array[best] for array in (self.gradient, self.cut_index, self.cut_weights))
        return Answers._make([costs, *slopes, nothing, nothing, zeros, zeros, np.zeros(len(TIMED))])

    def _groups(self, outcomes: int) -> Iterator[tuple[slice, Ints, Duals]]:
        """Some of the outcomes, and the duals that are to bound them, after their numbers."""
        count = ceil(outcomes / _POOLED_OUTCOMES)
        if count == 1 or not len(self.outcomes):
            yield slice(None), np.arange(len(self.constant)), self
            return
        for group in range(count):
            own = np.flatnonzero(self.outcomes % count == group)
            yield slice(group, None, count), own, Duals(*(array[own] for array in self._arrays))

    def _planes(self, inputs: Floats, heights: Floats) -> Floats:
        """`[sequence, dual, outcome]`. A dense product's bits depend on its shape, so each sequence
        has its own."""
        (cuts, weights), shape = self._on_cuts, heights.shape[:2]
        planes: Floats = self.gradient @ inputs.transpose(0, 2, 1)
        on_cuts = weights @ heights.take(cuts, axis=2).reshape(prod(shape), len(cuts)).T
        planes += on_cuts.reshape(-1, *shape).swapaxes(0, 1)
        planes += self.constant[:, None]
        return planes

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.constant, self.gradient, self.cut_index, self.cut_weights, self.outcomes

    @cached_property
    def _on_cuts(self) -> tuple[Ints, Any]:
        """The cuts that bind anywhere, and the `[dual, such cut]` weights."""
        dual, k = np.nonzero(self.cut_weights)
        cuts, column = np.unique(self.cut_index[dual, k], return_inverse=True)
        starts = dual.searchsorted(np.arange(len(self.constant) + 1))
        entries = (self.cut_weights[dual, k], column, starts)
        weights = sparse.csr_array(entries, shape=(len(self.constant), len(cuts)))
        weights.sort_indices()
        return cuts, weights
