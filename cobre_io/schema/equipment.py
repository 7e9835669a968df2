"""`penalties.json`, and the registries under `system/` other than hydro plants."""

from typing import Annotated, Literal

from msgspec import Meta

from cobre_io import limits
from cobre_io.schema.base import Entity, Equipment, Id, NonNegative, Number, Record, Registry
from cobre_io.schema.hydros import HydroPenalties


class DeficitSegment(Record):
    cost: NonNegative
    depth_mw: NonNegative | None = None


DeficitSegments = Annotated[list[DeficitSegment], Meta(min_length=1, max_length=100)]


class BusPenalties(Record):
    deficit_segments: DeficitSegments
    excess_cost: NonNegative


class LinePenalties(Record):
    exchange_cost: NonNegative


class SourcePenalties(Record):
    curtailment_cost: NonNegative


class Penalties(Record):
    """Prices that apply where an entity or a stage has none of its own."""

    bus: BusPenalties
    line: LinePenalties
    non_controllable_source: SourcePenalties
    hydro: HydroPenalties


class Bus(Entity, kw_only=True):
    deficit_segments: DeficitSegments | None = None


class Buses(Record):
    """The nodes of the grid."""

    buses: Registry[Bus]


class LineCapacity(Record):
    direct_mw: NonNegative
    reverse_mw: NonNegative


class Line(Equipment, kw_only=True):
    source_bus_id: Id
    target_bus_id: Id
    capacity: LineCapacity
    losses_percent: Annotated[float, Meta(ge=0, le=100)] | None = None
    exchange_cost: NonNegative | None = None


class Lines(Record):
    """Transmission lines."""

    lines: Registry[Line]


class PowerRange(Record):
    min_mw: NonNegative
    max_mw: NonNegative


class Anticipation(Record):
    lead_stages: Annotated[int, Meta(ge=1, le=limits.LAGS)] | None = None
    lead_time_hours: NonNegative | None = None


class Thermal(Equipment, kw_only=True):
    bus_id: Id
    cost_per_mwh: Number
    generation: PowerRange
    anticipated_config: Anticipation | None = None


class Thermals(Record):
    """Thermal plants."""

    thermals: Registry[Thermal]


class Source(Equipment, kw_only=True):
    bus_id: Id
    max_generation_mw: NonNegative
    allow_curtailment: bool = True
    curtailment_cost: NonNegative | None = None


class Sources(Record):
    """Wind, solar and other sources that cannot be dispatched."""

    non_controllable_sources: Registry[Source]


class FlowRange(Record):
    min_m3s: NonNegative
    max_m3s: NonNegative


class Pump(Equipment, kw_only=True):
    bus_id: Id
    source_hydro_id: Id
    destination_hydro_id: Id
    consumption_mw_per_m3s: NonNegative
    flow: FlowRange


class Pumps(Record):
    """Pumping stations."""

    pumping_stations: Registry[Pump]


class Contract(Equipment, kw_only=True):
    bus_id: Id
    type: Literal["import", "export"]
    price_per_mwh: Number
    limits: PowerRange


class Contracts(Record):
    """Imports and exports."""

    contracts: Registry[Contract]
