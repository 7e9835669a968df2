"""How a study will be trained, and what its results can then claim."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from cobre_cli.api.session import Session
from cobre_core import InputError, Problem, System
from cobre_core.graph import TREE_NODES
from cobre_core.stopping import IterationLimit, PolicyGapRule
from cobre_sddp import Guarantees, choose
from cobre_stochastic.tree import tree_size


def plan(session: Session, system: System, guarantees: Guarantees) -> dict[str, Any]:
    """The method and the guarantees, for the session's system under a run's own settings."""
    choices = choose(system, session.context)
    session.warn(choices.warnings)
    _check_policy_gap_rule(session, system, guarantees)
    return {
        "method": asdict(choices.strategies),
        "pulled_stage_ids": [system.stages[t].id for t in choices.pulled_stages],
        "dual_bound_stage_ids": [system.stages[t].id for t in choices.bounded_stages],
        "guarantees": asdict(guarantees),
    }


def _check_policy_gap_rule(session: Session, system: System, guarantees: Guarantees) -> None:
    """Warn of a rule that may never be met, and refuse a run that would then never end."""
    settings = system.settings
    others = [rule for rule in settings.stopping_rules if not isinstance(rule, PolicyGapRule)]
    is_exact = settings.training_source.selection == "enumerated"
    if len(others) == len(settings.stopping_rules) or guarantees.can_show_convergence(is_exact):
        return
    size = tree_size(system.graph, session.context.node_openings)
    if system.cycle_start is None and size <= TREE_NODES:
        return
    message = (
        "config.json: the policy_gap rule cannot be met. Under CVaR, sampled paths cannot show "
        "that a policy has converged, and this tree is too large to assess whole."
    )
    suggestion = "Stop by another rule, such as iteration_limit, with stopping_mode 'any'."
    is_capped = settings.limits_are_caps and any(isinstance(r, IterationLimit) for r in others)
    if not others or (settings.stop_on_all and not is_capped):
        raise InputError(Problem("Contradiction", message, {"file": "config.json"}, suggestion))
    session.warn([Problem("NoEffect", message, {"file": "config.json"}, suggestion)])
