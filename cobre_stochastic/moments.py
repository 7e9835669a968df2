"""What the coefficients of a periodic autoregression imply.

Coefficients are standardised, `[season, plant, lag]`, over one cycle of seasons.
"""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Bools, Floats

ANNUAL_LAGS = 12


def solve_each(matrices: Floats, targets: Floats) -> Floats:
    """Solve a stack of linear systems; a singular one gives NaN."""
    if matrices.shape[-1] == 0:
        return targets.copy()
    sign, log_determinant = np.linalg.slogdet(matrices)
    singular = (sign == 0) | (log_determinant < -80)
    safe = np.where(singular[..., None, None], np.eye(matrices.shape[-1]), matrices)
    solution = np.linalg.solve(safe, targets[..., None])[..., 0]
    singular |= ~(np.abs(solution).max(axis=-1) < 1e8)
    return np.where(singular[..., None], np.nan, solution)


def lagged(by_season: Floats, lags: int) -> Floats:
    """`[season, plant, lag]`: each season's view of the seasons before it."""
    back = (np.arange(len(by_season))[:, None] - np.arange(1, lags + 1)) % len(by_season)
    return by_season[back].transpose(0, 2, 1)


def ratio_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """A quotient that is zero where the denominator is."""
    return np.where(denominator > 0, numerator / np.where(denominator > 0, denominator, 1), 0.0)


def with_annual(
    coefficients: Floats, annual: Floats, annual_std: Floats, lag_std: Floats
) -> Floats:
    """Coefficients with the annual term spread over the twelve lags that it averages."""
    total = np.zeros((*annual.shape, max(coefficients.shape[-1], ANNUAL_LAGS)))
    total[..., : coefficients.shape[-1]] = coefficients
    share = ratio_or_zero(annual, annual_std) / ANNUAL_LAGS
    total[..., :ANNUAL_LAGS] += share[..., None] * lag_std[..., :ANNUAL_LAGS]
    return total


def residual_variance(coefficients: Floats) -> Floats:
    """`[season, plant]`: the noise variance that gives every season a variance of one.

    The Yule-Walker equations are solved for the autocorrelations instead of the coefficients.
    """
    seasons, plants, lags = coefficients.shape
    season = np.arange(seasons)
    variance = np.ones((seasons, plants))
    at_once = max(1, 2**22 // max(seasons * lags, 1) ** 2)
    for first in range(0, plants if lags else 0, at_once):
        phi = coefficients[:, first : first + at_once].transpose(1, 0, 2)
        system = np.tile(np.eye(seasons * lags), (len(phi), 1, 1))
        for lag, other in np.argwhere(~np.eye(lags, dtype=bool)):
            unknown = (season - min(lag, other) - 1) % seasons * lags + abs(lag - other) - 1
            system[:, season * lags + lag, unknown] -= phi[:, :, other]
        rho = solve_each(system, phi.reshape(len(phi), -1)).reshape(phi.shape)
        variance[:, first : first + at_once] = 1 - (phi * rho).sum(axis=2).T
    return variance


def is_stationary(coefficients: Floats) -> Bools:
    """For each plant, whether a disturbance dies out from one cycle to the next."""
    _, plants, lags = coefficients.shape
    if lags == 0:
        return np.ones(plants, dtype=bool)
    response = np.tile(np.eye(lags), (plants, 1, 1))
    for phi in coefficients:
        response = np.concatenate([phi[:, None, :] @ response, response[:, :-1]], axis=1)
    return np.asarray(np.abs(np.linalg.eigvals(response)).max(axis=1) < 1 - 1e-9)


def composed_influence(coefficients: Floats) -> Floats:
    """`[season, plant, lag]`: a lag's effect directly and through the lags after it."""
    influence = coefficients.copy()
    for lag in range(1, coefficients.shape[-1]):
        for step in range(lag):
            through = np.roll(influence[..., lag - step - 1], step + 1, axis=0)
            influence[..., lag] += coefficients[..., step] * through
    return influence
