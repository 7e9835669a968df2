"""Cheap passes along a trunk, between two sweeps of the fan that it ends in.

A fan's leaves differ only in their right-hand sides, so any leaf's duals bound every leaf's cost
from below, at any state. A pass solves the trunk and a few leaves, and gives the others their best
bound. Its cuts are valid, and the next sweep measures the policy exactly.
"""

from __future__ import annotations

from collections import ChainMap
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cobre_core.errors import SolverError
from cobre_sddp.evaluation.sweep import Sweep, leaf_origins, risk_adjusted
from cobre_sddp.graph.expansion import Expansion, bound_outcomes
from cobre_sddp.graph.forward import Visits, forward_pass
from cobre_sddp.graph.origins import Origins
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Cases
from cobre_sddp.lp.duals import Duals
from cobre_sddp.parallel.team import Team
from cobre_sddp.training.backward import Plan, backward_pass
from cobre_stochastic import Sampler

_LEAST_LEAVES, _LEAVES_PER_PASS, _MOST_FIRST_DUALS = 16, 4, 256
# The passes end when they have cost so many sweeps, or leave a small share of the cost. They cannot
# close a wide gap, whose duals are from far away, and they always narrow a small one.
_MOST_SWEEPS, _MOST_PASSES = 4, 40
_SHARE_OF_COST, _SHARES_OF_GAP = 1e-6, (1e-5, 0.1)
_ONLY = np.zeros(1, dtype=np.int64)


def rehearse(
    graph: PolicyGraph, sampler: Sampler, swept: Sweep, gap: float, iteration: int, team: Team
) -> None:
    """Add cuts, if the tree is one trunk and a wide fan. `gap` is the sweep's, in money."""
    visits, leaves = swept.visits, swept.leaves[0].costs.size
    if len(visits[-1].nodes) > 1 or leaves < _LEAST_LEAVES:
        return
    fan, name = _Fan(swept.leaves[0], team), f"path {{}} of iteration {iteration}"
    affordable = _MOST_SWEEPS * leaves // (2 * len(visits) + _LEAVES_PER_PASS)
    enough = np.clip(_SHARE_OF_COST * abs(swept.cost), *np.multiply(_SHARES_OF_GAP, abs(gap)))
    # What is infeasible is left to the sweep, which repairs or explains it.
    with suppress(SolverError):
        for _ in range(min(affordable, _MOST_PASSES)):
            with graph.meter.during("forward"):
                visits = forward_pass(graph, sampler, iteration, team, name, len(visits), visits)
                bounded = fan.expand(leaf_origins(graph, visits[-1], visits[-1].nodes[0], name))
            if _shortfall(graph, visits, bounded) <= enough:
                return
            backward_pass(graph, Plan(visits, leaves=[bounded]), iteration, team)


def _shortfall(graph: PolicyGraph, visits: list[Visits], fan: Expansion) -> float:
    """How far the cuts along the trunk lie below what is now known to follow them."""
    following, shortfall = risk_adjusted(graph, fan)[0], 0.0
    for stage, here in reversed(list(zip(graph.stages, visits))):
        shortfall = stage.stage.discount * (shortfall + max(following - here.future[0], 0.0))
        following = here.costs[0] + stage.stage.discount * here.future[0]
    return float(shortfall)


class _Fan:
    """The duals found so far."""

    def __init__(self, solved: Expansion, team: Team) -> None:
        origins, self._team, self._passes = solved.origins, team, 0
        successors, self._basis = origins.successors, None
        self._whole = successors.undivided
        self._tour = np.concatenate([each.outcomes for each in successors.branches])
        # The trunk's inflows are fixed, and so are the heights of the terminal cuts.
        (inputs,), self._heights = replace(origins, successors=self._whole).posed(_ONLY)
        found = {}
        for batch in solved.batches:
            for chain, number in enumerate(batch.numbers.tolist()):
                own = successors.branches[number].outcomes
                found[number] = Duals.of(batch.answers, chain, inputs[own], self._heights[0, own])
        duals = ChainMap(*team.exchange(found))
        stride = -(-len(successors) // _MOST_FIRST_DUALS)
        self._duals = Duals.joined(duals[branch] for branch in sorted(duals)).every(stride)

    def expand(self, origins: Origins) -> Expansion:
        """As `expansion.expand`, with a lower bound for each leaf's cost."""
        cases = self._whole.branches[0].cases(origins.carried, origins.past_m3s)
        more = self._team.on_root(lambda: self._solve_a_few(cases))
        self._duals, self._passes = Duals.joined([self._duals, more]), self._passes + 1
        return bound_outcomes(
            self._team,
            replace(origins, successors=self._whole),
            {range(1): self._duals},
            lambda _: (cases.inputs, self._heights),
        )

    def _solve_a_few(self, cases: Cases) -> Duals:
        """Leaves from all round the fan, and others each time."""
        turns, (branch,) = np.arange(_LEAVES_PER_PASS), self._whole.branches
        places = turns * len(self._tour) // len(turns) + 5 * self._passes
        leaves = self._tour.take(places, mode="wrap")
        inputs, lags, heights = (part.take(leaves, axis=1) for part in (*cases, self._heights))
        starts: list[Any] = [self._basis]
        answers, (self._basis,) = branch.stage.solve(
            branch.pool, Cases(inputs, lags), starts, turns[None], heights=heights
        )
        return Duals.of(answers, 0, inputs[0], heights[0])
