"""Hydro plants: storage and the water balance, which ties the other modules here together."""

from __future__ import annotations

from functools import partial

import numpy as np

from cobre_core.equipment.hydros import Hydros
from cobre_core.frozen import HM3_PER_M3S_HOUR, Bools, Floats, Ints
from cobre_core.system import System
from cobre_sddp.model.builder import Carried, Slots, StageBuilder
from cobre_sddp.model.hydros.limits import (
    add_outflow_limits,
    add_storage_limits,
    add_turbine_floors,
)
from cobre_sddp.model.hydros.losses import add_evaporation, add_withdrawal
from cobre_sddp.model.hydros.ponds import add_pond_limits
from cobre_sddp.model.hydros.results import HydroOperation, Reported, read_cells, read_hydros
from cobre_sddp.model.hydros.transit import add_transit, timetable
from cobre_sddp.model.hydros.turbines import add_turbines
from cobre_sddp.model.linear import Linear


def storage_box(hydros: Hydros, t: int) -> tuple[Floats, Floats]:
    """Hard bounds on the storage at the end of a stage. An absent plant keeps its last ones."""
    present = (hydros.in_service | hydros.filling)[: t + 1]
    last, plants = t - present[::-1].argmax(axis=0), np.arange(len(hydros))
    floor = np.where(hydros.has_filling, 0.0, hydros.min_storage_hm3[last, plants])
    box = np.where(
        present.any(axis=0),
        [floor, hydros.max_storage_hm3[last, plants]],
        hydros.initial_storage_hm3,
    )
    return box[0], box[1]


def state(system: System) -> Carried:
    """The storages and the water in transit, as the study starts."""
    plants, table = np.arange(len(system.hydros)), timetable(system)
    return [
        Slots("storage", "initial storage", plants, 0 * plants, system.hydros.initial_storage_hm3),
        Slots("in_transit", "water due", table.plant, table.lag, table.initial_hm3),
    ]


