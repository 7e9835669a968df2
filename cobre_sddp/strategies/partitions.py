"""A few solves at each of many trial points, whose duals value every outcome at all of them."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Ints
from cobre_sddp.graph.dual_cache import DualCache
from cobre_sddp.graph.expansion import Expansion
from cobre_sddp.graph.nodes import Successors
from cobre_sddp.graph.states import States
from cobre_sddp.strategies.presets import parts_in


def by_partitions(states: States, iteration: int, least_parts: int = 1) -> Expansion | None:
    """The outcomes are parted by their inflow energy, and each part is solved at its mean (after
    Siddig and Song, 2022). A mean lies nearer to its outcomes than they do to each other. The parts
    grow finer with the iterations: None once each would be one outcome, or if one is infeasible."""
    if (count := max(parts_in(iteration), least_parts)) >= len(states.successors):
        return None
    cache = DualCache(states)
    return cache.bound() if cache.solve_means(parted(states.successors, count)) else None


def parted(successors: Successors, count: int) -> list[Ints]:
    """Up to so many sets of outcomes, wettest first, of about equal weight under the risk measure
    if the driest cost the most."""
    energy = successors.undivided.branches[0].energy_mw
    order = np.argsort(-energy, kind="stable")
    weights = successors.weights(-energy[None])[0, order]
    part = ((weights.cumsum() - weights / 2) * count).astype(int)
    return np.split(order, np.flatnonzero(np.diff(part)) + 1)
