"""A node, and the outcomes that may follow it: every opening of each of its children."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.timeline import RiskMeasure
from cobre_sddp.graph.sizing import NODES_PER_PIECE
from cobre_sddp.graph.stage import LARGE_COLUMNS, Cases, StageProblem
from cobre_sddp.graph.tour import opening_tour
from cobre_sddp.policy.pool import CutPool
from cobre_sddp.policy.risk import adjusted_probabilities
from cobre_stochastic.draws import Draws

# A large LP's openings are cut up, so that few paths can keep more workers busy. A piece costs one
# more start from a saved basis, which is small beside a solve with planes.
_LEAST_TASKS, _LEAST_OPENINGS = 4, 5


@dataclass(frozen=True, eq=False)
class Node:
    """`pool` bounds the cost of what follows; the leaves share one. A chain's has no `name`."""

    position: int
    name: str
    stage: StageProblem
    pool: CutPool
    pool_number: int

    def place(self, where: str) -> str:
        """Add this node to the description of a solve."""
        return f"{self.name}, {where}" if self.name else where


class Branch:
    """Outcomes under one pool of cuts, which are solved one after another.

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
    def tour(self) -> Ints:
        """The order in which to solve them."""
        stage = self.stage
        mw_per_m3s = np.nan_to_num(stage.system.production.accumulated_mw_per_m3s[stage.t])
        noise, m3s_per_unit = self.draws.standardised
        energy = (noise[:, : len(mw_per_m3s)] * (m3s_per_unit * mw_per_m3s)).sum(axis=1)
        return opening_tour(noise, energy)

    def pieces(self) -> list[Branch]:
        """Stretches of the tour, at places that depend on the case alone."""
        count, stage = round(len(set(self.nodes)) / NODES_PER_PIECE), self.stage
        if len(set(self.nodes)) == 1 and stage.columns >= LARGE_COLUMNS:
            wanted = -(-_LEAST_TASKS // stage.system.settings.forward_passes)
            count = min(max(wanted, 1 + stage.has_dear_solves), len(self) // _LEAST_OPENINGS)
        if count < 2:
            return [self]
        return [
            Branch([self.nodes[i] for i in own], self.openings[own], self.outcomes[own])
            for own in np.array_split(self.tour, count)
        ]

    def under(self, pool: CutPool) -> Self:
        """The same outcomes under other cuts."""
        other = copy(self)
        other.pool, other.tour = pool, self.tour
        return other

    def tours(self, chains: int) -> Ints:
        """The tour, for each of so many chains."""
        return self.tour[None].repeat(chains, axis=0)

    def tours_near(self, slots_m3s: Floats) -> Ints:
        """For each path, the tour entered at the outcome nearest to the path's last inflows."""
        own = self.draws.standardise(slots_m3s[:, :-1], slots_m3s[:, -1])
        return self.tour.take(_turns_near(own, self.draws.standardised[0][self.tour]), mode="wrap")

    def cases(self, carried: Floats, past_m3s: Floats) -> Cases:
        """Every outcome, from each of these incoming states."""
        return self.stage.under(self.draws, carried[:, None], past_m3s[:, None])

    def place(self, case: int, where: str) -> str:
        """Add one of the outcomes to the description of a solve."""
        node = self.nodes[case]
        return node.place(where + f", opening {self.openings[case]}" * (self.nodes.count(node) > 1))


class Abreast(Branch):
    """Equal pieces of one node's openings, as the chains of one batch from one state. Its arrays
    are `[piece, outcome, ...]`, and each piece gets the very answers that it would alone."""

    def __init__(self, pieces: Sequence[Branch]) -> None:
        first, self.tour = pieces[0], np.array([piece.tour for piece in pieces])
        self.nodes, self.stage, self.pool = first.nodes, first.stage, first.pool
        self.openings = np.array([piece.openings for piece in pieces])
        self.outcomes = np.array([piece.outcomes for piece in pieces])
        self.draws = Draws.stacked([piece.draws for piece in pieces])
        self._noise = np.array([piece.draws.standardised[0][piece.tour] for piece in pieces])
        self._standardise = first.draws.standardise

    def tours(self, chains: int) -> Ints:
        """See `Branch`."""
        return self.tour

    def tours_near(self, slots_m3s: Floats) -> Ints:
        """See `Branch`."""
        turns = _turns_near(self._standardise(slots_m3s[:, :-1], slots_m3s[:, -1]), self._noise)
        return np.take_along_axis(self.tour, turns % turns.shape[1], axis=1)


def _turns_near(own: Floats, toured: Floats) -> Ints:
    """For each path's `own` inflow noise, the places along a tour from the nearest on."""
    distance = np.ascontiguousarray((toured[..., : own.shape[1]] - own[:, None]) ** 2).sum(axis=2)
    return np.asarray(distance.argmin(axis=1)[:, None] + np.arange(distance.shape[1]))


class Successors:
    """The outcomes after a node, by child and then by opening; `mass` is as their probability."""

    def __init__(self, children: Sequence[Node], probability: Floats, risk: RiskMeasure) -> None:
        self.stage, self._risk = children[0].stage, risk
        counts = self.stage.context.node_openings[[child.position for child in children]]
        self.nodes = [child for child, count in zip(children, counts) for _ in range(count)]
        self.openings = np.concatenate([np.arange(count) for count in counts])
        self.mass = np.repeat(probability / counts / (probability / counts).max(), counts)
        by_pool = defaultdict(list)
        for outcome, node in enumerate(self.nodes):
            by_pool[node.pool].append(outcome)
        self.branches = [
            piece
            for own in by_pool.values()
            for piece in Branch(
                [self.nodes[i] for i in own], self.openings[own], np.array(own)
            ).pieces()
        ]
        self.share_one_pool = len(by_pool) == 1

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def abreast(self) -> Abreast | None:
        """The branches as one, if they are one child's openings in pieces of equal length."""
        pieces = len(self.branches)
        are_even = len(set(self.nodes)) == 1 < pieces and len(self) % pieces == 0
        return Abreast(self.branches) if are_even else None

    @cached_property
    def undivided(self) -> Successors:
        """The same outcomes as one branch. They must `share_one_pool`."""
        whole = copy(self)
        whole.branches = [Branch(self.nodes, self.openings, np.arange(len(self)))]
        whole.abreast = None
        return whole

    def as_now(self) -> Successors:
        """The same outcomes under the cuts that are active now, whichever are dropped later."""
        held, pools = copy(self), {branch.pool: copy(branch.pool) for branch in self.branches}
        held.branches = [branch.under(pools[branch.pool]) for branch in self.branches]
        held.abreast = self.abreast and self.abreast.under(pools[self.abreast.pool])
        return held

    def weights(self, costs: Floats) -> Floats:
        """The risk-adjusted probabilities of `[case, outcome]` costs."""
        return adjusted_probabilities(self._risk, self.mass, costs)
