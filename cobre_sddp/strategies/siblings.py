"""Cuts for a node's *siblings*: the other nodes of its stage that share a child with it.

What a child costs after a state does not depend on the node that left that state. So one set of
solves gives every sibling a cut, each under its own probabilities and its risk measure.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.expansion import Expansion, expand
from cobre_sddp.graph.nodes import Successors
from cobre_sddp.graph.policy_graph import PolicyGraph


class _Family(NamedTuple):
    """`more` are the siblings' children that a node lacks. `places` has, by sibling, its outcomes
    among the node's own and then those."""

    more: Successors | None
    places: dict[int, Ints]


class SiblingCuts:
    """The `ExtraCuts` of a graph."""

    def __init__(self, graph: PolicyGraph) -> None:
        self._graph, self._families = graph, dict[int, _Family]()

    def __call__(self, expansion: Expansion) -> Iterator[tuple[int, Floats]]:
        graph, states = self._graph, expansion.states
        more, places = self._family(states.node)
        if not places:
            return
        stage = graph.nodes[states.node].stage
        solved = [expansion, *(expand([replace(states, successors=more)]) if more else ())]
        costs = np.hstack([each.costs for each in solved])
        cuts = np.hstack([each.outcome_tangents(stage) for each in solved])
        point = np.hstack(stage.point(states.carried, states.past_m3s))
        cuts[..., 0] -= (cuts[..., 1:] * point[:, None]).sum(axis=2)
        is_unsolved = np.isnan(costs)
        for sibling, own in places.items():
            weights = graph.successors(sibling).weights(costs.take(own, axis=1))
            found = np.einsum("so,sov->sv", weights, cuts.take(own, axis=1))
            # A state that a sibling's child cannot work from is left to that sibling's own paths.
            yield sibling, found[~is_unsolved.take(own, axis=1).any(axis=1)]

    def _family(self, node: int) -> _Family:
        if node not in self._families:
            graph, shape = self._graph, self._graph.system.graph
            siblings = [each for each in shape.family(node).tolist() if each != node]
            own = shape.children(node)[0].tolist()
            theirs = {each: shape.children(each)[0].tolist() for each in siblings}
            lacking = sorted({child for each in theirs.values() for child in each} - set(own))
            counts = graph.context.node_openings[own + lacking]
            outcomes = dict(zip(own + lacking, np.split(np.arange(counts.sum()), counts.cumsum())))
            children, risk = [graph.nodes[n] for n in lacking], graph.system.risk_after(node)
            self._families[node] = _Family(
                Successors(children, np.ones(len(lacking)), risk) if lacking else None,
                {n: np.hstack([outcomes[child] for child in each]) for n, each in theirs.items()},
            )
        return self._families[node]
