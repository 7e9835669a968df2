"""A Parquet, CSV or workbook table as numpy columns, checked against its declaration."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cobre_core.frozen import Bools
from cobre_io import limits
from cobre_io.files import cells, dates, reshape
from cobre_io.files.csv_text import LINE, normal_name, parse_csv, refuse_repeated_columns
from cobre_io.files.names import KIND_OF_KEY, Names
from cobre_io.files.size import refuse_too_many
from cobre_io.files.table import Table, is_text_file
from cobre_io.files.text import decode
from cobre_io.files.workbook import parse_workbook
from cobre_io.findings import Findings, UnreadableError, did_you_mean
from cobre_io.schema.tables import TableSchema

_NINES = (99.0, 999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0)
_INDEX_COLUMN = re.compile(r"__index_level_\d+__|index|level_\d+|unnamed:_\d+|row_?names|\.\.\.\d+")


def read_table(
    file: str,
    data: bytes,
    schema: TableSchema,
    findings: Findings,
    names: Names,
    months: Mapping[int, int],
) -> Table:
    """Read a table. Rows with a bad cell are reported and left out."""
    known, word = reshape.known_headers(schema), "line" if is_text_file(file) else "row"
    if is_text_file(file):
        refuse_too_many(data.count(b"\n"), schema, as_text=True)
        frame, separator = parse_csv(decode(data), known)
    elif file.lower().endswith((".xlsx", ".xlsm")):
        frame, separator = parse_workbook(file, data, known, findings)
    else:
        frame, separator = _parse_parquet(data, schema), ""
        frame = frame.with_columns(pl.int_range(1, pl.len() + 1).alias(LINE))
    frame = reshape.to_long_form(frame, schema, names, months, word)
    places, stored = (
        frame[LINE].to_numpy(),
        _match_columns(file, frame.drop(LINE), schema, findings),
    )

    stored |= {name: cells.tidy_text(c) for name, c in stored.items() if _is_text(c)}
    for key in stored.keys() & KIND_OF_KEY:
        if _is_text(stored[key]):
            stored[key] = reshape.ids_for_names(key, frame, stored[key], names, word)
    numeric_text = {
        name: c for name, c in stored.items() if _is_text(c) and not name.endswith("date")
    }
    mark, doubt = cells.decimal_mark(numeric_text, separator) if numeric_text else (".", None)
    if doubt:
        name, row = doubt
        meant = "the decimal mark" if mark in stored[name][row] else "separating thousands"
        message = (
            f"{word} {places[row]}: {name} is '{stored[name][row]}', whose mark could be decimal "
            f"or separate thousands; it is read as {meant}"
        )
        findings.warn(
            "AmbiguousValue",
            file,
            message,
            suggestion="Write numbers with no thousands mark, and some decimal that settles it.",
        )

    columns = {name: _values(name, stored.get(name), mark, len(places)) for name in schema.columns}
    table = Table(file, columns, places)
    bad = np.zeros(len(table), dtype=bool)
    for name, column in stored.items():
        bad |= _report_bad_cells(table, name, column, schema, findings)
    bad |= _placeholders(table, schema, findings)
    return table.where(~bad) if bad.any() else table


def _placeholders(table: Table, schema: TableSchema, findings: Findings) -> Bools:
    """Values such as -9999, far from all of their entity's others. In a history they are gaps."""
    gaps, entity = np.zeros(len(table), dtype=bool), table[schema.keys[0]]
    for name in (
        name
        for name in schema.columns
        if name.endswith(("_m3s", "_mw")) and name in schema.required
    ):
        sizes = np.abs(table[name])
        nines = np.isin(sizes, _NINES)
        if not (rows := np.flatnonzero(nines)).size:
            continue
        ids = np.unique(entity[rows])
        owner = np.minimum(np.searchsorted(ids, entity), len(ids) - 1)
        others, usual = ~nines & (ids[owner] == entity) & (sizes >= 0), np.full(len(ids), -1.0)
        np.maximum.at(usual, owner[others], sizes[others])
        largest = usual[owner[rows]]
        odd = rows[((largest >= 0) & (sizes[rows] > 3 * largest)) | (table[name][rows] <= -9999)]
        gaps[odd] = is_gap = "date" in schema.keys
        outcome = "are read as gaps" if is_gap else "are used as they are"
        for row in odd[:100].tolist():
            message = f"these values of {name} look like 'not recorded', and {outcome}"
            about = f"{table[name][row]:g} at {table.place(row)}"
            findings.warn("ModelQuality", table.file, message, about)
    return gaps


