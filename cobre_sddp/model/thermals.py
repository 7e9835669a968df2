"""Thermal plants, and the commitments of those that burn LNG."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cobre_core.equipment.stocks import KIND as STOCK
from cobre_core.equipment.thermals import Thermals
from cobre_core.frozen import Bools, Ints
from cobre_core.system import System
from cobre_core.timeline import Window
from cobre_sddp.model.builder import Carried, Slots, Solution, StageBuilder, operative_state
from cobre_sddp.model.linear import Linear


def commitment_slots(thermals: Thermals) -> tuple[Ints, Ints]:
    """For each commitment in the state: its plant, and how many stages ahead it is due."""
    plant = np.repeat(np.arange(len(thermals)), thermals.lead_stages)
    return plant, np.arange(len(plant)) - np.searchsorted(plant, plant) + 1


def delivery_windows(system: System) -> list[Window]:
    """The stages, and then the windows after the study for which LNG is committed."""
    later = system.thermals.later
    return [*(stage.window for stage in system.stages), *(later.windows if later else ())]


def delivery_terms(system: System, delivery: int, i: int) -> tuple[float, float, float]:
    """The least and the most MW that a plant may be committed to, and the cost of each."""
    thermals, stages, later = system.thermals, system.stages, system.thermals.later
    if later and 0 <= (m := delivery - len(stages)) < len(later.windows):
        cost = later.cost_per_mwh[m, i] * later.windows[m].hours
        return float(later.min_mw[m, i]), float(later.max_mw[m, i]), float(cost)
    if delivery >= len(stages) or not thermals.in_service[delivery, i]:
        return 0.0, 0.0, 0.0
    hours = stages[delivery].hours
    at = (delivery, slice(len(hours)), i)
    floor, cap = (hours / hours.sum()) @ np.array([thermals.min_mw[at], thermals.max_mw[at]]).T
    return float(floor), float(cap), float(hours @ thermals.cost_per_mwh[at])


def delivery_discounts(system: System) -> list[float]:
    """For each delivery, what brings the next one's costs to it."""
    later = system.thermals.later
    return [
        *(stage.discount for stage in system.stages),
        *(later.discount.tolist() if later else ()),
    ]


def state(system: System) -> Carried:
    """The commitments, as the study starts."""
    plant, ahead = commitment_slots(system.thermals)
    past = np.pad(system.thermals.past_commitment_mw, ((0, ahead.max(initial=0)), (0, 0)))
    return [Slots("commitment", "incoming commitment", plant, ahead, past[ahead - 1, plant])]


def add(lp: StageBuilder) -> None:
    """Generation by plant and block, in MW."""
    thermals, hours = lp.system.thermals, lp.hours
    if not len(thermals):
        return
    serving, ahead = thermals.in_service[lp.t], thermals.decided_at[lp.t] < lp.t
    is_lng = (thermals.lead_stages > 0) | (thermals.lead_time_hours > 0)
    floor, cap = thermals.min_mw[lp.now], thermals.max_mw[lp.now]
    generation = lp.columns(
        "generation", thermals, floor, cap, serving, follows_state=ahead & _unconstrained(lp)
    )
    lp.supply(thermals.bus, generation)
    cost = generation * (thermals.cost_per_mwh[lp.now] * hours * ~ahead)
    due = decision = Linear.of(np.zeros(len(thermals)))
    if thermals.lead_stages.any():
        share = hours / hours.sum()
        lp.state["commitment"], due, decision, payment = _commit(lp, lp.state["commitment"])
        lp.rows("LNG commitment", thermals, (generation * share).sum() - due, 0, 0, ahead)
        cost = cost + payment * share
    lp.charge("thermal_cost", cost)
    lp.variables |= {"thermal_generation": generation, "anticipated_decision": decision}

    def read(value: Solution) -> dict[str, Any]:
        power = value(generation)
        return {
            "thermal_id": thermals.ids,
            "generation_mw": power,
            "generation_mwh": power * hours,
            "generation_cost": value(cost),
            "is_gnl": is_lng,
            "gnl_committed_mw": np.where(ahead, value(due), np.nan)[:, None],
            "gnl_decision_mw": np.where(is_lng, value(decision), np.nan)[:, None],
            "operative_state_code": operative_state(serving, power, cap),
        }

    lp.readers["thermals"] = read


def _commit(lp: StageBuilder, incoming: Linear) -> tuple[Linear, Linear, Linear, Linear]:
    """The outgoing commitments; and by plant, the one due, the one decided, and its cost."""
    thermals, discounts = lp.system.thermals, delivery_discounts(lp.system)
    plant, ahead = commitment_slots(thermals)
    delivery, known = lp.t + ahead, len(thermals.decided_at)
    deciding = np.where(
        delivery < known, thermals.decided_at[np.minimum(delivery, known - 1), plant], delivery
    )
    floor, cap, price = np.zeros((3, len(plant)))
    for slot in np.flatnonzero(deciding <= lp.t).tolist():
        floor[slot], cap[slot], cost = delivery_terms(lp.system, delivery[slot], plant[slot])
        price[slot] = np.prod(discounts[lp.t : delivery[slot]]) * cost
    decided = deciding == lp.t
    outgoing = lp.columns("commitment", thermals, floor, cap, entity=plant, follows_state=~decided)
    if thermals.later:
        lanes = np.flatnonzero(decided & (delivery >= len(lp.system.stages)))
        lp.readers["anticipated_lanes"] = partial(
            _read_lanes, lp.system, plant[lanes], delivery[lanes], outgoing[lanes]
        )
    carried = outgoing - incoming[np.minimum(np.arange(len(plant)) + 1, len(plant) - 1)]
    lp.rows("carried commitment", thermals, carried, 0, 0, ~decided & (floor < cap), entity=plant)
    parts = (incoming * (ahead == 1), outgoing * decided, outgoing * (price * decided))
    due, decision, payment = (part.sent_to(plant, len(thermals)) for part in parts)
    return outgoing, due, decision, payment


def _read_lanes(
    system: System, plant: Ints, delivery: Ints, committed: Linear, value: Solution
) -> dict[str, Any]:
    dates = np.array([w[:2] for w in delivery_windows(system)], dtype="datetime64[D]")[delivery]
    power = value(committed)[:, None]
    return {
        "thermal_id": system.thermals.ids[plant],
        "deposited_decision_mw": power,
        "carried_committed_mw": power,
        "delivery_start_date": dates[:, 0],
        "delivery_end_date": dates[:, 1],
    }


def _unconstrained(lp: StageBuilder) -> Bools:
    """Plants that no stock or generic constraint holds back, so any block can follow."""
    alike: Bools = ~lp.system.of(STOCK).per_mwh.any(axis=1)
    for terms in lp.system.constraints.terms:
        for term in terms:
            if term.variable == "thermal_generation":
                alike[term.entity] = False
            elif term.variable in ("bus_deficit", "bus_excess"):
                alike &= lp.system.thermals.bus != term.entity
    return alike
