import numpy as np
import pandas as pd
import pytest

from cobre_stochastic import spectral_factor
from cobre_stochastic.correlation import pearson


def history(years, entities, late=0):
    """The first `late` entities lack the first year."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(years, entities)) + rng.normal(size=(years, 1))
    values[0, :late] = np.nan
    return values


@pytest.mark.parametrize("late", [0, 3, 8])
def test_pearson_agrees_with_pandas(late):
    values = history(20, 8, late)
    values[1:, 5], values[0, 5] = 7.0, 7.0 if late < 8 else np.nan
    expected = pd.DataFrame(values).corr().fillna(0).to_numpy(copy=True)
    expected[5, 5] = 1
    matrix, samples = pearson(values)
    assert np.abs(matrix - expected).max() < 1e-12
    assert samples == 20 - bool(late)


@pytest.mark.parametrize(("years", "late"), [(40, 0), (40, 300), (400, 0)])
def test_a_large_matrix_of_any_rank_gets_its_clipped_square_root(years, late):
    matrix = pearson(history(years, 800, late))[0]
    values, axes = np.linalg.eigh(matrix)
    assert (values.min() < -1e-3) == bool(late)
    root = axes * np.sqrt(np.where(values > 1e-9, values, 0)) @ axes.T
    expected = root / np.linalg.norm(root, axis=1, keepdims=True)
    assert np.abs(spectral_factor(matrix) - expected).max() < 1e-8
