"""The policy on the record: every window of the history, beside the model's own paths."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.settings import ScenarioSource
from cobre_sddp.evaluation.bounds import path_costs
from cobre_sddp.graph.forward import forward_pass
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.parallel.team import Team
from cobre_stochastic import Sampler, StochasticContext
from cobre_stochastic.sampler import SIMULATION

_WORST_YEARS = 5


def record_sampler(context: StochasticContext) -> Sampler:
    """Each window once. Load and availability are drawn as in the openings, or come with nodes."""
    source = replace(_in_sample(context), seed=0, inflow="historical", selection="replay")
    return Sampler(context, source, 1)


def replay(graph: PolicyGraph, team: Team, record: Sampler, paths: int) -> dict[str, Any]:
    """Mean discounted costs, on the record and on at least as many paths of the model."""
    model = Sampler(graph.context, _in_sample(graph.context), max(paths, record.total))
    recorded, modelled = (
        path_costs(graph, forward_pass(graph, sampler, SIMULATION, team, name))
        for sampler, name in ((record, "window {} of the history"), (model, "path {} of the model"))
    )
    worst = np.argsort(-recorded, kind="stable")[:_WORST_YEARS].tolist()
    return {
        "windows": record.total,
        "mean_cost": float(recorded.mean()),
        "half_width": _half_width(recorded),
        "worst_years": [{"year": record.years[i], "cost": float(recorded[i])} for i in worst],
        "model_mean_cost": float(modelled.mean()),
        "model_half_width": _half_width(modelled),
    }


def _in_sample(context: StochasticContext) -> ScenarioSource:
    schemes: dict[str, Any] = dict.fromkeys(context.training_data, "external")
    return ScenarioSource(**schemes)


def _half_width(costs: Floats) -> float:
    return float(1.96 * costs.std(ddof=1) / len(costs) ** 0.5) if len(costs) > 1 else 0.0
