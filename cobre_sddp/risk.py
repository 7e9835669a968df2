"""Risk measures, as changes of probability."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.timeline import RiskMeasure


def weights_by_rank(risk: RiskMeasure, count: int) -> Floats:
    """The adjusted probabilities of equally likely outcomes, dearest first.

    >>> weights_by_rank(RiskMeasure(alpha=0.5, weight=1.0), 4).tolist()
    [0.5, 0.5, 0.0, 0.0]
    """
    in_tail = np.clip(risk.alpha * count - np.arange(count), 0, 1)
    return (1 - risk.weight) / count + risk.weight * in_tail / (risk.alpha * count)


def adjusted_probabilities(by_rank: Floats, costs: Floats) -> Floats:
    """The weight of each outcome in `[case, outcome]` costs."""
    return by_rank[np.argsort(np.argsort(-costs, axis=1, kind="stable"), axis=1)]
