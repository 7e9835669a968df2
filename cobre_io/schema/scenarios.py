"""Block factors and `scenarios/correlation.json`."""

from typing import Literal

from cobre_io.schema.base import Id, NonNegative, Number, Record


class BlockFactor(Record):
    block_id: Id
    factor: NonNegative


class BusFactors(Record):
    bus_id: Id
    stage_id: Id
    block_factors: list[BlockFactor]


class LoadFactors(Record):
    """Each block's load, as a multiple of the stage's."""

    load_factors: list[BusFactors]


class SourceFactors(Record):
    ncs_id: Id
    stage_id: Id
    block_factors: list[BlockFactor]


class AvailabilityFactors(Record):
    """Each block's availability, as a multiple of the stage's."""

    non_controllable_factors: list[SourceFactors]


class LineBlockFactor(Record):
    block_id: Id
    direct_factor: NonNegative
    reverse_factor: NonNegative


class LineFactors(Record):
    line_id: Id
    stage_id: Id
    block_factors: list[LineBlockFactor]


class ExchangeFactors(Record):
    """Each block's line capacity, as a multiple of the stage's."""

    exchange_factors: list[LineFactors]


class CorrelatedEntity(Record):
    type: Literal["inflow", "load", "ncs"]
    id: Id


class Group(Record):
    name: str
    entities: list[CorrelatedEntity]
    matrix: list[list[Number]]


class Profile(Record):
    correlation_groups: list[Group]


class ScheduleEntry(Record):
    stage_id: Id
    profile_name: str


class Correlation(Record):
    """Correlation between the noises of entities."""

    profiles: dict[str, Profile]
    method: Literal["spectral", "cholesky"] = "spectral"
    schedule: list[ScheduleEntry] | None = None
