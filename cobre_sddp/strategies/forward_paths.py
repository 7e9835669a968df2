"""Which paths an iteration follows: a sample by their probabilities or by their risk, or all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.graph import START
from cobre_core.policy import History
from cobre_sddp.algorithm.method import Paths, PolicyCost
from cobre_sddp.evaluation.handover import Entries, Handover
from cobre_sddp.evaluation.paths import Visits, follow, path_costs
from cobre_sddp.evaluation.tree import Tree, follow_tree
from cobre_sddp.evaluation.visited import Visited
from cobre_sddp.graph.expansion import Expansion
from cobre_sddp.graph.nodes import Successors
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.states import Purpose
from cobre_stochastic import Sampler
from cobre_stochastic.context import CLASSES
from cobre_stochastic.moments import ratio_or_zero
from cobre_stochastic.tilted import TiltedSampler

_CLOSED_GAP = 1e-9
_LEARNT, _SHARE_OF_NEWS = "risk_weights", 0.3
_PATHS_PER_MEASURING_PATH = 8
# A few openings fix a cost's slope only along the directions in which they differ this much.
_LEAST_SINGULAR_VALUE = 0.1


class Nominal:
    """Paths drawn by their probabilities. Their mean cost estimates the policy's, unless they are
    handed another study's `entries`: then a few more paths do, which get no cuts."""

    def __init__(
        self,
        graph: PolicyGraph,
        sampler: Sampler,
        visited: Visited,
        entries: Callable[[], Entries | None],
    ) -> None:
        self._graph, self._visited, self._entries = graph, visited, entries
        self._drawn = self._nominal = sampler
        self._in_tree: tuple[int, Sampler] | None = None

    @property
    def samplers(self) -> list[Sampler]:
        """See `ForwardPaths`."""
        if self._in_tree:
            return [self._in_tree[1]] * (1 + bool(self._entries()))
        is_plain = self._drawn is self._nominal and not self._entries()
        return [self._drawn] if is_plain else [self._drawn, self._measuring]

    @cached_property
    def _measuring(self) -> Sampler:
        graph, count = self._graph, self._drawn.total
        few = min(max(ceil(count / _PATHS_PER_MEASURING_PATH), 2), count)
        return Sampler(graph.context, graph.system.settings.training_source, few)

    def return_to_tree(self, iteration: int) -> bool:
        """See `ForwardPaths`."""
        context, source = self._graph.context, self._graph.system.settings.training_source
        drawn: dict[str, Any] = {c: "in_sample" for c in CLASSES if c not in context.training_data}
        if self._in_tree or (inside := replace(source, **drawn)) == source:
            return False
        self._in_tree = iteration, Sampler(context, inside, self._drawn.total)
        return True

    def handover(self, iteration: int) -> Handover | None:
        """See `ForwardPaths`."""
        entries = self._entries()
        return entries and entries.handover(self._graph, iteration, self._drawn.total)

    def follow(self, iteration: int) -> Paths:
        """See `ForwardPaths`."""
        if self._in_tree and self._in_tree[0] != iteration:
            self._in_tree = None
        name = f"forward path {{}} of iteration {iteration}"
        roles = (("forward", self.handover(iteration)), ("upper_bound", None))
        passes = [
            follow(self._graph, sampler, iteration, Purpose(phase, name), handover=handover)
            for sampler, (phase, handover) in zip(self.samplers, roles)
        ]
        self._visited.add(iteration, passes[0])
        self._cost = _mean_cost(self._graph, passes[-1])
        return Paths(passes[0])

    def learn(self, expansion: Expansion) -> None:
        """The probabilities are known."""

    def cost(self, iteration: int) -> PolicyCost:
        """See `ForwardPaths`."""
        return self._cost


