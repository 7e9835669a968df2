"""A change as it is written, and the record of what it did."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import field as default
from typing import Any, NamedTuple

import numpy as np
from msgspec import field

from cobre_core.frozen import Bools
from cobre_io.files.names import KIND_OF_KEY, Names
from cobre_io.schema.base import NonNegative, Record

GROUPS = {
    "load": ("scenarios/load_seasonal_stats", "scenarios/external_load_scenarios"),
    "inflows": (
        "scenarios/inflow_history",
        "scenarios/inflow_seasonal_stats",
        "scenarios/inflow_annual_component",
        "scenarios/external_inflow_scenarios",
    ),
}
"""Names for all the tables that hold one quantity."""


class Change(Record):
    """`where` picks entries or rows to `set`, `scale` or `remove`. `add` brings new ones."""

    file: str
    where: dict[str, Any] = field(default_factory=dict)
    set: dict[str, Any] = field(default_factory=dict)
    scale: NonNegative | dict[str, NonNegative] | None = None
    remove: bool = False
    add: list[dict[str, Any]] = field(default_factory=list)
    description: str | None = None

    @property
    def stems(self) -> tuple[str, ...]:
        """The files that it is for, without their suffix."""
        return GROUPS.get(self.file, (self.file.lower().replace("\\", "/").split(".")[0],))

    @property
    def wanted(self) -> dict[str, list[Any]]:
        """`where`, with a list for each key."""
        return {key: own if isinstance(own, list) else [own] for key, own in self.where.items()}

    def __str__(self) -> str:
        parts = (("where", self.where), ("set", self.set), ("scale", self.scale), ("add", self.add))
        text = ", ".join(f"{word} {value}" for word, value in parts if value or value == 0)
        return f"{self.file}: {text}{', remove' * self.remove}"


class Edit(NamedTuple):
    """A dotted key of an entry that was set to `new`, or scaled by `factor`."""

    entry: dict[str, Any]
    key: str
    old: Any
    new: Any
    factor: float | None


@dataclass
class Placed:
    """A change in its layer, `depth` bases away. `warn` hears a message, and what it is about.

    `hits` are the values of its `where` that picked something, and `subjects` the kinds and ids
    of the entities whose numbers it `moved`.
    """

    change: Change
    depth: int
    file: str
    place: str
    warn: Callable[..., None]
    moved: bool = False
    hits: set[tuple[str, str]] = default(default_factory=set)
    subjects: set[tuple[str, int]] = default(default_factory=set)
    edits: list[Edit] = default(default_factory=list)
    removed: dict[int, int] = default(default_factory=dict)
    """By id: the place that each entity had in a vector of noise."""

    def pick(self, count: int, matches: Callable[[str, Any], Any]) -> Bools:
        """Which of so many entries or rows its `where` picks, given those that match a value."""
        chosen, found = np.ones(count, dtype=bool), dict[tuple[str, str], Bools]()
        for key, values in self.change.wanted.items():
            own = {(key, str(value)): np.array(matches(key, value), bool) for value in values}
            chosen &= np.any([np.zeros(count, dtype=bool), *own.values()], axis=0)
            found |= own
        self.hits |= {value for value, own in found.items() if (own & chosen).any()}
        return chosen


def id_for(names: Names, key: str, value: Any) -> Any:
    """A change's value, with an id in place of a name. Text is a name wherever it could be."""
    if not isinstance(value, str) or key not in KIND_OF_KEY:
        return value
    is_id = value.isdecimal() and not names.ids(key, value)
    return int(value) if is_id else names.find(key, value, "it")
