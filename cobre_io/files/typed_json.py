"""Explains every way in which a JSON value misses its declared type.

msgspec stops at the first fault; this walks on to find them all, and suggests near names.
"""

from __future__ import annotations

import json
import math
import types
from collections.abc import Iterator
from datetime import date
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

import msgspec
from msgspec import inspect

from cobre_io import limits
from cobre_io.files.json_text import describe_entry
from cobre_io.findings import one_of

S = TypeVar("S", bound=msgspec.Struct)
_WANTED = {
    int: "a whole number",
    float: "a finite number",
    str: "text in quotes",
    bool: "true or false",
    date: "a date such as 2025-01-31",
}


class Fault(NamedTuple):
    """One mismatch, at `path` within the entity `owner`."""

    owner: str
    path: str
    message: str
    suggestion: str


def convert(value: Any, declared: Any) -> Any:
    """Decode into a declared type. Whole floats pass as integers."""
    return msgspec.convert(value, declared, strict=False)


def faults(value: Any, declared: Any, path: str = "", owner: str = "") -> Iterator[Fault]:
    """Every fault of `value`."""
    try:
        convert(value, declared)
    except (msgspec.ValidationError, OverflowError) as error:
        found = list(_explain(value, declared, path, owner))
        yield from found or [Fault(owner, path, f"is invalid: {error}", "Correct it.")]


def _explain(value: Any, declared: Any, path: str, owner: str) -> Iterator[Fault]:
    meta = None
    if get_origin(declared) is Annotated:
        declared, meta = get_args(declared)[:2]
    origin, arguments = get_origin(declared), get_args(declared)
    if origin in (Union, types.UnionType):
        yield from _explain_union(value, arguments, path, owner)
    elif origin is Literal:
        yield Fault(owner, path, f"cannot be {_show(value)}", one_of(str(value), arguments))
    elif origin is list and isinstance(value, list):
        if meta and not (meta.min_length or 0) <= len(value) <= (meta.max_length or math.inf):
            wanted = f"Give between {meta.min_length or 0} and {meta.max_length} (the limit)."
            yield Fault(owner, path, f"has {len(value)} entries", wanted)
            return
        for i, item in enumerate(value):
            yield from faults(item, arguments[0], f"{path}[{i}]", owner or describe_entry(item))
    elif origin is dict and isinstance(value, dict):
        for key, item in value.items():
            yield from faults(item, arguments[1], f"{path}.{key}", owner)
    elif _is_struct(declared) and isinstance(value, dict):
        yield from _explain_struct(value, declared, path, owner)
    else:
        wanted = _WANTED.get(declared) or ("an object" if _is_struct(declared) else "a list")
        yield Fault(owner, path, f"cannot be {_show(value)}", f"Give {wanted}{_range(meta)}.")


def _explain_union(value: Any, options: tuple[Any, ...], path: str, owner: str) -> Iterator[Fault]:
    structs = [option for option in options if _is_struct(option)]
    others = [option for option in options if option not in structs and option is not type(None)]
    if isinstance(value, dict) and len(structs) > 1:
        key = structs[0].__struct_config__.tag_field
        by_tag = {struct.__struct_config__.tag: struct for struct in structs}
        tag = str(value.get(key))
        if tag in by_tag:
            yield from _explain_struct(value, by_tag[tag], path, owner)
        else:
            message = f"cannot be {_show(value[key])}" if key in value else "is missing"
            yield Fault(owner, f"{path}.{key}", message, one_of(tag, by_tag))
    else:
        likeliest = (structs + others if isinstance(value, dict) else others + structs)[0]
        yield from _explain(value, likeliest, path, owner)


def _explain_struct(value: dict[str, Any], struct: Any, path: str, owner: str) -> Iterator[Fault]:
    fields = {field.encode_name: field for field in msgspec.structs.fields(struct)}
    config = struct.__struct_config__
    for key, item in value.items():
        if key in fields:
            yield from faults(item, fields[key].type, f"{path}.{key}", owner)
        elif key != config.tag_field:
            yield Fault(owner, f"{path}.{key}", "is not a known key", one_of(key, fields))
        elif item != config.tag:
            yield Fault(owner, f"{path}.{key}", f"cannot be {_show(item)}", f"Use '{config.tag}'.")
    for key, field in fields.items():
        if field.required and key not in value:
            yield Fault(owner, f"{path}.{key}", "is missing", "Add it.")


def _is_struct(declared: Any) -> bool:
    return get_origin(declared) is None and issubclass(declared, msgspec.Struct)


def _range(meta: msgspec.Meta | None) -> str:
    if meta is None:
        return ""
    if meta.max_length:
        return f" of at most {meta.max_length} characters (the limit)"
    words = (("at least", meta.ge), ("above", meta.gt), ("below", meta.lt), ("at most", meta.le))
    return ", " + " and ".join(
        f"{word} {limit:,.10g}" for word, limit in words if limit is not None
    )


def _show(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


@cache
def entry_keys(struct: Any) -> dict[str, set[str]]:
    """By the name of each of a file's lists of objects: the keys that those may have."""
    lists = {
        field.encode_name: {
            key
            for own in _options(field.type)
            for item in _options(getattr(own, "item_type", None))
            if isinstance(item, inspect.StructType)
            for key in (item.tag_field, *(each.encode_name for each in item.fields))
        }
        for field in inspect.type_info(struct).fields  # type: ignore[attr-defined]
    }
    return {name: set(filter(None, keys)) for name, keys in lists.items() if keys}


def _options(declared: Any) -> tuple[Any, ...]:
    return getattr(declared, "types", (declared,))


def sound_entries(value: Any, struct: type[S]) -> S | None:
    """A file of entities without its broken ones, so that the others can still be checked."""
    (field, *others) = msgspec.structs.fields(struct)
    entries = value.get(field.name) if isinstance(value, dict) else None
    if others or not isinstance(entries, list) or len(entries) > limits.ENTITIES:
        return None
    declared = field.type
    while get_args(declared):
        declared = get_args(declared)[0]
        if isinstance(declared, type):
            sound = [entry for entry in entries if not any(faults(entry, declared))]
            return convert({field.name: sound}, struct)
    return None
