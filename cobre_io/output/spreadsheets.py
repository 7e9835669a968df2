"""Tables as a workbook or as CSV files. Text stays text, and a long table is split."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import polars as pl
import polars.selectors as cs

from cobre_core.errors import InputError, Problem
from cobre_io.output.dictionaries import as_text
from cobre_io.output.files import reporting
from cobre_io.output.ledger import Ledger

SHEET_ROWS = 1_048_576
_CREATOR = "cobre export"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
Tables = Iterable[tuple[str, pl.DataFrame]]


def write_spreadsheets(
    to: Path, tables: Tables, *, decimal_comma: bool, replace: bool
) -> list[dict[str, Any]]:
    """A workbook if `to` ends in .xlsx, and else a folder. Returns each sheet's name and size."""
    if to.suffix.lower() in (".csv", ".xls", ".xlsm", ".ods"):
        message = f"{to} is neither an .xlsx workbook nor a folder."
        raise InputError(Problem("UsageError", message, {}, "Give FILE.xlsx, or a folder for CSV."))
    workbook = to.suffix.lower() == ".xlsx"
    sheets = dict(_split(tables))
    if workbook:
        with reporting(to):
            Ledger(to.parent).write({to.name: _workbook(sheets)}, replace)
    else:
        files = {f"{name}.csv": _csv(frame, decimal_comma) for name, frame in sheets.items()}
        Ledger(to).write(files, replace)
    return [
        {"sheet": name, "file": str(to if workbook else to / f"{name}.csv"), "rows": len(frame)}
        for name, frame in sheets.items()
    ]


def _split(tables: Tables) -> Iterator[tuple[str, pl.DataFrame]]:
    for table, frame in tables:
        frame = frame.with_columns(pl.when(cs.float().is_finite()).then(cs.float()))
        for i, start in enumerate(range(0, max(len(frame), 1), SHEET_ROWS - 1)):
            yield (
                table.replace("/", "_") + f"_{i + 1}" * bool(i),
                frame.slice(start, SHEET_ROWS - 1),
            )


def _csv(frame: pl.DataFrame, decimal_comma: bool) -> bytes:
    for name in cs.expand_selector(frame, cs.string()):
        distinct = frame[name].drop_nulls().unique().to_list()
        frame = frame.with_columns(pl.col(name).replace({text: as_text(text) for text in distinct}))
    if decimal_comma:
        frame = frame.with_columns(cs.float().cast(pl.String).str.replace(".", ",", literal=True))
    # Excel takes a file with no byte-order mark to be in the machine's own code page.
    return frame.write_csv(separator=";" if decimal_comma else ",").encode("utf-8-sig")


def _workbook(sheets: dict[str, pl.DataFrame]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    book.properties.creator = _CREATOR
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for i, column in enumerate(frame, 1):
            width = 26 if column.dtype == pl.String and column.name != "unit" else 11
            sheet.column_dimensions[get_column_letter(i)].width = max(width, len(column.name) + 2)
        sheet.append(frame.columns)
        texts = [i for i, column in enumerate(frame) if column.dtype == pl.String]
        for row in map(list, frame.iter_rows()):
            for i in texts:
                row[i] = row[i] and _NOT_IN_XML.sub("?", row[i])
                if row[i] and row[i][0] in "=#":
                    row[i] = cell = WriteOnlyCell(sheet, row[i])
                    cell.data_type, cell.quotePrefix = "s", True
            sheet.append(row)
    book.save(sink := io.BytesIO())
    return sink.getvalue()
