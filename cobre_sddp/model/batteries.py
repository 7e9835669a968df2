"""Batteries."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.equipment.batteries import KIND, Batteries
from cobre_core.system import System
from cobre_sddp.model.builder import Carried, Slots, Solution, StageBuilder, operative_state
from cobre_sddp.model.linear import Linear


def state(system: System) -> Carried:
    """The stored energy, as the study starts."""
    each = np.arange(len(batteries := system.of(KIND)))
    return [Slots("energy", "initial energy", each, 0 * each, batteries.initial_mwh)]


def add(lp: StageBuilder) -> None:
    """Charge and discharge in MW, and the energy that they move."""
    batteries: Batteries = lp.system.of(KIND)
    if not len(batteries):
        return
    serving, hours, ordered = batteries.in_service[lp.t], lp.hours, lp.stage.chronological
    most_in, most_out = batteries.max_charge_mw[lp.now], batteries.max_discharge_mw[lp.now]
    charge = lp.columns("charge", batteries, 0, most_in, serving)
    discharge = lp.columns("discharge", batteries, 0, most_out, serving)
    lp.supply(batteries.bus, discharge - charge)
    wear = lp.charge("battery_cost", discharge * (batteries.cycle_cost_per_mwh * hours))

    periods = np.ones((lp.blocks if ordered else 1, 1), dtype=bool)
    final = lp.columns("energy", batteries, 0, batteries.capacity_mwh, periods)
    initial = Linear.join([lp.state["energy"][None], final[:-1]])
    drawn = discharge * (hours / batteries.discharge_efficiency)
    change = charge * (hours * batteries.charge_efficiency) - drawn
    lp.rows(
        "energy balance", batteries, final - initial - (change if ordered else change.sum()), 0, 0
    )
    # Parallel blocks have no order, so only this keeps hours of storage from moving a month's.
    cycles = np.nan_to_num(batteries.cycles_per_day, nan=0.0 if ordered else 1.0) * hours.sum() / 24
    limited = np.isfinite(batteries.cycles_per_day) | (not ordered)
    lp.rows(
        "daily cycles", batteries, drawn.sum(), upper=cycles * batteries.capacity_mwh, where=limited
    )
    lp.state["energy"] = final[-1]
    lp.variables |= {
        "battery_charge": charge,
        "battery_discharge": discharge,
        "battery_energy": final[-1],
    }

    def read(value: Solution) -> dict[str, Any]:
        inward, outward = value(charge), value(discharge)
        cap = np.where(inward > outward, most_in, np.where(most_out > 0, most_out, most_in))
        return {
            "battery_id": batteries.ids,
            "charge_mw": inward,
            "discharge_mw": outward,
            "soc_initial_mwh": value(initial),
            "soc_final_mwh": value(final),
            "cycle_cost": value(wear),
            "operative_state_code": operative_state(serving, np.maximum(inward, outward), cap),
            "net_mw": outward - inward,
        }

    lp.readers["batteries"] = read
