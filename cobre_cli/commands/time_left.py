"""How long the rest of a training will take."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_LEAST_FOR_A_TREND, _MOST_USED = 6, 400


def seconds_for(iterations: int, took: Sequence[float]) -> float:
    """Each iteration has more cuts to carry, so their times are taken to rise along a line.

    It goes through the medians of two halves of the latest, which a pause of the machine spares.
    """
    latest = np.array(took[len(took) // 5 :][-_MOST_USED:])
    if len(latest) < _LEAST_FOR_A_TREND:
        return iterations * float(latest.mean())
    earlier, later = (float(np.median(half)) for half in np.array_split(latest, 2))
    rise = max(later - earlier, 0.0) / (len(latest) / 2)
    return iterations * (later + rise * (len(latest) / 4 + iterations / 2))
