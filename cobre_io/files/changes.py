"""What a what-if changes: keys of `config.json`, entries of a JSON file, rows of a table."""

from __future__ import annotations

from collections.abc import Iterator
from copy import deepcopy
from datetime import date
from typing import Any

import numpy as np
from msgspec import field

from cobre_io import limits
from cobre_io.files.csv_text import normal_name
from cobre_io.files.names import KIND_OF_KEY, Names
from cobre_io.files.table import Table
from cobre_io.findings import UnreadableError, one_of
from cobre_io.schema.base import NonNegative, Record
from cobre_io.schema.tables import TableSchema

GROUPS = {
    "load": ("scenarios/load_seasonal_stats", "scenarios/external_load_scenarios"),
    "inflows": tuple(
        f"scenarios/{name}"
        for name in (
            "inflow_history",
            "inflow_seasonal_stats",
            "inflow_annual_component",
            "external_inflow_scenarios",
        )
    ),
}
"""Names for all the tables that hold one quantity."""
# Keys of which a config holds one, so that giving either takes the other's place.
_TWINS = {
    "selection": ("forward_passes", "num_scenarios"),
    "forward_passes": ("selection",),
    "num_scenarios": ("selection",),
}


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
        return GROUPS.get(self.file, (self.file.lower().split(".")[0],))

    def __str__(self) -> str:
        parts = (("where", self.where), ("set", self.set), ("scale", self.scale), ("add", self.add))
        text = ", ".join(f"{word} {value}" for word, value in parts if value or value == 0)
        return f"{self.file}: {text}{', remove' * self.remove}"


def merge(
    base: dict[str, Any], own: dict[str, Any], path: str = ""
) -> Iterator[tuple[str, Any, Any]]:
    """Lay one config over another, key by key. Gives each key that was set, with both values."""
    for key, value in own.items():
        for twin in _TWINS.get(key, ()) if path in ("training.", "simulation.") else ():
            if twin not in own:
                base.pop(twin, None)
        old = base.get(key)
        alike = (
            isinstance(old, dict)
            and isinstance(value, dict)
            and old.get("method") == value.get("method", old.get("method"))
        )
        if alike:
            yield from merge(base[key], value, f"{path}{key}.")
        else:
            base[key] = deepcopy(value)
            yield f"{path}{key}", old, value


def change_document(document: dict[str, Any], change: Change) -> list[dict[str, Any]]:
    """Apply a change to a JSON file. Returns the entries that it touched."""
    lists = [own for own in document.values() if isinstance(own, list)]
    chosen = [e for own in lists for e in own if _matches(e, change.where)] if change.where else []
    if change.add and lists:
        lists[0] += deepcopy(change.add)
    if change.where and not chosen:
        raise _idle()
    if not change.where and (change.set or change.scale is not None):
        tops = {key.split(".")[0] for key in [*change.set, *_factors(change)]}
        chosen = (
            [document]
            if tops <= document.keys() or not lists
            else [e for e in lists[0] if isinstance(e, dict)]
        )
    for entry in chosen:
        for key, value in change.set.items():
            _holder(entry, key)[key.split(".")[-1]] = deepcopy(value)
        for key, factor in _factors(change).items():
            holder, last = _holder(entry, key), key.split(".")[-1]
            if not isinstance(holder.get(last), int | float):
                raise UnreadableError(
                    "SchemaError", f"'{key}' is no number to scale.", one_of(last, holder)
                )
            holder[last] *= factor
    for own in lists if change.remove else ():
        own[:] = [entry for entry in own if not any(entry is gone for gone in chosen)]
    return chosen + change.add


def scale_past_inflows(node: Any, factor: float, hydro_ids: set[int] | None, key: str = "") -> None:
    """Scale the inflows in a file of initial conditions, to keep them in step with the rest."""
    for item in node if isinstance(node, list) else [node]:
        if not isinstance(item, dict) or (
            hydro_ids and item.get("hydro_id", min(hydro_ids)) not in hydro_ids
        ):
            continue
        for name, value in item.items():
            if key not in ("past_inflows", "recent_observations", "recent_inflows"):
                scale_past_inflows(value, factor, hydro_ids, name)
            elif name.endswith("_m3s") and isinstance(value, list | int | float):
                item[name] = (np.asarray(value, dtype=float) * factor).tolist()


