"""Cheap passes along a trunk, between two sweeps of the fan that it ends in.

A fan's leaves differ only in their right-hand sides, so any leaf's duals bound every leaf's cost
from below, at any state (Higle and Sen, 1991). A pass solves the trunk and a few leaves, and gives
the others their best bound. Its cuts are valid, and the next sweep measures the policy exactly.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from cobre_core.errors import SolverError
from cobre_core.frozen import Floats, Ints
from cobre_sddp.evaluation.sweep import Sweep, leaf_origins, risk_adjusted
from cobre_sddp.graph.expansion import Batch, Expansion, Origins
from cobre_sddp.graph.forward import Visits, forward_pass
from cobre_sddp.graph.nodes import Branch
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Cases
from cobre_sddp.lp.program import UNSOLVED, Answers
from cobre_sddp.parallel.team import Team
from cobre_sddp.training.backward import Plan, backward_pass
from cobre_stochastic import Sampler

_LEAST_LEAVES, _LEAVES_PER_PASS, _MOST_FIRST_DUALS = 16, 4, 256
# The passes end when they have cost so many sweeps, or leave this share of the measured gap.
_MOST_SWEEPS, _MOST_PASSES, _SHARE_OF_GAP = 4, 40, 1e-4


def rehearse(
    graph: PolicyGraph, sampler: Sampler, swept: Sweep, gap: float, iteration: int, team: Team
) -> None:
    """Add cuts, if the tree is one trunk and a wide fan. `gap` is the sweep's, in money."""
    visits, leaves = swept.visits, swept.leaves[0].costs.size
    if len(visits[-1].nodes) > 1 or leaves < _LEAST_LEAVES:
        return
    fan, name = _Fan(swept.leaves[0], team), f"path {{}} of iteration {iteration}"
    affordable = _MOST_SWEEPS * leaves // (2 * len(visits) + _LEAVES_PER_PASS)
    # What is infeasible is left to the sweep, which repairs or explains it.
    with suppress(SolverError):
        for _ in range(min(affordable, _MOST_PASSES)):
            with graph.meter.during("forward"):
                visits = forward_pass(graph, sampler, iteration, team, name, len(visits), visits)
                bounded = fan.expand(leaf_origins(graph, visits[-1], visits[-1].nodes[0], name))
            if _shortfall(graph, visits, bounded) <= _SHARE_OF_GAP * gap:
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
    """The duals found so far. The first rank alone adds to them and uses them."""

    def __init__(self, solved: Expansion, team: Team) -> None:
        origins, self._team, self._passes = solved.origins, team, 0
        successors, self._basis = origins.successors, None
        self._whole = Branch(successors.nodes, successors.openings, np.arange(len(successors)))
        self._tour = np.concatenate([each.outcomes for each in successors.branches])
        # The trunk's inflows are fixed, and so are the heights of the terminal cuts.
        cases = self._whole.cases(origins.carried, origins.past_m3s)
        self._heights = self._whole.pool.heights(cases.lags)[0]
        self._duals: list[tuple[Floats, Ints, Floats]] = []
        self._constants: list[Floats] = []
        found = [(batch.branch, batch.answers) for batch in solved.batches]
        stride = -(-len(successors) // _MOST_FIRST_DUALS)
        for branch, answers in sorted(chain(*team.exchange(found)), key=lambda pair: pair[0]):
            self._learn(successors.branches[branch].outcomes, cases, answers, stride)

    def expand(self, origins: Origins) -> Expansion:
        """As `expansion.expand`, with a lower bound for each leaf's cost."""
        batches: list[Batch] = []
        costs = self._team.on_root(lambda: self._bound(origins, batches))
        return Expansion(origins, costs, batches)

    def _bound(self, origins: Origins, batches: list[Batch]) -> Floats:
        cases = self._whole.cases(origins.carried, origins.past_m3s)
        self._solve_a_few(cases)
        gradient, cut_index, cut_weights = map(np.array, zip(*self._duals))
        bounds = cases.inputs[0] @ gradient.T + np.transpose(self._constants)
        costs, best = bounds.max(axis=1)[None], bounds.argmax(axis=1)[None]
        model = self._whole.stage.model
        for number, branch in enumerate(origins.successors.branches):
            own = best[:, branch.outcomes]
            answers = Answers.empty(model.program, own.shape, 0)
            answers.objective[:], answers.gradient[:] = costs[:, branch.outcomes], gradient[own]
            answers.cut_index[:], answers.cut_weights[:] = cut_index[own], cut_weights[own]
            lifted = cases.inputs[:, branch.outcomes][..., model.lacking] > 0
            batches.append(Batch(number, np.zeros(1, dtype=np.int64), answers, lifted))
        return np.asarray(costs)

    def _solve_a_few(self, cases: Cases) -> None:
        """Leaves from all round the fan, and others each time."""
        turns = np.arange(_LEAVES_PER_PASS)
        places = turns * len(self._tour) // len(turns) + 5 * self._passes
        leaves, self._passes = self._tour.take(places, mode="wrap"), self._passes + 1
        few = Cases(*(part.take(leaves, axis=1) for part in cases))
        starts: list[Any] = [self._basis]
        answers, (self._basis,) = self._whole.stage.solve(
            self._whole.pool, few, starts, turns[None]
        )
        self._learn(leaves, cases, answers)

    def _learn(self, leaves: Ints, cases: Cases, answers: Answers, stride: int = 1) -> None:
        for k in np.flatnonzero(answers.attempts[0] != UNSOLVED)[::stride].tolist():
            dual = answers.gradient[0, k], answers.cut_index[0, k], answers.cut_weights[0, k]
            gradient, cuts, weights = dual
            on_cuts = self._heights[:, cuts[weights != 0]] @ weights[weights != 0]
            own = gradient @ cases.inputs[0, leaves[k]] + on_cuts[leaves[k]]
            self._duals.append(dual)
            self._constants.append(answers.objective[0, k] - own + on_cuts)
