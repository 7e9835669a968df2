"""Scalar parameters: the value of each `@name` at each stage."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from cobre_core.frozen import Floats
from cobre_io.resolve.context import Context, Registry
from cobre_io.schema import constraints as schema

FILES = ("system/scalar_parameters.json", "constraints/generic_parameters.json")


def resolve_parameters(
    case: Context, plants: Registry[Any], computed: dict[str, Floats]
) -> dict[str, Floats]:
    """Values by name; NaN at the stages where a parameter has none."""
    file = FILES[case.folder.has(FILES[1])]
    if all(map(case.folder.has, FILES)):
        case.findings.error("AmbiguousFile", file, f"{FILES[0]} is also there.", "Keep one file.")
    decoded = case.folder.json(file, schema.Parameters)
    entries: Registry[Any] = Registry(
        "parameter", file, decoded.scalar_parameters if decoded else (), case.findings
    )
    values: dict[str, Floats] = {}
    for i, entry in enumerate(entries.entries):
        if not entry.name or entry.name != entry.name.strip() or entry.name in values:
            message = f"has the name '{entry.name}', which is empty, padded or already taken."
            case.refuse(
                "InvalidValue", entries, i, message, "Give it a name of its own, without spaces."
            )
        if isinstance(entry, schema.Constant):
            values[entry.name] = np.full(len(case.stages), entry.value)
        elif isinstance(entry, schema.Computed):
            plant = case.find(plants, entry.computed_spec.hydro_id, file, entries.label(i))
            by_plant = computed[entry.computed_spec.tag]
            values[entry.name] = by_plant[:, plant] if plant >= 0 else np.ones(len(case.stages))
        else:
            values[entry.name] = _listed_values(case, entries, i)
    return values


def _listed_values(case: Context, entries: Registry[Any], i: int) -> Floats:
    entry = entries.entries[i]
    given = dict(entry.values)
    if not given:
        case.refuse("InvalidValue", entries, i, "has no values.", "Give at least one.")
    elif len(given) < len(entry.values):
        key = Counter(key for key, _ in entry.values).most_common(1)[0][0]
        case.refuse("DuplicateId", entries, i, f"has two values for {key}.", "Keep one of the two.")
    keys = [stage.season_id for stage in case.stages]
    if isinstance(entry, schema.PerStage):
        keys = case.stage_ids.tolist()
        if not set(keys) <= set(given):
            keys = list(range(len(keys)))
            if given and (sorted(given) != list(range(len(given))) or len(given) < len(keys)):
                message = "does not have a value for every stage, contiguous from 0."
                case.refuse("InvalidValue", entries, i, message, "Give one value for each stage.")
    return np.array([given.get(key, np.nan) for key in keys])
