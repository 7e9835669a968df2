"""Columns of any stored type to numbers. A cell that is none comes out null."""

from __future__ import annotations

import polars as pl

from cobre_io.findings import UnreadableError

_NULL_WORDS = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"]
_THOUSANDS = r"^[+-]?[1-9]\d{0,2}(SEP\d{3})+"


def tidy_text(column: pl.Series) -> pl.Series:
    """Trim text cells, and turn the usual spellings of 'no value' into nulls."""
    text = column.cast(pl.String).str.strip_chars().str.replace("\u2212", "-", literal=True)
    return text.set(text.str.to_lowercase().is_in(_NULL_WORDS).fill_null(False), None)


def decimal_mark(
    columns: dict[str, pl.Series], separator: str
) -> tuple[str, tuple[str, int] | None]:
    """The decimal mark of a table's numeric text, and the column and row of a cell in doubt."""
    cells = pl.concat(columns.values()).drop_nulls()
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
        name: c.str.contains(mark, literal=True).fill_null(False) for name, c in columns.items()
    }
    marked = {name: own for name, own in marked.items() if own.any()}
    if any(columns[name].str.count_matches(mark, literal=True).gt(1).any() for name in marked):
        return other, None
    for name, own in marked.items():
        sizes = text_to_numbers(columns[name], mark).abs().to_numpy()
        bare, as_decimal = sizes[~own.to_numpy()], sizes[own.to_numpy()]
        if not (bare >= 1000).any() and (bare > 30 * as_decimal.max()).any():
            return other if separator != "," else mark, (name, int(own.arg_true()[0]))
    name, own = next(iter(marked.items()))
    return mark, None if separator == "," else (name, int(own.arg_true()[0]))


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
