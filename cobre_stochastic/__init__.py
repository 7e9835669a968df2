"""Inflow, load and availability models. Only the names exported here are public."""

from cobre_stochastic.context import StochasticContext, build_context, inflow_context
from cobre_stochastic.correlation import spectral_factor
from cobre_stochastic.errors import StochasticError
from cobre_stochastic.fitting import ParFit, fit_par
from cobre_stochastic.levinson import levinson_durbin, select_order_aic
from cobre_stochastic.noise import standard_normals
from cobre_stochastic.sampler import Sampler, Scenarios
from cobre_stochastic.seeds import derive_forward_seed, derive_opening_seed

__all__ = [
    "ParFit",
    "Sampler",
    "Scenarios",
    "StochasticContext",
    "StochasticError",
    "build_context",
    "derive_forward_seed",
    "derive_opening_seed",
    "fit_par",
    "inflow_context",
    "levinson_durbin",
    "select_order_aic",
    "spectral_factor",
    "standard_normals",
]