def add(lp: StageBuilder) -> None:
    """The plants of one stage. It comes after the pumps."""
    hydros, pumps, hours, t = lp.system.hydros, lp.system.pumps, lp.hours, lp.t
    storage_in, pumped, productivity = (
        lp.state["storage"],
        lp.variables["pumping_flow"],
        lp.productivity,
    )
    if not (count := len(hydros)):
        return
    running, price = hydros.in_service[t], hydros.penalties
    present = running | hydros.filling[t]
    reported: Reported = {}

    # A period is a span with one water balance: each block if chronological, else the stage.
    period = np.arange(lp.blocks) * lp.stage.chronological
    final = lp.columns(
        "storage",
        hydros,
        *storage_box(hydros, t),
        np.ones((period[-1] + 1, 1), bool),
        follows_state=~present,
    )
    initial = Linear.join([storage_in[None], final[:-1]])
    mean_storage = (initial + final) * 0.5

    receiver = _receivers(hydros, present)
    natural_inflow, lift = _lifted(lp, receiver[:-1] >= 0)
    turbines = add_turbines(lp, present, mean_storage[period], natural_inflow + lift, productivity)
    turbined, spilled, generation = turbines.turbined, turbines.spilled, turbines.generation
    diverted = lp.columns(
        "diversion",
        hydros,
        hydros.min_diversion_m3s[lp.now],
        hydros.max_diversion_m3s[lp.now],
        running & ((hydros.diverts_to >= 0) | hydros.diverts_away),
    )
    slack = lp.columns("inflow slack", hydros, 0, np.inf, present & lp.system.settings.inflow_slack)
    lp.charge("spillage_cost", diverted * (price.diversion_cost[t] * hours))
    lp.charge("inflow_penalty_cost", (slack + lift) * (price.inflow_nonnegativity_cost[t] * hours))

    outflow, lifted = turbined + spilled, lift.sent_to(receiver[:-1], count)
    from_above, lp.state["in_transit"] = add_transit(lp, outflow, lp.state["in_transit"], receiver)
    inflow, added = natural_inflow.sent_to(receiver[:-1], count) + from_above, slack + lifted
    diverted_in = diverted.sent_to(receiver[hydros.diverts_to], count)
    pumped_in = pumped.sent_to(receiver[pumps.destination], count)
    pumped_out = pumped.sent_to(pumps.source, count)
    evaporation = add_evaporation(lp, present, mean_storage, period, reported)
    withdrawal = add_withdrawal(lp, receiver[:-1], reported)

    gained = inflow + added + diverted_in + pumped_in
    lost = outflow + diverted + pumped_out + evaporation + withdrawal
    change = (gained - lost) * (HM3_PER_M3S_HOUR * hours)
    balance = final - initial - (change if lp.stage.chronological else change.sum())
    lp.rows("water balance", hydros, balance, 0, 0, present | np.less(*storage_box(hydros, t)))

    add_pond_limits(lp, change)
    add_outflow_limits(lp, turbines, reported)
    add_turbine_floors(lp, turbines, reported)
    add_storage_limits(lp, final[-1], reported)

    lp.by_block |= {"hydro_storage": final[period], "hydro_storage_initial": initial[period]}
    lp.by_cell |= {
        "hydro_turbined": turbines.cell_turbined,
        "hydro_generation": turbines.cell_generation,
    }
    lp.variables |= {
        "hydro_storage": final[-1],
        "hydro_storage_initial": storage_in,
        "hydro_turbined": turbined,
        "hydro_spillage": spilled,
        "hydro_diversion": diverted,
        "hydro_outflow": outflow,
        "hydro_generation": generation,
        "hydro_evaporation": evaporation,
        "hydro_withdrawal": withdrawal,
        "hydro_inflow": inflow + lifted + diverted_in,
        "hydro_outflow_volume": (outflow * (HM3_PER_M3S_HOUR * hours)).sum(),
        "hydro_diversion_volume": (diverted * (HM3_PER_M3S_HOUR * hours)).sum(),
    }
    reported |= {
        "turbined_m3s": turbined,
        "spillage_m3s": spilled,
        "outflow_m3s": outflow,
        "evaporation_m3s": evaporation,
        "diverted_inflow_m3s": diverted_in,
        "diverted_outflow_m3s": diverted,
        "incremental_inflow_m3s": natural_inflow,
        "inflow_m3s": inflow,
        "storage_initial_hm3": initial,
        "storage_final_hm3": final,
        "generation_mw": generation,
        "inflow_nonnegativity_slack_m3s": added,
        "water_withdrawal_m3s": withdrawal,
        "pumped_inflow_m3s": pumped_in,
        "pumped_outflow_m3s": pumped_out,
        "fpha_violation_mw": turbines.above_planes,
    }
    channel_ends = np.isin(np.arange(count), receiver[hydros.diverts_to])
    operation = HydroOperation(reported, storage_in, productivity, turbines, channel_ends)
    lp.readers["hydros"] = partial(read_hydros, lp.system, t, operation)
    lp.readers["hydro_bus_generation"] = partial(read_cells, lp.system, t, turbines)
    lp.state["storage"] = final[-1]


def _lifted(lp: StageBuilder, arrives: Bools) -> tuple[Linear, Linear]:
    """Each plant's own inflow with any free lift to zero, and the lift that it may buy."""
    hydros, rule, water = lp.system.hydros, lp.system.settings.inflow_lift, lp.given
    if rule != "priced":
        inflow = water.inflow_m3s + water.lacking_m3s if rule else water.inflow_m3s
        return inflow, Linear.of(np.zeros(len(hydros)))
    lift = lp.columns("inflow lift", hydros, 0, np.inf, arrives)
    lp.rows("inflow lift", hydros, lift - water.lacking_m3s, upper=0, where=arrives)
    return water.inflow_m3s, lift


def _receivers(hydros: Hydros, present: Bools) -> Ints:
    """Where water bound for each plant ends up: the first one there, from it downstream.

    A last entry of -1 lets 'no plant' index the result.
    """
    receiver = np.arange(len(hydros))
    while (passing := (receiver >= 0) & ~present[receiver]).any():
        receiver[passing] = hydros.downstream[receiver[passing]]
    return np.append(receiver, -1)
