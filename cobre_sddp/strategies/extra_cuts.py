"""Cuts beside those at the trial points."""

from __future__ import annotations

from cobre_core.frozen import Floats
from cobre_sddp.algorithm.backward import cuts_from
from cobre_sddp.graph.dual_cache import DualCache
from cobre_sddp.graph.expansion import Expansion
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.tuning import POOLED_STATES


def no_extra_cuts(expansion: Expansion) -> list[tuple[int, Floats]]:
    """One cut for each trial point."""
    return []


def midpoint_cuts(graph: PolicyGraph, expansion: Expansion) -> list[tuple[int, Floats]]:
    """One at each of the `midpoints`."""
    return [(each.states.node, cuts_from(graph, each)) for each in midpoints(graph, expansion)]


def midpoints(graph: PolicyGraph, expansion: Expansion) -> list[Expansion]:
    """Halfway from the first trial points to the mean of all, by their duals and with no solve.
    Among many variables, the next paths come nearer to those points than to any trial point."""
    states = expansion.states
    if expansion.duals is None or len(states) < 2:
        return []
    point = graph.nodes[states.node].stage.point(states.carried, states.past_m3s)
    decided, lags = ((x[:POOLED_STATES] + x.mean(axis=0)) / 2 for x in point)
    between = graph.states(states.node, decided, lags, states.purpose, states.paths)
    return [DualCache(between, expansion.duals).bound()]
