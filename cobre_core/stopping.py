"""Stopping rules. Each is judged from the training tables alone, so a resumed run agrees."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, ClassVar, Protocol

if TYPE_CHECKING:
    from cobre_core.policy import History, Row

POLICY_GAP_CHECKS, SIMULATION_CHECKS = "policy_gap_checks", "simulation_checks"
_CROSSING = 1e-7


class StoppingRule(Protocol):
    """Any `name` that it has is given as the reason for stopping; else that of its class."""

    def is_met(self, history: History) -> bool:
        """Whether training may end. `history.convergence` has a row for each iteration so far."""


def name_of(rule: StoppingRule) -> str:
    """As `stopping_reason` has it."""
    return str(getattr(rule, "name", type(rule).__name__))


@dataclass(frozen=True)
class IterationLimit:
    """Stop at this many iterations, those of a resumed policy included."""

    name: ClassVar = "iteration_limit"
    limit: int

    def is_met(self, history: History) -> bool:
        """See `StoppingRule`."""
        return len(history.convergence) >= self.limit


@dataclass(frozen=True)
class TimeLimit:
    """Stop once the iterations have taken this long."""

    name: ClassVar = "time_limit"
    seconds: float

    def is_met(self, history: History) -> bool:
        """See `StoppingRule`."""
        return bool(sum(row["time_total_ms"] for row in history.convergence) >= 1e3 * self.seconds)


@dataclass(frozen=True)
class BoundStalling:
    """Stop when the lower bound gained less than `tolerance` (relative) in `iterations`."""

    name: ClassVar = "bound_stalling"
    iterations: int
    tolerance: float

    def is_met(self, history: History) -> bool:
        """See `StoppingRule`."""
        rows, window = history.convergence, self.iterations
        if len(rows) <= window:
            return False
        now, then = rows[-1]["lower_bound"], rows[-1 - window]["lower_bound"]
        allowed = self.tolerance * max(1.0, abs(now))
        # A bound that has yet to move, under paths that all cost more, has not converged.
        waiting = now - rows[0]["lower_bound"] <= allowed and all(
            row["upper_bound_mean"] - now > max(allowed, _CROSSING * abs(now))
            for row in rows[-window:]
        )
        return bool(abs(now - then) < allowed and not waiting)


@dataclass(frozen=True)
class SimulationRule:
    """Stop when the bound is stable and two successive simulations cost the same by stage."""

    name: ClassVar = "simulation"
    replications: int
    period: int
    bound_window: int
    distance_tol: float
    bound_tol: float

    def is_met(self, history: History) -> bool:
        """See `StoppingRule`."""
        wanted = (repr(self), len(history.convergence), True)
        checks = history.tables.get(SIMULATION_CHECKS, [])
        return any((c["rule"], c["iteration"], c["stable"]) == wanted for c in checks)


@dataclass(frozen=True)
class GapRule:
    """Stop when the upper bound is within either tolerance of the lower; the second is a share."""

    name: ClassVar = "gap"
    tolerance: float | None = None
    relative_tolerance: float | None = None

    def is_met(self, history: History) -> bool:
        """See `StoppingRule`."""
        rows = history.convergence
        lower, upper = rows[-1]["lower_bound"], _least_upper_bound(rows)
        allowed = max(self.tolerance or 0, (self.relative_tolerance or 0) * max(1.0, abs(lower)))
        # Bounds that cross show cuts that are not valid, and prove nothing.
        return bool(-_CROSSING * max(1.0, abs(upper)) <= upper - lower <= allowed)


@dataclass(frozen=True)
class PolicyGapRule:
    """Stop when the policy is shown to be within `percent` of the lower bound."""

    name: ClassVar = "policy_gap"
    percent: float

    def is_met(self, history: History) -> bool:
        """See `StoppingRule`."""
        return any(
            check["complete"]
            and check["iteration"] == len(history.convergence)
            and abs(check["upper_end"]) <= self.percent / 100 * max(1.0, abs(check["lower_bound"]))
            for check in history.tables.get(POLICY_GAP_CHECKS, [])[-1:]
        )


def _least_upper_bound(rows: list[Row]) -> float:
    """An exact cost is that of one policy, and only the last one is kept."""
    counted = rows[-1:] if rows[-1]["upper_bound_kind"] == "exact" else rows
    known = (row["upper_bound_deterministic"] for row in counted)
    return float(min((upper for upper in known if upper is not None), default=inf))
