"""Refuses a table before reading it would exhaust the memory."""

from __future__ import annotations

from cobre_core.machine import memory_bytes
from cobre_io import limits
from cobre_io.findings import UnreadableError
from cobre_io.schema.tables import TableSchema

# Half as much again as reading, sorting and resolving take at their peak, beyond the libraries.
_BYTES_PER_CELL, _BYTES_PER_TEXT_CELL, _RESERVED_BYTES = 60, 90, 10**9


def refuse_too_many(rows: int, schema: TableSchema, *, as_text: bool = False) -> None:
    """Refuse more rows than the stated limit, or than this process has the memory for."""
    per_row = (_BYTES_PER_TEXT_CELL if as_text else _BYTES_PER_CELL) * min(len(schema.columns), 6)
    memory = memory_bytes()
    fitting = max((memory - _RESERVED_BYTES) // per_row, 10**6)
    if rows > (most := min(limits.TABLE_ROWS, fitting)):
        why = f" in the {memory / 1e9:.1f} GB that this run may use" * (most == fitting)
        message = f"the table has {rows:,} rows, and the limit is {most:,}{why}."
        raise UnreadableError("LimitExceeded", message, "Remove the rows that are not needed.")
