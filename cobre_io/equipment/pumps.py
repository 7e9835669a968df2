"""Pumping stations."""

from typing import Any

import numpy as np

from cobre_core.equipment.pumps import Pumps
from cobre_io.resolve.context import Context
from cobre_io.schema import base
from cobre_io.schema.base import (
    Cap,
    Equipment,
    Id,
    NonNegative,
    Record,
)
from cobre_io.schema.tables import table


class FlowRange(Record):
    min_m3s: NonNegative
    max_m3s: Cap


class Pump(Equipment, kw_only=True):
    bus_id: Id
    source_hydro_id: Id
    destination_hydro_id: Id
    consumption_mw_per_m3s: NonNegative
    flow: FlowRange


class File(Record):
    """Pumping stations."""

    pumping_stations: base.Registry[Pump]


TABLES = {
    "constraints/pumping_bounds": table(
        "station_id stage_id block_id? node_id?",
        "min_m3s? max_m3s?",
        pumping_station_id="station_id",
    ),
}


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    pumps, buses, hydros = case.of["pumping station"], case.of["bus"], case.of["hydro"]
    for i in np.flatnonzero(pumps.flags(lambda p: p.source_hydro_id == p.destination_hydro_id)):
        case.refuse("InvalidValue", pumps, i, "pumps a plant into itself.", "Correct one end.")
    in_service = case.in_service(pumps)
    floor, cap = case.bounded(
        pumps,
        pumps.values(lambda pump: pump.flow.min_m3s),
        pumps.values(lambda pump: pump.flow.max_m3s),
        ("min_m3s", "max_m3s"),
        case.rows("constraints/pumping_bounds", pumps, "station_id"),
        in_service,
    )
    resolved = Pumps(
        *pumps.identity,
        bus=case.refer(pumps, lambda pump: pump.bus_id, buses),
        in_service=in_service,
        source=case.refer(pumps, lambda pump: pump.source_hydro_id, hydros),
        destination=case.refer(pumps, lambda pump: pump.destination_hydro_id, hydros),
        consumption_mw_per_m3s=pumps.values(lambda pump: pump.consumption_mw_per_m3s),
        min_m3s=floor,
        max_m3s=cap,
    )
    return {"pumps": resolved}