def _factors(change: Change) -> dict[str, float]:
    if isinstance(change.scale, float):
        raise UnreadableError(
            "SchemaError", "scale needs to name a field.", 'Write it as {"cost_per_mwh": 1.1}.'
        )
    return change.scale or {}


def _matches(entry: Any, where: dict[str, Any]) -> bool:
    def plain(value: Any) -> Any:
        return normal_name(value) if isinstance(value, str) else value

    return isinstance(entry, dict) and all(
        key in entry and plain(entry[key]) in list(map(plain, _listed(wanted)))
        for key, wanted in where.items()
    )


def _holder(entry: dict[str, Any], dotted: str) -> dict[str, Any]:
    for key in dotted.split(".")[:-1]:
        if not isinstance(entry.get(key), dict):
            entry[key] = {}
        entry = entry[key]
    return entry


def change_table(
    table: Table, schema: TableSchema, change: Change, names: Names, number: int
) -> Table:
    """Apply a change to a table. Rows that it touches take the place `-number`."""
    columns = {name: values.copy() for name, values in table.columns.items()}
    chosen, places = np.ones(len(table), dtype=bool), table.places.copy()

    def cell(key: str, value: Any) -> Any:
        return _cell(schema, names, key, value)

    for key, wanted in change.where.items():
        if (
            key not in columns
            and change.file in GROUPS
            and key in ("stage_id", "date", "scenario_id")
        ):
            raise UnreadableError(
                "SchemaError", f"{table.file} has no '{key}'.", "Change each table by its own name."
            )
        chosen &= np.isin(columns.get(key, []), [cell(key, value) for value in _listed(wanted)])
    if change.where and not chosen.any():
        raise _idle()
    factors = change.scale or {}
    if isinstance(change.scale, float):
        factors = {
            name: change.scale
            for name in schema.columns
            if name not in schema.keys and _is_amount(name)
        }
    for key, factor in dict(factors).items():  # type: ignore[arg-type]
        cell(key, factor)
        columns[key][chosen] *= factor
    for key, value in change.set.items():
        checked = cell(key, value)
        columns[key][chosen] = checked
    if change.set:
        places[chosen] = -number
    kept = ~chosen if change.remove else np.ones(len(table), dtype=bool)

    added = [
        {name: cell(name, (dict.fromkeys(columns) | row)[name]) for name in [*columns, *row]}
        for row in change.add
    ]
    for row in added:
        same = [
            (columns[k] == row[k]) | ((columns[k] != columns[k]) & (row[k] != row[k]))
            for k in schema.keys
        ]
        for old in np.flatnonzero(kept & np.all(same, axis=0)).tolist():
            row |= {name: own[old] for name, own in columns.items() if row[name] != row[name]}
            kept[old] = False
    return Table(
        table.file,
        {
            name: np.append(own[kept], np.array([row[name] for row in added], own.dtype))
            for name, own in columns.items()
        },
        np.append(places[kept], np.full(len(added), -number)),
    )


def _is_amount(column: str) -> bool:
    return not column.endswith(("date", "coefficient", "ratio", "kappa"))


def _cell(schema: TableSchema, names: Names, key: str, value: Any) -> Any:
    if key not in schema.columns:
        raise UnreadableError(
            "SchemaError", f"the table has no column '{key}'.", one_of(key, schema.columns)
        )
    if value is None and key not in schema.required:
        return np.datetime64("NaT", "D") if key.endswith("date") else np.nan
    if isinstance(value, str) and key in KIND_OF_KEY:
        return float(names.find(key, value, "it"))
    try:
        if key.endswith("date"):
            return np.datetime64(date.fromisoformat(value), "D")
        if (
            (-limits.MAGNITUDE if key in schema.signed or key.endswith("_id") else 0)
            <= value
            <= limits.MAGNITUDE
        ):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise UnreadableError(
        "InvalidValue", f"{key} cannot be {value!r}.", "Give what the table would hold."
    )


def _listed(wanted: Any) -> list[Any]:
    return wanted if isinstance(wanted, list) else [wanted]


def _idle() -> UnreadableError:
    return UnreadableError(
        "InvalidReference", "its where picks nothing.", "Correct the id or the name."
    )
