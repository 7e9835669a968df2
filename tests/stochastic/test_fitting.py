import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_toeplitz
from siphash24 import siphash13

from cobre_core import Estimation
from cobre_stochastic import (
    derive_forward_seed,
    derive_opening_seed,
    fit_par,
    levinson_durbin,
    select_order_aic,
    spectral_factor,
)

FIELD = st.integers(0, 2**32 - 1)


@given(st.integers(0, 2**64 - 1), FIELD, FIELD, FIELD)
def test_seeds_are_siphash13_of_the_specified_bytes(seed, a, b, c):
    def expected(data):
        return int.from_bytes(siphash13(data).digest(), "little")

    assert derive_forward_seed(seed, a, b, c)[0] == expected(struct.pack("<QIII", seed, a, b, c))
    assert derive_opening_seed(seed, a, b)[0] == expected(struct.pack("<QII", seed, a, b))


def simulate(lags, years, annual=0.0, seed=0):
    """`[year, 12, 1]` from coefficients by season, in original units."""
    noise, series = (
        np.random.default_rng(seed).standard_normal(12 * years),
        np.zeros(12 * years + 12),
    )
    for n, shock in enumerate(noise):
        past = series[n : n + 12][::-1]
        series[n + 12] = (
            np.dot(lags[n % 12], past[: len(lags[n % 12])]) + annual * past.mean() + shock
        )
    return (500 + 40 * series[12:]).reshape(years, 12, 1)


def in_original_units(fit):
    std = fit.std_m3s[:, 0]
    return np.array(
        [[fit.coefficients[m, 0, k] * std[m] / std[m - k - 1] for k in range(2)] for m in range(12)]
    )


@pytest.mark.parametrize("selection", ["pacf", "aic"])
def test_known_coefficients_are_recovered(selection):
    lags = [[0.5, 0.3] if selection == "aic" or m % 2 else [0.3 + 0.04 * m, 0.0] for m in range(12)]
    fit = fit_par(simulate(lags, 6000), Estimation(max_order=2, order_selection=selection))
    assert in_original_units(fit) == pytest.approx(np.array(lags), abs=0.05)
    assert (fit.residual_std_ratio * fit.std_m3s)[:, 0] == pytest.approx(40, rel=0.04)
    assert fit.mean_m3s == pytest.approx(500, abs=5)


def test_the_annual_term_is_recovered():
    fit = fit_par(
        simulate([[0.4]] * 12, 8000, annual=0.35),
        Estimation(max_order=1, order_selection="pacf_annual"),
    )
    assert (fit.annual.coefficient * fit.std_m3s / fit.annual.std_m3s).mean() == pytest.approx(
        0.35, abs=0.03
    )
    assert fit.coefficients.mean() == pytest.approx(0.4, abs=0.02)


def test_a_negative_composed_influence_lowers_the_order():
    # Lag 2 acts by -0.5 + 0.4 * 0.4, which is negative.
    fit = fit_par(simulate([[0.4, -0.5]] * 12, 2000), Estimation(max_order=2))
    assert (fit.order == 1).all()
    assert {step.reason for step in fit.reductions} == {"negative_influence"}


@pytest.mark.parametrize("selection", ["pacf", "pacf_annual", "aic"])
def test_empty_years_around_the_record_change_nothing(selection):
    history = np.random.default_rng(0).gamma(9, 10, (30, 12, 4))
    padded = np.pad(history, ((1, 1), (0, 0), (0, 0)), constant_values=np.nan)
    plain, fit = (fit_par(h, Estimation(order_selection=selection)) for h in (history, padded))
    assert fit.coefficients == pytest.approx(plain.coefficients, abs=1e-12)
    if fit.annual:
        # The years that an observed January follows: all but the last.
        assert fit.annual.mean_m3s[0] == pytest.approx(history[:-1].mean(axis=(0, 1)))


def test_history_is_classified():
    history = simulate([[0.5]] * 12, 40)
    history[:, 0], history[:25, 1], history[:5, 2] = 7.0, 300.2, -1.0
    fit = fit_par(history)
    assert fit.history_class[:4, 0].tolist() == [
        "constant",
        "saturated",
        "many_negative",
        "default",
    ]
    assert (
        fit.mean_m3s[:2, 0].tolist(),
        fit.std_m3s[:2, 0].tolist(),
        fit.order[:2, 0].tolist(),
    ) == ([7, 300.2], [0, 0], [0, 0])
    assert fit.std_m3s[3, 0] == pytest.approx(np.std(history[:, 3]))


@pytest.mark.parametrize("selection", ["pacf", "pacf_annual", "aic"])
@pytest.mark.parametrize("years", [3, 5, 12])
def test_short_gappy_random_walks_fit_stationary_and_finite(selection, years):
    rng = np.random.default_rng(years)
    history = 1e3 + 30 * rng.standard_normal((years * 12, 20)).cumsum(axis=0).reshape(years, 12, 20)
    history[0, :5] = history[-1, 8, ::2] = np.nan
    fit = fit_par(history, Estimation(order_selection=selection))
    assert ((fit.residual_std_ratio > 0) & (fit.residual_std_ratio <= 1)).all()
    for plant in range(20):
        cycle, std = np.eye(12), fit.std_m3s[:, plant]
        for m in range(12):
            step = np.eye(12, k=-1)
            step[0, :6] = fit.coefficients[m, plant]
            if fit.annual and fit.annual.coefficient[m, plant]:
                step[0] += (
                    fit.annual.coefficient[m, plant]
                    * std[(m - 1 - np.arange(12)) % 12]
                    / (12 * fit.annual.std_m3s[m, plant])
                )
            cycle = step @ cycle
        assert np.abs(np.linalg.eigvals(cycle)).max() < 1


def test_levinson_durbin_solves_the_toeplitz_system():
    rho = np.array([0.6, 0.45, 0.2])
    fit = levinson_durbin(rho)
    assert fit.coefficients == pytest.approx(solve_toeplitz([1, 0.6, 0.45], rho))
    assert fit.variances[-1] == pytest.approx(1 - fit.coefficients @ rho)
    assert len(levinson_durbin([1.0, 1.0]).coefficients) == 0
    assert (select_order_aic([0.5, 0.499], 100), select_order_aic([0.999], 100)) == (1, 0)


def test_spectral_factors_of_deficient_and_indefinite_matrices():
    deficient = np.corrcoef(np.random.default_rng(0).standard_normal((30, 8)))
    factor = spectral_factor(deficient)
    assert factor @ factor.T == pytest.approx(deficient, abs=1e-10)
    factor = spectral_factor(np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]))
    assert np.diag(factor @ factor.T) == pytest.approx(1)


@pytest.mark.parametrize(("as_in_023", "divisor"), [(False, 39), (True, 40)])
def test_january_counts_its_pairs_or_its_years_by_layout(as_in_023, divisor):
    noise = np.random.default_rng(2).normal(size=40 * 12 + 3)
    record = 100 + np.convolve(noise, np.ones(4), "valid").reshape(40, 12, 1)
    standard = ((record - record.mean(axis=0)) / record.std(axis=0))[..., 0]
    fit = fit_par(record, Estimation(max_order=1, as_in_023=as_in_023))
    assert fit.coefficients[0, 0, 0] == pytest.approx(standard[1:, 0] @ standard[:-1, 11] / divisor)
