"""Many piecewise polynomials, evaluated together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints

# Each curve gets a stretch of one axis, so that one search finds every piece.
_STRETCH = 1e9


class Polynomials(NamedTuple):
    """Pieces from `low` to each of `ends`, level outside; `coefficients` is `[piece, power]`."""

    low: float
    ends: Floats
    coefficients: Floats

    @staticmethod
    def through(x: Floats, y: Floats) -> Polynomials:
        """Straight lines between points of rising `x`."""
        if len(x) == 1:
            return Polynomials(x[0], x, y[:, None])
        slope = np.diff(y) / np.where(np.diff(x) > 0, np.diff(x), np.inf)
        return Polynomials(x[0], x[1:], np.column_stack([y[:-1] - slope * x[:-1], slope]))


class Curves:
    """Curves by number."""

    def __init__(self, curves: Sequence[Polynomials]) -> None:
        ends = [np.minimum(curve.ends, _STRETCH / 2) for curve in curves]
        self._low = np.array([curve.low for curve in curves])
        self._high = np.array([own[-1] for own in ends])
        self._keys = np.concatenate([[], *(i * _STRETCH + own for i, own in enumerate(ends))])
        powers = max((curve.coefficients.shape[1] for curve in curves), default=1)
        self._by_power, start = np.zeros((powers, len(self._keys))), 0
        for _, _, own in curves:
            self._by_power[: own.shape[1], start : (start := start + len(own))] = own.T

    def __call__(self, number: Ints, x: Floats) -> Floats:
        """Curve `number[i]` at `x[..., i]`."""
        x = np.clip(x, self._low[number], self._high[number])
        piece, y = np.searchsorted(self._keys, number * _STRETCH + x), np.zeros(x.shape)
        for coefficients in self._by_power[::-1]:
            y = y * x + coefficients[piece]
        return y
