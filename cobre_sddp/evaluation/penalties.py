"""Who pays a stage's penalties, and for which limit."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.tables import PENALTIES
from cobre_sddp.evaluation.walk import Decisions, along, start, walk
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Detail, Instances
from cobre_sddp.model import StageModel
from cobre_sddp.model.linear import ONE
from cobre_stochastic import Sampler
from cobre_stochastic.sampler import SIMULATION

Payer = tuple[str, str]
"""A column of `PENALTIES`, and an entity's label."""
_ROUND_OFF = 1e-6


class PathCost(NamedTuple):
    """The discounted cost of a path's stages, and the `penalties` in it."""

    cost: float
    penalties: dict[Payer, float]
    probability: float = 1.0


def cost_of_a_path(graph: PolicyGraph, sampler: Sampler) -> PathCost:
    """Of the sampler's first. It takes a forward path's time; a simulated one takes far more."""

    def decide(step: int, nodes: Ints, instances: Instances) -> Decisions:
        answers, _ = graph.operate(nodes, instances, ["a sampled path"], detail=Detail.COLUMNS)
        fines = paid(graph.nodes[nodes[0]].stage.model, answers.columns[:, 0])
        return Decisions(answers.objective[:, 0], answers.state[:, 0], fines[0])

    route = along(graph, sampler.sample(SIMULATION, [0]), len(graph.stages))
    steps, cost, penalties = walk(graph, start(graph, 1), route, decide), 0.0, Counter[Any]()
    for here, factor in zip(steps, graph.system.discount_factors.tolist()):
        cost += factor * here.costs.item()
        penalties.update({payer: factor * own for payer, own in here.details.items()})
    return PathCost(cost, dict(penalties))


def paid(model: StageModel, columns: Floats) -> list[dict[Payer, float]]:
    """In money, by instance of the `[instance, column]` solutions."""
    found: list[dict[Payer, float]] = [{} for _ in columns]
    groups, kinds, prices = model.column_groups, list(PENALTIES), model.penalties.tocoo()
    starts = np.cumsum([1, *(len(group.entity) for group in groups)])
    is_paid = (columns[:, prices.col] > _ROUND_OFF).any(axis=0) & (prices.col != ONE)
    for k, j, price in zip(prices.row[is_paid], prices.col[is_paid], prices.data[is_paid]):
        g = int(starts.searchsorted(j, "right")) - 1
        payer = kinds[k], groups[g].of.label(groups[g].entity[j - starts[g]])
        for i in np.flatnonzero(columns[:, j] > _ROUND_OFF).tolist():
            found[i][payer] = found[i].get(payer, 0.0) + float(price * columns[i, j])
    return found
