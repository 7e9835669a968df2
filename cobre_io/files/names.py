"""Names where ids belong."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping

from cobre_core.equipment import KINDS
from cobre_io.files.csv_text import normal_name
from cobre_io.findings import UnreadableError, did_you_mean

KIND_OF_KEY = {kind.id_column: name for name, kind in KINDS.items()} | {
    **dict.fromkeys(("source_bus_id", "target_bus_id"), "bus"),
    **dict.fromkeys(("downstream_id", "source_hydro_id", "destination_hydro_id"), "hydro"),
    "ncs_id": "source",
    "station_id": "pumping station",
    "constraint_id": "constraint",
}


class Names:
    """`read` gives a kind's names by id. Case and spacing do not count."""

    def __init__(self, read: Callable[[str], Mapping[int, str]]) -> None:
        self._read = read
        self._known: dict[str, dict[str, list[int]]] = {}

    def of(self, key: str) -> dict[str, list[int]]:
        """The ids of each name, for a key that holds ids."""
        if (kind := KIND_OF_KEY[key]) not in self._known:
            self._known[kind] = defaultdict(list)
            for id_, name in self._read(kind).items():
                self._known[kind][normal_name(name)].append(id_)
        return self._known[kind]

    def find(self, key: str, name: str, where: str) -> int:
        """The id of a name, which is in the file at `where`."""
        ids, kind = self.of(key).get(normal_name(name), []), KIND_OF_KEY[key]
        if len(ids) == 1:
            return ids[0]
        if ids:
            message = (
                f"{where}: {key} is '{name}', the name of {kind} {ids[0]} and of {kind} {ids[1]}."
            )
            raise UnreadableError("AmbiguousValue", message, "Give the id.")
        near = did_you_mean(name, self._read(kind).values()) or f"Give the id or name of a {kind}."
        raise UnreadableError(
            "InvalidReference", f"{where}: {key} is '{name[:60]}', which names no {kind}.", near
        )
