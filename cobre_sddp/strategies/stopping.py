"""When training ends, and the simulations that one of its rules needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cobre_core.policy import History
from cobre_core.settings import Settings
from cobre_core.stopping import (
    SIMULATION_CHECKS,
    BoundStalling,
    IterationLimit,
    SimulationRule,
    name_of,
)
from cobre_sddp.evaluation.paths import follow, stage_costs
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.states import Purpose
from cobre_stochastic import Sampler
from cobre_stochastic.sampler import SIMULATION


def run_simulation_rules(graph: PolicyGraph, history: History) -> None:
    """Simulate for each rule that is due and whose bound is stable, and note how far the mean stage
    costs moved since. The paths are the same each time, so only the policy moves them."""
    settings, iteration = graph.system.settings, len(history.convergence)
    for rule in settings.stopping_rules:
        if (
            isinstance(rule, SimulationRule)
            and iteration % rule.period == 0
            and BoundStalling(rule.bound_window, rule.bound_tol).is_met(history)
        ):
            checks = history.tables.setdefault(SIMULATION_CHECKS, [])
            earlier = [check["costs"] for check in checks if check["rule"] == repr(rule)]
            source = replace(settings.training_source, selection="sampled")
            sampler = Sampler(graph.context, source, rule.replications)
            purpose = Purpose("simulation", f"simulation path {{}} of iteration {iteration}")
            costs = stage_costs(follow(graph, sampler, SIMULATION, purpose)).mean(axis=0)
            distance = (
                np.linalg.norm((costs - earlier[-1]) / np.maximum(np.abs(earlier[-1]), 1))
                if earlier
                else np.inf
            )
            checks.append(
                {
                    "rule": repr(rule),
                    "iteration": iteration,
                    "costs": costs.tolist(),
                    "stable": bool(distance < rule.distance_tol),
                }
            )


def reasons_to_stop(settings: Settings, history: History) -> list[str]:
    """The rules that end training now; empty if it goes on."""
    if not history.convergence:
        return []
    met = [name_of(rule) for rule in settings.stopping_rules if rule.is_met(history)]
    capped = settings.limits_are_caps and IterationLimit.name in met
    needed = [
        rule
        for rule in settings.stopping_rules
        if not (settings.limits_are_caps and isinstance(rule, IterationLimit))
    ]
    return met if capped or not settings.stop_on_all or len(met) == len(needed) else []
