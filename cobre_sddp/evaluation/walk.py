"""The one walk along paths under a policy: training, simulation and assessment all take it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.graph import START
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Instances
from cobre_stochastic import Scenarios


class Step(NamedTuple):
    """Where some paths stand at the end of the stage that is step `number` of each.

    `carried` is the whole state that they pass on; cuts are over `decided` and `lags`. `costs` and
    `future` are in money. `details` are the decisions'.
    """

    number: int
    nodes: Ints
    carried: Floats
    decided: Floats = np.zeros((0, 0))
    lags: Floats = np.zeros((0, 0))
    costs: Floats = np.zeros(1)
    future: Floats = np.zeros(1)
    details: Any = None


class Decisions(NamedTuple):
    """By path, the `objective` and the `state` of `Answers`, and whatever else the walker wants."""

    objective: Floats
    state: Floats
    details: Any


Route = Callable[[Step], tuple[Ints, Instances] | None]
"""Gives the paths' next nodes and what happens there; None where they end."""
Decide = Callable[[int, Ints, Instances], Decisions]
"""Solves the instances of a step, at its nodes."""


def walk(graph: PolicyGraph, here: Step, route: Route, decide: Decide) -> Iterator[Step]:
    """Each step after `here`. Every stage starts from the state that the one before it left."""
    while ahead := route(here):
        nodes, instances = ahead
        stage, unit = graph.nodes[nodes[0]].stage, graph.cost_unit
        objective, state, details = decide(here.number + 1, nodes, instances)
        future, decided = state[:, -1], stage.project(state)
        costs = (objective - stage.stage.discount * future) * unit
        point = stage.carried(decided), decided, instances.lags[:, 0]
        yield (here := Step(here.number + 1, nodes, *point, costs, future * unit, details))


def start(graph: PolicyGraph, paths: int) -> Step:
    """Before the first stage."""
    return Step(-1, np.full(paths, START), np.tile(graph.initial_carried, (paths, 1)))


def along(graph: PolicyGraph, scenarios: Scenarios, steps: int) -> Route:
    """The first steps of paths that were drawn beforehand."""

    def route(here: Step) -> tuple[Ints, Instances] | None:
        if (step := here.number + 1) == steps:
            return None
        nodes = scenarios.nodes[:, step]
        return nodes, graph.instances(nodes, lambda s: s.on_paths(here.carried, scenarios, step))

    return route


def keeping_bases(
    graph: PolicyGraph,
    names: list[str],
    starts: Callable[[int], Sequence[Any]] | None = None,
    may_fall_short: bool = False,
) -> Decide:
    """Solves cold, or from the `starts` of each step. The details are the last bases."""

    def decide(step: int, nodes: Ints, instances: Instances) -> Decisions:
        answers, bases = graph.operate(
            nodes, instances, names, starts=starts and starts(step), may_fall_short=may_fall_short
        )
        return Decisions(answers.objective[:, 0], answers.state[:, 0], bases)

    return decide
