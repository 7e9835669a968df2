"""Pumping stations."""

from __future__ import annotations

from dataclasses import dataclass

from cobre_core.columns import STATE, WHEN, columns
from cobre_core.entities import Entities
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.kind import Kind, Range


@dataclass(frozen=True, eq=False)
class Pumps(Entities):
    """Pumping stations."""

    bus: Ints
    in_service: Bools
    source: Ints
    destination: Ints
    consumption_mw_per_m3s: Floats
    min_m3s: Floats
    max_m3s: Floats


def _ranges(own: Pumps) -> list[Range]:
    return [("flow", own.min_m3s, own.max_m3s)]


KIND = Kind(
    field="pumps",
    table="pumping_stations",
    name="pumping station",
    key="pumping_stations",
    code=4,
    id_column="pumping_station_id",
    order=10,
    variables="pumping_flow pumping_power",
    stage_variables="pumping_volume",
    ranges=_ranges,
    headline="pumped_flow_m3s power_consumption_mw",
    columns=columns(f"""{WHEN}
        pumping_station_id i32 - Pumping station
        pumped_flow_m3s f64 m3/s Pumped flow
        pumped_volume_hm3 f64 hm3 Volume pumped over the block
        power_consumption_mw f64 MW Power drawn
        energy_consumption_mwh f64 MWh Energy drawn over the block
        pumping_cost f64 $ Energy drawn at the spot price
        {STATE}
    """),
)
