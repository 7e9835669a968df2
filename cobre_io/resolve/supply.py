"""Non-controllable sources, contracts and pumping stations."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.entities import Contracts, Pumps, Sources
from cobre_io.resolve.context import Context, Registry
from cobre_io.schema import equipment as schema
from cobre_io.schema.scenarios import AvailabilityFactors


def resolve_sources(
    case: Context, sources: Registry[schema.Source], buses: Registry[Any], curtailment_cost: float
) -> Sources:
    """Non-controllable sources."""
    bounds = case.rows("constraints/ncs_bounds", sources, "ncs_id")
    overrides = case.rows("constraints/penalty_overrides_ncs", sources, "ncs_id")
    file = "scenarios/non_controllable_factors.json"
    factors = case.folder.json(file, AvailabilityFactors)
    capacity = sources.values(lambda source: source.max_generation_mw)
    cost = sources.values(lambda source: source.curtailment_cost, curtailment_cost)
    return Sources(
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


def resolve_contracts(
    case: Context, contracts: Registry[schema.Contract], buses: Registry[Any]
) -> Contracts:
    """Imports and exports."""
    bounds = case.rows("constraints/contract_bounds", contracts, "contract_id")
    in_service = case.in_service(contracts)
    floor, cap = case.bounded(
        contracts,
        contracts.values(lambda contract: contract.limits.min_mw),
        contracts.values(lambda contract: contract.limits.max_mw),
        ("min_mw", "max_mw"),
        bounds,
        in_service,
    )
    return Contracts(
        *contracts.identity,
        bus=case.refer(contracts, lambda contract: contract.bus_id, buses),
        in_service=in_service,
        is_import=contracts.flags(lambda contract: contract.type == "import"),
        min_mw=floor,
        max_mw=cap,
        price_per_mwh=case.by_block(
            contracts.values(lambda contract: contract.price_per_mwh), bounds, "price_per_mwh"
        ),
    )


def resolve_pumps(
    case: Context, pumps: Registry[schema.Pump], buses: Registry[Any], hydros: Registry[Any]
) -> Pumps:
    """Pumping stations."""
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
    return Pumps(
        *pumps.identity,
        bus=case.refer(pumps, lambda pump: pump.bus_id, buses),
        in_service=in_service,
        source=case.refer(pumps, lambda pump: pump.source_hydro_id, hydros),
        destination=case.refer(pumps, lambda pump: pump.destination_hydro_id, hydros),
        consumption_mw_per_m3s=pumps.values(lambda pump: pump.consumption_mw_per_m3s),
        min_m3s=floor,
        max_m3s=cap,
    )
