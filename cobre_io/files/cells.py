"""Columns of any stored type to numbers and dates. A cell that is neither comes out null."""

from __future__ import annotations

import polars as pl

from cobre_io.findings import UnreadableError

_NULL_WORDS = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"]
_THOUSANDS = r"^[+-]?[1-9]\d{0,2}(SEP\d{3})+"
_TIME = r"(?:[T ]\d{1,2}:\d{2}.*)?$"


def tidy_text(column: pl.Series) -> pl.Series:
    """Trim text cells, and turn the usual spellings of 'no value' into nulls."""
    text = column.cast(pl.String).str.strip_chars().str.replace("\u2212", "-", literal=True)
    return text.set(text.str.to_lowercase().is_in(_NULL_WORDS).fill_null(False), None)


def decimal_mark(cells: pl.Series, separator: str) -> tuple[str, str | None]:
    """The decimal mark of a table's numeric text, and a cell that leaves room for doubt."""
    marks = {}
    for mark in ",.":
        holding = cells.filter(cells.str.contains(mark, literal=True))
        grouped = holding.str.contains(_THOUSANDS.replace("SEP", f"[{mark}]") + r"([.,]\d*)?$")
        marks[mark] = (holding, holding.filter(~grouped))
    (commas, sure_commas), (dots, sure_dots) = marks[","], marks["."]
    if commas.is_empty():
        doubtful = separator == ";" and len(dots) > 0 and sure_dots.is_empty()
        return ".", dots[0] if doubtful else None
    if dots.is_empty() and (separator == ";" or len(sure_commas)):
        return ",", None
    # A cell with both marks settles it: the last one is the decimal mark.
    both = commas.filter(commas.str.contains(".", literal=True))
    if len(both):
        return ("," if both[0].rfind(",") > both[0].rfind(".") else "."), None
    clash = f"'{commas[0]}' and '{dots[0]}' use different marks" if len(dots) else f"'{commas[0]}'"
    raise UnreadableError(
        "AmbiguousValue",
        f"the numbers are ambiguous ({clash}): a mark could be decimal or separate thousands.",
        "Write every number with a decimal point and no thousands separator.",
    )


def text_to_numbers(text: pl.Series, mark: str) -> pl.Series:
    """Parse numbers; thousands separators are allowed only in groups of three."""
    other = "." if mark == "," else ","
    grouped = text.str.contains(
        _THOUSANDS.replace("SEP", f"[{other} \u00a0]") + rf"([{mark}]\d*)?$"
    )
    plain = text.str.replace_all(f"[{other} \u00a0]", "").zip_with(grouped.fill_null(False), text)
    if mark == ",":
        plain = plain.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    return plain.cast(pl.Float64, strict=False)


def text_to_dates(text: pl.Series) -> pl.Series:
    """Parse ISO or day-first dates, with or without a time of day."""
    iso = text.str.extract_groups(r"^(?<y>\d{4})[-/.](?<m>\d{1,2})[-/.](?<d>\d{1,2})" + _TIME)
    day_first = text.str.extract_groups(r"^(?<d>\d{1,2})[-/.](?<m>\d{1,2})[-/.](?<y>\d{4})" + _TIME)
    parts = day_first.struct.unnest().drop_nulls().cast(pl.Int32)
    # Monthly data written month first would read as twelve days of January.
    if len(parts) and (parts["m"] == 1).all() and 1 < parts["d"].n_unique() <= 12:
        raise UnreadableError(
            "AmbiguousValue",
            "the dates look month-first: read day-first, they all fall in January.",
            "Write dates as 2025-01-31, or day-first as 31/01/2025.",
        )
    fields = [iso.struct.field(key).fill_null(day_first.struct.field(key)) for key in "ymd"]
    return (fields[0] + "-" + fields[1] + "-" + fields[2]).str.to_date("%Y-%m-%d", strict=False)
