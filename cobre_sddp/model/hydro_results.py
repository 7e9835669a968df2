"""The `hydros` table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cobre_core.frozen import HM3_PER_M3S_HOUR, Bools, Floats
from cobre_core.system import System
from cobre_sddp.model.builder import BINDING_TOLERANCE, Solution, operative_state
from cobre_sddp.model.linear import Linear


@dataclass(frozen=True)
class HydroOperation:
    """What the model of one stage hands over for reading its results."""

    reported: dict[str, Linear]
    storage_in: Linear
    productivity: Floats
    max_turbined_m3s: Floats
    receives_diversion: Bools


def read_hydros(
    system: System, t: int, operation: HydroOperation, value: Solution
) -> dict[str, Any]:
    """The columns of the `hydros` table."""
    hydros, production, hours = system.hydros, system.production, system.stages[t].hours[:, None]
    cases = value.columns.shape[1]
    table: dict[str, Any] = {
        name: value(part).reshape(cases, -1, len(hydros))
        for name, part in operation.reported.items()
    }
    for name, modelled in (
        ("evaporation_m3s", hydros.evaporates),
        ("diverted_inflow_m3s", operation.receives_diversion),
        ("diverted_outflow_m3s", hydros.diverts_to >= 0),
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

    def energy_mwh(storage_hm3: Floats) -> Floats:
        return np.maximum(storage_hm3 - hydros.dead_storage_hm3, 0.0) * (
            accumulated / HM3_PER_M3S_HOUR
        )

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
            operation.max_turbined_m3s,
        ),
        "equivalent_productivity_mw_per_m3s": production.productivity_mw_per_m3s[t],
        "accumulated_productivity_mw_per_m3s": accumulated,
        "incremental_inflow_energy_mw": table["incremental_inflow_m3s"] * accumulated,
        "stored_energy_initial_mwh": energy_mwh(table["storage_initial_hm3"]),
        "stored_energy_final_mwh": energy_mwh(storage),
    }
