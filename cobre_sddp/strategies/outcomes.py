"""How a trial point's outcomes are valued: each by a solve, or most by the others' duals."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.dual_cache import DualCache
from cobre_sddp.graph.expansion import Expansion, expand
from cobre_sddp.graph.nodes import Successors
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.states import States
from cobre_sddp.strategies.partitions import by_partitions
from cobre_sddp.strategies.presets import solves_per_round

# Earlier cuts are soon overtaken, however exact.
_EXACT_FROM_ITERATION = _MEANS_UNTIL_ITERATION = 8
# How far the other outcomes lie above their bounds, beside the costliest. Mostly it is less.
_SURPRISE_OF_THE_REST = 0.5
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class SolveAll:
    """Every outcome is solved."""

    keep_duals: bool

    def __call__(self, groups: Sequence[States], iteration: int) -> list[Expansion]:
        return expand(groups, self.keep_duals)


@dataclass(frozen=True)
class SolveSome:
    """At these `stages`, outcomes that share an LP are `bounded` by a few solves' duals. That
    gives None where it cannot serve."""

    stages: Container[int]
    bounded: Callable[[States, int], Expansion | None]
    elsewhere: SolveAll

    def __call__(self, groups: Sequence[States], iteration: int) -> list[Expansion]:
        found = [self.bounded(s, iteration) if self._serves(s.successors) else None for s in groups]
        left = [states for states, expansion in zip(groups, found) if not expansion]
        solved = iter(self.elsewhere(left, iteration) if left else ())
        return [expansion or next(solved) for expansion in found]

    def _serves(self, successors: Successors) -> bool:
        is_due = successors.stage.t in self.stages and len(successors) > 1
        return is_due and successors.share_one_lp


@dataclass(frozen=True)
class DualBounds:
    """Some outcomes are solved, and their duals bound the rest from below (Higle and Sen, 1991).
    Where the cuts would lose as much by that as they gain, as they do near convergence, the rest
    are solved after all. None if an outcome is infeasible."""

    graph: PolicyGraph
    has_valid_cuts: bool

    def __call__(self, states: States, iteration: int) -> Expansion | None:
        successors, count = states.successors, len(states.successors)
        size = max(min(solves_per_round(len(states), count), count // 3), 1)
        # Normal inflows meet a kink at zero, each in a few outcomes. A mean hides what that costs.
        if iteration < _MEANS_UNTIL_ITERATION and self.graph.context.inflow.law:
            return by_partitions(states, iteration, size)
        cache, rows = DualCache(states), np.arange(len(states))[:, None]
        is_solved = np.zeros((len(states), count), dtype=bool)

        def solve(outcomes: Ints) -> bool:
            is_solved[rows, outcomes] = True
            return not outcomes.size or cache.solve(outcomes)

        def unsolved(rank: Floats) -> Ints:
            order = np.argsort(np.where(is_solved, np.inf, rank), axis=1, kind="stable")
            return order[:, : np.count_nonzero(~is_solved[0])]

        # From all round the outcomes, and others at each state. The first gives the rest a start.
        places = np.arange(size) * count // size + rows + iteration
        if not all(map(solve, np.hsplit(cache.branch.order.take(places, mode="wrap"), [1]))):
            return None
        # The costliest outcomes weigh the most, and their bounds are the loosest.
        first = cache.bound().costs
        if not solve(costliest := unsolved(-first)[:, :size]):
            return None
        found = cache.bound()
        if iteration < _EXACT_FROM_ITERATION:
            return found
        weights, surprise = successors.weights(found.costs), (found.costs - first)[rows, costliest]
        loss = _SURPRISE_OF_THE_REST * surprise.mean() * (weights * ~is_solved).sum()
        value = (weights * found.costs).sum()
        gain = value - self.graph.future_costs(states).sum()
        # Cuts that are not valid may lie above the cost, where no solve reaches them.
        if max(loss, _ROUND_OFF * abs(value)) < (gain if self.has_valid_cuts else abs(gain)):
            return found
        return cache.bound() if solve(unsolved(first)) else None
