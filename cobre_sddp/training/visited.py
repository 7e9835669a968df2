"""The states visited so far, which cut selection and the certified bound look back on."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.policy import Trajectories
from cobre_sddp.graph.forward import Visits
from cobre_sddp.graph.nodes import Node
from cobre_sddp.graph.policy_graph import PolicyGraph


class Visited:
    """The forward paths of every iteration so far."""

    def __init__(self, graph: PolicyGraph, earlier: Iterable[Trajectories] = ()) -> None:
        self._graph, self.paths = graph, list(earlier)
        self._offsets = np.cumsum([0] + [len(stage.lower) for stage in graph.stages])

    def add(self, iteration: int, visits: list[Visits]) -> None:
        """Keep an iteration's paths."""
        routes: list[Ints] = [np.arange(len(visits[-1].nodes))]
        for later in visits[:0:-1]:
            routes.insert(0, later.parent[routes[0]])
        decided = np.hstack([each.decided[route] for each, route in zip(visits, routes)])
        nodes = None
        if not self._graph.system.graph.is_chain:
            nodes = np.column_stack([each.nodes[route] for each, route in zip(visits, routes)])
        self.paths.append(Trajectories(iteration, visits[-1].slots_m3s, decided, nodes))

    def states(self, t: int, iterations: slice = slice(None)) -> Floats:
        """The state of each path at the end of a stage."""
        stage, columns = self._graph.stages[t], slice(*self._offsets[t : t + 2])
        visited = self.paths[iterations]
        decided = np.vstack([paths.decided[:, columns] for paths in visited])
        if not len(stage.lag_depth):
            return decided
        return np.hstack(
            [decided, np.vstack([stage.lags_in(paths.inflow_m3s) for paths in visited])]
        )

    def count(self, node: Node, iterations: slice) -> int:
        """How many paths went through a node."""
        return sum(
            len(paths.decided) if paths.nodes is None else int((paths.nodes == node.position).sum())
            for paths in self.paths[iterations]
        )

    def at(self, node: Node, iterations: slice = slice(None)) -> Floats:
        """The states of the paths that went through a node."""
        t = node.stage.t
        nodes = [paths.nodes[:, t] for paths in self.paths[iterations] if paths.nodes is not None]
        states = self.states(t, iterations)
        return states[np.concatenate(nodes) == node.position] if nodes else states
