"""The Levinson-Durbin recursion, and order selection by Akaike's criterion."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobre_core.frozen import Floats


class LevinsonDurbin(NamedTuple):
    """The last order's coefficients; each order's error variance and partial autocorrelation."""

    coefficients: Floats
    variances: Floats
    partial_autocorrelations: Floats


def levinson_durbin(autocorrelations: ArrayLike) -> LevinsonDurbin:
    """Fit a stationary AR model to the autocorrelations at lags 1, 2, ...

    The recursion stops before an order that would leave no error variance.

    >>> levinson_durbin([0.5, 0.25]).coefficients.tolist()
    [0.5, 0.0]
    """
    rho = np.asarray(autocorrelations, dtype=float)
    coefficients, variances, partials = np.zeros(0), [1.0], []
    for order in range(len(rho)):
        partial = (rho[order] - coefficients @ rho[:order][::-1]) / variances[-1]
        variance = variances[-1] * (1 - partial**2)
        if not variance > np.finfo(float).eps:
            break
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        variances.append(variance)
        partials.append(partial)
    return LevinsonDurbin(coefficients, np.array(variances[1:]), np.array(partials))


def select_order_aic(variances: ArrayLike, observations: int) -> int:
    """The order that minimises `N ln(variance) + 2 p`; order 0 scores zero and wins ties."""
    each = np.append(1.0, np.asarray(variances, dtype=float))
    return int(np.argmin(observations * np.log(each) + 2 * np.arange(len(each))))
