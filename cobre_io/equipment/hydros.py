"""Hydro plants: the cascade, bounds, penalties, filling and initial storage."""

from __future__ import annotations

from dataclasses import fields
from operator import attrgetter
from typing import Any

import numpy as np

from cobre_core.equipment.hydros import HydroPenalties, Hydros
from cobre_core.frozen import HM3_PER_M3S_HOUR, Bools, Floats, Ints
from cobre_io.defaults import HYDRO_PENALTIES
from cobre_io.resolve.conditions import Conditions
from cobre_io.resolve.context import Context, Registry, Rows, round_off
from cobre_io.resolve.geometry import Curve, evaporation, resolve_curves
from cobre_io.resolve.head import resolve_tailrace_flow
from cobre_io.resolve.production import resolve_production
from cobre_io.resolve.rivers import river_flows
from cobre_io.resolve.travel import resolve_travel
from cobre_io.resolve.unit_groups import UnitGroups, bus_of_plants, plant_limits
from cobre_io.schema import hydros as schema
from cobre_io.schema.tables import table

Plants = Registry[schema.Hydro]
# Prices that a case usually leaves out, so that their defaults are not listed.
_UNANNOUNCED = {"inflow_nonnegativity_cost": 1000.0, "fpha_violation_cost": np.inf}


File = schema.Hydros
_TURBINES = "~min_turbined_m3s? max_turbined_m3s? ~min_generation_mw? max_generation_mw?"
TABLES = {
    "system/hydro_geometry": table("hydro_id volume_hm3", "~height_m area_km2"),
    "system/hydro_energy_productivity": table(
        "hydro_id stage_id?",
        "equivalent_productivity_mw_per_m3s? reference_outflow_m3s? "
        "specific_productivity_mw_per_m3s_per_m? integrated_equivalent_productivity_mw_per_m3s?",
    ),
    "system/fpha_hyperplanes": table(
        "hydro_id stage_id? plane_id",
        "~gamma_0 gamma_v gamma_q ~gamma_s kappa? valid_v_min_hm3? valid_v_max_hm3? "
        "valid_q_max_m3s?",
    ),
    "system/tailrace_curves": table(
        "hydro_id family_id segment_id",
        "~downstream_reference_level_m? outflow_min_m3s outflow_max_m3s "
        + " ".join(f"~coefficient_{power}" for power in range(5)),
    ),
    "constraints/hydro_bounds": table(
        "hydro_id stage_id block_id? node_id?",
        f"min_storage_hm3? max_storage_hm3? {_TURBINES} ~min_outflow_m3s? max_outflow_m3s? "
        "max_diversion_m3s? filling_min_rate_m3s? ~water_withdrawal_m3s? "
        "~min_diversion_m3s? ~min_spillage_m3s? max_spillage_m3s?",
    ),
    "constraints/hydro_unit_group_bounds": table(
        "hydro_id hydro_unit_group_id stage_id block_id? node_id?", _TURBINES
    ),
    "constraints/penalty_overrides_hydro": table(
        "hydro_id stage_id node_id?",
        " ".join(f"{name}?" for name in schema.HydroPenalties.__struct_fields__),
    ),
}


def resolve(case: Context) -> dict[str, Any]:
    """The plants and their production, as fields of a `System`. Leaves what constraints read."""
    plants, buses, curves = case.of["hydro"], case.of["bus"], resolve_curves(case, case.of["hydro"])
    hydros = _plants(case, plants, buses, case.penalties.hydro, case.conditions, curves)
    scenarios = case.external["inflow"].values if "inflow" in case.external else None
    flows = river_flows(hydros, case.stages, case.inflow, scenarios)
    production, case.computed = resolve_production(case, plants, hydros, curves, flows)
    groups = UnitGroups(case, plants)
    case.availability_mw = groups.availability_mw(hydros)
    return {"hydros": groups.applied_to(hydros, production, buses), "production": production}