def _parse_parquet(data: bytes, schema: TableSchema) -> pl.DataFrame:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        refuse_too_many(scan.select(pl.len()).collect().item(), schema)
        return scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError) as error:
        raise UnreadableError(
            "ParseError",
            f"this is not a whole Parquet file ({str(error).splitlines()[0][:100]}).",
            "It may be cut short or of another format: write it again.",
        ) from None


def _match_columns(
    file: str, frame: pl.DataFrame, schema: TableSchema, findings: Findings
) -> dict[str, pl.Series]:
    names = [schema.aliases.get(name, name) for name in map(normal_name, frame.columns)]
    refuse_repeated_columns(names)
    stored = dict(zip(names, frame.get_columns()))
    absent = [name for name in schema.columns if name not in stored]
    unknown = [n for n in names if n not in schema.columns and not _INDEX_COLUMN.fullmatch(n)]
    for name in unknown:
        if near := did_you_mean(name, absent):
            findings.error("SchemaError", file, f"'{name}' is not a known column.", near)
        else:
            findings.warn("NoEffect", file, "these columns are not read", name)
    if missing := [name for name in absent if name in schema.required]:
        message = f"the column '{missing[0]}' is missing."
        raise UnreadableError("SchemaError", message, f"Give: {', '.join(schema.required)}.")
    return {name: column for name, column in stored.items() if name in schema.columns}


def _is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Null)


def _values(name: str, column: pl.Series | None, mark: str, rows: int) -> NDArray[Any]:
    is_date = name.endswith("date")
    if column is None or column.null_count() == rows:
        return np.full(rows, np.datetime64("NaT", "D") if is_date else np.nan)
    if is_date and (_is_text(column) or column.dtype.is_numeric()):
        column = dates.to_dates(column.cast(pl.String))
    elif _is_text(column):
        column = cells.text_to_numbers(column, mark)
    if is_date and column.dtype in (pl.Date, pl.Datetime):
        return column.dt.date().to_numpy().astype("datetime64[D]")
    if not is_date and column.dtype.is_numeric():
        return column.cast(pl.Float64).to_numpy()
    message = f"the column '{name}' holds {column.dtype} values."
    raise UnreadableError("SchemaError", message, f"Store {'dates' if is_date else 'numbers'}.")


def _report_bad_cells(
    table: Table, name: str, stored: pl.Series, schema: TableSchema, findings: Findings
) -> Bools:
    values = table.columns[name]
    empty = np.isnan(values)
    bad = empty.copy()
    if name not in schema.required:
        bad &= stored.is_not_null().to_numpy() & _is_text(stored)
    if name.endswith("date"):
        wanted = "a date such as 2025-01-31, 31/01/2025 or jan/2025"
        bad |= (values < np.datetime64("1000-01-01")) | (values > np.datetime64("9000-01-01"))
    elif name.endswith(("_id", "_index")) or name == "lag":
        wanted = "a whole number"
        bad |= ~empty & ((values != np.round(values)) | (np.abs(values) >= 2**31))
    else:
        signed = name in schema.signed
        wanted = f"a finite number{'' if signed else ', not negative'}"
        bad |= (np.abs(values) > limits.MAGNITUDE) | ((values < 0) & (not signed))
    for row in np.flatnonzero(bad)[:100].tolist():
        keys = [f"{k} {table[k][row]:g}" for k in schema.keys if k.endswith("_id") and k != name]
        where = ", ".join([table.place(row), *(key for key in keys if not key.endswith("nan"))])
        shown = "empty or NaN" if stored[row] is None else f"'{stored[row]}'"
        message = f"{where}: {name} is {shown}."
        findings.error("InvalidValue", table.file, message, f"Give {wanted}.", column=name)
    return bad
