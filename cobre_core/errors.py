"""Errors and warnings, as data that both people and programs read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Problem:
    """One error or warning: what is wrong, where, and the way out."""

    kind: str
    message: str
    context: Mapping[str, Any] = field(default_factory=dict)
    suggestion: str | None = None


class CobreError(Exception):
    """A failure with a known cause. `exit_code` is what the command line returns for it."""

    exit_code = 4

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems
        self.warnings: tuple[Problem, ...] = ()

    def __str__(self) -> str:
        return "\n".join(f"{p.message} {p.suggestion or ''}".strip() for p in self.problems)


class InputError(CobreError):
    """An invalid case, policy or usage."""

    exit_code = 1


class OutputError(CobreError):
    """A file that could not be read or written."""

    exit_code = 2


class SolverError(CobreError):
    """A stage that is infeasible, or that no solver could finish.

    `lp_text` is that stage's problem in CPLEX LP format.
    """

    exit_code = 3
    lp_text: str | None = None


class InterruptedRunError(CobreError):
    """A signal stopped the run, which wrote what it had."""

    exit_code = 5


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join items for a message: 'a, b, c and 4 more'."""
    texts = [str(item) for item in items]
    hidden = len(texts) - most
    return ", ".join(texts[:most]) + (f" and {hidden} more" if hidden > 0 else "")
