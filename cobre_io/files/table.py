"""A table's rows, as numpy columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobre_core.frozen import Bools, Floats
from cobre_io.files.names import Names
from cobre_io.findings import Findings
from cobre_io.schema.tables import TableSchema


@dataclass(frozen=True)
class Table:
    """Every declared column: floats with NaN for null, or days with NaT.

    `places` numbers each row as the user sees it: its line in a CSV file, else its row. A row that
    a what-if set has minus the number of that change.
    """

    file: str
    columns: dict[str, NDArray[Any]]
    places: NDArray[np.int64]

    @staticmethod
    def empty(file: str, schema: TableSchema) -> Table:
        """With no rows."""
        columns = {
            name: np.zeros(0, "datetime64[D]" if name.endswith("date") else float)
            for name in schema.columns
        }
        return Table(file, columns, np.zeros(0, dtype=np.int64))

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
        if self.places[row] < 0:
            return f"the row of change {-self.places[row]}"
        return f"{'line' if is_text_file(self.file) else 'row'} {self.places[row]}"


def is_text_file(file: str) -> bool:
    """Whether a table's file has lines."""
    return file.lower().endswith((".csv", ".tsv", ".txt"))


def in_order(table: Table, keys: tuple[str, ...], findings: Findings, names: Names) -> Table:
    """Sorted by its keys. Rows with the same keys are one, and an error if they share a column."""
    codes = [np.nan_to_num(table.columns[key].astype(float), nan=-(2.0**40)) for key in keys]
    order = np.lexsort(codes[::-1])
    table = table.where(order)  # type: ignore[arg-type]
    repeated = np.zeros(len(table), dtype=bool)
    repeated[1:] = np.all([np.diff(code[order]) == 0 for code in codes], axis=0)
    if not repeated.any():
        return table
    merged, group = table.where(~repeated), np.cumsum(~repeated) - 1
    clashes = np.zeros(len(table), dtype=bool)
    for name in table.columns.keys() - keys:
        given = np.flatnonzero(~np.isnan(table[name]))
        merged[name][group[given]] = table[name][given]
        clashes[given[1:][np.diff(group[given]) == 0]] = True
    for row in np.flatnonzero(clashes)[:100].tolist():
        cells = [(key, table.columns[key][row]) for key in keys]
        shown = ", ".join(names.label(k, v) for k, v in cells if v == v)
        message = f"{table.place(row - 1)} and {table.place(row)} are both for {shown}."
        findings.error("DuplicateRow", table.file, message, "Keep one of the two.")
    return merged
