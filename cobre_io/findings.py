"""Collects a case's errors and warnings, so that they are all reported together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from cobre_core.errors import InputError, Problem, listing

_MOST_ERRORS_OF_A_KIND = 20


def did_you_mean(word: str, known: Iterable[str]) -> str | None:
    """A suggestion of the nearest known word, if any is near."""
    by_lower = {name.lower(): name for name in known}
    near = get_close_matches(word.lower()[:200], by_lower, n=1, cutoff=0.7)
    return f"Did you mean '{by_lower[near[0]]}'?" if near else None


def one_of(word: str, known: Iterable[str]) -> str:
    """A suggestion of the nearest known word, or else of all of them."""
    names = list(known)
    return did_you_mean(word, names) or f"Use one of: {listing(names, 30)}."


class Findings:
    """Errors one by one, and warnings grouped by what they say."""

    def __init__(self) -> None:
        self._errors: dict[tuple[str, str], list[Problem]] = defaultdict(list)
        self._warnings: dict[tuple[str, str, str, str | None], list[str]] = defaultdict(list)

    def error(self, kind: str, file: str, message: str, suggestion: str, **context: Any) -> None:
        """Record an error."""
        problem = Problem(kind, f"{file}: {message}", {"file": file, **context}, suggestion)
        self._errors[kind, file].append(problem)

    def warn(
        self, kind: str, file: str, message: str, about: str = "", suggestion: str | None = None
    ) -> None:
        """Record a warning. Those that differ only in what they are `about` become one."""
        self._warnings[kind, file, message, suggestion].append(about)

    def has_errors(self, *files: str) -> bool:
        """Whether there is an error in one of these files (any suffix), or in any file."""
        stems = {file.split(".")[0] for file in files}
        return any(not files or file.split(".")[0] in stems for _, file in self._errors)

    @property
    def warnings(self) -> tuple[Problem, ...]:
        """The grouped warnings."""
        grouped = []
        for (kind, file, message, suggestion), subjects in self._warnings.items():
            named = [subject for subject in dict.fromkeys(subjects) if subject]
            text = f"{file}: {message}" + (f": {listing(named)}." if named else ".")
            grouped.append(Problem(kind, text, {"file": file, "about": named}, suggestion))
        return tuple(grouped)

    def raise_errors(self) -> None:
        """Raise every error found so far, if there is one."""
        problems = []
        for (kind, file), found in self._errors.items():
            problems += found[:_MOST_ERRORS_OF_A_KIND]
            if (hidden := len(found) - _MOST_ERRORS_OF_A_KIND) > 0:
                message = f"{file}: {hidden} more errors like those above."
                problems.append(Problem(kind, message, {"file": file}, "Fix them the same way."))
        if problems:
            error = InputError(*problems)
            error.warnings = self.warnings
            raise error


class UnreadableError(Exception):
    """A file that cannot be read further. The caller adds the file's name."""

    def __init__(self, kind: str, message: str, suggestion: str) -> None:
        super().__init__(message)
        self.kind, self.message, self.suggestion = kind, message, suggestion
