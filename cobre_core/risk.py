"""What the algorithm asks of a risk measure, and a user's own in the place of the case's."""

from __future__ import annotations

from dataclasses import InitVar, dataclass, field
from typing import Protocol

import numpy as np

from cobre_core.errors import InputError, Problem
from cobre_core.frozen import Floats
from cobre_core.timeline import RiskMeasure

_ROUND_OFF = 1e-9


class CoherentRisk(Protocol):
    """A coherent risk measure: the highest expected cost under some set of probabilities."""

    def adjusted_probabilities(self, mass: Floats, costs: Floats) -> Floats:
        """The probabilities of that set that give it, for each row of `[state, outcome]` costs.

        `mass` has the outcomes' own. The costs are in a unit of the solver's choosing.
        """


@dataclass(frozen=True)
class OwnRisk(RiskMeasure):
    """A user's measure, whose every answer is checked. Its answers to some fixed questions tell it
    from another, so that a policy is known to be of this one."""

    measure: InitVar[CoherentRisk | None] = None
    name: str = field(init=False, compare=False)
    answers: tuple[float, ...] = field(init=False)

    def __post_init__(self, measure: CoherentRisk | None) -> None:
        object.__setattr__(self, "measure", measure)
        object.__setattr__(self, "name", type(measure).__name__)
        if not callable(getattr(measure, "adjusted_probabilities", None)):
            raise self._refusal("has no method adjusted_probabilities(mass, costs).")
        answers = [answer for count in (1, 2, 5, 40) for answer in self._tried(count)]
        object.__setattr__(self, "answers", tuple(answers))

    @property
    def is_mean(self) -> bool:
        """It is never taken to be."""
        return False

    def adjusted_probabilities(self, mass: Floats, costs: Floats) -> Floats:
        """See `CoherentRisk`. An outcome that was not solved has no cost to give."""
        measure: CoherentRisk = vars(self)["measure"]
        given = measure.adjusted_probabilities(mass / mass.sum(), np.nan_to_num(costs))
        weights = np.array(given, dtype=float, order="C")
        if weights.shape != costs.shape:
            raise self._refusal(f"gave the shape {weights.shape} for costs of {costs.shape}.")
        if not (
            weights.min() >= -_ROUND_OFF and np.abs(weights.sum(axis=1) - 1).max() <= _ROUND_OFF
        ):
            raise self._refusal("gave a row that is negative somewhere, or does not sum to 1.")
        return weights

    def _tried(self, count: int) -> list[float]:
        """A cut holds at other states only if their own probabilities give them more."""
        spread = np.sin(np.arange(1, 25 * count + 1) ** 2.0).reshape(25, count)
        costs = spread[1:] * 10.0 ** (np.arange(24) % 3)[:, None]
        values = costs @ self.adjusted_probabilities(1.5 + spread[0], costs).T
        if (values.max(axis=1) > values.diagonal() + 1e3 * _ROUND_OFF).any():
            raise self._refusal("is not coherent, so its cuts would not bound the future cost.")
        return list(values.diagonal().tolist())

    def _refusal(self, fault: str) -> InputError:
        suggestion = (
            "For each row of costs, return the probabilities that make their mean highest, "
            "out of a set that depends on mass alone."
        )
        return InputError(
            Problem("UsageError", f"the risk measure {self.name} {fault}", {}, suggestion)
        )
