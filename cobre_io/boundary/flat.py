"""Reads FlatBuffers that may be damaged: nothing in one is believed until it is found to fit."""

from __future__ import annotations

import mmap
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

from flatbuffers import number_types
from flatbuffers.table import Table

from cobre_core.errors import InputError, Problem
from cobre_core.frozen import Floats
from cobre_io.output.files import reporting

_IDENTIFIER = b"CBVF"
_NO_DATE = -(2**31)
_TYPES = {
    "i8": number_types.Int8Flags,
    "u8": number_types.Uint8Flags,
    "i32": number_types.Int32Flags,
    "u32": number_types.Uint32Flags,
    "f64": number_types.Float64Flags,
}


class Record:
    """A table, whose fields go by number."""

    def __init__(self, data: Any, reference: int) -> None:
        self._table, self.file_bytes = Table(data, Table(data, 0).Indirect(reference)), len(data)

    def number(self, field: int, kind: str, default: float = 0) -> Any:
        """A scalar."""
        return self._table.GetSlot(4 + 2 * field, default, _TYPES[kind])

    def day(self, field: int) -> date | None:
        """A date written as YYYYMMDD."""
        written = self.number(field, "i32", _NO_DATE)
        if written == _NO_DATE:
            return None
        return date(written // 10_000, written // 100 % 100, written % 100)

    def record(self, field: int) -> Record | None:
        """A table within this one."""
        offset = self._table.Offset(4 + 2 * field)
        return Record(self._table.Bytes, self._table.Pos + offset) if offset else None

    def count(self, field: int, item_bytes: int = 4) -> int:
        """The length of a vector."""
        if not (offset := self._table.Offset(4 + 2 * field)):
            return 0
        count: int = self._table.VectorLen(offset)
        if self._table.Vector(offset) + count * item_bytes > self.file_bytes:
            raise ValueError(f"a list of {count:,} items runs past its end")
        return count

    def records(self, field: int) -> Iterator[Record]:
        """A vector of tables."""
        for i in range(self.count(field)):
            start = self._table.Vector(self._table.Offset(4 + 2 * field))
            yield Record(self._table.Bytes, start + 4 * i)

    def floats(self, field: int) -> Floats | list[float]:
        """A vector of f64."""
        if not self.count(field, 8):
            return []
        values: Floats = self._table.GetVectorAsNumpy(
            _TYPES["f64"], self._table.Offset(4 + 2 * field)
        )
        return values


@contextmanager
def opened(path: Path) -> Iterator[Record]:
    """A file's root. Within the block, a `ValueError` says how the file is damaged."""
    try:
        if not path.is_file() or path.stat().st_size < 8:
            raise ValueError("it is missing or empty")
        with reporting(path, "read"), path.open("rb") as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        if data[4:8] != _IDENTIFIER:
            raise ValueError("it is not a policy file of Cobre 0.18 or novomodelo")
        yield Record(data, 0)
    except (ValueError, OverflowError, TypeError, struct.error) as error:
        cause = error if isinstance(error, ValueError) else "an offset points outside it"
        message, suggestion = f"{path} is damaged: {cause}.", "Copy or convert it again."
        raise InputError(
            Problem("PolicyDamaged", message, {"file": str(path)}, suggestion)
        ) from None
