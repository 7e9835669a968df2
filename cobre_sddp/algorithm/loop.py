"""Stochastic dual dynamic programming (Pereira and Pinto, 1991), on a policy graph (Dowson, 2020).

Each node's future cost is bounded from below by cuts. A forward pass operates the system under
them. A backward pass adds a cut near each state that was visited. The first stage's cost under its
cuts is a lower bound, which rises to the optimum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

from cobre_core.errors import SolverError
from cobre_sddp.algorithm.backward import backward_pass
from cobre_sddp.algorithm.feasibility import add_feasibility_cuts
from cobre_sddp.algorithm.method import Method, PolicyCost
from cobre_sddp.graph.expansion import expand
from cobre_sddp.graph.policy_graph import PolicyGraph


class Bounds(NamedTuple):
    """What is known after an iteration, in money."""

    iteration: int
    lower: float
    cost: PolicyCost


def sddp(
    graph: PolicyGraph, method: Method, done: int, should_stop: Callable[[], bool]
) -> Iterator[Bounds]:
    """Add cuts to a graph that has had so many iterations `done`."""
    for iteration in count(done + 1):
        if should_stop():
            return
        cost = _passes(graph, method, iteration)
        (first_stage,) = expand([graph.initial_state("lower_bound")])
        lower = first_stage.values().item()
        method.forward_paths.learn(first_stage)
        method.cut_selection(iteration)
        yield Bounds(iteration, lower, cost)


def _passes(graph: PolicyGraph, method: Method, iteration: int) -> PolicyCost:
    """Forward and back; again if the paths failed outside the tree, or needed feasibility cuts."""
    while True:
        try:
            paths = method.forward_paths.follow(iteration)
            backward_pass(graph, paths, method, iteration)
            method.inner_passes(paths, iteration)
            return method.forward_paths.cost(iteration)
        except SolverError:
            own = method.forward_paths
            if not (own.return_to_tree(iteration) or add_feasibility_cuts(graph, own, iteration)):
                raise