class RiskWeighted(Nominal):
    """Paths drawn by the risk-adjusted probabilities (Liu and Shapiro, 2019). Nested CVaR is made
    by long droughts, which a nominal path almost never visits; without cuts, water looks free.

    Each node keeps a running mean of its outcomes' weights and of their standardised costs, which
    starts as if the driest cost the most. The tilted paths' cost means nothing, so a few nominal
    paths are followed too, and get no cuts.
    """

    def __init__(
        self,
        graph: PolicyGraph,
        sampler: Sampler,
        visited: Visited,
        entries: Callable[[], Entries | None],
        history: History,
    ) -> None:
        super().__init__(graph, sampler, visited, entries)
        context, source, count = graph.context, graph.system.settings.training_source, sampler.total
        self._tilted, self._tables = TiltedSampler(context, source, count), history.tables
        self._drawn = self._tilted
        self._needs_slopes = {source.inflow, source.load, source.ncs} != {"in_sample"}
        self._news: dict[int, Floats] = {}
        nodes = [START, *(node.position for node in graph.parents)]
        self._twins: dict[int, list[int]] = {}
        """What one node's outcomes cost holds for the others of the same children."""
        for node, first in zip(nodes[1:], graph.system.graph.first_twin.tolist()):
            self._twins[node] = self._twins.setdefault(first, [])
            self._twins[node].append(node)
        self._means = {
            node: _by_inflow_energy(successors)
            for node in nodes
            if len(successors := graph.successors(node)) > 1
        } | {row["node"]: np.array(row["means"]) for row in self._tables.get(_LEARNT, [])}
        self._tilt()

    def learn(self, expansion: Expansion) -> None:
        """The paths stay as they are until the first stage ends the iteration."""
        node, costs = expansion.states.node, expansion.costs
        for each in self._twins.get(node, [node]) if costs.shape[1] > 1 else ():
            self._news[each] = _weights_and_costs(self._graph.successors(each), costs)
        if node == START:
            for each, news in self._news.items():
                self._means[each] += _SHARE_OF_NEWS * (news - self._means[each])
            self._news = {}
            self._tables[_LEARNT] = [
                {"node": n, "means": m.tolist()} for n, m in self._means.items()
            ]
            self._tilt()

    def _tilt(self) -> None:
        self._tilted.weights = {node: weights for node, (weights, _) in self._means.items()}
        self._tilted.costs = {node: costs for node, (_, costs) in self._means.items()}
        self._tilted.slopes[:] = 0.0
        for node, (_, costs) in self._means.items() if self._needs_slopes else ():
            successors = self._graph.successors(node)
            t, scale = successors.stage.t, _mw_per_unit(self._graph, successors.stage.t)
            noise = self._graph.context.openings[t][successors.openings] * scale
            fit = np.linalg.lstsq(noise - noise.mean(axis=0), costs, _LEAST_SINGULAR_VALUE)
            self._tilted.slopes[t] += scale * fit[0]


class Enumerated:
    """Every path. The pass that measures one iteration's policy is the next one's forward pass."""

    def __init__(
        self, graph: PolicyGraph, sampler: Sampler, visited: Visited, keep_duals: bool
    ) -> None:
        self._graph, self.samplers, self._visited = graph, [sampler], visited
        self._keep_duals, self._cuts_followed = keep_duals, -1

    def return_to_tree(self, iteration: int) -> bool:
        """They are the tree."""
        return False

    def handover(self, iteration: int) -> None:
        """The tree has no room for other states."""

    def follow(self, iteration: int) -> Paths:
        """An optimal policy gets no more cuts, which could only move its ties."""
        tree = self._latest(iteration)
        if self._graph.system.settings.export_states and tree.visits:
            self._visited.add(iteration, tree.visits)
        is_optimal = abs(tree.gap) <= _CLOSED_GAP * abs(tree.cost - tree.gap)
        return Paths([]) if is_optimal else Paths(tree.visits, tree.leaves)

    def learn(self, expansion: Expansion) -> None:
        """There is nothing to choose."""

    def cost(self, iteration: int) -> PolicyCost:
        """See `ForwardPaths`."""
        return PolicyCost(self._latest(iteration).cost, None, self.samplers[0].total)

    def _latest(self, iteration: int) -> Tree:
        graph, purpose = self._graph, Purpose("forward", f"path {{}} of iteration {iteration}")
        if self._cuts_followed != graph.cut_count:
            self._tree = follow_tree(graph, self.samplers[0], iteration, purpose, self._keep_duals)
            self._cuts_followed = graph.cut_count
        return self._tree


def _weights_and_costs(successors: Successors, costs: Floats) -> Floats:
    """Of `[state, outcome]` costs, as means over the states; the costs standardised."""
    centred = costs - costs.mean(axis=1, keepdims=True)
    standard = ratio_or_zero(centred, costs.std(axis=1, keepdims=True))
    return np.asarray(np.mean([successors.weights(costs), standard], axis=1))


def _by_inflow_energy(successors: Successors) -> Floats:
    """A first guess at those. Outcomes that differ in other ways alone keep their probabilities."""
    energy_mw, mass = successors.undivided.branches[0].energy_mw, successors.mass
    if not np.ptp(energy_mw):
        return np.array([mass / mass.sum(), 0 * mass])
    return _weights_and_costs(successors, -energy_mw[None])


def _mean_cost(graph: PolicyGraph, visits: list[Visits]) -> PolicyCost:
    totals = path_costs(graph, visits)
    deviation = float(totals.std(ddof=1)) if len(totals) > 1 else 0.0
    return PolicyCost(float(totals.mean()), deviation, len(totals))


def _mw_per_unit(graph: PolicyGraph, t: int) -> Floats:
    """The power in one unit of each dimension of a stage's noise."""
    system, given = graph.system, graph.system.uncertainty
    mw_per_m3s = np.nan_to_num(system.production.accumulated_mw_per_m3s[t])
    available = (given.availability.std[t] * system.sources.max_generation_mw)[
        given.has_availability
    ]
    inflow, load = graph.context.inflow.sigma_m3s[t] * mw_per_m3s, given.load_mw.std[t]
    return np.concatenate([inflow, load[given.noisy_buses], available])
