"""Batteries."""

from operator import attrgetter
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from cobre_core.equipment.batteries import Batteries
from cobre_io.resolve.context import Context
from cobre_io.schema import base
from cobre_io.schema.base import (
    Equipment,
    Id,
    NonNegative,
    Record,
)
from cobre_io.schema.tables import table

Efficiency = Annotated[float, Meta(ge=1e-3, le=1)]


class Battery(Equipment, kw_only=True):
    bus_id: Id
    capacity_mwh: NonNegative
    max_charge_mw: NonNegative
    max_discharge_mw: NonNegative
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    initial_mwh: NonNegative = 0.0
    cycle_cost_per_mwh: NonNegative = 0.0
    cycles_per_day: NonNegative | None = None


class File(Record):
    """Batteries."""

    batteries: base.Registry[Battery]


TABLES = {
    "constraints/battery_bounds": table(
        "battery_id stage_id block_id? node_id?", "max_charge_mw? max_discharge_mw?"
    )
}
_NUMBERS = (
    "capacity_mwh",
    "initial_mwh",
    "charge_efficiency",
    "discharge_efficiency",
    "cycle_cost_per_mwh",
    "cycles_per_day",
)


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    batteries = case.of["battery"]
    bounds = case.rows("constraints/battery_bounds", batteries, "battery_id")
    values: dict[str, Any] = {name: batteries.values(attrgetter(name)) for name in _NUMBERS}
    for name in ("max_charge_mw", "max_discharge_mw"):
        values[name] = case.by_block(batteries.values(attrgetter(name)), bounds, name)
    for i in np.flatnonzero(values["initial_mwh"] > values["capacity_mwh"]):
        message = f"starts with {values['initial_mwh'][i]:g} MWh, above its capacity_mwh."
        case.refuse(
            "Contradiction", batteries, i, message, "Lower initial_mwh, or raise the capacity."
        )
    bus = case.refer(batteries, lambda battery: battery.bus_id, case.of["bus"])
    return {"batteries": Batteries(*batteries.identity, bus, case.in_service(batteries), **values)}
