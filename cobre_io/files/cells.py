"""Columns of any stored type to numbers. Only text is parsed, and a cell that is none is null.

A workbook's column may hold both numbers and text. It is then a struct of the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from cobre_io.findings import UnreadableError

FAILED_LOOKUP = "#n/a"
_NULL_WORDS = ["", "na", "n/a", FAILED_LOOKUP, "<na>", "nan", "nat", "null", "none", "\\n"]
_THOUSANDS = r"^[+-]?[1-9]\d{0,2}(SEP\d{3})+"
_BOTH = pl.Struct({"number": pl.Float64, "text": pl.String})


def typed_column(values: Sequence[Any]) -> pl.Series:
    """Of a workbook's cells. A date becomes ISO text, which has one meaning."""
    numbers = [float(cell) if type(cell) in (int, float) else None for cell in values]
    texts = [None if type(cell) in (int, float, type(None)) else str(cell) for cell in values]
    both = _both(pl.Series(numbers, dtype=pl.Float64), pl.Series(texts, dtype=pl.String))
    return both if any(texts) else both.struct["number"]


def has_text(column: pl.Series) -> bool:
    """Whether it could."""
    return column.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Null, _BOTH)


def text_of(column: pl.Series) -> pl.Series:
    """The cells that are text, of a column that has some."""
    return column.struct["text"] if column.dtype == _BOTH else column.cast(pl.String)


def as_text(column: pl.Series) -> pl.Series:
    """Every cell as it is shown: for names, dates and messages."""
    if column.dtype == _BOTH:
        return as_text(column.struct["number"]).fill_null(text_of(column))
    if column.dtype.is_nested() or column.dtype == pl.Binary:
        message = f"the column '{column.name}' holds {column.dtype} values."
        raise UnreadableError("SchemaError", message, "Store numbers or text.")
    text = column.cast(pl.String)
    return text.str.strip_suffix(".0") if column.dtype.is_float() else text


def of_one_type(columns: list[pl.Series]) -> list[pl.Series]:
    """Columns that can be put end to end."""
    if len({column.dtype for column in columns}) == 1:
        return columns
    no_text = pl.repeat(None, len(columns[0]), dtype=pl.String, eager=True)
    return [
        _both(own.cast(pl.Float64).fill_nan(None), no_text)
        if own.dtype.is_numeric()
        else own
        if own.dtype == _BOTH
        else _both(no_text.cast(pl.Float64), as_text(own))
        for own in columns
    ]


def _both(numbers: pl.Series, texts: pl.Series) -> pl.Series:
    return pl.DataFrame({"number": numbers, "text": texts}).to_struct()


def tidy(column: pl.Series) -> pl.Series:
    """Trim text cells, and turn the usual spellings of 'no value' into nulls."""
    text = text_of(column).str.strip_chars().str.replace("\u2212", "-", literal=True)
    text = text.set(text.str.to_lowercase().is_in(_NULL_WORDS).fill_null(False), None)
    return _both(column.struct["number"], text) if column.dtype == _BOTH else text


def is_blank(column: pl.Series) -> pl.Series:
    """Of a tidy column."""
    if column.dtype == _BOTH:
        return column.struct["number"].is_null() & text_of(column).is_null()
    return (column.fill_nan(None) if column.dtype.is_float() else column).is_null()


def decimal_mark(
    columns: dict[str, pl.Series], separator: str
) -> tuple[str, tuple[str, int] | None]:
    """The decimal mark of a table's numeric text, and the column and row of a cell in doubt."""
    cells = pl.concat(map(text_of, columns.values()))
    cells = cells.filter(cells.str.contains(r"^[-+\d\s.,eE]+$"))
    marks = {}
    for mark in ",.":
        holding = cells.filter(cells.str.contains(mark, literal=True))
        grouped = holding.str.contains(_THOUSANDS.replace("SEP", f"[{mark}]") + r"([.,]\d*)?$")
        marks[mark] = (holding, holding.filter(~grouped))
    (commas, sure_commas), (dots, sure_dots) = marks[","], marks["."]
    if commas.is_empty() and (dots.is_empty() or len(sure_dots)):
        return ".", None
    if dots.is_empty() and len(sure_commas):
        return ",", None
    if commas.is_empty() or (dots.is_empty() and separator != ","):
        return _weigh_doubt(columns, "." if commas.is_empty() else ",", separator)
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


def _weigh_doubt(
    columns: dict[str, pl.Series], mark: str, separator: str
) -> tuple[str, tuple[str, int] | None]:
    """Every marked cell is like 1,300. That is thousands beside the likes of 870, and no 1300."""
    other = "." if mark == "," else ","
    marked = {
        name: text_of(column).str.contains(mark, literal=True).fill_null(False)
        for name, column in columns.items()
    }
    marked = {name: own for name, own in marked.items() if own.any()}
    if any(text_of(columns[name]).str.contains(f"[{mark}].*[{mark}]").any() for name in marked):
        return other, None
    for name, own in marked.items():
        sizes = to_numbers(columns[name], mark).abs().to_numpy()
        bare, as_decimal = sizes[~own.to_numpy()], sizes[own.to_numpy()]
        if not (bare >= 1000).any() and (bare > 30 * as_decimal.max()).any():
            return other if separator != "," else mark, (name, int(own.arg_true()[0]))
    name, own = next(iter(marked.items()))
    return mark, None if separator == "," else (name, int(own.arg_true()[0]))


def to_numbers(column: pl.Series, mark: str) -> pl.Series:
    """Parse the text; thousands separators are allowed only in groups of three."""
    text, other = text_of(column), "." if mark == "," else ","
    grouped = text.str.contains(
        _THOUSANDS.replace("SEP", f"[{other} \u00a0]") + rf"([{mark}]\d*)?$"
    )
    plain = text.str.replace_all(f"[{other} \u00a0]", "").zip_with(grouped.fill_null(False), text)
    if mark == ",":
        plain = plain.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    parsed = plain.cast(pl.Float64, strict=False)
    return column.struct["number"].fill_null(parsed) if column.dtype == _BOTH else parsed
