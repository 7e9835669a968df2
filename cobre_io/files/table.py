"""A Parquet or CSV table as numpy columns, checked against its declaration."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cobre_core.frozen import Bools, Floats
from cobre_io import limits
from cobre_io.files import cells
from cobre_io.files.csv_text import LINE, normal_name, parse_csv, refuse_repeated_columns
from cobre_io.files.text import decode
from cobre_io.findings import Findings, UnreadableError, did_you_mean
from cobre_io.schema.tables import TableSchema

_INDEX_COLUMN = re.compile(r"__index_level_\d+__|index|level_\d+|unnamed:_\d+|row_?names|\.\.\.\d+")


@dataclass(frozen=True)
class Table:
    """Every declared column: floats with NaN for null, or days with NaT.

    `places` numbers each row as the user sees it: its line in a CSV file, else its row.
    """

    file: str
    columns: dict[str, NDArray[Any]]
    places: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]

    def where(self, keep: Bools) -> Table:
        """The rows that `keep` marks."""
        columns = {name: values[keep] for name, values in self.columns.items()}
        return Table(self.file, columns, self.places[keep])

    def place(self, row: int) -> str:
        """How a message points at a row."""
        return f"{'line' if self.file.lower().endswith('.csv') else 'row'} {self.places[row]}"


def read_table(file: str, data: bytes, schema: TableSchema, findings: Findings) -> Table:
    """Read a table. Rows with a bad cell are reported and left out."""
    if file.lower().endswith(".csv"):
        frame, separator = parse_csv(decode(data), [*schema.columns, *schema.aliases])
        places = frame[LINE].to_numpy()
        frame = frame.drop(LINE)
    else:
        frame, separator = _parse_parquet(data), ""
        places = np.arange(1, frame.height + 1)
    stored = _match_columns(file, frame, schema, findings)
    text = {name: cells.tidy_text(c) for name, c in stored.items() if _is_text(c)}
    numeric_text = [c for name, c in text.items() if not name.endswith("date")]
    mark = "."
    if numeric_text:
        mark, doubtful = cells.decimal_mark(pl.concat(numeric_text).drop_nulls(), separator)
        if doubtful:
            message = f"a point is read as the decimal mark, as in '{doubtful}', not as thousands"
            findings.warn("AmbiguousValue", file, message)
    stored |= text
    columns = {name: _values(name, stored.get(name), mark, len(places)) for name in schema.columns}
    table = Table(file, columns, places)
    bad = np.zeros(len(table), dtype=bool)
    for name, column in stored.items():
        bad |= _report_bad_cells(table, name, column, schema, findings)
    return table.where(~bad) if bad.any() else table


def _parse_parquet(data: bytes) -> pl.DataFrame:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        if len(data) > 2**12 and scan.select(pl.len()).collect().item() > limits.TABLE_ROWS:
            message = f"the table has more than the limit of {limits.TABLE_ROWS:,} rows."
            raise UnreadableError("LimitExceeded", message, "Remove the rows that are not needed.")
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
    if _is_text(column):
        column = cells.text_to_dates(column) if is_date else cells.text_to_numbers(column, mark)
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
        wanted = "a date such as 2025-01-31 or 31/01/2025"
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
