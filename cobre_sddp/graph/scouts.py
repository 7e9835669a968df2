"""A few paths that go ahead of the others, to give them better starts than a cold one."""

from __future__ import annotations

from collections import ChainMap
from itertools import groupby
from operator import itemgetter
from typing import Any

from cobre_core.frozen import Ints
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Cases, Solved
from cobre_sddp.lp.duals import Duals
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team

_PATHS_PER_SCOUT, _MOST_SCOUTS = 8, 16


def scouts_for(graph: PolicyGraph, paths: int) -> int:
    """How many of so many paths are worth sending ahead."""
    pays = graph.system.graph.is_chain and graph.stages[0].has_many_reservoirs
    return min(paths // _PATHS_PER_SCOUT, _MOST_SCOUTS) * pays


class Scouts:
    """What the first paths along a chain found at each step."""

    def __init__(self, graph: PolicyGraph) -> None:
        self._graph = graph
        self._own: dict[tuple[int, int], tuple[Duals, Any]] = {}
        self._reports: dict[int, tuple[Duals, tuple[Any, ...]]] = {}

    def operate(self, step: int, run: Run, nodes: Ints, cases: Cases, names: list[str]) -> Solved:
        """Solve cold, until the scouts have reported. Then start from the basis of the one whose
        duals bound a case best."""
        graph = self._graph
        heights = graph.nodes[nodes[0]].pool.heights(cases.lags)
        if step in self._reports:
            duals, bases = self._reports[step]
            starts = [bases[duals.highest(*case)] for case in zip(cases.inputs, heights)]
            return graph.operate(nodes, cases, names, starts=starts, heights=heights)
        solved = graph.operate(nodes, cases, names, heights=heights)
        for i, (path, basis) in enumerate(zip(run, solved.bases)):
            self._own[step, path] = Duals.of(solved.answers, i, cases.inputs[i], heights[i]), basis
        return solved

    def report(self, team: Team) -> None:
        """Share what has been solved with every rank."""
        found = ChainMap(*team.exchange(self._own))
        for step, places in groupby(sorted(found), itemgetter(0)):
            duals, bases = zip(*map(found.__getitem__, places))
            self._reports[step] = Duals.joined(duals), bases
