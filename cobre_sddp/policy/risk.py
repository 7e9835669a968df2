"""Risk measures, as changes of probability."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.timeline import RiskMeasure


def adjusted_probabilities(risk: RiskMeasure, mass: Floats, costs: Floats) -> Floats:
    """The weight of each outcome in `[case, outcome]` costs; `mass` is as their probabilities.

    CVaR spreads its weight over the dearest `alpha` of the mass, and splits the outcome on the
    edge.

    >>> worst_half = RiskMeasure(alpha=0.5, weight=1.0)
    >>> adjusted_probabilities(worst_half, np.array([2.0, 1, 1]), np.array([[5.0, 9, 1]])).tolist()
    [[0.5, 0.5, 0.0]]
    """
    total, weights = mass.sum(), np.empty(costs.shape)
    weights[:] = (1 - risk.weight) * mass / total
    if risk.weight:
        dearest = np.argsort(-costs, axis=1, kind="stable")
        ranked, tail = mass[dearest], risk.alpha * total
        in_tail = np.clip(tail - (ranked.cumsum(axis=1) - ranked), 0, ranked)
        weights[np.arange(len(costs))[:, None], dearest] += risk.weight * in_tail / tail
    return weights
