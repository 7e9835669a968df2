"""What a kind of equipment declares of itself. Lists of files, tables and codes follow from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from dataclasses import field as default
from typing import Any, NamedTuple

from cobre_core.columns import Column
from cobre_core.events import Columns
from cobre_core.frozen import Bools, Floats

Range = tuple[str, Floats, Floats]
"""A quantity, and its floor and cap by stage, block and entity."""


class Level(NamedTuple):
    """A state that is one number for each entity: the fields that have its start and its range."""

    initial: str
    most: str
    least: str | None = None

    def ranges(self, entities: Any) -> dict[int, tuple[float, float]]:
        """By id."""
        most = getattr(entities, self.most)
        least = getattr(entities, self.least) if self.least else 0 * most
        return dict(zip(entities.ids.tolist(), zip(least.tolist(), most.tolist())))


class Price(NamedTuple):
    """The price that may differ by node: its field, which is a column of a `table` too."""

    field: str
    table: str
    unit: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Owner:
    """Entities that may have a state. `field` names them in a `System`, and their model module.
    `state` gives the unit of each kind of state variable. Their results are in a `table`, and
    `headline` has the columns that an export gives by default."""

    field: str
    name: str
    key: str
    table: str
    id_column: str
    headline: str
    state: Mapping[str, str] = default(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kind(Owner):
    """`field` names its resolver too.

    Its file is `system/KEY.json`. Kinds join a stage's LP in rising `order`. Generic constraints
    may name its `variables`, or `stage_variables`, which have no block. `costs` are any columns
    that it adds to that table. `supply` labels its column of power in a report. `notices` marks the
    rows of a scenario's table that deserve a warning. `levels` are by kind of state variable.
    """

    code: int
    order: int
    columns: tuple[Column, ...]
    variables: str
    stage_variables: str = ""
    required: bool = False
    is_on_a_bus: bool = True
    price: Price | None = None
    code_name: str = ""
    size_key: str = ""
    ranges: Callable[[Any], list[Range]] = lambda _: []
    costs: tuple[Column, ...] = ()
    supply: tuple[str, str] | None = None
    levels: Mapping[str, Level] = default(default_factory=dict)
    notices: Callable[[Any, Columns], Iterable[tuple[str, Bools]]] = lambda *_: ()

    @property
    def file(self) -> str:
        """Its entities' file in a case."""
        return f"system/{self.key}.json"
