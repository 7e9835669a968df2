"""Walks paths under the risk-adjusted probabilities, and measures the cuts along them.

At each state every outcome is solved. The *residual* is their risk-adjusted cost, less what the
cuts say of it. Stage costs telescope, so a path's discounted residuals add up to what the policy
costs beyond the lower bound (Liu and Shapiro, 2019).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.tables import PENALTIES
from cobre_sddp.evaluation.walk import Decisions, Step, start, walk
from cobre_sddp.execution.chunks import Chunk
from cobre_sddp.graph.expansion import expand
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Detail, Instances
from cobre_sddp.graph.states import Purpose, States

_PURPOSE = Purpose("assessment", "assessed path {}")
Choice = Callable[[int, Ints, Floats], tuple[Ints, Ints, Ints]]
"""Given a step, some states' paths and their `[state, outcome]` probabilities: for each state
that follows, its parent among those, its outcome and its path."""


@dataclass(eq=False)
class Measured:
    """The states at the end of one step, in order of parent. Sums are in money.

    `following` is the risk-adjusted cost of all the outcomes after each; `future` if none does.
    """

    paths: Ints
    parent: Ints
    nodes: Ints
    costs: Floats
    penalties: Floats
    future: Floats
    following: Floats


def measure(graph: PolicyGraph, choose: Choice, on_step: Callable[[int], None]) -> list[Measured]:
    """The start, and then each step for as long as `choose` goes on."""
    route = _Branching(graph, choose)
    for here in walk(graph, start(graph, 1), route, route.decide):
        on_step(here.number + 1)
    return route.steps


class _Branching:
    """A route that solves all that may follow each state, and goes on as its `Choice` says."""

    def __init__(self, graph: PolicyGraph, choose: Choice) -> None:
        self._graph, self._choose, self.steps = graph, choose, list[Measured]()
        self._paths = self._parent = np.zeros(1, np.int64)
        self._past_m3s = graph.initial_state(_PURPOSE.phase).past_m3s

    def __call__(self, here: Step) -> tuple[Ints, Instances] | None:
        graph, future = self._graph, here.future
        sums = here.costs, here.details, future, future.copy()
        self.steps.append(Measured(self._paths, self._parent, here.nodes, *sums))
        if here.nodes[0] >= len(graph.parents):
            return None
        self._parent, nodes, openings, self._paths = self._branch(here)
        if not len(nodes):
            return None
        stage = graph.nodes[nodes[0]].stage
        before = here.carried[None, self._parent], self._past_m3s[None, self._parent]
        draws = graph.context.draws(stage.t, nodes, openings)
        instances = graph.instances(nodes, lambda own: own.under(draws, *before).each_alone())
        self._past_m3s = stage.past(instances.lags[:, 0])
        return nodes, instances

    def _branch(self, here: Step) -> Ints:
        """Set `following`. Returns the parent, node, opening and path of each next state."""
        rows = {n: np.flatnonzero(here.nodes == n) for n in np.unique(here.nodes).tolist()}
        groups = [
            States(n, self._graph.successors(n), *state, _PURPOSE, self._paths[own])
            for n, own in rows.items()
            for state in [(here.carried[own], self._past_m3s[own])]
        ]
        chosen = []
        for own, expansion in zip(rows.values(), expand(groups)):
            self.steps[-1].following[own] = expansion.values()
            successors = expansion.states.successors
            weights = successors.weights(expansion.costs)
            parent, outcome, paths = self._choose(here.number + 1, self._paths[own], weights)
            nodes = np.array([node.position for node in successors.nodes])[outcome]
            chosen.append(np.array([own[parent], nodes, successors.openings[outcome], paths]))
        joined = np.hstack(chosen)
        return np.asarray(joined[:, np.argsort(joined[0], kind="stable")])

    def decide(self, step: int, nodes: Ints, instances: Instances) -> Decisions:
        """Each from a cold start, so that ties are broken as a simulation breaks them. The details
        are the penalties paid."""
        graph, stage = self._graph, self._graph.nodes[nodes[0]].stage

        def solve(own: Chunk) -> Floats:
            names = list(map(_PURPOSE.name.format, self._paths[own]))
            answers, _ = graph.operate(nodes[own], instances.at(own), names, detail=Detail.COLUMNS)
            penalties = np.empty((len(own), len(PENALTIES)))
            for problem, at in graph.by_problem(nodes[own]).items():
                columns = answers.columns[at, 0, : problem.columns]
                penalties[at] = (problem.model.penalties @ columns.T).T
            return np.hstack([answers.objective, penalties, answers.state[:, 0]])

        parts, end = graph.team.deal(solve, len(nodes), stage.columns), 1 + len(PENALTIES)
        found = graph.team.gather(parts, (len(nodes), end + len(stage.lower) + 1))
        return Decisions(found[:, 0], found[:, end:], found[:, 1:end])
