"""Unit groups. Those of a plant on one bus fold into its limits; the others become cells."""

from __future__ import annotations

from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from cobre_core.equipment.hydros import Cells, Hydros
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.production import Production
from cobre_io.limits import with_none_infinite
from cobre_io.resolve.context import Context, Registry, Rows, round_off
from cobre_io.schema.hydros import Hydro, Turbines

_FLOORS, _CAPS = (
    ("min_turbined_m3s", "min_generation_mw"),
    ("max_turbined_m3s", "max_generation_mw"),
)

Limits = dict[str, Floats]
"""`[stage, block, entity]`, by the name of the limit."""


def buses_of(plant: Hydro) -> list[int]:
    """The ids of the buses that a plant feeds."""
    ids = [plant.bus_id, *(group.bus_id for group in plant.unit_groups or ())]
    return sorted({id_ for id_ in ids if id_ is not None})


def bus_of_plants(case: Context, plants: Registry[Hydro], buses: Registry[Any]) -> Ints:
    """Each plant's first bus."""
    for i, plant in enumerate(plants.entries):
        ids, groups = buses_of(plant), plant.unit_groups or []
        if not ids:
            case.refuse("SchemaError", plants, i, "has no bus_id.", "Give bus_id, or unit_groups.")
        elif groups and set(ids) != {group.bus_id for group in groups}:
            message = f"has bus_id {plant.bus_id}, where none of its unit groups is."
            case.refuse("Contradiction", plants, i, message, "Remove bus_id, or correct it.")
        if len({group.id for group in groups}) < len(groups):
            case.refuse(
                "DuplicateId", plants, i, "has two unit groups with one id.", "Renumber one."
            )
    return case.refer(plants, lambda plant: min(buses_of(plant), default=None), buses)


def plant_limits(
    case: Context, plants: Registry[Hydro], bounds: Rows | None, in_service: Bools
) -> Limits:
    """The plants' own limits on turbined flow and generation."""
    limits = {
        name: case.by_block(plants.values(attrgetter(f"generation.{name}")), bounds, name)
        for name in Turbines.__struct_fields__
    }
    for floor, cap in zip(_FLOORS, _CAPS):
        limits[floor] = case.floor_under_cap(
            plants, limits[floor], limits[cap], (floor, cap), bounds, in_service
        )
    return limits


