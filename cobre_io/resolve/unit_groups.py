"""Cobre 0.18's unit groups, folded into their plant: one bus, and the sum of their limits."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

import numpy as np

from cobre_core.frozen import Bools, Floats, Ints
from cobre_io.resolve.context import Context, Registry, Rows, round_off
from cobre_io.schema.hydros import Hydro, Turbines


def bus_of_plants(case: Context, plants: Registry[Hydro], buses: Registry[Any]) -> Ints:
    """Each plant's one bus."""

    def bus_ids(plant: Hydro) -> list[int]:
        ids = [plant.bus_id, *(group.bus_id for group in plant.unit_groups or ())]
        return sorted({id_ for id_ in ids if id_ is not None})

    for i, plant in enumerate(plants.entries):
        ids, groups = bus_ids(plant), plant.unit_groups or []
        if not ids:
            case.refuse("SchemaError", plants, i, "has no bus_id.", "Give bus_id, or unit_groups.")
        elif len(ids) > 1:
            message = f"has unit groups on several buses ({ids}), which is not supported."
            case.refuse("NotSupported", plants, i, message, "Put the plant on one bus.")
        if len({group.id for group in groups}) < len(groups):
            case.refuse(
                "DuplicateId", plants, i, "has two unit groups with one id.", "Renumber one."
            )
    return case.refer(plants, lambda plant: min(bus_ids(plant), default=None), buses)


def turbine_bounds(
    case: Context, plants: Registry[Hydro], bounds: Rows | None, in_service: Bools
) -> dict[str, Floats]:
    """The bounds on turbined flow and generation, `[stage, block, hydro]`, by name."""
    overrides = case.rows("constraints/hydro_unit_group_bounds", plants, "hydro_id")
    groups = [(i, g) for i, plant in enumerate(plants.entries) for g in plant.unit_groups or ()]
    owner = np.array([i for i, _ in groups], dtype=np.int64)
    group_rows = _rows_by_group(case, plants, overrides, [(i, group.id) for i, group in groups])
    resolved = {}
    for name in Turbines.__struct_fields__:
        declared = plants.values(attrgetter(f"generation.{name}"))
        resolved[name] = case.by_block(declared, bounds, name)
        if groups:
            each = np.array([getattr(group, name) for _, group in groups])
            total = np.zeros(resolved[name].shape)
            np.add.at(total.T, owner, case.by_block(each, group_rows, name).T)
            # Groups that only add up to the plant's own limit leave its overrides in charge.
            differs = np.isin(np.arange(len(plants)), owner) & (
                np.abs(total - declared) > round_off(declared)
            )
            tighter = np.maximum if name.startswith("min") else np.minimum
            resolved[name] = np.where(differs, tighter(resolved[name], total), resolved[name])
    for quantity in ("turbined_m3s", "generation_mw"):
        floor, cap = f"min_{quantity}", f"max_{quantity}"
        resolved[floor] = case.floor_under_cap(
            plants, resolved[floor], resolved[cap], (floor, cap), bounds, in_service
        )
    return resolved


def _rows_by_group(
    case: Context, plants: Registry[Hydro], rows: Rows | None, keys: list[tuple[int, int]]
) -> Rows | None:
    if rows is None:
        return None
    position = {key: g for g, key in enumerate(keys)}
    wanted = zip(rows.entity.tolist(), rows.table["hydro_unit_group_id"].astype(int).tolist())
    group = np.array([position.get(key, -1) for key in wanted], dtype=np.int64)
    for row in np.flatnonzero(group < 0):
        message = f"has no unit group {rows.table['hydro_unit_group_id'][row]:g}."
        fix = "Use the id of one of its unit_groups."
        case.refuse("InvalidReference", plants, rows.entity[row], message, fix, rows.table.file)
    known = group >= 0
    return Rows(rows.table.where(known), group[known], rows.stage[known], rows.block[known])
