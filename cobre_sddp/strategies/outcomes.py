"""How a trial point's outcomes are valued: each by a solve, or most by the others' duals."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.algorithm.method import Outcomes
from cobre_sddp.graph.dual_cache import DualCache
from cobre_sddp.graph.expansion import Expansion, expand
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.states import States
from cobre_sddp.strategies.presets import solves_per_round

# Earlier cuts are soon overtaken, however exact.
_EXACT_FROM_ITERATION = 8
# How far the other outcomes lie above their bounds, beside the costliest. Mostly it is less.
_SURPRISE_OF_THE_REST = 0.5
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class SolveAll:
    """Every outcome is solved."""

    keep_duals: bool

    def __call__(self, groups: Sequence[States], iteration: int) -> list[Expansion]:
        return expand(groups, self.keep_duals)


def or_else(
    found: list[Expansion | None], groups: Sequence[States], others: Outcomes, iteration: int
) -> list[Expansion]:
    """What was `found` for each group, or else what another strategy finds."""
    left = [states for states, expansion in zip(groups, found) if not expansion]
    solved = iter(others(left, iteration) if left else ())
    return [expansion or next(solved) for expansion in found]


@dataclass(frozen=True)
class DualBounds:
    """At these `stages`, some outcomes are solved, and their duals bound the rest from below (Higle
    and Sen, 1991). Where the cuts would lose as much by that as they gain, as they do near
    convergence, the rest are solved after all."""

    graph: PolicyGraph
    stages: Container[int]
    has_valid_cuts: bool
    elsewhere: SolveAll

    def __call__(self, groups: Sequence[States], iteration: int) -> list[Expansion]:
        found = [self._bounded(states, iteration) for states in groups]
        return or_else(found, groups, self.elsewhere, iteration)

    def _bounded(self, states: States, iteration: int) -> Expansion | None:
        """None if duals do not serve here, or an outcome is infeasible."""
        successors, count = states.successors, len(states.successors)
        if successors.stage.t not in self.stages or not successors.share_one_pool or count == 1:
            return None
        cache, rows = DualCache(states), np.arange(len(states))[:, None]
        size = max(min(solves_per_round(len(states), count), count // 3), 1)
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