def _plants(
    case: Context,
    plants: Plants,
    buses: Registry[Any],
    penalties: schema.HydroPenalties,
    conditions: Conditions,
    curves: dict[int, Curve],
) -> Hydros:
    """Hydro plants, before their unit groups have a say."""
    bounds = case.rows("constraints/hydro_bounds", plants, "hydro_id")
    downstream = case.refer(plants, lambda plant: plant.downstream_id, plants)
    diverts_to = case.refer(
        plants, lambda p: p.diversion.downstream_id if p.diversion else None, plants
    )
    in_service = case.in_service(plants)
    filling = _filling_stages(case, plants)
    present = in_service | filling
    dead = plants.values(lambda plant: plant.reservoir.min_storage_hm3)
    full = plants.values(lambda plant: plant.reservoir.max_storage_hm3)
    names = ("min_storage_hm3", "max_storage_hm3")
    floor, cap = case.by_stage(dead, bounds, names[0]), case.by_stage(full, bounds, names[1])
    cap = np.where(np.isinf(cap), full, cap)
    floor = case.floor_under_cap(plants, floor, cap, names, bounds, present)
    min_outflow, max_outflow = case.bounded(
        plants,
        plants.values(lambda plant: plant.outflow.min_outflow_m3s),
        plants.values(lambda plant: plant.outflow.max_outflow_m3s, np.inf),
        ("min_outflow_m3s", "max_outflow_m3s"),
        bounds,
        present,
    )
    for i in np.flatnonzero((~present[:, None] & (min_outflow > 0)).any(axis=(0, 1))):
        message = "these plants pay for their minimum outflow even while they are not there"
        suggestion = "To spare them, set min_outflow_m3s to 0 in hydro_bounds for those stages."
        case.findings.warn("ModelQuality", plants.file, message, plants.label(i), suggestion)
    storage = _initial_storage(case, plants, conditions, floor[0], cap[0], in_service[0])
    downstream = _without_loops(case, plants, downstream, diverts_to)
    min_spillage, max_spillage = case.bounded(
        plants,
        plants.values(lambda plant: plant.spillage and plant.spillage.min_spillage_m3s, 0.0),
        plants.values(lambda plant: plant.spillage and plant.spillage.max_spillage_m3s, np.inf),
        ("min_spillage_m3s", "max_spillage_m3s"),
        bounds,
        present,
    )
    min_diversion, max_diversion, diverts_away = _diversion(case, plants, bounds, in_service)
    evaporation_m3s, evaporation_slope = evaporation(case, plants, curves)
    turbines: dict[str, Any] = plant_limits(case, plants, bounds, in_service)
    return Hydros(
        *plants.identity,
        bus=bus_of_plants(case, plants, buses),
        downstream=downstream,
        diverts_to=diverts_to,
        in_service=in_service,
        filling=filling,
        has_filling=plants.flags(lambda plant: plant.filling),
        initial_storage_hm3=storage,
        dead_storage_hm3=dead,
        full_storage_hm3=full,
        min_storage_hm3=floor,
        max_storage_hm3=cap,
        filling_target_hm3=_filling_targets(case, plants, bounds, filling, floor, storage),
        min_outflow_m3s=min_outflow,
        max_outflow_m3s=max_outflow,
        max_diversion_m3s=max_diversion,
        withdrawal_m3s=case.by_stage(np.zeros(len(plants)), bounds, "water_withdrawal_m3s"),
        evaporates=plants.flags(lambda plant: plant.evaporation),
        evaporation_m3s=evaporation_m3s,
        evaporation_m3s_per_hm3=evaporation_slope,
        penalties=_penalties(case, plants, penalties),
        min_spillage_m3s=min_spillage,
        max_spillage_m3s=max_spillage,
        min_diversion_m3s=min_diversion,
        diverts_away=diverts_away,
        travel=resolve_travel(case, plants, downstream, conditions),
        tailrace_flow=resolve_tailrace_flow(case, plants),
        cycles_per_day=_cycles_per_day(case, plants),
        **turbines,
    )


