"""Paths that go on from the states in which another study ends, so that cuts are made there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_stochastic.sampler import GOLDEN_RATIO, Restart

# The others keep the first stages' cuts, and so the lower bound, rising.
_OWN_PATH_EVERY = 9
_ROUND_OFF = 1e-7


class Handover(NamedTuple):
    """At the end of step `t`, each path takes a row of `decided` and `lags`, unless that is NaN."""

    t: int
    decided: Floats
    lags: Floats

    def restart(self, graph: PolicyGraph, paths: Ints) -> Restart:
        """The past inflows of some paths."""
        stage = graph.stages[self.t]
        past = np.full((len(paths), stage.depth, len(graph.system.hydros)), np.nan)
        past[:, -1 - stage.lag_depth, stage.lag_plant] = self.lags[paths]
        return Restart(self.t, past)


class Entries(NamedTuple):
    """`[state, variable]` states at the end of the stage at position `t`, and their weights."""

    t: int
    states: Floats
    weights: Floats

    def handover(self, graph: PolicyGraph, iteration: int, paths: int) -> Handover:
        """Successive paths spread evenly over the weights. None takes a state that a feasibility
        cut rules out."""
        turn, stage = iteration * paths + np.arange(paths), graph.stages[self.t]
        edges = self.weights.cumsum() / self.weights.sum()
        states = self.states[edges.searchsorted(turn * GOLDEN_RATIO % 1)]
        decided, lags = np.hsplit(states, [len(stage.lower)])
        decided[:] = decided.clip(stage.lower, stage.upper)
        pool = graph.nodes[int(graph.system.graph.stage.searchsorted(self.t))].pool
        is_own = turn % _OWN_PATH_EVERY == 0
        if pool.is_limit.any():
            levels = pool.heights(lags[:, None])[:, 0] + decided @ pool.slopes
            is_own |= (levels[:, pool.on_future == 0] > _ROUND_OFF).any(axis=1)
        states[is_own] = np.nan
        return Handover(self.t, decided, lags)
