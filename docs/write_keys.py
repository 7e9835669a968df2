"""Writes `keys.md` from the schemas that `cobre schema export` gives."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cobre_io.catalog import json_schemas

_INTRODUCTION = """# Keys

Every JSON key, by the object that holds it. `?` marks an optional one, and brackets its
choices or its range, where that is narrow. [Case format](case-format.md) says what they mean.
`docs/write_keys.py` writes this page."""
_ENDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "maxItems": "entries <="}


def page() -> str:
    """The whole page."""
    lines = [_INTRODUCTION]
    for file, schema in json_schemas().items():
        lines += ["", f"## {file}", "", "| In | Keys |", "| --- | --- |"]
        lines += _rows(schema, schema["$defs"], "", {})
    return "\n".join(lines) + "\n"


def _options(node: Any, definitions: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if "$ref" in node:
        yield definitions[node["$ref"].rsplit("/", 1)[1]]
    elif "anyOf" in node:
        for each in node["anyOf"]:
            yield from _options(each, definitions)
    else:
        yield node
        for inner in (node.get("items"), node.get("additionalProperties")):
            yield from _options(inner, definitions) if isinstance(inner, dict) else ()


def _rows(record: Any, definitions: dict[str, Any], path: str, seen: dict[int, str]) -> list[str]:
    if id(record) in seen:
        return [f"| `{path}` | As `{seen[id(record)]}` |"]
    seen[id(record)], keys, below = path, [], []
    for key, node in record["properties"].items():
        options = list(_options(node, definitions))
        notes = [f"`{choice}`" for own in options for choice in own.get("enum", ())]
        notes += [
            f"{word} {own[end]:,}"
            for own in options
            for end, word in _ENDS.items()
            if 0 < own.get(end, 0) <= 10**6 and own[end] != 1
        ]
        if key not in ("description", "$schema"):
            mark = "?" * (key not in record["required"])
            keys.append(f"`{key}`{mark}" + f" ({', '.join(dict.fromkeys(notes))})" * bool(notes))
        for own in (own for own in options if "properties" in own):
            below += _rows(own, definitions, f"{path}.{key}".lstrip("."), seen)
    return [f"| {f'`{path}`' if path else 'The file'} | {', '.join(keys)} |", *below]


if __name__ == "__main__":
    Path(__file__).with_name("keys.md").write_text(page(), encoding="utf-8")
