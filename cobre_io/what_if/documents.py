"""Changes to the keys of `config.json`, and to the entries of the other JSON files."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np

from cobre_io.files.names import KIND_OF_KEY, Names, normal_name
from cobre_io.files.typed_json import entry_keys
from cobre_io.findings import UnreadableError, did_you_mean, one_of
from cobre_io.what_if.change import Edit, Placed, id_for

# Keys of which a config holds one, so that giving either takes the other's place.
_TWINS = {
    "selection": ("forward_passes", "num_scenarios"),
    "forward_passes": ("selection",),
    "num_scenarios": ("selection",),
}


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


def change_document(
    document: dict[str, Any], struct: Any, each: Placed, names: Names, complete: Callable[[], None]
) -> list[dict[str, Any]]:
    """Returns what it picked or added. `complete` gives the entries their ids and defaults."""
    change = each.change
    if isinstance(change.scale, float):
        raise UnreadableError(
            "SchemaError", "scale needs to name a field.", 'Write it as {"cost_per_mwh": 1.1}.'
        )
    factors, lists = change.scale or {}, entry_keys(struct)
    tops = {key.split(".")[0] for key in [*change.set, *factors]}

    def taking(keys: Any) -> list[str]:
        return [name for name, own in lists.items() if keys <= own] or [*lists]

    chosen = [document] * bool(tops)
    if change.where or (lists and not tops <= set(struct.__struct_encode_fields__)):
        complete()
        entries = [entry for name in taking(tops) for entry in entries_in(document.get(name))]
        picked = each.pick(len(entries), lambda key, value: _matches(entries, key, value, names))
        chosen = list(compress(entries, picked))
    each.edits = [
        edit(entry, key, id_for(names, key.split(".")[-1], value))
        for key, value in change.set.items()
        for entry in chosen
    ]
    for key, factor in factors.items():
        scaled = [scale(entry, key, factor) for entry in chosen]
        if chosen and not any(scaled):
            near = one_of(key, (own for entry in chosen for own in dotted_keys(entry)))
            raise UnreadableError("SchemaError", f"'{key}' is no number to scale.", near)
        for entry in (entry for entry, own in zip(chosen, scaled) if not own):
            each.warn(f"does not scale {key} where it is not given", str(entry.get("name", "")))
        each.edits += filter(None, scaled)
    for name in lists.keys() & document.keys() if change.remove and change.where else ():
        if isinstance(document[name], list):
            document[name] = [e for e in document[name] if not any(e is gone for gone in chosen)]
    added = deepcopy(change.add) if lists else []
    for entry in added:
        name = taking(entry.keys() - {"description"})[0]
        document[name] = [*entries_in(document.get(name)), entry]
    moved = [own.entry for own in each.edits if own.old != own.new]
    each.moved |= bool(moved or added or (change.remove and chosen))
    each.subjects |= {
        (KIND_OF_KEY[key], entry[key])
        for entry in moved
        for key in entry.keys() & KIND_OF_KEY
        if "id" not in entry and type(entry[key]) is int
    }
    return chosen + added


def entries_in(node: Any) -> list[dict[str, Any]]:
    """The objects of what should be a list."""
    return [entry for entry in node if isinstance(entry, dict)] if isinstance(node, list) else []


def value_at(entry: Any, dotted: str) -> Any:
    """None if it has none."""
    return reduce(
        lambda at, key: at.get(key) if type(at) is dict else None, dotted.split("."), entry
    )


def dotted_keys(value: Any, path: str = "") -> Iterator[str]:
    """All within a value, at every depth."""
    for key, item in value.items() if isinstance(value, dict) else ():
        yield from (f"{path}{key}", *dotted_keys(item, f"{path}{key}."))


def edit(entry: dict[str, Any], dotted: str, value: Any, factor: float | None = None) -> Edit:
    """Set a key."""
    (*parents, last), holder, old = dotted.split("."), entry, value_at(entry, dotted)
    for key in parents:
        if not isinstance(holder.get(key), dict):
            holder[key] = {}
        holder = holder[key]
    holder[last] = deepcopy(value)
    return Edit(entry, dotted, old, value, factor)


def scale(entry: dict[str, Any], dotted: str, factor: float) -> Edit | None:
    """Scale a key, if it holds a number or a list of them."""
    old = value_at(entry, dotted)
    if all(type(own) in (int, float) for own in (old if isinstance(old, list) else [old])):
        return edit(entry, dotted, (np.array(old, dtype=float) * factor).tolist(), factor)
    return None


def _matches(entries: list[dict[str, Any]], key: str, value: Any, names: Names) -> list[bool]:
    def plain(own: Any) -> str:
        return normal_name(str(own)).removesuffix(".0")

    # A plant is on the buses of its unit groups.
    held = [
        {plain(value_at(own, key)) for own in (entry, *entries_in(entry.get("unit_groups")))}
        if key == "bus_id"
        else {plain(value_at(entry, key))}
        for entry in entries
    ]
    wanted = plain(id_for(names, key, value))
    if key == "name" and entries and not any(wanted in own for own in held):
        near = did_you_mean(str(value), (str(entry.get(key)) for entry in entries))
        message = f"its where picks nothing by the name '{value}'."
        raise UnreadableError("InvalidReference", message, near or "Correct the name.")
    return [wanted in own for own in held]
