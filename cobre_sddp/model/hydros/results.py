"""The tables `hydros` and `hydro_bus_generation`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cobre_core.frozen import Bools, Floats
from cobre_core.production import Heads
from cobre_core.system import System
from cobre_sddp.model.builder import BINDING_TOLERANCE, Solution, operative_state
from cobre_sddp.model.hydros.turbines import Turbines
from cobre_sddp.model.linear import Linear

Reported = dict[str, Linear]
"""Expressions by the output column that shows them."""


@dataclass(frozen=True)
class HydroOperation:
    """What the model of one stage hands over for reading its results."""

    reported: Reported
    storage_in: Linear
    productivity: Floats
    turbines: Turbines
    receives_diversion: Bools


def read_hydros(
    system: System, t: int, operation: HydroOperation, value: Solution
) -> dict[str, Any]:
    """The columns of the `hydros` table."""
    hydros, production, hours = system.hydros, system.production, system.stages[t].hours[:, None]
    instances = value.columns.shape[1]
    table: dict[str, Any] = {
        name: value(part).reshape(instances, -1, len(hydros))
        for name, part in operation.reported.items()
    }
    for name, modelled in (
        ("evaporation_m3s", hydros.evaporates),
        ("diverted_inflow_m3s", operation.receives_diversion),
        ("diverted_outflow_m3s", (hydros.diverts_to >= 0) | hydros.diverts_away),
    ):
        table[name] = np.where(modelled, table[name], np.nan)
    turbined, power, storage = (
        table["turbined_m3s"],
        table["generation_mw"],
        table["storage_final_hm3"],
    )
    effective = power / np.where(turbined > BINDING_TOLERANCE, turbined, np.nan)
    at_floor = storage <= hydros.min_storage_hm3[t] + BINDING_TOLERANCE
    at_cap = storage >= hydros.max_storage_hm3[t] - BINDING_TOLERANCE
    at_full_power = power >= hydros.max_generation_mw[t, : len(hours)] - BINDING_TOLERANCE
    accumulated = production.accumulated_mw_per_m3s[t]
    mwh_per_hm3 = production.stored_mwh_per_hm3[t]

    def energy_mwh(storage_hm3: Floats) -> Floats:
        return np.maximum(storage_hm3 - hydros.dead_storage_hm3, 0.0) * mwh_per_hm3

    first_mwh, last_mwh = energy_mwh(table["storage_initial_hm3"]), energy_mwh(storage)
    own_factor = hydros.tailrace_flow.own_factor if hydros.tailrace_flow else 1.0
    tailrace_m3s = own_factor * turbined + value(operation.turbines.lateral)
    mean_hm3 = (table["storage_initial_hm3"] + storage) / 2
    tailrace_m, head_m = _levels(production.heads, t, mean_hm3, tailrace_m3s)

    return table | {
        "hydro_id": hydros.ids,
        "generation_mwh": power * hours,
        "productivity_mw_per_m3s": np.where(
            production.uses_planes[t], effective, operation.productivity
        ),
        "spillage_cost": table["spillage_m3s"] * (hydros.penalties.spillage_cost[t] * hours),
        "water_value_per_hm3": 0.0 - value.marginal(operation.storage_in)[:, None],
        "storage_binding_code": (at_floor + 2 * at_cap)
        * (hydros.in_service[t] | hydros.filling[t]),
        "operative_state_code": operative_state(
            hydros.in_service[t],
            np.where(at_full_power, np.inf, turbined),
            operation.turbines.most_m3s,
        ),
        "equivalent_productivity_mw_per_m3s": production.productivity_mw_per_m3s[t],
        "accumulated_productivity_mw_per_m3s": accumulated,
        "incremental_inflow_energy_mw": table["incremental_inflow_m3s"] * accumulated,
        "stored_energy_initial_mwh": first_mwh,
        "stored_energy_final_mwh": last_mwh,
        "tailrace_flow_m3s": tailrace_m3s,
        "tailrace_level_m": tailrace_m,
        "net_head_m": head_m,
        "integrated_equivalent_productivity_mw_per_m3s": production.integrated_mw_per_m3s[t],
        "integrated_accumulated_productivity_mw_per_m3s": (
            production.integrated_accumulated_mw_per_m3s[t]
        ),
        "stored_energy_initial_mw": first_mwh / hours.sum(),
        "stored_energy_final_mw": last_mwh / hours.sum(),
    }


def _levels(heads: Heads, t: int, storage_hm3: Floats, flow_m3s: Floats) -> tuple[Any, Any]:
    """The tailrace level and the net head; NaN for plants without the curves."""
    if not len(i := np.flatnonzero(heads.lower_tailrace[t] >= 0)):
        return np.nan, np.nan
    tailrace, head = np.full((2, *flow_m3s.shape), np.nan)
    lower, upper = (
        heads.curves(each[t, i], flow_m3s[..., i])
        for each in (heads.lower_tailrace, heads.upper_tailrace)
    )
    tailrace[..., i] = level = lower + heads.share[t, i] * (upper - lower)
    gross = heads.curves(heads.forebay[i], storage_hm3[..., i]) - level
    head[..., i] = np.maximum(gross * (1 - heads.loss_share[i]) - heads.loss_m[i], 0.0)
    return tailrace, head


def read_cells(system: System, t: int, turbines: Turbines, value: Solution) -> dict[str, Any]:
    """The columns of `hydro_bus_generation`."""
    hydros = system.hydros
    plant, bus = np.arange(len(hydros)), hydros.bus
    flow, power = value(turbines.turbined), value(turbines.generation)
    if cells := hydros.cells:
        listed = np.append(np.setdiff1d(plant, cells.plant), len(plant) + np.arange(len(cells.bus)))
        plant, bus = np.append(plant, cells.plant), np.append(bus, cells.bus)
        listed = listed[np.argsort(plant[listed], kind="stable")]
        plant, bus = plant[listed], bus[listed]
        flow = np.concatenate([flow, value(turbines.cell_turbined)], axis=2)[..., listed]
        power = np.concatenate([power, value(turbines.cell_generation)], axis=2)[..., listed]
    return {
        "hydro_id": hydros.ids[plant],
        "bus_id": system.buses.ids[bus],
        "turbined_m3s": flow,
        "generation_mw": power,
        "generation_mwh": power * system.stages[t].hours[:, None],
    }
