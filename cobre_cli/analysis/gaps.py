"""What is known of how far a simulated policy is from the optimum."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def known_gap(summary: Mapping[str, Any]) -> float | None:
    """The most that a run's policy is known to cost above the optimum, at 95%; or, from sampled
    paths under CVaR, the same for a floor under that."""
    training, found = summary["training"], summary["assessment"]
    simulated = (summary["simulation"] or {}).get("policy") or {}
    if found and found["half_width"] is not None and _measured(found, simulated):
        return max(found["gap"] + found["half_width"], 0.0)
    if not training or not simulated.get("is_own", True):
        return None
    uppers = [training["upper_bound_deterministic"]]
    uppers += [training["upper_bound_mean"]] * (training.get("upper_bound_kind") == "exact")
    gaps = [upper - training["lower_bound"] for upper in uppers if upper is not None]
    gaps += [check["upper_end"]] if (check := training.get("policy_gap")) else []
    return max(min(gaps), 0.0) if gaps else None


def _measured(assessment: Mapping[str, Any], simulated: Mapping[str, Any]) -> bool:
    """Whether it was of the simulated policy. Older outputs have only its iterations to go by."""
    if "policy" in assessment and "identity" in simulated:
        return bool(assessment["policy"]["identity"] == simulated["identity"])
    are_own = simulated.get("is_own", True) and assessment.get("is_own", True)
    return bool(are_own and simulated.get("iterations") == assessment["iterations"])
