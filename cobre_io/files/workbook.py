"""The sheet of an Excel workbook that holds a table, as a frame of text cells."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Collection
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from cobre_io import limits
from cobre_io.files.csv_text import HEADER_WITHIN_LINES, LINE, normal_name, refuse_repeated_columns
from cobre_io.findings import Findings, UnreadableError


def parse_workbook(
    file: str, data: bytes, known: Collection[str], findings: Findings
) -> tuple[pl.DataFrame, str]:
    """The cells under the header, and the separator of a CSV whose numbers would be as sure."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which hold no data.
            sheets = _sheets(data)
    except UnreadableError:
        raise
    except Exception as error:  # A damaged archive fails in whatever way its bytes lead to.
        message = f"this is not a whole workbook ({str(error)[:100]})."
        raise UnreadableError(
            "ParseError", message, "Save it again as .xlsx, with no password."
        ) from None
    headers = {title: _header(rows, known) for title, rows in sheets.items()}
    holding = [title for title in sheets if headers[title] >= 0]
    holding = [
        title for title in holding if normal_name(title) == Path(file).name.split(".")[0][:31]
    ] or holding
    if len(holding) != 1:
        message = (
            f"the sheets {' and '.join(holding[:3])} could each be the table."
            if holding
            else "no sheet has a header row."
        )
        raise UnreadableError(
            "SchemaError", message, f"Keep one sheet with the columns {', '.join(list(known)[:6])}."
        )
    for title in (
        title for title in sheets if title not in holding and any(map(any, sheets[title]))
    ):
        findings.warn("NoEffect", file, "these sheets are not read", title)

    start, rows = headers[holding[0]], sheets[holding[0]]
    width = max(map(len, rows[start:]))
    names = [
        normal_name(_text(cell) or "") or f"unnamed:_{i}"
        for i, cell in enumerate(_padded(rows[start], width))
    ]
    refuse_repeated_columns(names)
    kept = [i for i in range(start + 1, len(rows)) if any(cell is not None for cell in rows[i])]
    cells = [list(map(_text, _padded(rows[i], width))) for i in kept]
    frame = pl.DataFrame(cells, schema=dict.fromkeys(names, pl.String), orient="row")
    typed = any(
        isinstance(cell, str) and cell[-3:].isdigit() and cell[-4:-3] in ",."
        for i in kept
        for cell in rows[i]
    )
    return frame.with_columns(pl.Series(LINE, kept, pl.Int64) + 1), ";" if typed else ","


def _sheets(data: bytes) -> dict[str, list[list[Any]]]:
    """A formula that was never worked out stays as its text, and so is refused where it is used."""
    from openpyxl import load_workbook  # Slow to import, and few cases need it.

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(item.file_size for item in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise _too_large()
        has_formulas = any(
            b"<f" in archive.read(name) for name in archive.namelist() if "worksheets/" in name
        )
    readings, cells = [], 0
    for values_only in (True, False)[: 1 + has_formulas]:
        readings.append(reading := dict[str, list[list[Any]]]())
        for sheet in load_workbook(
            io.BytesIO(data), read_only=True, data_only=values_only
        ).worksheets:
            sheet.reset_dimensions()
            for row in sheet.iter_rows(values_only=True):
                reading.setdefault(sheet.title, []).append(list(row))
                if (cells := cells + len(row) + 1) > limits.WORKBOOK_CELLS * len(readings):
                    raise _too_large()
    for title, rows in readings[0].items() if has_formulas else ():
        for row, written in zip(rows, readings[1][title]):
            row[:] = [formula if cell is None else cell for cell, formula in zip(row, written)]
    return readings[0]


def _too_large() -> UnreadableError:
    message = (
        f"the workbook is past the limit of {limits.WORKBOOK_CELLS:,} cells, "
        f"or {limits.WORKBOOK_BYTES // 2**20} MB unpacked."
    )
    return UnreadableError("LimitExceeded", message, "Save the table as .parquet or .csv.")


def _header(rows: list[list[Any]], known: Collection[str]) -> int:
    counts = [
        sum(normal_name(str(cell)) in known for cell in row) for row in rows[:HEADER_WITHIN_LINES]
    ]
    return counts.index(max(counts)) if any(counts) else -1


def _padded(row: list[Any], width: int) -> list[Any]:
    return row + [None] * (width - len(row))


def _text(cell: Any) -> str | None:
    return None if cell is None else cell.isoformat() if isinstance(cell, date) else str(cell)
