"""Lays a what-if's `config.json` and `changes` over its bases, and remembers who set what."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import msgspec

from cobre_io import limits
from cobre_io.files import changes
from cobre_io.files.json_text import parse_json
from cobre_io.files.layers import JSON_SUFFIXES, Layer
from cobre_io.files.names import Names
from cobre_io.files.table import Table
from cobre_io.files.text import decode
from cobre_io.files.typed_json import convert, faults
from cobre_io.findings import Findings, UnreadableError, one_of
from cobre_io.schema.tables import TableSchema

_CONDITIONS = ("initial_conditions", "boundary_conditions")


class _Placed(NamedTuple):
    """A change, its layer, and how a message names it."""

    change: changes.Change
    depth: int
    file: str
    place: str


class WhatIf:
    """A layer's changes apply to its own files and its bases', the oldest layer's first."""

    def __init__(
        self, layers: list[Layer], stems: Sequence[str], names: Names, findings: Findings
    ) -> None:
        self._layers, self._names, self._findings = layers, names, findings
        self._changes: list[_Placed] = []
        self._failed: set[str] = set()
        self.differences: list[str] = []
        self.changed: dict[str, dict[str, str]] = defaultdict(dict)
        self.configs: dict[str, dict[str, str]] = {}
        for depth, layer in reversed(list(enumerate(layers))):
            file, listed = f"{layer.shown}config.json", layer.config().get("changes", [])
            try:
                own = convert(listed, list[changes.Change])
            except (msgspec.ValidationError, OverflowError):
                for fault in faults(listed, list[changes.Change], "changes"):
                    findings.error(
                        "SchemaError", file, f"{fault.path} {fault.message}.", fault.suggestion
                    )
                continue
            for i, change in enumerate(own):
                acts = (
                    change.set
                    or change.add
                    or change.scale is not None
                    or (change.remove and change.where)
                )
                if change.stems[0] not in stems or change.stems == ("config",):
                    message = f"changes[{i}] is for '{change.file}', which is no file of a case."
                    findings.error(
                        "InvalidReference",
                        file,
                        message,
                        one_of(change.stems[0], [*changes.GROUPS, *stems]),
                    )
                elif not acts:
                    findings.error(
                        "SchemaError",
                        file,
                        f"changes[{i}] does nothing.",
                        "Give set, scale, add, or remove with where.",
                    )
                else:
                    self._changes.append(_Placed(change, depth, file, f"changes[{i}]"))
                    self.differences += [str(change)] * (depth == 0)

    def creates(self, stem: str) -> bool:
        """Whether a change adds to a file, which then need not be there."""
        return any(each.change.add and each.change.stems == (stem,) for each in self._changes)

    def report_idle(self, has: Callable[[str], bool]) -> None:
        """Refuse a change to a file that the case lacks."""
        for change, _, file, place in self._changes:
            if not any(map(has, change.stems)):
                message = f"{place} is for '{change.file}', which this case lacks."
                self._findings.error(
                    "FileNotFound", file, message, "Add that file, or remove the change."
                )

    def config(self) -> dict[str, Any]:
        """Every layer's, merged."""
        merged: dict[str, Any] = {}
        for layer in reversed(self._layers):
            own, file = self._own_config(layer), f"{layer.shown}config.json"
            for key, old, new in changes.merge(merged, own):
                self.changed["config"] |= dict.fromkeys([key, *_keys_within(new, key)], file)
                if layer is self._layers[0] is not self._layers[-1] and old != new:
                    self.differences.append(
                        f"config.json: {key} is {json.dumps(new)}, not {json.dumps(old)}"
                    )
        return merged

    def change_document(self, stem: str, document: dict[str, Any], depth: int) -> None:
        """Change a JSON file that the layer at `depth` holds."""
        for each in self._changes:
            change = each.change
            if each.depth <= depth and stem in change.stems:
                with self._applying(each):
                    for entry in changes.change_document(document, change):
                        marks = [f"({entry['name']})"] if "name" in entry else list(change.set)
                        self.changed[stem] |= dict.fromkeys(marks, f"{each.file}, {each.place}")
            elif (
                each.depth <= depth
                and stem in _CONDITIONS
                and change.file == "inflows"
                and isinstance(change.scale, float)
            ):
                with self._applying(each):
                    wanted = change.where.get("hydro_id", [])
                    ids = {
                        self._names.find("hydro_id", w, "it") if isinstance(w, str) else w
                        for w in (wanted if isinstance(wanted, list) else [wanted])
                    }
                    changes.scale_past_inflows(document, change.scale, ids)

    def change_table(self, stem: str, table: Table, schema: TableSchema, depth: int) -> Table:
        """The same for a table."""
        for number, each in enumerate(self._changes, 1):
            if each.depth <= depth and stem in each.change.stems:
                with self._applying(each):
                    table = changes.change_table(table, schema, each.change, self._names, number)
                    self.changed[stem][f"change {number}"] = f"{each.file}, {each.place}"
        return table

    def _own_config(self, layer: Layer) -> dict[str, Any]:
        own: Any = {}
        for file in layer.forms("config", JSON_SUFFIXES)[:1]:
            try:
                own = parse_json(decode(data := layer.read(file, limits.JSON_BYTES)))
            except UnreadableError as error:
                self._findings.error(
                    error.kind, layer.shown + file, error.message, error.suggestion
                )
                self._findings.raise_errors()
            self.configs[f"{layer.shown}config"] = {
                "path": layer.shown + file,
                "sha256": hashlib.sha256(data).hexdigest(),
            }
        if not isinstance(own, dict):
            raise UnreadableError(
                "SchemaError", f"{layer.shown}config.json is no object.", "Put its keys in braces."
            )
        boundary = own["policy"].get("boundary") if isinstance(own.get("policy"), dict) else None
        if (
            isinstance(boundary, dict)
            and isinstance(path := boundary.get("path"), str)
            and not path.startswith("/")
        ):
            boundary["path"] = layer.shown + path
        return {
            key: value for key, value in own.items() if key not in ("base", "changes", "$schema")
        }

    @contextmanager
    def _applying(self, each: _Placed) -> Iterator[None]:
        try:
            yield
        except UnreadableError as error:
            if (
                message := f"{each.place}, for {each.change.file}: {error.message}"
            ) not in self._failed:
                self._failed.add(message)
                self._findings.error(error.kind, each.file, message, error.suggestion)


def _keys_within(value: Any, path: str) -> Iterator[str]:
    for key, item in value.items() if isinstance(value, dict) else ():
        yield from (f"{path}.{key}", *_keys_within(item, f"{path}.{key}"))
