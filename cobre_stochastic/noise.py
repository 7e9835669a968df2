"""Independent standard normal vectors, by Monte Carlo or by a stratified design."""

from __future__ import annotations

import warnings

import numpy as np

from cobre_core.frozen import Floats
from cobre_stochastic.errors import failure
from cobre_stochastic.seeds import generator

DESIGNS = ("lhs", "qmc_sobol", "qmc_halton")
_MAX_SOBOL_DIMENSIONS = 21_201


def standard_normals(method: str, count: int, dimensions: int, seed: int) -> Floats:
    """`[count, dimensions]` by `saa`, `lhs`, `qmc_sobol` or `qmc_halton`."""
    check_method(method, dimensions, "the request")
    rng = generator(seed)
    if method == "saa" or dimensions == 0:
        return rng.standard_normal((count, dimensions))
    from scipy.special import ndtri  # These two take most of a second to import.
    from scipy.stats import qmc

    engine = {"lhs": qmc.LatinHypercube, "qmc_sobol": qmc.Sobol, "qmc_halton": qmc.Halton}[method]
    with warnings.catch_warnings():
        # Any number of Sobol points is valid, if less balanced than a power of two.
        warnings.simplefilter("ignore", UserWarning)
        uniform = engine(dimensions, rng=rng).random(count)
    # Point k of two scrambled sequences is correlated, and a path takes point k at every stage.
    uniform = rng.permutation(uniform)
    return np.asarray(ndtri(np.clip(uniform, 2.0**-40, 1 - 2.0**-40)))


def check_method(method: str, dimensions: int, who: str) -> None:
    """Refuse a method that cannot make vectors of this size."""
    if method not in ("saa", *DESIGNS):
        message = f"{who} has sampling_method '{method}', which cannot generate openings."
        suggestion = "Use saa, lhs, qmc_sobol, qmc_halton or historical_residuals."
        raise failure("UnsupportedNoiseMethod", "stages.json", message, suggestion)
    if method == "qmc_sobol" and dimensions > _MAX_SOBOL_DIMENSIONS:
        message = f"{who} needs {dimensions} Sobol dimensions; there are {_MAX_SOBOL_DIMENSIONS}."
        raise failure("DimensionExceedsCapacity", "stages.json", message, "Use qmc_halton or lhs.")
