"""A few solves at each of many trial points, whose duals value every outcome at all of them."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from cobre_core.frozen import Ints
from cobre_sddp.algorithm.method import Outcomes
from cobre_sddp.graph.dual_cache import DualCache
from cobre_sddp.graph.expansion import Expansion
from cobre_sddp.graph.nodes import Successors
from cobre_sddp.graph.states import States
from cobre_sddp.strategies.outcomes import or_else
from cobre_sddp.strategies.presets import parts_in


@dataclass(frozen=True)
class Partitions:
    """At these `stages`, the outcomes are parted by their inflow energy, and each part is solved at
    its mean (after Siddig and Song, 2022). A mean lies nearer to its outcomes than they do to each
    other. The parts grow finer with the iterations, until every outcome is solved."""

    stages: Container[int]
    elsewhere: Outcomes

    def __call__(self, groups: Sequence[States], iteration: int) -> list[Expansion]:
        found = [self._bounded(states, iteration) for states in groups]
        return or_else(found, groups, self.elsewhere, iteration)

    def _bounded(self, states: States, iteration: int) -> Expansion | None:
        """None if duals do not serve here, or a mean is infeasible."""
        successors, count = states.successors, parts_in(iteration)
        is_due = successors.stage.t in self.stages and count < len(successors)
        if not (is_due and successors.share_one_pool):
            return None
        cache = DualCache(states)
        return cache.bound() if cache.solve_means(parted(successors, count)) else None


def parted(successors: Successors, count: int) -> list[Ints]:
    """Up to so many sets of outcomes, wettest first, of about equal weight under the risk measure
    if the driest cost the most."""
    energy = successors.undivided.branches[0].energy_mw
    order = np.argsort(-energy, kind="stable")
    weights = successors.weights(-energy[None])[0, order]
    part = ((weights.cumsum() - weights / 2) * count).astype(int)
    return np.split(order, np.flatnonzero(np.diff(part)) + 1)
