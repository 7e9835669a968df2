"""Non-controllable sources."""

from typing import Any

from cobre_core.equipment.sources import Sources
from cobre_io.resolve.context import Context
from cobre_io.schema import base
from cobre_io.schema.base import (
    Equipment,
    Id,
    NonNegative,
    Record,
)
from cobre_io.schema.scenarios import AvailabilityFactors
from cobre_io.schema.tables import table


class Source(Equipment, kw_only=True):
    bus_id: Id
    max_generation_mw: NonNegative
    allow_curtailment: bool = True
    curtailment_cost: NonNegative | None = None


class File(Record):
    """Wind, solar and other sources that cannot be dispatched."""

    non_controllable_sources: base.Registry[Source]


TABLES = {
    "constraints/ncs_bounds": table(
        "ncs_id stage_id block_id? node_id?", "available_generation_mw?"
    ),
    "constraints/penalty_overrides_ncs": table(
        "ncs_id stage_id node_id?", "curtailment_cost?", source_id="ncs_id"
    ),
}


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    sources, buses = case.of["source"], case.of["bus"]
    curtailment_cost = case.penalties.non_controllable_source.curtailment_cost
    bounds = case.rows("constraints/ncs_bounds", sources, "ncs_id")
    overrides = case.rows("constraints/penalty_overrides_ncs", sources, "ncs_id")
    file = "scenarios/non_controllable_factors.json"
    factors = case.folder.json(file, AvailabilityFactors)
    capacity = sources.values(lambda source: source.max_generation_mw)
    cost = sources.values(lambda source: source.curtailment_cost, curtailment_cost)
    resolved = Sources(
        *sources.identity,
        bus=case.refer(sources, lambda source: source.bus_id, buses),
        in_service=case.in_service(sources),
        max_generation_mw=capacity,
        available_mw=case.by_block(capacity, bounds, "available_generation_mw"),
        block_factor=case.block_factors(
            file, factors.non_controllable_factors if factors else (), sources, "ncs_id"
        ),
        curtailable=sources.flags(lambda source: source.allow_curtailment),
        curtailment_cost=case.by_stage(cost, overrides, "curtailment_cost"),
    )
    return {"sources": resolved}