class UnitGroups:
    """Every unit group of a case, with its overrides."""

    def __init__(self, case: Context, plants: Registry[Hydro]) -> None:
        self._case, self._plants = case, plants
        listed = [(i, g) for i, plant in enumerate(plants.entries) for g in plant.unit_groups or ()]
        self._groups = [group for _, group in listed]
        self._plant = np.array([i for i, _ in listed], dtype=np.int64)
        self._has_groups = np.isin(np.arange(len(plants)), self._plant)
        rows = self._overrides()
        self._limits = {
            name: case.by_block(
                with_none_infinite([getattr(g, name) for g in self._groups]), rows, name
            )
            for name in Turbines.__struct_fields__
        }
        for floor, cap in zip(_FLOORS, _CAPS):
            self._check(floor, cap, rows)

    def availability_mw(self, hydros: Hydros) -> Floats:
        """The generating capacity that each plant has in service."""
        total = _sum_into(self._limits["max_generation_mw"], self._plant, len(hydros))
        own = np.where(self._has_groups, total, hydros.max_generation_mw)
        return np.asarray(own * hydros.in_service[:, None])

    def applied_to(self, hydros: Hydros, production: Production, buses: Registry[Any]) -> Hydros:
        """The plants within their groups' limits, and with their cells."""
        if not self._groups:
            return hydros
        plants, limits = self._plants, self._limits
        works = (limits["max_turbined_m3s"] > 0) & (limits["max_generation_mw"] > 0)
        rho = np.where(production.uses_planes, 0.0, production.productivity_mw_per_m3s)[:, None]
        live = {name: values * works for name, values in limits.items()}
        reachable = _reachable_m3s(live, rho[..., self._plant])
        total = {name: _sum_into(values, self._plant, len(plants)) for name, values in live.items()}
        split = plants.flags(lambda plant: len(buses_of(plant)) > 1)
        idle = self._has_groups & (_sum_into(works.astype(float), self._plant, len(plants)) == 0)
        folded: dict[str, Any] = {}
        for name in limits:
            own, declared = getattr(hydros, name), plants.values(attrgetter(f"generation.{name}"))
            applies = self._has_groups
            if not self._case.layout.from_023:
                # Groups that only add up to the plant's own limit leave its overrides in charge.
                whole = _sum_into(limits[name], self._plant, len(plants))
                applies = applies & (np.abs(whole - declared) > round_off(declared))
                applies = applies | (~idle & (total[name] < whole))
            if name in _CAPS:
                folded[name] = np.where(applies, np.minimum(own, total[name]), own)
            else:
                lapsed = _sum_into(limits[name] * ~works, self._plant, len(plants))
                own = np.where(idle, 0.0, np.maximum(own - lapsed, 0.0))
                folded[name] = np.where(applies & ~split, np.maximum(own, total[name]), own)
        # One group may be held by its flow, and another by its power.
        most = _sum_into(reachable, self._plant, len(plants))
        tighter = most < _reachable_m3s(total, rho) - round_off(most)
        own = folded["max_turbined_m3s"]
        folded["max_turbined_m3s"] = np.where(tighter, np.minimum(own, most), own)
        cells = self._cells(split, live | {"max_turbined_m3s": reachable}, buses)
        return replace(hydros, cells=cells, **folded)

    def _cells(self, split: Bools, limits: Limits, buses: Registry[Any]) -> Cells | None:
        plants = self._plants
        keys = [
            (i, id_) for i in np.flatnonzero(split).tolist() for id_ in buses_of(plants.entries[i])
        ]
        if not keys:
            return None
        number = {key: c for c, key in enumerate(keys)}
        cell = np.array(
            [number.get((i, g.bus_id), -1) for i, g in zip(self._plant.tolist(), self._groups)]
        )
        plant = np.array([i for i, _ in keys])
        declared = np.array([group.max_turbined_m3s for group in self._groups])
        whole = _sum_into(declared, self._plant, len(plants))[plant]
        return Cells(
            plant,
            np.array(
                [self._case.find(buses, id_, plants.file, plants.label(i)) for i, id_ in keys]
            ),
            _sum_into(declared, cell, len(keys)) / np.where(whole > 0, whole, 1.0),
            **{name: _sum_into(values, cell, len(keys)) for name, values in limits.items()},
        )

    def _overrides(self) -> Rows | None:
        case, plants = self._case, self._plants
        rows = case.rows("constraints/hydro_unit_group_bounds", plants, "hydro_id")
        if rows is None:
            return None
        position = {
            (i, g.id): n for n, (i, g) in enumerate(zip(self._plant.tolist(), self._groups))
        }
        wanted = zip(rows.entity.tolist(), rows.table["hydro_unit_group_id"].astype(int).tolist())
        group = np.array([position.get(key, -1) for key in wanted], dtype=np.int64)
        for row in np.flatnonzero(group < 0):
            message = f"has no unit group {rows.table['hydro_unit_group_id'][row]:g}."
            fix = "Use the id of one of its unit_groups."
            case.refuse("InvalidReference", plants, rows.entity[row], message, fix, rows.table.file)
        known = group >= 0
        return Rows(rows.table.where(known), group[known], rows.stage[known], rows.block[known])

    def _check(self, floor: str, cap: str, rows: Rows | None) -> None:
        """A floor above a cap of zero is an outage. Above any other, it is always paid for."""
        low, high = self._limits[floor], self._limits[cap]
        crossed = (high > 0) & (low > high + round_off(high)) & self._case.has_block[:, :, None]
        for g in np.flatnonzero(crossed.any(axis=(0, 1))).tolist():
            message = f"these unit groups have {floor} above {cap}, and pay for the shortfall"
            about = f"group {self._groups[g].id} of {self._plants.label(self._plant[g])}"
            self._case.findings.warn(
                "ModelQuality", rows.table.file if rows else self._plants.file, message, about
            )


def _sum_into(values: Floats, target: Ints, count: int) -> Floats:
    total = np.zeros((*values.shape[:-1], count))
    np.add.at(total.T, target[target >= 0], values.T[target >= 0])
    return total


def _reachable_m3s(limits: Limits, rho: Floats) -> Floats:
    """The flow at which either limit is met; planes, whose `rho` is zero, have only the one."""
    by_power = np.where(rho > 0, limits["max_generation_mw"] / np.where(rho > 0, rho, 1), np.inf)
    return np.asarray(np.minimum(limits["max_turbined_m3s"], by_power))