def _cycles_per_day(case: Context, plants: Plants) -> Floats | None:
    cycles = plants.values(lambda plant: plant.reservoir.cycles_per_day)
    if any(len(stage.block_ids) > 1 and not stage.chronological for stage in case.stages):
        return None if np.isnan(cycles).all() else cycles
    for i in np.flatnonzero(np.isfinite(cycles)):
        message = "no stage has parallel blocks, so reservoir.cycles_per_day has no effect on"
        case.findings.warn("NoEffect", plants.file, message, plants.label(i))
    return None


def _diversion(
    case: Context, plants: Plants, bounds: Rows | None, in_service: Bools
) -> tuple[Floats, Floats, Bools]:
    """The floor and the cap on diverted flow, and the plants that divert with no channel."""
    has_channel = plants.flags(lambda plant: plant.diversion)
    declared = plants.values(lambda plant: plant.diversion and plant.diversion.max_flow_m3s, np.inf)
    names, zeros = ("min_diversion_m3s", "max_diversion_m3s"), np.zeros(len(plants))
    floor, cap = case.bounded(
        plants, zeros, np.where(has_channel, declared, 0.0), names, bounds, in_service
    )
    stray = (cap > 0).any(axis=(0, 1)) & ~has_channel
    for i in np.flatnonzero(stray):
        assert bounds is not None
        if case.layout.from_023 or (floor[..., i].any() and not case.layout.from_018):
            message = "has a positive limit on its diverted flow, but no diversion."
            fix = "Give it a diversion, to the plant that gets this water."
            case.refuse("Contradiction", plants, i, message, fix, bounds.table.file)
        elif case.layout.from_018:
            message = "with no diversion, up to max_diversion_m3s may leave the system from"
            case.findings.warn("ModelQuality", bounds.table.file, message, plants.label(i))
        else:
            message = "max_diversion_m3s has no effect on these plants, which have no diversion"
            case.findings.warn("NoEffect", plants.file, message, plants.label(i))
    return floor, cap, stray & case.layout.from_018


def _without_loops(case: Context, plants: Plants, downstream: Ints, diverts_to: Ints) -> Ints:
    """Refuse loops of rivers or channels; cut them so that the other checks can go on."""
    done: set[int] = set()
    for start in range(len(plants)):
        trail, pending = [start], [[downstream[start], diverts_to[start]]]
        while pending:
            if not pending[-1]:
                done.add(trail.pop())
                pending.pop()
            elif (plant := int(pending[-1].pop())) in trail:
                loop = " -> ".join(plants.label(i) for i in [*trail[trail.index(plant) :], plant])
                message = f"is on a loop in the cascade: {loop}."
                case.refuse("CycleDetected", plants, plant, message, "Correct a downstream_id.")
                downstream[trail[-1]] = -1
            elif plant >= 0 and plant not in done:
                trail.append(plant)
                pending.append([downstream[plant], diverts_to[plant]])
    return downstream


def _filling_stages(case: Context, plants: Plants) -> Bools:
    start = plants.values(lambda plant: plant.filling and plant.filling.start_stage_id)
    entry = plants.values(lambda plant: plant.entry_stage_id)
    for i in np.flatnonzero(~np.isnan(start) & ~(start <= entry)):
        message = f"starts filling at stage {start[i]:g}, but has no entry_stage_id from then on."
        case.refuse("InvalidValue", plants, i, message, "Set entry_stage_id to the end of filling.")
    return (start <= case.stage_ids[:, None]) & (case.stage_ids[:, None] < entry)


def _filling_targets(
    case: Context,
    plants: Plants,
    bounds: Rows | None,
    filling: Bools,
    floor: Floats,
    storage: Floats,
) -> Floats:
    rate = plants.values(lambda plant: plant.filling and plant.filling.filling_min_rate_m3s, 0.0)
    rate = case.by_stage(rate, bounds, "filling_min_rate_m3s")
    gained = HM3_PER_M3S_HOUR * case.hours.sum(axis=1)[:, None] * rate * filling
    later = np.cumsum(gained[::-1], axis=0)[::-1] - gained
    needed = (floor * filling).max(axis=0)
    for i in np.flatnonzero(storage + gained.sum(axis=0) < needed - round_off(needed)):
        message = "at their filling_min_rate_m3s these plants do not reach their minimum storage"
        case.findings.warn("ModelQuality", plants.file, message, plants.label(i))
    return np.where(filling, floor - later, 0.0)


