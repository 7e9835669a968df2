"""Hydro plants: storage, the water balance, production and the soft limits."""

from __future__ import annotations

from functools import partial

import numpy as np

from cobre_core.entities import Hydros
from cobre_core.frozen import HM3_PER_M3S_HOUR, Bools, Floats, Ints
from cobre_sddp.model.builder import StageBuilder
from cobre_sddp.model.hydro_results import HydroOperation, read_hydros
from cobre_sddp.model.linear import Linear

Reported = dict[str, Linear]
"""Expressions by the output column that shows them."""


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


def add_hydros(
    lp: StageBuilder,
    storage_in: Linear,
    natural_inflow: Linear,
    pumped: Linear,
    productivity: Floats,
) -> Linear:
    """The plants of one stage. Returns their final storage."""
    hydros, pumps, hours, t = lp.system.hydros, lp.system.pumps, lp.hours, lp.t
    if not (count := len(hydros)):
        return storage_in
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

    turbined, spilled, generation, capacity = _add_turbines(
        lp, present, mean_storage[period], productivity
    )
    diverted = lp.columns(
        "diversion", hydros, 0, hydros.max_diversion_m3s[lp.now], running & (hydros.diverts_to >= 0)
    )
    added = lp.columns("inflow slack", hydros, 0, np.inf, present & lp.system.settings.inflow_slack)
    lp.charge("spillage_cost", diverted * (price.diversion_cost[t] * hours))
    lp.charge("inflow_penalty_cost", added * (price.inflow_nonnegativity_cost[t] * hours))

    receiver = _receivers(hydros, present)
    outflow = turbined + spilled
    inflow = natural_inflow.sent_to(receiver[:-1], count) + outflow.sent_to(
        receiver[hydros.downstream], count
    )
    diverted_in = diverted.sent_to(receiver[hydros.diverts_to], count)
    pumped_in = pumped.sent_to(receiver[pumps.destination], count)
    pumped_out = pumped.sent_to(pumps.source, count)
    evaporation = _add_evaporation(lp, present, mean_storage, period, reported)
    withdrawal = _add_withdrawal(lp, receiver[:-1], reported)

    gained = inflow + added + diverted_in + pumped_in
    lost = outflow + diverted + pumped_out + evaporation + withdrawal
    change = (gained - lost) * (HM3_PER_M3S_HOUR * hours)
    balance = final - initial - (change if lp.stage.chronological else change.sum())
    lp.rows("water balance", hydros, balance, 0, 0, present | np.less(*storage_box(hydros, t)))

    _add_flow_limits(lp, turbined, spilled, generation, reported)
    _add_storage_limits(lp, final[-1], reported)
    lp.supply(hydros.bus, generation)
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
        "hydro_inflow": inflow + diverted_in,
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
    }
    channel_ends = np.isin(np.arange(count), receiver[hydros.diverts_to])
    operation = HydroOperation(reported, storage_in, productivity, capacity, channel_ends)
    lp.readers["hydros"] = partial(read_hydros, lp.system, t, operation)
    return final[-1]


def _receivers(hydros: Hydros, present: Bools) -> Ints:
    """Where water bound for each plant ends up: the first one there, from it downstream.

    A last entry of -1 lets 'no plant' index the result.
    """
    receiver = np.arange(len(hydros))
    while (passing := (receiver >= 0) & ~present[receiver]).any():
        receiver[passing] = hydros.downstream[receiver[passing]]
    return np.append(receiver, -1)


def _add_turbines(
    lp: StageBuilder, present: Bools, mean_storage: Linear, productivity: Floats
) -> tuple[Linear, Linear, Linear, Floats]:
    """Turbined and spilled flow, generation, and the most that can be turbined."""
    hydros, planes, t = lp.system.hydros, lp.system.production.planes[lp.t], lp.t
    most_mw, most_m3s = hydros.max_generation_mw[lp.now], hydros.max_turbined_m3s[lp.now]
    by_planes = lp.system.production.uses_planes[t]
    has_planes = np.isin(np.arange(len(hydros)), planes.hydro) & (most_mw > 0) & (most_m3s > 0)
    rho = np.where(by_planes, 0.0, productivity)
    most_m3s = np.minimum(most_m3s, np.where(rho > 0, most_mw / np.where(rho > 0, rho, 1), np.inf))
    most_m3s = most_m3s * (hydros.in_service[t] & (has_planes | ~by_planes))
    turbined = lp.columns("turbined flow", hydros, 0, most_m3s)
    spilled = lp.columns("spillage", hydros, np.zeros(most_m3s.shape), np.inf, present)
    lp.charge("fpha_turbined_cost", turbined * (hydros.penalties.turbined_cost[t] * lp.hours))
    lp.charge("spillage_cost", spilled * (hydros.penalties.spillage_cost[t] * lp.hours))
    generation = turbined * rho
    if len(i := planes.hydro):
        producing = by_planes & (most_m3s > 0)
        enveloped = lp.columns("generation", hydros, 0, most_mw, producing)
        intercept, on_storage, on_turbined, on_spilled = planes.gamma.T
        plane = (
            mean_storage[:, i] * on_storage
            + turbined[:, i] * on_turbined
            + spilled[:, i] * on_spilled
        )
        lp.rows(
            "FPHA plane",
            hydros,
            enveloped[:, i] - plane,
            upper=intercept,
            where=producing[:, i],
            entity=i,
        )
        generation = generation + enveloped
    return turbined, spilled, generation, most_m3s


