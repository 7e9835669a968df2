"""The policy's exact cost: every path of the tree is followed, and its costs are rolled back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.graph import START
from cobre_sddp.evaluation.bounds import first_origins
from cobre_sddp.graph.expansion import Expansion, expand
from cobre_sddp.graph.forward import Visits, forward_pass
from cobre_sddp.graph.origins import Origins
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.parallel.team import Team
from cobre_stochastic import Sampler


class Sweep(NamedTuple):
    """`visits` stop short of the last stage. `leaves` has what follows them, node by node: a fan
    is far quicker to solve as neighbours than path by path.

    `values` is by stage: each visit's cost with all that follows, under the risk measures.
    """

    visits: list[Visits]
    leaves: list[Expansion]
    values: list[Floats]
    cost: float


def sweep(graph: PolicyGraph, sampler: Sampler, iteration: int, team: Team, name: str) -> Sweep:
    """Follow an enumerating sampler's paths."""
    visits = forward_pass(graph, sampler, iteration, team, name, len(graph.stages) - 1)
    if not visits:
        (only,) = expand(team, [first_origins(graph)])
        return Sweep([], [], [], float(risk_adjusted(graph, only)[0]))

    last = visits[-1]
    nodes = np.unique(last.nodes).tolist()
    leaves = expand(team, [leaf_origins(graph, last, node, name) for node in nodes])
    future, values = np.empty(len(last.nodes)), []
    for node, expansion in zip(nodes, leaves):
        future[last.nodes == node] = risk_adjusted(graph, expansion)
    for t, here in reversed(list(enumerate(visits))):
        values.append(here.costs + graph.stages[t].stage.discount * future)
        parents = visits[t - 1].nodes if t else np.array([START])
        future = np.empty(len(parents))
        for node in np.unique(parents).tolist():
            successors = graph.successors(node)
            costs = values[-1][parents[here.parent] == node].reshape(-1, len(successors))
            future[parents == node] = (successors.weights(costs) * costs).sum(axis=1)
    return Sweep(visits, leaves, values[::-1], float(future[0]))


def leaf_origins(graph: PolicyGraph, last: Visits, node: int, name: str) -> Origins:
    """The states that the last visits to a node leave."""
    own, stage = np.flatnonzero(last.nodes == node), graph.nodes[node].stage
    return Origins(
        graph.successors(node),
        stage.carried(last.decided[own]),
        stage.past(stage.lags_in(last.slots_m3s[own])),
        lambda i: name.format(f"{last.paths[own[i]]} and its siblings"),
    )


def risk_adjusted(graph: PolicyGraph, expansion: Expansion) -> Floats:
    """The cost of what follows each state, in money."""
    expansion.require()
    weights = expansion.origins.successors.weights(expansion.costs)
    return np.asarray((weights * expansion.costs).sum(axis=1) * graph.cost_unit)
