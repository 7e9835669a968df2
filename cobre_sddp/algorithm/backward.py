"""The backward pass: a cut at each trial point, last stage first."""

from __future__ import annotations

from collections import defaultdict
from itertools import zip_longest

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.algorithm.method import Method, Paths
from cobre_sddp.evaluation.paths import Visits
from cobre_sddp.graph.expansion import Expansion, expand
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.states import Purpose, States


def backward_pass(graph: PolicyGraph, paths: Paths, method: Method, iteration: int) -> None:
    """Give each node that has children a cut for each visit to it."""
    purpose = Purpose("backward", f"the backward pass of iteration {iteration} from path {{}}")
    for here, after in reversed(list(zip_longest(paths.visits, paths.visits[1:]))):
        if here.nodes[0] >= len(graph.parents):
            continue
        stage, visits = (
            graph.nodes[here.nodes[0]].stage,
            _visits_by_node(graph, method.stand_in[here.nodes]),
        )
        expansions, unsolved = {}, []
        for node, own in visits.items():
            points = method.trial_points(stage, here.decided[own], iteration)
            if node in paths.leaves and np.array_equal(points, here.decided[own]):
                expansions[node] = paths.leaves[node]
            else:
                unsolved.append(_states(graph, node, points, here, own, after, purpose))
        if unsolved:
            expansions |= {each.states.node: each for each in method.outcomes(unsolved, iteration)}
        new = defaultdict(list)
        for node, expansion in expansions.items():
            new[node].append(cuts := cuts_from(graph, expansion))
            if len(failed := expansion.unsolved):
                # A trial point may be infeasible where the visited state is not.
                own = visits[node][failed]
                (again,) = expand(
                    [_states(graph, node, here.decided[own], here, own, None, purpose)]
                )
                again.require()
                cuts[failed] = cuts_from(graph, again)
            else:
                method.forward_paths.learn(expansion)
                for taker, extra in method.extra_cuts(expansion):
                    new[taker].append(extra)
        for node, parts in new.items():
            graph.add_cuts(node, iteration, np.concatenate(parts))


def cuts_from(graph: PolicyGraph, expansion: Expansion) -> Floats:
    """A row of intercept and slopes for each state `x`: the cut `value + slopes . (state - x)`,
    whose value and slopes are the outcomes' under their risk-adjusted probabilities."""
    states = expansion.states
    stage = graph.nodes[states.node].stage
    cuts, x = expansion.tangents(stage), np.hstack(stage.point(states.carried, states.past_m3s))
    cuts[:, 0] -= np.ascontiguousarray(cuts[:, 1:] * x).sum(axis=1)
    return cuts


def _visits_by_node(graph: PolicyGraph, nodes: Ints) -> dict[int, Ints]:
    """With no floor known for the future, a node that was not visited needs a first cut too."""
    stage = graph.nodes[nodes[0]].stage
    visits = {node: (nodes == node).nonzero()[0] for node in sorted(set(nodes.tolist()))}
    if stage.future_floor == -np.inf:
        for node in np.flatnonzero(graph.system.graph.stage == stage.t).tolist():
            if not graph.pools[node].on_future.any():
                visits.setdefault(node, np.array([0]))
    return visits


def _states(
    graph: PolicyGraph,
    node: int,
    points: Floats,
    here: Visits,
    own: Ints,
    after: Visits | None,
    purpose: Purpose,
) -> States:
    """Trial points, with the past inflows of their `own` visits and the bases that came `after`."""
    lags = graph.nodes[node].stage.lags_in(here.slots_m3s)[own]
    starts = [after.starts.get(i) for i in after.parent.searchsorted(own).tolist()] if after else []
    return graph.states(node, points, lags, purpose, here.paths[own], starts)
