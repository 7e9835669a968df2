"""Runs cut selection on every node, each on one of the workers."""

from __future__ import annotations

from itertools import chain
from time import perf_counter

from cobre_core.frozen import Bools
from cobre_core.policy import Row
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.sizing import SELECTIONS_AT_ONCE
from cobre_sddp.parallel.team import Team
from cobre_sddp.policy.selection import Selector
from cobre_sddp.training.visited import Visited


class Pruning:
    """The selectors of a graph. Each rank follows a fixed share of the nodes."""

    def __init__(self, graph: PolicyGraph, team: Team) -> None:
        self._graph, self._team = graph, team
        self._selectors = [Selector(graph.system.settings.cut_selection) for _ in graph.parents]

    def catch_up(self, visited: Visited, iterations: int) -> None:
        """Learn what an unbroken run knew, to the bit, by seeing the same iterations again."""
        for iteration in filter(self._is_due, range(1, iterations + 1)):
            self._choose(visited, iteration)

    def select(self, visited: Visited, iteration: int) -> list[Row]:
        """Choose the active cuts, if that is due. Returns a row for each node."""
        if not self._is_due(iteration):
            return []
        rows = []
        with self._graph.meter.timing("cut_selection"):
            chosen = chain.from_iterable(self._team.exchange(self._choose(visited, iteration)))
            for pool, (active, seconds) in zip(self._graph.pools, chosen):
                before, pool.is_active = pool.is_active, active
                pool.lay_out()
                rows.append(
                    {
                        "iteration": iteration,
                        "stage": pool.stage_id,
                        "cuts_populated": len(active),
                        "cuts_active_before": int(before.sum()),
                        "cuts_deactivated": int((before & ~active).sum()),
                        "cuts_active_after": int(active.sum()),
                        "selection_time_ms": 1e3 * seconds,
                    }
                )
        return rows

    def _is_due(self, iteration: int) -> bool:
        return bool(self._selectors) and self._selectors[0].is_due(iteration)

    def _choose(self, visited: Visited, iteration: int) -> list[tuple[Bools, float]]:
        """For this rank's nodes: the active cuts, and the seconds taken."""
        lookback = self._graph.system.settings.cut_selection.lookback_iterations

        def choose(n: int) -> tuple[Bools, float]:
            began, node = perf_counter(), self._graph.nodes[n]
            first = max(iteration - (lookback or iteration), 0)
            states, earlier = (
                visited.at(node, slice(first, iteration)),
                visited.count(node, slice(first)),
            )
            active = self._selectors[n].choose(node.pool, states, iteration, earlier)
            return active, perf_counter() - began

        return self._team.map(choose, self._team.share(len(self._selectors)), SELECTIONS_AT_ONCE)
