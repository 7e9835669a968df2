"""Feasibility cuts, by which a hard limit reaches the stages that must prepare for it.

The least violation of a stage's rows is convex in the state that it starts from, so its tangent,
held at or below zero, cuts off no state from which the stage can be solved.
"""

from __future__ import annotations

import numpy as np

from cobre_core.errors import SolverError
from cobre_core.frozen import Floats
from cobre_sddp.graph.batches import Batch, weighted_slopes
from cobre_sddp.graph.expansion import Expansion, expand
from cobre_sddp.graph.nodes import Node
from cobre_sddp.graph.origins import Origins
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Cases
from cobre_sddp.lp.highs import Highs
from cobre_sddp.model.infeasibility import elastic
from cobre_sddp.parallel.team import Team
from cobre_stochastic import Sampler

_LEAST_VIOLATION = 1e-8
# A stage may miss a cut by its tolerance. Steeper cuts keep that miss within the next one's.
_STEEPNESS = 16.0


def repair(graph: PolicyGraph, sampler: Sampler, iteration: int, team: Team) -> bool:
    """Cut until no outcome along an iteration's paths is infeasible; whether any cut was needed.

    Every rank takes the same steps. Raises the cause if the first stage cannot prepare either.
    """
    before, passed = sum(map(len, graph.pools)), set[tuple[int, bytes, bytes]]()
    for path in range(sampler.total):
        scenario, name = (
            sampler.sample(iteration, [path]),
            f"forward path {path} of iteration {iteration}",
        )
        carried = [graph.initial_carried[None]]
        nodes = [graph.nodes[n] for n in scenario.nodes[0].tolist() if n < len(graph.parents)]
        while (t := len(carried) - 1) < len(nodes):
            node, slots_m3s = nodes[t], scenario.up_to(t)
            try:
                state = _operate(graph, node, node.stage.on_paths(carried[t], scenario, t), name)
            except SolverError:
                # Its newest cut asks more than it can give, so the stage before must help.
                if not t or not _cut_off(
                    graph, nodes[t - 1], carried.pop(), slots_m3s[:, :-1], name, iteration, team
                ):
                    raise
                continue
            key = (node.position, state.tobytes(), node.stage.lags_in(slots_m3s).tobytes())
            if key in passed or not _cut_off(graph, node, state, slots_m3s, name, iteration, team):
                passed.add(key)
                carried.append(state)
    return sum(map(len, graph.pools)) > before


def _operate(graph: PolicyGraph, node: Node, cases: Cases, name: str) -> Floats:
    stage, (answers, _) = node.stage, graph.operate(np.array([node.position]), cases, [name])
    return stage.carried(stage.project(answers.state[:, 0]))


def _cut_off(
    graph: PolicyGraph,
    node: Node,
    carried: Floats,
    slots_m3s: Floats,
    name: str,
    iteration: int,
    team: Team,
) -> bool:
    """Give a node a cut if an outcome after this state is infeasible."""
    stage, lags = node.stage, node.stage.lags_in(slots_m3s)
    origins = Origins(graph.successors(node.position), carried, stage.past(lags), lambda _: name)
    (expansion,) = expand(team, [origins])
    try:
        expansion.require()
    except SolverError as cause:
        cut = _worst_violation(expansion, node)
        if cut[0] < _LEAST_VIOLATION * graph.cost_unit or not cut[1 : 1 + len(stage.lower)].any():
            raise
        cut[0] -= cut[1:] @ np.append(carried[0, stage.model.decided], lags)
        node.pool.cause = cause
        graph.add_cuts(node.position, iteration, _STEEPNESS * cut[None], limits=True)
        return True
    return False


def _worst_violation(expansion: Expansion, node: Node) -> Floats:
    """Of the unsolved outcomes, the largest least violation and its slopes in the node's state."""
    origins, tangents = expansion.origins, []
    for number, branch in enumerate(origins.successors.branches):
        if not (failed := np.isnan(expansion.costs[0, branch.outcomes])).any():
            continue
        stage, pool = branch.stage, branch.pool
        cases = branch.cases(origins.carried, origins.past_m3s)
        chains = stage.chains(pool, cases, branch.tour[None])
        chains = chains._replace(
            heights=np.where(pool.on_future > 0, -np.inf, chains.heights),
            floors=np.zeros(chains.floors.shape),
            on_future=np.full(len(pool.on_future), _STEEPNESS),
        )
        answers, _ = Highs(elastic(stage.model.program)).solve(chains, [None], False, 1)
        worst = np.eye(len(branch))[[np.argmax(answers.objective[0] * failed)]]
        lifted = cases.inputs[..., stage.model.lacking] > 0
        batch = Batch(branch, np.array([number]), np.array([0]), answers, lifted)
        value, on_carried, on_past = weighted_slopes(batch, origins.past_m3s, worst)
        on_lags = on_past[0, node.stage.lag_depth, node.stage.lag_plant]
        tangents.append(np.concatenate([value, on_carried[0, node.stage.model.decided], on_lags]))
    return max(tangents, key=lambda tangent: tangent[0])
