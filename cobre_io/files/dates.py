"""Dates as spreadsheets save them. A cell that is none comes out null."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, timedelta

import polars as pl

from cobre_io.findings import UnreadableError

_MONTH_NAMES = (
    "january janeiro enero",
    "february fevereiro febrero",
    "march março marco marzo",
    "april abril",
    "may maio mayo",
    "june junho junio",
    "july julho julio",
    "august agosto",
    "september setembro septiembre sept",
    "october outubro octubre",
    "november novembro noviembre",
    "december dezembro diciembre",
)
MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
}
"""In English, Portuguese and Spanish."""

_TIME = r"(?:[t ]\d{1,2}:\d{2}.*)?"
_BETWEEN = r"(?:\.? de |\.?[-/. ])"
_DAY, _MONTH, _YEAR = r"(?P<d>\d{1,2})", r"(?P<m>\d{1,2}|[a-zç]+)", r"(?P<y>\d{4})"
_DAY_FIRST = re.compile(f"{_DAY}{_BETWEEN}{_MONTH}{_BETWEEN}{_YEAR}{_TIME}")
_FORMS = (
    re.compile(f"{_YEAR}[-/.]{_MONTH}(?:[-/.]{_DAY})?{_TIME}"),
    _DAY_FIRST,
    re.compile(f"{_MONTH}{_BETWEEN}{_YEAR}"),
    re.compile(_YEAR + r"(?P<m>\d\d)(?P<d>\d\d)?"),
)
_SERIAL = re.compile(r"(\d{4,5})(?:[.,]0+)?")
_SERIAL_ZERO = date(1899, 12, 30)


def to_dates(text: pl.Series) -> pl.Series:
    """ISO, day-first or month-and-year dates, or a spreadsheet's day numbers."""
    distinct = text.drop_nulls().unique().to_list()
    slashed = [match for cell in distinct if (match := _DAY_FIRST.fullmatch(cell))]
    # Monthly data written month first would read as twelve days of January.
    if {m["m"].lstrip("0") for m in slashed} == {"1"} and 1 < len(
        {int(m["d"]) for m in slashed}
    ) <= 12:
        raise UnreadableError(
            "AmbiguousValue",
            "the dates look month-first: read day-first, they all fall in January.",
            "Write dates as 2025-01-31, or day-first as 31/01/2025.",
        )
    # Four digits alone could as well be years.
    serials = any(len(match[1]) == 5 for cell in distinct if (match := _SERIAL.fullmatch(cell)))
    days = [_date(cell.lower(), serials) for cell in distinct]
    return text.replace_strict(distinct, days, default=None, return_dtype=pl.Date)


def _date(cell: str, serials: bool) -> date | None:
    if match := _SERIAL.fullmatch(cell):
        return _SERIAL_ZERO + timedelta(int(match[1])) if serials else None
    for form in _FORMS:
        if match := form.fullmatch(cell):
            with suppress(ValueError):
                month = MONTHS.get(match["m"]) or int(match["m"])
                return date(int(match["y"]), month, int(match.groupdict().get("d") or 1))
    return None
