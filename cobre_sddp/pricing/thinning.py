"""A short study with fewer leaves in its fan, which is quicker to solve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cobre_core.errors import Problem
from cobre_core.graph import Graph
from cobre_core.stopping import GapRule
from cobre_core.system import System
from cobre_stochastic.strata import representatives

_LEAVES, _GAP = 10, 2e-4


def rough(system: System) -> System:
    """With a thin fan, and no gap rule narrower than its first prices need."""
    rules = tuple(
        replace(rule, relative_tolerance=max(rule.relative_tolerance or 0.0, _GAP))
        if isinstance(rule, GapRule)
        else rule
        for rule in system.settings.stopping_rules
    )
    settings = replace(system.settings, stopping_rules=rules)
    return replace(thinned(system, _LEAVES), settings=settings)


def with_rough_fan(system: System) -> tuple[System, list[Problem]]:
    """As `modeling.rough_fan` asks, with a warning of what that did."""
    if not system.settings.has_rough_fan:
        return system, []
    thin, trunk, where = rough(system), len(system.stages) - 1, {"file": "config.json"}
    if len(thin.graph) == len(system.graph):
        message = (
            "config.json: modeling.rough_fan needs a trunk that ends in a fan of over "
            f"{_LEAVES} nodes, each with its own inflows."
        )
        return system, [Problem("NoEffect", message, where)]
    message = (
        f"config.json: modeling.rough_fan keeps {len(thin.graph) - trunk} of the fan's "
        f"{len(system.graph) - trunk} nodes, and stops at a gap of {_GAP:.2%}. The first prices "
        "may move by a few percent, and the last stage's figures by more."
    )
    return thin, [Problem("ModelQuality", message, where, "Leave it out for a final run.")]


def thinned(system: System, count: int) -> System:
    """With so many equally likely leaves, if it is a trunk that ends in a wider fan of inflows."""
    graph, given, trunk = system.graph, system.uncertainty, len(system.stages) - 1
    inflows = given.by_node.get("inflow", np.full((len(graph), 1), np.nan))[trunk:]
    is_of_inflows = not (np.isnan(inflows).any() or system.node_data) and graph.returns_to is None
    if len(inflows) <= count or graph.stage[trunk] != trunk or not is_of_inflows:
        return system
    mw = inflows * np.nan_to_num(system.production.accumulated_mw_per_m3s[-1])
    by_bus = np.column_stack(
        [mw[:, system.hydros.bus == bus].sum(axis=1) for bus in range(len(system.buses))]
    )
    chosen = representatives(by_bus, graph.children(trunk - 1)[1], count)
    leaves, repeats = np.unique(chosen, return_counts=True)
    kept, targets = np.append(np.arange(trunk), trunk + leaves), np.arange(1, trunk + len(leaves))
    nodes = Graph(
        graph.ids[kept],
        graph.stage[kept],
        np.minimum(targets, trunk) - 1,
        targets,
        np.append(np.ones(trunk - 1), repeats / count),
        tuple(graph.labels[node] for node in kept),
    )
    by_node = {name: values[kept] for name, values in given.by_node.items()}
    return replace(system, nodes=nodes, uncertainty=replace(given, by_node=by_node))