def _add_evaporation(
    lp: StageBuilder, present: Bools, mean_storage: Linear, period: Ints, reported: Reported
) -> Linear:
    hydros, price, t = lp.system.hydros, lp.system.hydros.penalties, lp.t
    base, slope = hydros.evaporation_m3s[t] * present, hydros.evaporation_m3s_per_hm3[t] * present
    evaporating = np.broadcast_to(hydros.evaporates & present, mean_storage.shape)
    at_full = np.maximum(base + slope * hydros.full_storage_hm3, 0.0)
    more = lp.columns("extra evaporation", hydros, 0, np.inf, evaporating)
    less = lp.columns("forgone evaporation", hydros, 0, at_full, evaporating)
    cost = (
        more * price.evaporation_violation_pos_cost[t]
        + less * price.evaporation_violation_neg_cost[t]
    )
    lp.charge("evaporation_violation_cost", cost[period] * lp.hours)
    reported |= {"evaporation_violation_pos_m3s": more, "evaporation_violation_neg_m3s": less}
    return (mean_storage * slope + base + more - less)[period]


def _add_withdrawal(lp: StageBuilder, receiver: Ints, reported: Reported) -> Linear:
    hydros, price, t = lp.system.hydros, lp.system.hydros.penalties, lp.t
    target = np.bincount(
        receiver[receiver >= 0], hydros.withdrawal_m3s[t, receiver >= 0], len(hydros)
    )
    under = lp.columns("withdrawal shortfall", hydros, 0, np.maximum(target, 0.0))
    over = lp.columns("extra withdrawal", hydros, 0, np.where(target > 0, np.inf, -target))
    cost = (
        under * price.water_withdrawal_violation_neg_cost[t]
        + over * price.water_withdrawal_violation_pos_cost[t]
    )
    lp.charge("withdrawal_violation_cost", cost * lp.hours)
    reported |= {
        "water_withdrawal_violation_pos_m3s": over,
        "water_withdrawal_violation_neg_m3s": under,
    }
    return over - under + target


def _add_flow_limits(
    lp: StageBuilder, turbined: Linear, spilled: Linear, generation: Linear, reported: Reported
) -> None:
    hydros, price, running = (
        lp.system.hydros,
        lp.system.hydros.penalties,
        lp.system.hydros.in_service[lp.t],
    )

    def slack(name: str, column: str, category: str, cost: Floats, where: Bools) -> Linear:
        reported[column] = lp.columns(f"{name} slack", hydros, 0, np.inf, where)
        lp.charge(category, reported[column] * (cost[lp.t] * lp.hours))
        return reported[column]

    floor, cap = hydros.min_outflow_m3s[lp.now], hydros.max_outflow_m3s[lp.now]
    short = slack(
        "minimum outflow",
        "outflow_slack_below_m3s",
        "outflow_violation_below_cost",
        price.outflow_violation_below_cost,
        floor > 0,
    )
    lp.floor_on_sum("minimum outflow", hydros, turbined, spilled, short, floor)
    over = slack(
        "maximum outflow",
        "outflow_slack_above_m3s",
        "outflow_violation_above_cost",
        price.outflow_violation_above_cost,
        cap < np.inf,
    )
    lp.rows("maximum outflow", hydros, turbined + spilled - over, upper=cap, where=cap < np.inf)
    floor = hydros.min_turbined_m3s[lp.now] * running
    short = slack(
        "minimum turbined flow",
        "turbined_slack_m3s",
        "turbined_violation_cost",
        price.turbined_violation_below_cost,
        floor > 0,
    )
    lp.rows("minimum turbined flow", hydros, turbined + short, lower=floor, where=floor > 0)
    floor = hydros.min_generation_mw[lp.now] * running
    short = slack(
        "minimum generation",
        "generation_slack_mw",
        "generation_violation_cost",
        price.generation_violation_below_cost,
        floor > 0,
    )
    lp.rows("minimum generation", hydros, generation + short, lower=floor, where=floor > 0)


def _add_storage_limits(lp: StageBuilder, storage: Linear, reported: Reported) -> None:
    hydros, price, t = lp.system.hydros, lp.system.hydros.penalties, lp.t
    soft_floor = hydros.min_storage_hm3[t] * (hydros.has_filling & hydros.in_service[t])
    for name, column, category, floor, cost in (
        (
            "filling target",
            "filling_target_violation_hm3",
            "filling_target_cost",
            hydros.filling_target_hm3[t],
            price.filling_target_violation_cost,
        ),
        (
            "minimum storage",
            "storage_violation_below_hm3",
            "storage_violation_cost",
            soft_floor,
            price.storage_violation_below_cost,
        ),
    ):
        reported[column] = short = lp.columns(f"{name} slack", hydros, 0, np.inf, floor > 0)
        lp.rows(name, hydros, storage + short, lower=floor, where=floor > 0)
        lp.charge(category, short * cost[t])
