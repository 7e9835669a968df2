"""`policy_graph.nodes` and their transitions, checked as a graph."""

from __future__ import annotations

from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter

import numpy as np

from cobre_core.errors import listing
from cobre_core.frozen import Floats
from cobre_core.graph import START, Graph
from cobre_io.resolve.context import Context
from cobre_io.schema.stages import Node, PolicyGraph, Transition

FILE = "stages.json"
_PROBABILITY_TOLERANCE = 1e-6
_FORWARD = "Lead every transition one stage forward."


def resolve_graph(
    case: Context, declared: PolicyGraph, returns_to: int | None, stood_at: int | None
) -> tuple[Graph | None, list[Node]]:
    """The graph and its nodes in its order; None for a chain of stages, or after an error.

    The rest of a study keeps what may follow the node that its own run `stood_at`.
    """
    if not declared.nodes:
        return None, []
    _check_references(case, declared.nodes, declared.transitions)
    if case.findings.has_errors(FILE):
        return None, []
    nodes = [node for node in declared.nodes if node.stage_id not in case.left_out]
    nodes.sort(key=lambda node: (node.stage_id, node.id))
    left = {node.id for node in declared.nodes if node.stage_id in case.left_out}
    roots = {
        step.target_id: step.probability
        for step in declared.transitions
        if step.source_id == stood_at in left and step.target_id not in left
    }
    nodes = _following(set(roots), nodes, declared.transitions) if roots else nodes
    first = [node for node in nodes if node.stage_id == case.stages[0].id]
    chances = np.array([roots.get(node.id, 0.0) for node in first])
    chances = chances if roots else _initial_probabilities(case, declared, first)
    position = {node.id: n for n, node in enumerate(nodes)}
    steps = sorted(
        (position[step.source_id], position[step.target_id], step.probability)
        for step in declared.transitions
        if step.source_id in position and step.target_id in position
    )
    source, target, probability = np.array(steps).reshape(-1, 3).T
    total = np.bincount(source.astype(np.int64), probability, len(nodes))
    graph = Graph(
        np.array([node.id for node in nodes]),
        np.array([case.stage_position[node.stage_id] for node in nodes]),
        source.astype(np.int64),
        target.astype(np.int64),
        probability / np.where(total > 0, total, 1.0)[source.astype(np.int64)],
        tuple(node.label or "" for node in nodes),
        returns_to,
        root_probability=chances / chances.sum() if len(chances) > 1 else None,
    )
    if _is_acyclic(case, graph):
        _check_shape(case, graph, total.tolist())
    return (None, []) if case.findings.has_errors(FILE) else (graph, nodes)


def _following(reached: set[int], nodes: list[Node], transitions: list[Transition]) -> list[Node]:
    children = defaultdict(set)
    for step in transitions:
        children[step.source_id].add(step.target_id)
    new = reached
    while new := {child for id_ in new for child in children[id_]} - reached:
        reached = reached | new
    return [node for node in nodes if node.id in reached]


def _initial_probabilities(case: Context, declared: PolicyGraph, first: list[Node]) -> Floats:
    """Those of the first stage's nodes; none if they give none."""
    for node in () if declared.nodes_per_stage or case.cut.earlier else declared.nodes or ():
        if node.initial_probability is not None and node.stage_id != case.stages[0].id:
            message = "initial_probability has no effect after the first stage, at"
            case.findings.warn("NoEffect", FILE, message, f"node {node.id}")
    if all(node.initial_probability is None for node in first):
        return np.zeros(0)
    chances = np.array([node.initial_probability or 0.0 for node in first])
    if abs(chances.sum() - 1) <= _PROBABILITY_TOLERANCE:
        return chances
    message = f"the first stage's initial_probability sums to {chances.sum():.10g}, not 1."
    _refuse(case, "InvalidValue", message, "Correct them.")
    return np.ones(len(first))


def _refuse(case: Context, kind: str, message: str, suggestion: str) -> None:
    case.findings.error(kind, FILE, f"policy_graph: {message}", suggestion)


