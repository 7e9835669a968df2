"""Cheap passes along a trunk, between two passes over the fan that it ends in.

A fan's leaves differ only in their right-hand sides, so any leaf's duals bound every leaf's cost
from below, at any state. A pass solves the trunk and a few leaves, and gives the others their best
bound. Its cuts are valid, and the next pass over the whole tree measures the policy exactly.
"""

from __future__ import annotations

from contextlib import suppress
from math import ceil

import numpy as np

from cobre_core.errors import SolverError
from cobre_sddp.algorithm.backward import backward_pass
from cobre_sddp.algorithm.method import Method, Paths
from cobre_sddp.evaluation.paths import Visits, follow
from cobre_sddp.evaluation.tree import before_leaves
from cobre_sddp.graph.dual_cache import DualCache
from cobre_sddp.graph.expansion import Expansion
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.states import Purpose

# A leaf that has lost its own duals is bounded so loosely that the passes stop short.
_LEAVES_PER_PASS, _MOST_FIRST_DUALS = 4, 1024
# The passes end when they have cost so many trees, or leave a small share of the cost. They cannot
# close a wide gap, whose duals are from far away, and they always narrow a small one.
_MOST_TREES, _MOST_PASSES = 4, 40
_SHARE_OF_COST, _SHARES_OF_GAP = 1e-6, (1e-5, 0.1)


def no_inner_passes(paths: Paths, iteration: int) -> None:
    """One forward and one backward pass an iteration."""


def trunk_passes(graph: PolicyGraph, method: Method, paths: Paths, iteration: int) -> None:
    """Add cuts by passes of a plain `method`, if every path went along one trunk."""
    visits, fan = paths.visits, next(iter(paths.leaves.values()), None)
    if fan is None or fan.duals is None or len(visits[-1].nodes) > 1:
        return
    leaves, node, (sampler,) = fan.costs.size, fan.states.node, method.forward_paths.samplers
    cache = DualCache(fan.states, fan.duals.among(np.s_[:: ceil(leaves / _MOST_FIRST_DUALS)]))
    purpose, gap = (
        Purpose("forward", f"path {{}} of iteration {iteration}"),
        _gap(graph, visits, fan),
    )
    cost = visits[0].costs[0] + graph.stages[0].stage.discount * visits[0].future[0] + gap
    enough = np.clip(_SHARE_OF_COST * abs(cost), *np.multiply(_SHARES_OF_GAP, gap))
    turns = np.arange(min(_LEAVES_PER_PASS, ceil(leaves / 2)))
    affordable = ceil(_MOST_TREES * leaves / (2 * len(visits) + len(turns)))
    # What is infeasible is left to the next pass over the tree, which repairs or explains it.
    with suppress(SolverError):
        for done in range(min(affordable, _MOST_PASSES)):
            visits = follow(graph, sampler, iteration, purpose, len(visits), visits)
            cache.move_to(before_leaves(graph, visits[-1], node, purpose).carried)
            # Leaves from all round the fan, and others each time. The first gives the rest a start.
            chosen = cache.branch.order.take(turns * leaves // len(turns) + 5 * done, mode="wrap")
            if not all(cache.solve(own[None]) for own in np.split(chosen, [1]) if len(own)):
                return
            if _gap(graph, visits, bounded := cache.bound()) <= enough:
                return
            backward_pass(graph, Paths(visits, {node: bounded}), method, iteration)


def _gap(graph: PolicyGraph, visits: list[Visits], fan: Expansion) -> float:
    """How far the cuts along the trunk lie below what is known to follow them."""
    following, gap = fan.values()[0], 0.0
    for stage, here in reversed(list(zip(graph.stages, visits))):
        gap = stage.stage.discount * (gap + max(following - here.future[0], 0.0))
        following = here.costs[0] + stage.stage.discount * here.future[0]
    return float(gap)
