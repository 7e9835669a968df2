"""Changes to the rows of a table."""

from __future__ import annotations

from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np

from cobre_core.frozen import Bools
from cobre_io import limits
from cobre_io.files.names import KIND_OF_KEY, Names
from cobre_io.files.table import Table
from cobre_io.findings import UnreadableError, one_of
from cobre_io.schema.tables import TableSchema
from cobre_io.what_if.change import GROUPS, Change, Placed, id_for


def rows_picked(table: Table, schema: TableSchema, each: Placed, names: Names) -> Bools:
    """By a change's `where`."""
    for key in each.change.where.keys() - table.columns if each.change.file in GROUPS else ():
        if key in ("stage_id", "date", "scenario_id"):
            message = f"{table.file} has no '{key}'."
            raise UnreadableError("SchemaError", message, "Change each table by its own name.")

    def matches(key: str, value: Any) -> Any:
        wanted = _cell(schema, names, key, value)
        return np.isnan(table[key]) if value is None else table[key] == wanted

    return each.pick(len(table), matches)


def factors_of(change: Change, schema: TableSchema) -> dict[str, float]:
    """By column. A plain factor is for every amount."""
    if not isinstance(change.scale, float):
        return change.scale or {}
    others = (*schema.keys, "date", "coefficient", "ratio", "kappa")
    return {name: change.scale for name in schema.columns if not name.endswith(others)}


def change_table(
    table: Table, schema: TableSchema, each: Placed, names: Names, number: int
) -> Table:
    """Rows that it sets take the place `-number`."""
    change, columns = each.change, {name: own.copy() for name, own in table.columns.items()}
    chosen, places = rows_picked(table, schema, each, names), table.places.copy()

    def cell(key: str, value: Any) -> Any:
        return _cell(schema, names, key, value)

    for key, factor in factors_of(change, schema).items():
        cell(key, factor)
        columns[key][chosen] *= np.where(np.isinf(columns[key][chosen]), 1.0, factor)
        if isinstance(change.scale, dict) and chosen.any() and np.isnan(table[key][chosen]).all():
            each.warn("scales only empty cells, which stay empty, in", key)
    for key, value in change.set.items():
        checked = cell(key, value)
        columns[key][chosen], places[chosen] = checked, -number
    kept = ~(chosen & (change.remove and bool(change.where)))
    moved = ~kept | np.any([~_same(own, table[name]) for name, own in columns.items()], axis=0)
    added = [
        {name: cell(name, (dict.fromkeys(columns) | row)[name]) for name in [*columns, *row]}
        for row in change.add
    ]
    for row in added:
        same = [_same(columns[key], row[key]) for key in schema.keys]
        for old in np.flatnonzero(kept & np.all(same, axis=0)).tolist():
            row |= {name: own[old] for name, own in columns.items() if row[name] != row[name]}
            kept[old] = False
    each.moved |= bool(moved.any() or added)
    if kind := KIND_OF_KEY.get(key := schema.keys[0]):
        ids = [*np.unique(table[key][moved]), *(row[key] for row in added)]
        each.subjects |= {(kind, int(id_)) for id_ in ids}
    return Table(
        table.file,
        {
            name: np.append(own[kept], np.array([row[name] for row in added], own.dtype))
            for name, own in columns.items()
        },
        np.append(places[kept], np.full(len(added), -number)),
    )


def _same(a: Any, b: Any) -> Any:
    return (a == b) | ((a != a) & (b != b))


def _cell(schema: TableSchema, names: Names, key: str, value: Any) -> Any:
    if key not in schema.columns:
        raise UnreadableError(
            "SchemaError", f"the table has no column '{key}'.", one_of(key, schema.columns)
        )
    if value is None and key not in schema.required:
        return np.datetime64("NaT", "D") if key.endswith("date") else np.nan
    value = id_for(names, key, value)
    with suppress(TypeError, ValueError, OverflowError):
        if key.endswith("date"):
            return np.datetime64(date.fromisoformat(value), "D")
        in_range = abs(value) <= (np.inf if limits.is_cap(key) else limits.MAGNITUDE)
        if in_range and (value >= 0 or key in schema.signed or key.endswith("_id")):
            return float(limits.with_none_infinite(float(value)))
    raise UnreadableError(
        "InvalidValue", f"{key} cannot be {value!r}.", "Give what the table would hold."
    )