def _check_references(case: Context, nodes: list[Node], transitions: list[Transition]) -> None:
    ids = Counter(node.id for node in nodes)
    for id_ in (id_ for id_, count in ids.items() if count > 1):
        _refuse(case, "DuplicateId", f"node {id_} is listed twice.", "Renumber one.")
    for node in nodes:
        case.find_stage(node.stage_id, FILE, f"node {node.id}")
    pairs = Counter((step.source_id, step.target_id) for step in transitions)
    for step in transitions:
        who = f"the transition from node {step.source_id} to node {step.target_id}"
        if unknown := {step.source_id, step.target_id} - ids.keys():
            message = f"{who} refers to node {listing(sorted(unknown))}, which is not listed."
            _refuse(case, "InvalidReference", message, "With nodes, transitions join node ids.")
        elif pairs.pop((step.source_id, step.target_id), 1) > 1:
            _refuse(case, "DuplicateId", f"{who} is listed twice.", "Merge the two.")
        elif step.annual_discount_rate_override is not None:
            suggestion = "Put annual_discount_rate_override on the stage."
            _refuse(case, "InvalidValue", f"{who} has a discount rate.", suggestion)


def _is_acyclic(case: Context, graph: Graph) -> bool:
    parents = defaultdict(list)
    for source, target in zip(graph.source.tolist(), graph.target.tolist()):
        if graph.returns_to is None or graph.stage[source] < len(case.stages) - 1:
            parents[target].append(source)
    try:
        TopologicalSorter(parents).prepare()
    except CycleError as error:
        loop = " -> ".join(map(graph.label, error.args[1][:30]))
        suggestion = f"{_FORWARD} In a 'cyclic' graph, the last stage alone leads back."
        _refuse(case, "CycleDetected", f"these nodes form a cycle: {loop}.", suggestion)
        return False
    return True


def _check_shape(case: Context, graph: Graph, total_probability: list[float]) -> None:
    def name(nodes: np.ndarray) -> str:
        return listing(map(graph.label, np.flatnonzero(nodes).tolist()), 10)

    roots = len(graph.children(START)[0])
    reached, goes_round = np.arange(len(graph)) < roots, graph.returns_to is not None
    steps, route = (
        list(zip(graph.source.tolist(), graph.target.tolist())),
        graph.route(len(case.stages) + 1),
    )
    while not reached[graph.target[reached[graph.source]]].all():
        for source, target in steps:
            reached[target] |= reached[source]
    following = route[1:] if goes_round else np.arange(len(case.stages)) + 1
    for source, target in steps:
        if graph.stage[target] != following[graph.stage[source]]:
            stages = case.stage_ids[graph.stage[[source, target]]]
            message = (
                f"{graph.label(source)}, of stage {stages[0]}, leads to "
                f"{graph.label(target)}, of stage {stages[1]}."
            )
            _refuse(case, "InvalidValue", message, _FORWARD)
    if (graph.stage == 0).sum() != roots:
        message = f"the first stage needs one node, and has {name(graph.stage == 0) or 'none'}."
        _refuse(
            case,
            "InvalidValue",
            message,
            "Give the graph one root, or each an initial_probability.",
        )
    elif not reached.all():
        message = f"no path from {graph.label(0)} reaches {name(~reached)}: unreachable."
        _refuse(case, "InvalidValue", message, "Add the transitions that lead there.")
    has_children = np.isin(np.arange(len(graph)), graph.source)
    if (early := ~has_children & (graph.stage < len(case.stages) - (not goes_round))).any():
        end = "though it is cyclic" if goes_round else "before the last stage"
        message = f"the graph ends {end}, at {name(early)}."
        _refuse(case, "InvalidValue", message, "Add the transitions that lead on from there.")
    for node in np.flatnonzero(has_children).tolist():
        if abs(total_probability[node] - 1) > _PROBABILITY_TOLERANCE:
            message = (
                f"the probabilities from {graph.label(node)} sum to "
                f"{total_probability[node]:.10g}, not 1."
            )
            _refuse(case, "InvalidValue", message, "Correct them, or add the missing transition.")
