"""A node, and the outcomes that may follow it: every opening of each of its children."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.timeline import RiskMeasure
from cobre_sddp.cuts.pool import CutPool
from cobre_sddp.graph.stage import Instances, StageProblem
from cobre_sddp.graph.tuning import NODES_PER_PIECE

_LEAST_OPENINGS_PER_PIECE = 5
# The total inflow energy sets the prices, so it counts for this share of all the rest.
_ENERGY_WEIGHT = 0.3


@dataclass(frozen=True, eq=False)
class Node:
    """`pool` bounds the cost of what follows; the leaves share one. A chain's has no `name`.

    Nodes of one `lp_number` have the same LP and cuts, so a basis of one serves the others.
    """

    position: int
    name: str
    stage: StageProblem
    pool: CutPool
    lp_number: int

    def place(self, where: str) -> str:
        """Add this node to the description of a solve."""
        return f"{self.name}, {where}" if self.name else where


class Branch:
    """Outcomes of one LP and its cuts, which are solved one after another.

    `outcomes` are their places among all that follow the parent.
    """

    def __init__(self, nodes: Sequence[Node], openings: Ints, outcomes: Ints) -> None:
        self.nodes, self.openings, self.outcomes = nodes, openings, outcomes
        self.stage, self.pool = nodes[0].stage, nodes[0].pool
        positions = np.array([node.position for node in nodes])
        self.draws = self.stage.context.draws(self.stage.t, positions, openings)

    def __len__(self) -> int:
        return len(self.outcomes)

    @cached_property
    def energy_mw(self) -> Floats:
        """What each outcome's inflows would yield, beyond the usual."""
        stage = self.stage
        mw_per_m3s = np.nan_to_num(stage.system.production.accumulated_mw_per_m3s[stage.t])
        noise, m3s_per_unit = self.draws.standardised
        return np.asarray((noise[:, : len(mw_per_m3s)] * (m3s_per_unit * mw_per_m3s)).sum(axis=1))

    @cached_property
    def order(self) -> Ints:
        """The order in which to solve them."""
        if len(self) == 1:
            return np.zeros(1, dtype=np.int64)
        return nearest_neighbours(self.draws.standardised[0], self.energy_mw)

    def pieces(self) -> list[Branch]:
        """Stretches of that order, at places that depend on the case alone."""
        count = round(len(set(self.nodes)) / NODES_PER_PIECE)
        if len(set(self.nodes)) == 1:
            count = min(self.stage.tuning.pieces, len(self) // _LEAST_OPENINGS_PER_PIECE)
        if count < 2:
            return [self]
        return [
            Branch([self.nodes[i] for i in own], self.openings[own], self.outcomes[own])
            for own in np.array_split(self.order, count)
        ]

    def instances(self, carried: Floats, past_m3s: Floats) -> Instances:
        """Every outcome, from each of these incoming states."""
        return self.stage.under(self.draws, carried[:, None], past_m3s[:, None])

    def inputs_and_heights(self, carried: Floats, past_m3s: Floats) -> tuple[Floats, Floats]:
        """Of those instances and of the pool's cuts, with no copy of the older lags for each."""
        inputs, newest, older = self.stage.outcomes(self.draws, carried[:, None], past_m3s[:, None])
        return inputs, self.pool.heights_after(newest, older[:, 0])

    def place(self, outcome: int, where: str) -> str:
        """Add one of the outcomes to the description of a solve."""
        node, opening = self.nodes[outcome], self.openings[outcome]
        return node.place(where + f", opening {opening}" * (self.nodes.count(node) > 1))


def nearest_neighbours(noise: Floats, energy: Floats) -> Ints:
    """An order of `[outcome, dimension]` noise in which each is followed by the nearest that is
    left, so that few pivots part their bases."""
    weight = _ENERGY_WEIGHT * noise.shape[1] / (energy.std() or 1.0)
    points = np.column_stack([noise, weight * energy])
    order, left = [0], np.arange(1, len(points))
    while left.size:
        gaps = points.take(left, axis=0)
        gaps -= points[order[-1]]
        order.append(left[np.abs(gaps, out=gaps).sum(axis=1).argmin()])
        left = left[left != order[-1]]
    return np.array(order)


class Successors:
    """The outcomes after a node, by child and then by opening; `mass` is as their probability."""

    def __init__(self, children: Sequence[Node], probability: Floats, risk: RiskMeasure) -> None:
        self.stage, self._risk = children[0].stage, risk
        counts = self.stage.context.node_openings[[child.position for child in children]]
        self.nodes = [child for child, count in zip(children, counts) for _ in range(count)]
        self.openings = np.concatenate([np.arange(count) for count in counts])
        self.mass = np.repeat(probability / counts / (probability / counts).max(), counts)
        by_lp = defaultdict(list)
        for outcome, node in enumerate(self.nodes):
            by_lp[node.lp_number].append(outcome)
        self.branches = [
            piece
            for own in by_lp.values()
            for piece in Branch(
                [self.nodes[i] for i in own], self.openings[own], np.array(own)
            ).pieces()
        ]
        self.share_one_lp = len(by_lp) == 1

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def undivided(self) -> Successors:
        """The same outcomes as one branch. To be solved, they must `share_one_lp`."""
        whole = copy(self)
        whole.branches = [Branch(self.nodes, self.openings, np.arange(len(self)))]
        return whole

    def weights(self, costs: Floats) -> Floats:
        """The risk-adjusted probabilities of `[state, outcome]` costs."""
        return self._risk.adjusted_probabilities(self.mass, costs)

    def risk_adjusted(self, costs: Floats) -> Floats:
        """The risk measure of each state's costs."""
        return np.asarray((self.weights(costs) * costs).sum(axis=1))
