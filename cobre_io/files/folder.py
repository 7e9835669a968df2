"""A case folder: finds and decodes its files, and notices those that nothing reads."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, get_args

import msgspec
import numpy as np

from cobre_io import limits
from cobre_io.files.json_text import parse_json
from cobre_io.files.table import Table, read_table
from cobre_io.files.text import decode
from cobre_io.files.typed_json import convert, faults
from cobre_io.findings import Findings, UnreadableError, did_you_mean
from cobre_io.schema.catalog import JSON_FILES, REQUIRED_FILES, UNSUPPORTED_FILES
from cobre_io.schema.tables import TABLES

S = TypeVar("S", bound=msgspec.Struct)
_INPUT_FOLDERS = ("system", "scenarios", "constraints")
_KNOWN = [*JSON_FILES, *(f"{stem}.{suffix}" for stem in TABLES for suffix in ("parquet", "csv"))]


class CaseFolder:
    """Reads each input of a case. A file that is absent or broken reads as None."""

    def __init__(self, root: Path, findings: Findings) -> None:
        self.root, self.findings = root, findings
        self._tables: dict[str, Table | None] = {}

    def has(self, file: str) -> bool:
        """Whether a JSON file, or a table named without its suffix, is there."""
        return any(os.path.lexists(self.root / f"{file}{s}") for s in ("", ".parquet", ".csv"))

    def json(
        self, file: str, struct: type[S], edit: Callable[[dict[str, Any]], None] | None = None
    ) -> S | None:
        """Decode a JSON file, after `edit`. Broken entries of a lone list are left out."""
        if not self.has(file):
            if file in REQUIRED_FILES:
                self.findings.error("FileNotFound", file, "this file is missing.", "Add it.")
            return None
        with self._reading(file):
            value = parse_json(decode(self._bytes(file, limits.JSON_BYTES)))
            if isinstance(value, dict):
                value.pop("$schema", None)
                if edit:
                    edit(value)
            try:
                return convert(value, struct)
            except (msgspec.ValidationError, OverflowError):
                self._report_faults(file, value, struct)
                return _sound_entries(value, struct)
        return None

    def table(self, stem: str) -> Table | None:
        """Read the table stored as `stem.parquet` or `stem.csv`."""
        if stem not in self._tables:
            self._tables[stem] = self._read_table(stem)
        return self._tables[stem]

    def report_strays(self) -> None:
        """Warn of files that are not inputs, and refuse those of features that we lack."""
        found = [path for path in self.root.iterdir() if path.is_file()]
        for folder in filter(Path.is_dir, self.root.iterdir()):
            if folder.name in _INPUT_FOLDERS:
                found += folder.iterdir()
            elif did_you_mean(folder.name, _INPUT_FOLDERS):
                found += filter(Path.is_file, folder.iterdir())
        for path in sorted(found):
            file = path.relative_to(self.root).as_posix().encode(errors="replace").decode()
            if feature := UNSUPPORTED_FILES.get(file.rsplit(".", 1)[0]):
                message = f"{feature} are not supported."
                self.findings.error("NotSupported", file, message, "Remove the file.")
            elif file not in _KNOWN and not path.name.upper().startswith((".", "README", "LICEN")):
                misplaced = [known for known in _KNOWN if Path(known).name == path.name]
                near = did_you_mean(misplaced[0] if misplaced else file, _KNOWN)
                self.findings.warn("UnknownFile", file, "this file is not read", suggestion=near)

    def _read_table(self, stem: str) -> Table | None:
        files = [f"{stem}.{s}" for s in ("parquet", "csv") if self.has(f"{stem}.{s}")]
        if len(files) == 2:
            message = f"{files[1]} holds the same table."
            self.findings.error("AmbiguousFile", files[0], message, "Keep one of the two.")
        elif files:
            with self._reading(files[0]):
                data = self._bytes(files[0], limits.TABLE_BYTES)
                table = read_table(files[0], data, TABLES[stem], self.findings)
                if not len(table) and not self.findings.has_errors(files[0]):
                    if stem.endswith("history"):
                        fix = "Restore them, or remove the file."
                        raise UnreadableError("MissingData", "this table has no rows.", fix)
                    self.findings.warn("NoEffect", files[0], "this table has no rows")
                return self._sorted_without_duplicates(table, TABLES[stem].keys)
        return None

    def _sorted_without_duplicates(self, table: Table, keys: tuple[str, ...]) -> Table:
        codes = [np.nan_to_num(table.columns[key].astype(float), nan=-(2.0**40)) for key in keys]
        order = np.lexsort(codes[::-1])
        table = table.where(order)  # type: ignore[arg-type]
        repeated = np.zeros(len(table), dtype=bool)
        repeated[1:] = np.all([np.diff(code[order]) == 0 for code in codes], axis=0)
        for row in np.flatnonzero(repeated)[:100].tolist():
            given = [(key, table.columns[key][row]) for key in keys]
            shown = ", ".join(f"{k} {str(v).removesuffix('.0')}" for k, v in given if v == v)
            message = f"{table.place(row - 1)} and {table.place(row)} are both for {shown}."
            self.findings.error("DuplicateRow", table.file, message, "Keep one of the two.")
        return table.where(~repeated) if repeated.any() else table

    def _bytes(self, file: str, most: int) -> bytes:
        path = self.root / file
        if not path.is_file():
            raise UnreadableError("FileNotFound", "this is not a file.", "Put the file there.")
        if path.stat().st_size > most:
            message = f"the file is larger than the limit of {most // 2**20} MB."
            raise UnreadableError("LimitExceeded", message, "Check that it is the right file.")
        return path.read_bytes()

    @contextmanager
    def _reading(self, file: str) -> Iterator[None]:
        try:
            yield
        except UnreadableError as error:
            self.findings.error(error.kind, file, error.message, error.suggestion)

    def _report_faults(self, file: str, value: Any, struct: type[S]) -> None:
        for fault in faults(value, struct):
            path = fault.path.lstrip(".") or "the file"
            message = f"{fault.owner + ': ' if fault.owner else ''}{path} {fault.message}."
            self.findings.error("SchemaError", file, message, fault.suggestion, path=path)


def _sound_entries(value: Any, struct: type[S]) -> S | None:
    """A file of entities without its broken ones, so that the others can still be checked."""
    (field, *others) = msgspec.structs.fields(struct)
    entries = value.get(field.name) if isinstance(value, dict) else None
    if others or not isinstance(entries, list) or len(entries) > limits.ENTITIES:
        return None
    declared = field.type
    while get_args(declared):
        declared = get_args(declared)[0]
        if isinstance(declared, type):
            sound = [entry for entry in entries if not any(faults(entry, declared))]
            return convert({field.name: sound}, struct)
    return None
