"""What else must change for a change to take effect: the data that override or refer to it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Bools
from cobre_io.files.names import KIND_IN, KIND_OF_KEY, Names
from cobre_io.files.table import Table
from cobre_io.schema.hydros import Turbines
from cobre_io.what_if.change import Edit, Placed, id_for
from cobre_io.what_if.documents import dotted_keys, edit, entries_in, scale, value_at

# The columns that override a key of another name.
_COLUMN = {
    ("thermal", "min_mw"): "min_generation_mw",
    ("thermal", "max_mw"): "max_generation_mw",
    ("hydro", "max_flow_m3s"): "max_diversion_m3s",
    ("hydro", "productivity_mw_per_m3s"): "equivalent_productivity_mw_per_m3s",
    ("source", "max_generation_mw"): "available_generation_mw",
}
# Such data are parts or shares of the value that they override, and so move in proportion.
_IN_PROPORTION = ("constraints/hydro_unit_group_bounds", "constraints/ncs_bounds")
_PRICED = {"non_controllable_source": "source"}
_NOISE_OF = {"inflow": "hydro", "load": "bus", "ncs": "source"}
_PAST_INFLOWS = ("past_inflows", "recent_observations", "recent_inflows")


class _Carried(NamedTuple):
    """A new value of one entity, or with no id a new default for all of a kind."""

    kind: str
    id: int | None
    key: str
    edit: Edit


def kind_changed(each: Placed) -> str | None:
    """The kind of entity whose own file it is for."""
    return KIND_IN.get(f"{each.change.stems[0]}.json")


def _carried(each: Placed) -> Iterator[_Carried]:
    kind = kind_changed(each)
    for own in each.edits if kind or each.change.stems == ("penalties",) else ():
        inner = [
            Edit(
                own.entry, f"{own.key}.{key}", value_at(own.old, key), value_at(own.new, key), None
            )
            for key in dotted_keys(own.new)
        ]
        for one in (own, *inner):
            first, last = one.key.split(".")[0], one.key.split(".")[-1]
            if kind is None:
                yield _Carried(_PRICED.get(first, first), None, last, one)
            elif type(one.entry.get("id")) is int:
                yield _Carried(kind, one.entry["id"], last, one)


def _ratio(own: Edit) -> float | None:
    is_sized = type(own.new) in (int, float) and type(own.old) in (int, float) and own.old
    return own.factor if own.factor is not None else own.new / own.old if is_sized else None


def follow_in_table(
    table: Table, stem: str, key: str, each: Placed, names: Names, spared: dict[str, Bools] | None
) -> Table:
    """Carry a change to entities into their rows. `spared` marks the cells that have a change of
    their own; if it is None the table is no older than the change, and only warned of."""
    for kind, id_, name, own in _carried(each):
        column = _COLUMN.get((kind, name), name)
        if KIND_OF_KEY.get(key) != kind or column not in table.columns or column.endswith("_id"):
            continue
        cells = ~np.isnan(table[column]) & ((table[key] == id_) | (id_ is None))
        cells &= ~(spared or {}).get(column, np.False_)
        ratio = _ratio(own) if stem in _IN_PROPORTION else own.factor
        can_be_set = type(own.new) in (int, float, type(None)) and stem not in _IN_PROPORTION
        values, message = table[column].copy(), f"is overridden by {table.file}, in"
        if spared is not None and ratio is not None:
            values[cells & np.isfinite(values)] *= ratio
        elif spared is not None and can_be_set:
            values[cells], message = np.nan, f"replaces all that {table.file} gives, in"
        for one in np.unique(table[key][cells]) if spared is None or ratio is None else ():
            each.warn(message, f"{column} of {names.of(kind).get(int(one))}")
        moved = np.unique(table[key][cells & (values != table[column])]).astype(int).tolist()
        each.moved |= bool(moved)
        each.subjects |= {(kind, one) for one in moved if id_ is not None}
        table = Table(table.file, table.columns | {column: values}, table.places)
    gone = each.removed if kind_changed(each) and spared is not None else {}
    if stem == "scenarios/noise_openings" and kind_changed(each) == "hydro":
        places, index = sorted(gone.values()), table["entity_index"]
        shifted = table.columns | {"entity_index": index - np.searchsorted(places, index)}
        return Table(table.file, shifted, table.places).where(~np.isin(index, places))
    is_theirs = gone and KIND_OF_KEY.get(key) == kind_changed(each)
    return table.where(~np.isin(table[key], list(gone))) if is_theirs else table


def follow_in_document(document: dict[str, Any], file: str, each: Placed, names: Names) -> None:
    """The same for a JSON file, in which names have given way to ids."""
    change, kind = each.change, KIND_IN.get(file)
    for of, id_, name, own in _carried(each) if kind else ():
        key = f"penalties.{name}" if kind == "hydro" else name
        for entry in entries_in(next(iter(document.values()))) if (of, id_) == (kind, None) else ():
            if value_at(entry, key) is None:
                continue
            each.moved |= own.factor != 1 and value_at(entry, key) != own.new
            if own.factor is not None:
                scale(entry, key, own.factor)
            else:
                edit(entry, key, None)
                each.warn(f"replaces what {file} gives, in", f"{name} of {entry.get('name')}")
    # A stock only loses a use; any other entity would lose its bus or its river.
    if each.removed and kind in (None, "stock"):
        _forget(document, str(kind_changed(each)), each.removed)
    is_of_all_time = change.where.keys() <= {"hydro_id"}
    if change.file == "inflows" and isinstance(change.scale, float) and is_of_all_time:
        ids = [id_for(names, "hydro_id", own) for own in change.wanted.get("hydro_id", ())]
        for holder in (document, *entries_in(document.get("hydros"))):
            for entry in (e for key in _PAST_INFLOWS for e in entries_in(holder.get(key))):
                if not ids or entry.get("hydro_id", holder.get("hydro_id")) in ids:
                    scale(
                        entry, "values_m3s" if "values_m3s" in entry else "value_m3s", change.scale
                    )


def _forget(node: dict[str, Any], kind: str, ids: dict[int, int]) -> None:
    """Drop the entries that are about entities which are gone, at any depth."""
    keys = [key for key, own in KIND_OF_KEY.items() if own == kind]

    def stays(entry: Any) -> bool:
        own = [value_at(entry, key) for key in keys]
        own += (
            [entry["id"]]
            if _NOISE_OF.get(str(value_at(entry, "type"))) == kind and "id" in entry
            else []
        )
        return not any(id_ in list(ids) for id_ in own)

    for key, items in list(node.items()):
        if entries_in(items):
            node[key] = list(compress(items, kept := list(map(stays, items))))
            if (
                key == "entities"
                and np.shape(np.array(node.get("matrix"), object)) == (len(kept),) * 2
            ):
                node["matrix"] = [list(compress(r, kept)) for r in compress(node["matrix"], kept)]
        for inner in [items] if isinstance(items, dict) else entries_in(node[key]):
            _forget(inner, kind, ids)


def follow_in_plants(each: Placed, has_productivities: bool) -> None:
    """A plant's unit groups follow its limits, and its default productivity does not."""
    for _, _, name, own in _carried(each) if kind_changed(each) == "hydro" else ():
        plant, keys = own.entry, {e.key for e in each.edits if e.entry is own.entry}
        if name not in Turbines.__struct_fields__ or own.old == own.new:
            continue
        groups, ratio = entries_in(plant.get("unit_groups")), _ratio(own)
        for group in groups if "unit_groups" not in keys else ():
            if ratio is not None:
                scale(group, name, ratio)
            elif len(groups) == 1:
                edit(group, name, own.new)
        both = {f"generation.max_{end}" for end in ("generation_mw", "turbined_m3s")}
        is_derived = value_at(plant, key := "generation.productivity_mw_per_m3s") is None
        if is_derived and not has_productivities and both & keys == {own.key} and ratio is not None:
            mw, m3s = (own.old if k == own.key else value_at(plant, k) for k in sorted(both))
            if type(mw) in (int, float) and type(m3s) in (int, float) and m3s:
                edit(plant, key, mw / m3s)
                about = f"{plant.get('name')} at {mw / m3s:.6g} MW per m3/s"
                each.warn("leaves the productivity that came from the base's limits, of", about)
