"""Thermal plants, and the commitments of those that burn LNG."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.entities import Thermals
from cobre_core.frozen import Bools, Ints
from cobre_sddp.model.builder import Solution, StageBuilder, operative_state
from cobre_sddp.model.linear import Linear


def commitment_slots(thermals: Thermals) -> tuple[Ints, Ints]:
    """For each commitment in the state: its plant, and how many stages ahead it is due."""
    plant = np.repeat(np.arange(len(thermals)), thermals.lead_stages)
    return plant, np.arange(len(plant)) - np.searchsorted(plant, plant) + 1


def add_thermals(lp: StageBuilder, committed_mw: Linear) -> Linear:
    """Generation by plant and block, in MW. Returns the commitments left for later stages."""
    thermals, hours = lp.system.thermals, lp.hours
    if not len(thermals):
        return committed_mw
    serving, ahead = thermals.in_service[lp.t], thermals.lead_stages > 0
    floor, cap = thermals.min_mw[lp.now], thermals.max_mw[lp.now]
    generation = lp.columns(
        "generation", thermals, floor, cap, serving, follows_state=ahead & _unconstrained(lp)
    )
    lp.supply(thermals.bus, generation)
    cost = generation * (thermals.cost_per_mwh[lp.now] * hours * ~ahead)
    outgoing = committed_mw
    due = decision = Linear.of(np.zeros(len(thermals)))
    if ahead.any():
        share = hours / hours.sum()
        outgoing, due, decision, payment = _commit(lp, committed_mw)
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
            "is_gnl": ahead,
            "gnl_committed_mw": np.where(ahead, value(due), np.nan)[:, None],
            "gnl_decision_mw": np.where(ahead, value(decision), np.nan)[:, None],
            "operative_state_code": operative_state(serving, power, cap),
        }

    lp.readers["thermals"] = read
    return outgoing


def _commit(lp: StageBuilder, incoming: Linear) -> tuple[Linear, Linear, Linear, Linear]:
    """The outgoing commitments; and by plant, the one due, the one decided, and its cost."""
    thermals, stages = lp.system.thermals, lp.system.stages
    plant, ahead = commitment_slots(thermals)
    floor, cap, price = np.zeros((3, len(plant)))
    for slot, (i, t) in enumerate(zip(plant, lp.t + ahead)):
        if t < len(stages) and thermals.in_service[t, i]:
            hours = stages[t].hours
            at = (t, slice(len(hours)), i)
            floor[slot], cap[slot] = (hours / hours.sum()) @ np.array(
                [thermals.min_mw[at], thermals.max_mw[at]]
            ).T
            discount = np.prod([stage.discount for stage in stages[lp.t : t]])
            price[slot] = discount * (hours @ thermals.cost_per_mwh[at])
    decided = ahead == thermals.lead_stages[plant]
    outgoing = lp.columns("commitment", thermals, floor, cap, entity=plant, follows_state=~decided)
    carried = outgoing - incoming[np.minimum(np.arange(len(plant)) + 1, len(plant) - 1)]
    lp.rows("carried commitment", thermals, carried, 0, 0, ~decided & (floor < cap), entity=plant)
    parts = (incoming * (ahead == 1), outgoing * decided, outgoing * (price * decided))
    due, decision, payment = (part.sent_to(plant, len(thermals)) for part in parts)
    return outgoing, due, decision, payment


def _unconstrained(lp: StageBuilder) -> Bools:
    """Plants whose blocks are alike to the generic constraints, so any block can follow."""
    alike = np.ones(len(lp.system.thermals), dtype=bool)
    for terms in lp.system.constraints.terms:
        for term in terms:
            if term.variable == "thermal_generation":
                alike[term.entity] = False
            elif term.variable in ("bus_deficit", "bus_excess"):
                alike &= lp.system.thermals.bus != term.entity
    return alike
