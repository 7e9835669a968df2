"""A case folder: finds and decodes its files, and notices those that nothing reads."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from cobre_core.equipment import KINDS
from cobre_core.origin import Origin
from cobre_io import defaults, limits
from cobre_io.files.json_text import parse_json
from cobre_io.files.layers import JSON_SUFFIXES, TABLE_SUFFIXES, Layer, suffix_of
from cobre_io.files.loose_json import LooseJson, drop_notes_and_nulls
from cobre_io.files.names import KIND_IN, NAMED_IN, Names
from cobre_io.files.reshape import Months
from cobre_io.files.table import Table, in_order
from cobre_io.files.table_reader import read_table
from cobre_io.files.text import decode
from cobre_io.files.typed_json import convert, faults, sound_entries
from cobre_io.findings import Findings, UnreadableError, did_you_mean
from cobre_io.schema.tables import TableSchema
from cobre_io.what_if.layered import WhatIf

S = TypeVar("S", bound=msgspec.Struct)

_REQUIRED = ("config.json", "stages.json", *(kind.file for kind in KINDS.values() if kind.required))

_NO_INPUTS = (".", "~$", "README", "LICEN", "CONVERSION_MANIFEST")


class CaseFolder:
    """Reads each input of a case. A file that is absent or broken reads as None.

    `months` is for tables that have months in place of stages. `as_base`, a what-if is read
    without its own changes.
    """

    def __init__(
        self,
        layers: list[Layer],
        findings: Findings,
        json_files: Mapping[str, Any],
        tables: Mapping[str, TableSchema],
        as_base: bool = False,
    ) -> None:
        self.findings, self._json_files, self._schemas = findings, json_files, tables
        self.months: Months = {}
        self._layers, self._names = layers, Names(lambda kind: self._try(NAMED_IN[kind]))
        self._documents: dict[str, Any] = {}
        self._loose, self._tables = LooseJson(self._names), dict[str, Table | None]()
        self._read: dict[str, dict[str, str]] = {}
        self._defaults: dict[str, Any] = {}
        self.on_default: dict[str, set[str]] = defaultdict(set)
        declared = {file.split(".")[0]: struct for file, struct in json_files.items()} | {**tables}
        self.what_if = WhatIf(
            self._layers, declared, self._names, findings, self.has, self._try, as_base
        )

    @property
    def origin(self) -> Origin:
        """What has been read so far, and from where."""
        what_if, bases = self.what_if, tuple(layer.shown[:-1] for layer in self._layers[1:])
        replaced = [
            f"{own['path']} replaces or adds to the base's files"
            for stem, own in self._read.items()
            if bases and stem != "config" and self._holder(stem)[0] == 0
        ]
        return Origin(
            self._read | what_if.configs,
            bases,
            (*replaced, *what_if.differences),
            what_if.changed,
            self._defaults,
            self.on_default,
        )

    def has(self, file: str) -> bool:
        """Whether a JSON file, or a table named without its suffix, is there."""
        stem = file.split(".")[0]
        return bool(self._holder(stem)[1]) or self.what_if.creates(stem)

    def default(self, key: str, value: Any) -> Any:
        """Note that a value stands in for one that is not given, and return it."""
        self._defaults[key] = value
        return value

    def lacks(self, file: str, required: bool) -> None:
        """Refuse the absence of a file that is needed, or whose name is only misspelt."""
        strays = [
            stray
            for stray in self._strays()
            if did_you_mean(Path(stray).name.split(".")[0], [Path(file).stem])
        ]
        strays = [stray for stray in strays if "json" in suffix_of(stray)]
        if required or strays:
            suggestion = f"Rename {strays[0]}, if that is it." if strays else "Add it."
            self.findings.error("FileNotFound", file, "this file is missing.", suggestion)

    def json(
        self, file: str, struct: type[S], edit: Callable[[dict[str, Any]], None] | None = None
    ) -> S | None:
        """Decode a JSON file, after `edit`. Broken entries of a lone list are left out."""
        if not self.has(file):
            if file in (*_REQUIRED, "penalties.json", "system/lines.json"):
                needed = file == "system/lines.json" and len(self._names.of("bus")) > 1
                self.lacks(file, needed or file in _REQUIRED)
            if file != "penalties.json":
                return None
        with self._reading(file):
            value = self._document(file)
            if isinstance(value, dict) and edit:
                edit(value)
            with suppress(msgspec.ValidationError, OverflowError):
                return convert(value, struct)
            drop_notes_and_nulls(value)
            self._complete(file, value)
            try:
                return convert(value, struct)
            except (msgspec.ValidationError, OverflowError):
                for fault in faults(value, struct):
                    path = fault.path.lstrip(".") or "the file"
                    message = f"{fault.owner + ': ' if fault.owner else ''}{path} {fault.message}."
                    self.findings.error("SchemaError", file, message, fault.suggestion, path=path)
                return sound_entries(value, struct)
        return None

    def table(self, stem: str) -> Table | None:
        """Read a table, in whichever form it is stored."""
        if stem not in self._tables:
            self._tables[stem] = self._read_table(stem)
        return self._tables[stem]

    def keys_of(self, stem: str) -> tuple[str, ...]:
        """The columns that identify a table's rows."""
        return self._schemas[stem].keys

    def report_strays(self) -> None:
        """Warn of files that are not inputs, and refuse an input in a form that cannot be read."""
        known = [
            *self._json_files,
            *(f"{stem}.{s}" for stem in self._schemas for s in ("parquet", "csv")),
        ]
        for file in self._strays():
            stem = file.split("../")[-1].lower().split(".")[0]
            if stem in self._schemas and not self.has(stem):
                suggestion = "Save it as .csv, .xlsx or .parquet; or move it out of the case."
                self.findings.error(
                    "NotSupported", file, "a table cannot be read in this form.", suggestion
                )
                continue
            misplaced = [each for each in known if Path(each).name == Path(file).name.lower()]
            near = did_you_mean(misplaced[0] if misplaced else file, known)
            self.findings.warn("UnknownFile", file, "this file is not read", suggestion=near)

    def _suffixes(self, stem: str) -> tuple[str, ...]:
        return (
            TABLE_SUFFIXES
            if stem in self._schemas
            else JSON_SUFFIXES
            if f"{stem}.json" in self._json_files
            else ()
        )

    def _holder(self, stem: str) -> tuple[int, list[str]]:
        """The first layer that has a file, and its forms there."""
        forms = [layer.forms(stem, self._suffixes(stem)) for layer in self._layers]
        return next(((i, own) for i, own in enumerate(forms) if own), (len(forms), []))

    def _strays(self) -> Iterator[str]:
        for layer in self._layers:
            for stem, files in layer.by_stem.items():
                for file in (
                    file for file in files if file not in layer.forms(stem, self._suffixes(stem))
                ):
                    is_folder = "/" not in file and (layer.root / file).is_dir()
                    if not (is_folder or Path(file).name.upper().startswith(_NO_INPUTS)):
                        yield (layer.shown + file).encode(errors="replace").decode()

    def _bytes(self, stem: str, most: int) -> tuple[str, bytes]:
        depth, (file, *others) = self._holder(stem)
        layer: Layer = self._layers[depth]
        self._read[stem] = {"path": layer.shown + file, "sha256": ""}
        if others:
            what = "table" if stem in self._schemas else "file"
            message = f"{file} and {others[0]} hold the same {what}."
            raise UnreadableError("AmbiguousFile", message, "Keep one of the two.")
        data = layer.read(file, most)
        self._read[stem]["sha256"] = hashlib.sha256(data).hexdigest()
        return file, data

    def _document(self, file: str) -> Any:
        if file in self._documents:
            return self._documents[file]
        stem, value, kind = file.split(".")[0], {}, KIND_IN.get(file)
        if (holder := self._holder(stem))[1]:
            value = parse_json(decode(self._bytes(stem, limits.JSON_BYTES)[1]))
        elif kind:
            value = {self._json_files[file].__struct_fields__[0]: []}
        if not isinstance(value, dict):
            return value
        if kind:
            # The entities come first, whichever list the user put there.
            first = self._json_files[file].__struct_fields__[0]
            value = {key: value[key] for key in (first, *value) if key in value}
            if defaults.number(defaults.entities_of(value)):
                self._names.numbered.add(kind)
            self._names.learn(kind, defaults.entities_of(value))
        value = self.what_if.config() if file == "config.json" else value
        value.pop("$schema", None)
        self._documents[file] = value
        self.what_if.change_document(file, value, holder[0], lambda: self._complete(file, value))
        return value

    def _try(self, file: str) -> None:
        """Its faults are reported when its turn comes."""
        with suppress(UnreadableError):
            self._document(file)

    def _complete(self, file: str, value: Any) -> None:
        def doubt(cell: str) -> None:
            self.findings.warn(
                "AmbiguousValue",
                file,
                "these dates are read day first",
                cell,
                "Write them as 2025-01-31.",
            )

        self._loose.tighten(value, doubt)
        if isinstance(value, dict):
            buses = list(self._names.of("bus"))
            defaults.fill(file, value, buses[0] if len(buses) == 1 else None, self.default)

    def _read_table(self, stem: str) -> Table | None:
        if not self.has(stem):
            return None
        (depth, files), schema = self._holder(stem), self._schemas[stem]
        file = f"{stem}.{files[0].partition('.')[2]}" if files else f"{stem}.csv"
        with self._reading(file):
            table = Table.empty(file, schema)
            if files:
                data = self._bytes(stem, limits.TABLE_BYTES)[1]
                table = read_table(file, data, schema, self.findings, self._names, self.months)
            had_rows, table = len(table), self.what_if.change_table(stem, table, depth)
            if not len(table) and not had_rows and not self.findings.has_errors(file):
                if stem.endswith("history"):
                    raise UnreadableError(
                        "MissingData",
                        "this table has no rows.",
                        "Restore them, or remove the file.",
                    )
                self.findings.warn("NoEffect", file, "this table has no rows")
            return in_order(table, schema.keys, self.findings, self._names)
        return None

    @contextmanager
    def _reading(self, file: str) -> Iterator[None]:
        try:
            yield
        except UnreadableError as error:
            self.findings.error(error.kind, file, error.message, error.suggestion)
