"""Sums over cuts and openings, each in an order that does not depend on what is solved with it."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.kernels import LANES
from cobre_sddp.kernels.compiled import kernel, step
from cobre_sddp.kernels.lanes import load, spread, store, total
from cobre_sddp.lp.program import Answers

CUTS_AT_ONCE = 4


@step
def _dot(a: Floats, b: Floats) -> float:
    whole, lanes, rest = len(b) // LANES * LANES, spread(0.0), 0.0
    for i in range(0, whole, LANES):
        lanes = lanes + load(a, i) * load(b, i)
    for i in range(whole, len(b)):
        rest += a[i] * b[i]
    return total(lanes) + rest


@kernel
def cut_heights(
    intercept: Floats,
    coefficients: Floats,
    active: Ints,
    newest: Floats,
    older: Floats,
    scale: float,
    sums: Floats,
    heights: Floats,
) -> None:
    """Set `heights[chain, case, cut]` to each active cut's value with the decided state at zero.

    A cut's last coefficients are for `newest[chain, lag, case]`, and then `older[chain, lag]`.
    The cases of `newest` and `sums` are padded to whole lanes, unless there is only one.
    """
    (chains, fresh, padded), cases = newest.shape, heights.shape[1]
    first_old = coefficients.shape[1] - older.shape[1]
    for first in range(0, len(active), CUTS_AT_ONCE):
        for chain in range(chains):
            if padded > 1:
                _newest_sums(coefficients, active, first, first_old - fresh, newest[chain], sums)
            for i in range(min(CUTS_AT_ONCE, len(active) - first)):
                cut = coefficients[active[first + i]]
                shared = intercept[active[first + i]] + _dot(cut[first_old:], older[chain])
                if padded == 1:
                    sums[i, 0] = _dot(cut[first_old - fresh :], newest[chain, :, 0])
                for case in range(cases):
                    heights[chain, case, first + i] = (shared + sums[i, case]) * scale
    for chain in range(chains):
        for case in range(cases):
            for k in range(len(active), heights.shape[2]):
                heights[chain, case, k] = -np.inf


@step
def _newest_sums(
    coefficients: Floats, active: Ints, first: int, first_lag: int, newest: Floats, sums: Floats
) -> None:
    """Four cuts at once, which share each load and do not wait for one another's additions."""
    (fresh, padded), last = newest.shape, len(active) - 1
    a = coefficients[active[first], first_lag:]
    b = coefficients[active[min(first + 1, last)], first_lag:]
    c = coefficients[active[min(first + 2, last)], first_lag:]
    d = coefficients[active[min(first + 3, last)], first_lag:]
    for run in range(0, padded, LANES):
        on_a = on_b = on_c = on_d = spread(0.0)
        for lag in range(fresh):
            inflows = load(newest, lag * padded + run)
            on_a, on_b = on_a + a[lag] * inflows, on_b + b[lag] * inflows
            on_c, on_d = on_c + c[lag] * inflows, on_d + d[lag] * inflows
        store(sums, run, on_a)
        store(sums, padded + run, on_b)
        store(sums, 2 * padded + run, on_c)
        store(sums, 3 * padded + run, on_d)


@kernel
def weighted_answer(
    answers: Answers,
    weights: Floats,
    coefficients: Floats,
    active: Ints,
    row_scale: Floats,
    unit: float,
    factors: Floats,
    value: Floats,
    gradient: Floats,
    lag_gradient: Floats,
) -> None:
    """Add up each chain's objective, its gradient in the inputs, and its gradient in the outgoing
    lags, with the weights of the openings. The results are in money.

    The slopes in the first lags are multiplied by `factors[chain, case, lag]`.
    """
    first_lag, scaled = coefficients.shape[1] - lag_gradient.shape[1], factors.shape[2]
    for chain in range(weights.shape[0]):
        for case in range(weights.shape[1]):
            weight = weights[chain, case]
            value[chain] += unit * weight * answers.objective[chain, case]
            for i in range(gradient.shape[1]):
                gradient[chain, i] += unit * weight * answers.gradient[chain, case, i]
            for k in range(answers.cut_weights.shape[2]):
                share = weight * answers.cut_weights[chain, case, k]
                if share != 0.0:
                    row = answers.cut_index[chain, case, k]
                    cut, share = coefficients[active[row], first_lag:], share * row_scale[row]
                    for lag in range(scaled):
                        lag_gradient[chain, lag] += share * cut[lag] * factors[chain, case, lag]
                    for lag in range(scaled, lag_gradient.shape[1]):
                        lag_gradient[chain, lag] += share * cut[lag]
