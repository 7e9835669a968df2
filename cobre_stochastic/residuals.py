"""Laws of an inflow about its PAR mean, each driven by standard normal noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cobre_core.frozen import Floats
from cobre_stochastic.moments import ratio_or_zero

# As the mean nears zero, a wet opening's slope has no limit, and holds for a sliver of a deviation.
# A cut that took it would be many times too high after any other past.
_STEEPEST = 8.0


class Law(Protocol):
    """`mean` is the inflow expected after some past, and `sigma` the model's deviation."""

    def inflow(self, stage: int, mean: Floats, sigma: Floats, noise: Floats) -> Floats:
        """The inflow under some noise."""

    def slope(self, stage: int, mean: Floats, sigma: Floats, noise: Floats) -> Floats:
        """Its derivative in the mean."""

    def noise(self, stage: int, mean: Floats, sigma: Floats, inflow: Floats) -> Floats:
        """The noise that gives an inflow; zero for a plant without any."""


class Lognormal:
    """Of that mean and deviation, and above zero; but normal where the mean is not above zero."""

    def inflow(self, stage: int, mean: Floats, sigma: Floats, noise: Floats) -> Floats:
        """See `Law`."""
        spread = _log_deviation(mean, sigma)
        return np.where(mean > 0, mean * _factor(spread, noise), mean + sigma * noise)

    def slope(self, stage: int, mean: Floats, sigma: Floats, noise: Floats) -> Floats:
        """See `Law`. A higher mean also narrows the spread of the logarithm."""
        spread = _log_deviation(mean, sigma)
        narrowing = ratio_or_zero(-np.expm1(-(spread**2)), spread) * (noise - spread)
        slope = _factor(spread, noise) * (1 - narrowing)
        return np.asarray(slope.clip(-_STEEPEST, _STEEPEST))

    def noise(self, stage: int, mean: Floats, sigma: Floats, inflow: Floats) -> Floats:
        """See `Law`. An inflow that the law cannot give counts as a very low one."""
        by_log = _noise_of(_log_deviation(mean, sigma), ratio_or_zero(inflow, np.abs(mean)))
        return np.where(mean > 0, by_log, ratio_or_zero(inflow - mean, sigma))


@dataclass(frozen=True, eq=False)
class Multiplicative:
    """`inflow + shift = (mean + shift) * factor`, whose lognormal factor has a mean of one and a
    `spread[stage, plant]` of its own (Shapiro, Tekaya, da Costa and Soares, 2013). For each
    opening that is linear in the lags, so cuts stay valid."""

    spread: Floats
    shift_m3s: Floats

    def inflow(self, stage: int, mean: Floats, sigma: Floats, noise: Floats) -> Floats:
        """See `Law`."""
        return np.asarray(
            (mean + self.shift_m3s) * _factor(self.spread[stage], noise) - self.shift_m3s
        )

    def slope(self, stage: int, mean: Floats, sigma: Floats, noise: Floats) -> Floats:
        """See `Law`."""
        return np.asarray(_factor(self.spread[stage], noise))

    def noise(self, stage: int, mean: Floats, sigma: Floats, inflow: Floats) -> Floats:
        """See `Law`."""
        factor = ratio_or_zero(inflow + self.shift_m3s, mean + self.shift_m3s)
        return np.asarray(_noise_of(self.spread[stage], factor))


def _log_deviation(mean: Floats, sigma: Floats) -> Any:
    return np.sqrt(np.log1p((sigma / np.where(mean > 0, np.maximum(mean, 1e-100), np.inf)) ** 2))


def _factor(spread: Floats, noise: Floats) -> Any:
    """Lognormal, of mean one."""
    return np.exp(spread * noise - spread**2 / 2)


def _noise_of(spread: Floats, factor: Floats) -> Any:
    return ratio_or_zero(np.log(np.maximum(factor, 1e-6)) + spread**2 / 2, spread)
