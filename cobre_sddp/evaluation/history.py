"""The policy on every window of the history, beside the model's own paths."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cobre_core.frozen import Floats
from cobre_sddp.evaluation.paths import follow, path_costs
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.states import Purpose
from cobre_stochastic import Sampler, StochasticContext
from cobre_stochastic.sampler import SIMULATION

_WORST_YEARS = 5


def history_sampler(context: StochasticContext) -> Sampler:
    """Each window once. Load and availability are drawn as in the openings, or come with nodes."""
    source = replace(context.in_sample_source, seed=0, inflow="historical", selection="replay")
    return Sampler(context, source, 1)


def replay(graph: PolicyGraph, history: Sampler, paths: int) -> dict[str, Any]:
    """Mean discounted costs, on the history and on at least as many paths of the model."""
    model = Sampler(graph.context, graph.context.in_sample_source, max(paths, history.total))
    recorded, modelled = (
        path_costs(graph, follow(graph, sampler, SIMULATION, Purpose("simulation", name)))
        for sampler, name in {
            history: "window {} of the history",
            model: "path {} of the model",
        }.items()
    )
    worst = np.argsort(-recorded, kind="stable")[:_WORST_YEARS].tolist()
    return {
        "windows": history.total,
        "mean_cost": float(recorded.mean()),
        "half_width": _half_width(recorded),
        "worst_years": [{"year": history.years[i], "cost": float(recorded[i])} for i in worst],
        "model_mean_cost": float(modelled.mean()),
        "model_half_width": _half_width(modelled),
    }


def _half_width(costs: Floats) -> float:
    return float(1.96 * costs.std(ddof=1) / len(costs) ** 0.5) if len(costs) > 1 else 0.0
