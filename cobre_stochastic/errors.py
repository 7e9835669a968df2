"""The nine ways in which the stochastic layer fails."""

from __future__ import annotations

from typing import Any, Literal

from cobre_core.errors import InputError, Problem

Kind = Literal[
    "InvalidParParameters",
    "SpectralDecompositionFailed",
    "InvalidCorrelation",
    "InsufficientData",
    "SeedDerivationError",
    "UnsupportedNoiseMethod",
    "DimensionExceedsCapacity",
    "UnsupportedSamplingScheme",
    "MissingScenarioSource",
    "LimitExceeded",
]

HISTORY = "scenarios/inflow_history"


class StochasticError(InputError):
    """Invalid stochastic input; each problem's `kind` says which sort."""


def failure(
    kind: Kind, file: str, message: str, suggestion: str, **context: Any
) -> StochasticError:
    """An error of one problem."""
    return StochasticError(
        Problem(kind, f"{file}: {message}", {"file": file, **context}, suggestion)
    )
