"""Names where ids belong."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from cobre_core.equipment import KINDS
from cobre_io.findings import UnreadableError, did_you_mean

KIND_OF_KEY = {kind.id_column: name for name, kind in KINDS.items()} | {
    **dict.fromkeys(("source_bus_id", "target_bus_id"), "bus"),
    **dict.fromkeys(("downstream_id", "source_hydro_id", "destination_hydro_id"), "hydro"),
    "ncs_id": "source",
    "station_id": "pumping station",
    "constraint_id": "constraint",
}
NAMED_IN = {name: kind.file for name, kind in KINDS.items()} | {
    "constraint": "constraints/generic_constraints.json"
}
KIND_IN = {file: kind for kind, file in NAMED_IN.items()}
NUMERAL = re.compile(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?")


def normal_name(text: str) -> str:
    """A name, whatever its case, its spacing and the way in which its accents are stored."""
    return re.sub(r"\s+", "_", unicodedata.normalize("NFC", text).strip().lower())


class Names:
    """The names that entities have, or had before a what-if. `read` makes it `learn` a kind's."""

    def __init__(self, read: Callable[[str], object]) -> None:
        self._read = read
        self.numbered: set[str] = set()
        """The kinds whose ids the user did not give."""
        self._names: dict[str, dict[int, str]] = {}
        self._ids: dict[str, dict[str, list[int]]] = defaultdict(dict)

    def learn(self, kind: str, entries: Iterable[dict[str, Any]]) -> None:
        """A name that no entry has any more still stands for the id that it had."""
        names = {e["id"]: str(e.get("name")) for e in entries if type(e.get("id")) is int}
        ids = defaultdict(list)
        for id_, name in names.items():
            ids[normal_name(name)].append(id_)
        self._names[kind] = names
        self._ids[kind] |= ids

    def next_id(self, kind: str, entries: Iterable[dict[str, Any]]) -> int:
        """One that none of these has, and no entity ever had."""
        had = [id_ for ids in self._ids[kind].values() for id_ in ids]
        return max([-1, *had, *(e["id"] for e in entries if type(e.get("id")) is int)]) + 1

    def of(self, kind: str) -> dict[int, str]:
        """By id."""
        if kind not in self._names:
            self._names[kind] = {}
            self._read(kind)
        return self._names[kind]

    def ids(self, key: str, name: str) -> list[int]:
        """Those that have a name, for a key that holds ids."""
        self.of(kind := KIND_OF_KEY[key])
        return self._ids[kind].get(normal_name(name), [])

    def label(self, key: str, value: Any) -> str:
        """A cell of a key, with its entity's name."""
        name = self.of(KIND_OF_KEY[key]).get(value) if key in KIND_OF_KEY else None
        return f"{key} {str(value).removesuffix('.0')}" + f" ({name})" * (name is not None)

    def find(self, key: str, name: str, where: str) -> int:
        """The id of a name, which is in the file at `where`."""
        ids, kind = self.ids(key, name), KIND_OF_KEY[key]
        if len(ids) == 1:
            return ids[0]
        if ids:
            message = (
                f"{where}: {key} is '{name}', the name of {kind} {ids[0]} and of {kind} {ids[1]}."
            )
            raise UnreadableError("AmbiguousValue", message, "Give the id.")
        near = did_you_mean(name, self.of(kind).values()) or f"Give the id or name of a {kind}."
        raise UnreadableError(
            "InvalidReference", f"{where}: {key} is '{name[:60]}', which names no {kind}.", near
        )
