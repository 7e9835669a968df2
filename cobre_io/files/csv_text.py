"""CSV text to a frame of text cells, whatever the separator, title lines or blank rows."""

from __future__ import annotations

import csv
from collections.abc import Collection
from contextlib import suppress

import polars as pl

from cobre_io import limits
from cobre_io.files.names import normal_name
from cobre_io.findings import UnreadableError

LINE = "__line__"
_SEPARATORS = ",;\t|"
_MANY_LINES = 1000


def column_names(header: list[str]) -> list[str]:
    """In their normal form, and each once."""
    names = [normal_name(name) or f"unnamed:_{i}" for i, name in enumerate(header)]
    refuse_repeated_columns(names)
    return names


def parse_csv(text: str, known: Collection[str]) -> tuple[pl.DataFrame, str]:
    """The cells under the header, with their line numbers in `LINE`, and the separator."""
    lines = text.split("\n")
    start, separator, header = _find_header(lines, known)
    names = column_names(header)
    if (frame := _split_plain_lines(lines[start + 1 :], names, separator)) is not None:
        return frame.with_columns(pl.int_range(pl.len()).alias(LINE) + start + 2), separator
    numbers, rows = [], []
    reader = csv.reader(lines[start + 1 :], delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            number = start + 1 + reader.line_num
            if not "".join(cells).strip():
                continue
            if len(cells) != len(names):
                cells = _fit_row(cells, header, number, separator)
            numbers.append(number)
            rows.append(cells)
    except csv.Error as error:
        message = f"line {start + 1 + reader.line_num} is not valid CSV: {error}."
        raise UnreadableError("ParseError", message, "Look there for an unclosed quote.") from None
    frame = pl.DataFrame(rows, schema=dict.fromkeys(names, pl.String), orient="row")
    return frame.with_columns(pl.Series(LINE, numbers, pl.Int64)), separator


def _split_plain_lines(lines: list[str], names: list[str], separator: str) -> pl.DataFrame | None:
    """The cells of a long table without quotes, blank rows or ragged rows; None for any other."""
    if len(lines) < _MANY_LINES:
        return None
    rows = pl.Series(lines if lines[-1] else lines[:-1])
    plain = rows.str.contains('^[^"]*[0-9][^"]*$')
    if not (plain & (rows.str.count_matches(separator, literal=True) == len(names) - 1)).all():
        return None
    return (
        rows.str.split_exact(separator, len(names) - 1).struct.rename_fields(names).struct.unnest()
    )


def refuse_repeated_columns(names: list[str]) -> None:
    """Refuse a header that names a column twice."""
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        message = f"the column '{repeated[0]}' appears twice."
        raise UnreadableError("SchemaError", message, "Keep one of the two.")


def _find_header(lines: list[str], known: Collection[str]) -> tuple[int, str, list[str]]:
    best: tuple[int, str, list[str]] | None = None
    most = 0
    for number, line in enumerate(lines[: limits.HEADER_LINES]):
        for separator in _SEPARATORS:
            with suppress(csv.Error):
                cells = csv.reader([line], delimiter=separator, skipinitialspace=True)
                names = list(map(normal_name, next(cells)))
                if (matches := sum(name in known for name in names)) > most:
                    best, most = (number, separator, names), matches
    if best is None:
        raise UnreadableError(
            "SchemaError",
            f"no header was found in the first {limits.HEADER_LINES} lines.",
            f"Start the table with a line of column names: {', '.join(known)}.",
        )
    return best


def _fit_row(cells: list[str], header: list[str], number: int, separator: str) -> list[str]:
    """Allow empty cells past the header's end, and nothing else."""
    named = max(i for i, name in enumerate(header) if name) + 1
    if len(cells) >= named and not "".join(cells[len(header) :]).strip():
        return (cells + [""] * len(header))[: len(header)]
    too_many = len(cells) > len(header)
    raise UnreadableError(
        "ParseError",
        f"line {number} has {len(cells)} cells, but the header has {len(header)}.",
        "If its numbers have decimal commas, separate the cells with semicolons."
        if too_many and separator == ","
        else "Give every row one cell for each column; the file may be cut short.",
    )