def _initial_storage(
    case: Context,
    plants: Plants,
    conditions: Conditions,
    floor: Floats,
    cap: Floats,
    running: Bools,
) -> Floats:
    file, initial, storage = conditions.file, conditions.initial, np.full(len(plants), np.nan)
    for entry in [*initial.storage, *initial.filling_storage]:
        if (i := case.find(plants, entry.hydro_id, file, "an initial storage")) < 0:
            continue
        if not np.isnan(storage[i]):
            case.refuse("DuplicateId", plants, i, "has two initial storages.", "Keep one.", file)
        storage[i] = entry.value_hm3
    fills = plants.flags(lambda plant: plant.filling)
    dead = plants.values(lambda plant: plant.reservoir.min_storage_hm3)
    full = plants.values(lambda plant: plant.reservoir.max_storage_hm3)
    for i in np.flatnonzero(np.isnan(storage)).tolist():
        message = "these plants have no initial storage, and start at their minimum"
        if not case.has_state:
            case.findings.warn("DefaultUsed", file, message, plants.label(i))
        if case.layout.from_023:
            storage[i] = 0.0 if fills[i] or not running[i] else dead[i]
        else:
            storage[i] = 0.0 if fills[i] and not running[i] else floor[i]
    for bound in (np.zeros(len(plants)), dead, full, floor, cap):
        storage = np.where(np.abs(storage - bound) <= round_off(bound), bound, storage)
    storage = case.rounded(plants, "initial storage", storage, dead, np.maximum(cap, full), file)
    for i in np.flatnonzero(storage < 0).tolist():
        message = f"starts with a negative storage of {storage[i]:.10g} hm3."
        case.refuse("InvalidValue", plants, i, message, "Give zero or more.", file)
    beyond = (storage > full) | (running & ~fills & (storage < dead))
    for i in np.flatnonzero(beyond & case.layout.from_023).tolist():
        message = (
            f"starts with {storage[i]:.10g} hm3, outside its {dead[i]:.10g} to {full[i]:.10g}."
        )
        case.refuse(
            "InvalidValue", plants, i, message, "Give its whole storage, dead part too.", file
        )
    for outside, message in (
        (storage > np.maximum(cap, full), "above their maximum storage, and release the surplus"),
        (running & ~fills & (storage < floor), "below their first stage's minimum storage"),
    ):
        for i in np.flatnonzero(outside & (not case.has_state)).tolist():
            case.findings.warn(
                "ModelQuality", file, f"these plants start {message}", plants.label(i)
            )
    return storage


def _penalties(case: Context, plants: Plants, defaults: schema.HydroPenalties) -> HydroPenalties:
    overrides = case.rows("constraints/penalty_overrides_hydro", plants, "hydro_id")
    own = [plant.penalties or schema.HydroPenalties() for plant in plants.entries]
    resolved = {}
    for name in (field.name for field in fields(HydroPenalties)):
        # Later names win: the symmetric cost, then the directional one.
        names = list(dict.fromkeys([name.replace("_pos_", "_").replace("_neg_", "_"), name]))
        cost = np.full(len(plants), np.nan)
        for level in ([defaults] * len(plants), own):
            for key in names:
                given = np.array(list(map(attrgetter(key), level)), dtype=float)
                cost = np.where(np.isnan(given), cost, given)
        for key in names:
            cost = case.by_stage(cost, overrides, key)
        default, lacking = {**HYDRO_PENALTIES, **_UNANNOUNCED}[names[0]], np.isnan(cost).any(axis=0)
        if name not in _UNANNOUNCED and lacking.any():
            case.folder.default(f"penalties.json: hydro.{names[0]}", default)
            case.folder.on_default[f"hydro.{names[0]}"] |= {
                *map(plants.label, np.flatnonzero(lacking))
            }
        resolved[name] = np.where(np.isnan(cost), default, cost)
    return HydroPenalties(**resolved)
