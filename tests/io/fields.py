"""Every declared field and column, and what a change to one does to a small case."""

import json
from itertools import islice

import msgspec.inspect as types
import numpy as np
import polars as pl

from cobre_core import InputError
from cobre_io.catalog import JSON_FILES, TABLES

_BRIEF = 15
# Smaller changes are round-off, which any change to an LP may bring.
_ROUND_OFF = 1e-7
_TIMED = ("timing", "solver", "dictionaries", "cut_selection", "generic_constraints")


def declared():
    """By name, such as `system/buses.json: buses.*.name`: its type, or None for a column."""
    fields = {
        f"{file}: {path[1:]}": leaf
        for file, struct in JSON_FILES.items()
        for path, leaf in _leaves(types.type_info(struct), "")
    }
    return fields | {f"{stem}: {c}": None for stem, table in TABLES.items() for c in table.columns}


def _leaves(node, path):
    node = node.type if isinstance(node, types.Metadata) else node
    if isinstance(node, types.UnionType):
        for each in node.types:
            yield from _leaves(each, path)
    elif isinstance(node, types.ListType):
        yield from _leaves(node.item_type, f"{path}.*")
    elif isinstance(node, types.DictType) and isinstance(node.value_type, types.StructType):
        yield from _leaves(node.value_type, f"{path}.*")
    elif isinstance(node, types.StructType):
        for field in node.fields:
            tag = f"[{node.tag}]" if node.tag else ""
            yield from _leaves(field.type, f"{path}{tag}.{field.encode_name}")
    elif not isinstance(node, types.NoneType):
        yield path, node


def change(case, file, path, value):
    """Set a dotted path of a JSON file, or `row.column` of a table; or, with no path, all of it.
    A `*` is every entry. The value `{"swap": [a, b]}` exchanges those two."""
    if value is None and not path:
        (case.path / file).unlink()
    elif not path:
        (case.put if file.endswith(".json") else case.put_table)(file, value)
    elif file.endswith(".json"):
        with case.edit(file) as document:
            _set(document, path.split("."), value)
    else:
        rows = json.loads(json.dumps(case.table(file).to_dicts(), default=str))
        _set(rows, path.split("."), value)
        case.put_table(file, pl.from_dicts(rows, infer_schema_length=None))


def _set(node, path, value):
    key, *rest = path
    keys = range(len(node)) if key == "*" else [int(key) if isinstance(node, list) else key]
    for each in keys:
        if not rest:
            a, b = value.get("swap", (None, None)) if isinstance(value, dict) else (None, None)
            node[each] = value if a is None else {a: b, b: a}.get(node[each], node[each])
            continue
        if isinstance(node, dict) and node.get(each) is None:
            node[each] = {}
        _set(node[each], rest, value)


def observe(case):
    """The tables of a short run, by name, and its warnings; or None and its refusal."""
    try:
        study = case.study()
        settings = study.system.settings
        rules = settings.stopping_rules
        brief = any(getattr(rule, "limit", np.inf) <= _BRIEF for rule in rules)
        # Spares the paths that training alone would try for its warnings.
        study._session.simulates_next = True
        if settings.training_enabled:
            list(islice(study.train(), None if brief else 4))
        if settings.simulation_enabled or not settings.simulation_scenarios > 8:
            study.simulate(scenarios=2 if settings.simulation_scenarios > 3 else None)
    except InputError as error:
        return None, " ".join(problem.message for problem in error.problems)
    tables = {}
    for path in sorted(case.output.rglob("*.parquet")):
        name = path.relative_to(case.output)
        if name.parts[0] == "policy":
            tables |= {name: pl.DataFrame()} if name.name.startswith("cuts") else {}
        elif not {*_TIMED, "model"} & set(name.parts):
            tables[name] = pl.read_parquet(path).select(pl.exclude("^time_.*$"))
    return tables, " ".join(f"{w.message} {w.suggestion}" for w in study.warnings)


def _alike(a, b):
    if (a.columns, a.height) != (b.columns, b.height):
        return False
    for left, right in zip(a, b):
        if not left.dtype.is_float():
            if not left.equals(right):
                return False
            continue
        size = 1 + np.abs(np.nan_to_num(left.to_numpy(), posinf=0, neginf=0)).max(initial=0)
        if not np.allclose(left, right, rtol=0, atol=_ROUND_OFF * size, equal_nan=True):
            return False
    return True


def effect(before, after, field, cause=None):
    """`result`, `warning` if a new one names the field, `refusal` if for the `cause`, or None."""
    assert before[0], before[1]
    key = field.split()[-1].removesuffix(".*").split(".")[-1]
    if after[0] is None:
        return "refusal" if cause and cause in after[1] else after[1]
    if after[0].keys() != before[0].keys() or not all(
        _alike(table, after[0][name]) for name, table in before[0].items()
    ):
        return "result"
    return "warning" if key in after[1] and after[1] != before[1] else None
