"""The sheets of an Excel workbook that have a header, as frames whose cells keep their types."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Collection
from itertools import zip_longest
from typing import Any

import polars as pl

from cobre_io import limits
from cobre_io.files.cells import typed_column
from cobre_io.files.csv_text import LINE
from cobre_io.files.names import normal_name
from cobre_io.findings import UnreadableError

Rows = list[list[Any]]
_AWAITS_CALCULATION = re.compile(rb"fullCalcOnLoad=.(1|true)")


def read_sheets(data: bytes) -> dict[str, Rows]:
    """Those that hold anything, by title."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which hold no data.
            return {title: rows for title, rows in _sheets(data).items() if any(map(any, rows))}
    except UnreadableError:
        raise
    except Exception as error:  # A damaged archive fails in whatever way its bytes lead to.
        message = f"this is not a whole workbook ({str(error)[:100]})."
        raise UnreadableError(
            "ParseError", message, "Save it again as .xlsx, with no password."
        ) from None


def header_of(rows: Rows, known: Collection[str]) -> tuple[int, int]:
    """How many known names the best row has, and which row that is."""
    counts = [
        sum(normal_name(str(cell)) in known for cell in row) for row in rows[: limits.HEADER_LINES]
    ]
    return max(counts), counts.index(max(counts))


def under_header(rows: Rows, start: int) -> tuple[list[str], list[pl.Series]]:
    """The header's cells and their columns; the last is `LINE`."""
    kept = [i for i in range(start + 1, len(rows)) if any(cell is not None for cell in rows[i])]
    columns = list(zip_longest(*(rows[i] for i in (start, *kept))))
    return (
        [*("" if own[0] is None else str(own[0]) for own in columns), LINE],
        [*(typed_column(own[1:]) for own in columns), pl.Series(kept, dtype=pl.Int64) + 1],
    )


def _sheets(data: bytes) -> dict[str, Rows]:
    """A formula that was never worked out stays as its text, and so is refused where it is used."""
    from openpyxl import load_workbook  # Slow to import, and few cases need it.

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(item.file_size for item in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise _too_large()
        parts = [archive.read(name) for name in archive.namelist() if "/work" in name]
    # Programs that write formulas store a zero for each, and ask for them to be worked out.
    unworked = (None, 0) if any(map(_AWAITS_CALCULATION.search, parts)) else (None,)
    has_formulas = any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts)
    books = [
        load_workbook(io.BytesIO(data), read_only=True, data_only=results).worksheets
        for results in (True, False)[: 1 + has_formulas]
    ]

    def value(result: Any, written: Any = None) -> Any:
        is_formula = written and written.data_type == "f"
        if is_formula and result.value in unworked and result.data_type != "str":
            return getattr(written.value, "text", None) or f"={str(written.value).lstrip('=')}"
        return result.value

    sheets, cells = dict[str, Rows](), 0
    for readings in zip(*books):
        for sheet in readings:
            sheet.reset_dimensions()
        for row in zip(*(sheet.iter_rows() for sheet in readings)):
            sheets.setdefault(readings[0].title, []).append(list(map(value, *row)))
            if (cells := cells + len(row[0]) + 1) > limits.WORKBOOK_CELLS:
                raise _too_large()
    return sheets


def _too_large() -> UnreadableError:
    message = (
        f"the workbook is past the limit of {limits.WORKBOOK_CELLS:,} cells, "
        f"or {limits.WORKBOOK_BYTES // 2**20} MB unpacked."
    )
    return UnreadableError("LimitExceeded", message, "Save the table as .parquet or .csv.")
