"""Writing files so that each appears whole or not at all, and reading them back."""

from __future__ import annotations

import hashlib
import os
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from cobre_core.columns import Column
from cobre_core.errors import OutputError, Problem
from cobre_core.machine import host_name

Entry = dict[str, Any]
"""A manifest's record of one file."""
PARTIAL = ".cobre-partial-"
_TYPES = {
    "i8": "int8",
    "i32": "int32",
    "i64": "int64",
    "u32": "uint32",
    "u64": "uint64",
    "f64": "float64",
    "bool": "bool",
    "string": "string",
    "date": "date32",
}


@contextmanager
def reporting(path: Path, action: str = "write") -> Iterator[None]:
    """Turn the operating system's refusal into an `OutputError`."""
    try:
        yield
    except OSError as error:
        message = f"cannot {action} {path}: {error.strerror or error}."
        suggestion = "Check the free space and the permissions, or choose another --output."
        raise OutputError(Problem("IoError", message, {"file": str(path)}, suggestion)) from None


class Folder:
    """A folder that a run writes. Files are staged at its top, out of the way of table readers."""

    def __init__(self, root: Path, *, durable: bool = False) -> None:
        self.root, self._durable = root, durable

    def write(self, name: str, data: Any, rows: int | None = None) -> Entry:
        """Write bytes under a relative name."""
        path = self.root / name
        staged = self.root / f"{PARTIAL}{host_name()}-{os.getpid()}-{threading.get_ident()}"
        with reporting(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with staged.open("wb") as file:
                    file.write(data)
                    if self._durable:
                        file.flush()
                        os.fsync(file.fileno())
                staged.replace(path)
            except BaseException:
                staged.unlink(missing_ok=True)
                raise
        return {
            "path": name,
            "rows": rows,
            "bytes": len(data),
            "sha256": hashlib.sha256(data).hexdigest(),
        }

    def write_json(self, name: str, value: Any) -> Entry:
        """Write indented JSON."""
        return self.write(name, json_bytes(value))

    def write_table(self, name: str, table: Any) -> Entry:
        """Write an Arrow table as Parquet."""
        return self.write(name, parquet_bytes(table), table.num_rows)

    def remove(self, *patterns: str) -> None:
        """Remove what matches, any half-written file, and the folders that this leaves empty."""
        with reporting(self.root, "clear"):
            for pattern in (*patterns, f"{PARTIAL}*"):
                parents: set[Path] = set()
                for path in [
                    path
                    for path in self.root.glob(pattern)
                    if is_partition(path.parent) or "=" not in pattern
                ]:
                    path.unlink()
                    parents.update(path.relative_to(self.root).parents[:-1])
                for parent in sorted(parents, key=lambda parent: -len(parent.parts)):
                    with suppress(OSError):
                        (self.root / parent).rmdir()


def is_partition(folder: Path) -> bool:
    """Whether a folder is named as a run names one; a copy, with more to its name, is not."""
    return bool(re.fullmatch(r"\w+=(\d{4}|[1-9]\d{4,}|-\d{3,})", folder.name))


def json_bytes(value: Any) -> bytes:
    """Indented."""
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    return orjson.dumps(value, option=options)


def parquet_bytes(table: Any) -> Any:
    """A table encoded as Parquet."""
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="lz4",
        use_dictionary=False,
        write_statistics=False,
        store_schema=False,
        write_batch_size=2**16,
    )
    return memoryview(sink.getvalue())


@cache
def _schema(declared: tuple[Column, ...]) -> Any:
    return pa.schema(
        [pa.field(c.name, pa.type_for_alias(_TYPES[c.type]), c.nullable) for c in declared]
    )


def arrow_array(values: Any, dtype: Any = None, valid: Any = None) -> Any:
    """A numeric array as Arrow. Building it from buffers spares pyarrow its import of pandas."""
    values = np.ascontiguousarray(values, dtype=dtype)
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    validity = (
        None
        if valid is None or np.count_nonzero(valid) == len(valid)
        else pa.py_buffer(np.packbits(valid, bitorder="little"))
    )
    buffers = [validity, pa.py_buffer(data)]
    return pa.Array.from_buffers(_arrow_type(values.dtype), len(values), buffers)


def text_array(texts: Sequence[str | None]) -> Any:
    """Texts as Arrow."""
    encoded = [(text or "").encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    valid = np.packbits(np.array([text is not None for text in texts], bool), bitorder="little")
    buffers = list(map(pa.py_buffer, (valid, offsets, b"".join(encoded))))
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


@cache
def _arrow_type(dtype: Any) -> Any:
    return pa.from_numpy_dtype(dtype)


def declared_table(declared: tuple[Column, ...], columns: Mapping[str, Any]) -> Any:
    """Columns in their declared order and types. Nulls come as NaN, or as -1 in a `block_id`."""
    arrays = []
    for column in declared:
        values, valid = columns[column.name], None
        if column.type == "string":
            arrays.append(text_array(values))
            continue
        if column.type == "date":
            days = np.asarray(values, dtype="datetime64[D]")
            arrays.append(
                arrow_array(days.astype(np.int64), np.int32, ~np.isnat(days)).view(pa.date32())
            )
            continue
        if column.name == "block_id" and column.nullable:
            valid = np.asarray(values) >= 0
        elif column.nullable:
            values = np.asarray(values, dtype=float)
            valid = values == values
            values = values if column.type == "f64" else np.where(valid, values, 0)
        arrays.append(arrow_array(values, _TYPES[column.type], valid))
    return pa.Table.from_arrays(arrays, schema=_schema(declared))


def plain_table(**columns: Any) -> Any:
    """Numpy columns as a table; signed whole numbers become 32-bit, and NaN becomes null."""
    arrays = [
        arrow_array(values, np.int32)
        if values.dtype.kind == "i"
        else arrow_array(values, valid=values == values)
        for values in map(np.asarray, columns.values())
    ]
    return pa.Table.from_arrays(arrays, names=list(columns))


def read_json(path: Path) -> Any:
    """A JSON file that a run wrote."""
    with reporting(path, "read"):
        try:
            return orjson.loads(path.read_bytes())
        except orjson.JSONDecodeError:
            raise OSError("it is not whole JSON") from None


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold a folder against other runs. The system frees the lock however the process ends."""
    lock = FileLock(folder / ".lock", blocking=False, thread_local=False)
    with reporting(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            message = f"another run is writing to {folder}."
            suggestion = f"Wait, or choose another --output. If it died, remove {lock.lock_file}."
            raise OutputError(
                Problem("OutputLocked", message, {"file": str(folder)}, suggestion)
            ) from None
    try:
        yield
    finally:
        lock.release()
