"""JSON as people write it: with notes, names for ids, and dates that start with the day."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date
from typing import Any

from cobre_io.files.names import KIND_OF_KEY, Names
from cobre_io.findings import UnreadableError

_NOTES = ("description", "comment", "comments", "note", "notes", "_comment", "$comment")
# How the keys end whose values are one of a few words, all in lower case.
_CHOICES = (
    *("type", "kind", "tag", "scheme", "source", "model", "mode", "method", "measure"),
    *("selection", "distribution", "basis"),
)
_FREE_KEYS = ("rename", "profiles")
_DATE_KEYS = ("date", "_until")
_SLASHED = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?(?:[T ]00:00(?::00)?Z?)?")


class LooseJson:
    """Rewrites a case's documents in their strict form. One order of day and month serves all."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self._day_first: bool | None = None

    def tighten(self, document: Any, warn: Callable[[str], None]) -> None:
        """`warn` hears of a date that could be read either way."""
        slashed: list[Any] = []
        for owner, key, path in list(_texts(document, "")):
            text = owner[key].strip()
            if key.endswith(_CHOICES):
                owner[key] = text.lower()
            elif key in KIND_OF_KEY and not re.fullmatch(r"[+-]?\d+(\.0*)?", text):
                owner[key] = self._names.find(key, text, path)
            elif key.endswith(_DATE_KEYS) and (match := _YEAR_FIRST.fullmatch(text)):
                owner[key] = f"{match[1]}-{match[2]:0>2}-{match[3] or 1:0>2}"
            elif key.endswith(_DATE_KEYS) and (match := _SLASHED.fullmatch(text)):
                slashed.append((owner, key, path, *map(int, match.groups())))
        if not slashed:
            return
        day_first = self._order(slashed)
        for owner, key, path, first, second, year in slashed:
            if self._day_first is None and first != second:
                warn(f"{path} is '{owner[key]}'")
            owner[key] = (
                f"{year}-{second:02}-{first:02}" if day_first else f"{year}-{first:02}-{second:02}"
            )

    def _order(self, slashed: list[Any]) -> bool:
        fitting = [order for order in (True, False) if _fits(slashed, order)]
        if len(fitting) == 1:
            self._day_first = fitting[0]
        elif not fitting and any(d[3] > 12 for d in slashed) and any(d[4] > 12 for d in slashed):
            message = f"its dates mix day-first and month-first, as at {slashed[0][2]}."
            raise UnreadableError("AmbiguousValue", message, "Write them as 2025-01-31.")
        return self._day_first is not False


def drop_notes_and_nulls(node: Any, is_free: bool = False) -> None:
    """Programs write null for a key that they do not use."""
    if isinstance(node, list):
        for item in node:
            drop_notes_and_nulls(item)
    for key, item in list(node.items()) if isinstance(node, dict) else ():
        if not is_free and (item is None or (key in _NOTES and isinstance(item, str))):
            del node[key]
        drop_notes_and_nulls(item, key in _FREE_KEYS)


def _fits(slashed: list[Any], day_first: bool) -> bool:
    """Whether every date exists, and each stage is as long as its blocks."""
    spans: dict[int, dict[str, Any]] = {}
    for owner, key, _, first, second, year in slashed:
        try:
            day = date(year, *((second, first) if day_first else (first, second)))
        except ValueError:
            return False
        spans.setdefault(id(owner), dict(owner))[key] = day
    for span in spans.values():
        with suppress(TypeError, KeyError):
            hours = 24 * (span["end_date"] - span["start_date"]).days
            if hours <= 0 or not 0.5 < sum(block["hours"] for block in span["blocks"]) / hours < 2:
                return False
    return True


def _texts(node: Any, path: str) -> Iterator[tuple[dict[str, Any], str, str]]:
    if isinstance(node, list):
        for i, item in enumerate(node):
            yield from _texts(item, f"{path}[{i}]")
    elif isinstance(node, dict):
        for key, item in node.items():
            if not isinstance(item, str):
                yield from _texts(item, f"{path}.{key}")
            elif not path.endswith(_FREE_KEYS):
                yield node, key, f"{path}.{key}".lstrip(".")
