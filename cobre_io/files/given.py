"""A case that is given in memory. Each part becomes the bytes of its file, and is read as one."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from cobre_io.files.layers import Layer
from cobre_io.findings import UnreadableError


class GivenLayer(Layer):
    """`parts` are by the names of their files, whose endings do not count. Paths in them lead from
    the working folder."""

    def __init__(self, parts: Mapping[str, Any], tables: Collection[str]) -> None:
        self._parts: dict[str, Any] = {}
        for name, part in parts.items():
            stem = str(name).replace("\\", "/").split(".")[0]
            is_table = stem.lower() in tables or hasattr(part, "columns")
            file = f"{stem}.{'parquet' if is_table else 'json'}"
            # Two names for one file are refused, as two forms of it in a folder are.
            self._parts[file] = None if file in self._parts else part
        super().__init__(Path(), "", sorted(self._parts))

    def read(self, file: str, most_bytes: int) -> bytes:
        """See `Layer`."""
        part, is_table = self._parts[file], file.endswith(".parquet")
        wanted = "a data frame, or its columns or rows" if is_table else "a dictionary"
        if part is None or isinstance(part, str | bytes):
            message = "it is given twice, or as None or text."
            raise UnreadableError("SchemaError", message, f"Give it once, as {wanted}.")
        try:
            return _parquet(part) if is_table else json.dumps(part, default=_plain).encode()
        except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
            message = f"it cannot be read: {str(error).splitlines()[0][:200].rstrip('.')}."
            raise UnreadableError("SchemaError", message, f"Give {wanted}.") from None


def _parquet(table: Any) -> bytes:
    if hasattr(table, "to_parquet"):
        return bytes(table.rename(columns=str).to_parquet())
    buffer = io.BytesIO()
    if not isinstance(table, pl.DataFrame | pl.LazyFrame):
        table = pl.DataFrame(table, strict=False, infer_schema_length=None)
    table.lazy().collect().write_parquet(buffer)
    return buffer.getvalue()


def _plain(value: Any) -> Any:
    if isinstance(value, date | os.PathLike):
        return str(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"JSON has no form for a {type(value).__name__}")
