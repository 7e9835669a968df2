"""`penalties.json`."""

from typing import Annotated

from msgspec import Meta

from cobre_io.schema.base import Cap, NonNegative, Record
from cobre_io.schema.hydros import HydroPenalties


class DeficitSegment(Record):
    cost: NonNegative
    depth_mw: Cap | None = None
    depth_fraction: Annotated[float, Meta(gt=0, le=1)] | None = None


DeficitSegments = Annotated[list[DeficitSegment], Meta(max_length=100)]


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
