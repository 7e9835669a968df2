"""The states visited so far, which cut selection and the certified bound look back on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.policy import Trajectories
from cobre_core.scratch import in_use, scratch_copy
from cobre_sddp.evaluation.paths import Visits
from cobre_sddp.graph.nodes import Node
from cobre_sddp.graph.policy_graph import PolicyGraph


class Visited:
    """The forward paths of every iteration so far. `by_family`, a visit counts for each sibling."""

    def __init__(
        self, graph: PolicyGraph, by_family: bool, earlier: Iterable[Trajectories] = ()
    ) -> None:
        self._graph, self._by_family, self.paths = graph, by_family, list(earlier)
        self._offsets = np.cumsum([0] + [len(stage.lower) for stage in graph.stages])

    def add(self, iteration: int, visits: list[Visits]) -> None:
        """Keep an iteration's paths."""
        routes: list[Ints] = [np.arange(len(visits[-1].nodes))]
        for later in visits[:0:-1]:
            routes.insert(0, later.parent[routes[0]])
        decided = [each.decided[route] for each, route in zip(visits, routes)]
        nodes = np.column_stack([each.nodes[route] for each, route in zip(visits, routes)])
        graph, slots_m3s = self._graph.system.graph, visits[-1].slots_m3s
        if graph.returns_to is None:
            kept = Trajectories(
                iteration, slots_m3s, np.hstack(decided), None if graph.is_chain else nodes
            )
        else:
            kept = self._by_lap(iteration, slots_m3s, decided, nodes)
        kept = replace(
            kept, inflow_m3s=scratch_copy(kept.inflow_m3s), decided=scratch_copy(kept.decided)
        )
        self.paths = [*(paths for paths in self.paths if paths.iteration < iteration), kept]

    def _by_lap(
        self, iteration: int, slots_m3s: Floats, decided: list[Floats], nodes: Ints
    ) -> Trajectories:
        """Each lap as a path of its own. Only the first has nodes before the cycle."""
        count, first = len(self._graph.stages), self._graph.system.cycle_start or 0
        laps, before = [], slots_m3s.shape[1] - len(decided)
        for end in range(count, len(decided) + 1, count - first):
            start = end - count
            lead_in = nodes[:, :first] if start == 0 else np.full((len(nodes), first), -1)
            own = np.hstack([lead_in, nodes[:, start + first : end]])
            states = np.hstack(decided[:first] + decided[start + first : end])
            laps.append((slots_m3s[:, start : before + end], states, own))
        return Trajectories(iteration, *map(np.concatenate, zip(*laps)))

    def states(self, t: int, iterations: slice = slice(None)) -> Floats:
        """The state of each path at the end of a stage."""
        stage, columns = self._graph.stages[t], slice(*self._offsets[t : t + 2])
        visited = self.paths[iterations]
        decided = np.vstack([in_use(paths.decided)[:, columns].copy() for paths in visited])
        if not len(stage.lag_depth):
            return decided
        end = len(self._graph.context.inflow.initial_m3s) + t + 1
        return np.hstack(
            [decided, np.vstack([stage.lags_in(in_use(p.inflow_m3s)[:, :end]) for p in visited])]
        )

    def decided(self) -> Iterator[Floats]:
        """By stage: the decided variables of every path, oldest first. Enumerated paths stop short
        of the last stage."""
        for start, end in pairwise(self._offsets):
            own = (
                in_use(paths.decided)[:, start:end]
                for paths in self.paths
                if paths.decided.shape[1] >= end
            )
            yield np.concatenate([np.zeros((0, end - start)), *own])

    def count(self, node: Node, iterations: slice) -> int:
        """How many paths went through a node."""
        own = self._counted_for(node)
        return sum(
            len(paths.decided) if paths.nodes is None else int(np.isin(paths.nodes, own).sum())
            for paths in self.paths[iterations]
        )

    def at(self, node: Node, iterations: slice = slice(None)) -> Floats:
        """The states of the paths that went through a node."""
        t = node.stage.t
        nodes = [paths.nodes[:, t] for paths in self.paths[iterations] if paths.nodes is not None]
        states = self.states(t, iterations)
        return states[np.isin(np.concatenate(nodes), self._counted_for(node))] if nodes else states

    def _counted_for(self, node: Node) -> Ints:
        """The nodes whose visits count as its own."""
        graph = self._graph.system.graph
        return graph.family(node.position) if self._by_family else np.array([node.position])
