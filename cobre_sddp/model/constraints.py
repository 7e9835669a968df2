"""Generic constraints."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.frozen import Ints
from cobre_core.system import System
from cobre_sddp.model.builder import Carried, Slots, Solution, StageBuilder
from cobre_sddp.model.linear import Linear
from cobre_sddp.model.moving_limits import MovingLimits


def state(system: System) -> Carried:
    """The worst breach of the year so far, for the constraints that are charged by it."""
    yearly = system.constraints.worst_breaches
    each = yearly.constraint if yearly else np.zeros(0, dtype=np.int64)
    so_far = yearly.so_far if yearly else np.zeros(0)
    return [Slots("worst_breach", "worst breach so far", each, 0 * each, so_far)]


def add_constraints(lp: StageBuilder, moving: MovingLimits, load_mw: Linear) -> None:
    """The user's rows. Call it last, when every variable has been named."""
    constraints, rows = lp.system.constraints, lp.system.constraints.rows[lp.t]
    if not len(constraints):
        return
    penalty = constraints.penalty[rows.constraint]
    places: dict[str, Any] = {"entity": rows.constraint, "block": rows.block}
    short = lp.columns(
        "shortfall", constraints, 0, np.inf, (penalty > 0) & (rows.lower > -np.inf), **places
    )
    over = lp.columns(
        "overshoot", constraints, 0, np.inf, (penalty > 0) & (rows.upper < np.inf), **places
    )
    hours = lp.hours * ((rows.block < 0) | (rows.block == np.arange(lp.blocks)[:, None]))
    hours = np.where(constraints.per_unit[rows.constraint], hours / hours.sum(axis=0), hours)
    slack, price = short + over, np.nan_to_num(penalty) * hours
    lp.charge("generic_violation_cost", slack * price)
    sides = [
        _left_side(lp, i, rows.block[rows.constraint == i]) for i in np.unique(rows.constraint)
    ]
    left = Linear.join(sides) if sides else slack
    paid = _paid_before(lp, short)
    tabled = lp.rows(
        "limit",
        constraints,
        left + paid + short - over,
        rows.lower,
        rows.upper,
        ~moving.moves,
        **places,
    )
    moved, moved_places = moving.hold(left, short, over, load_mw)
    lp.priced_rows = np.append(tabled, moved)
    priced_places = np.append(np.flatnonzero(~moving.moves), moved_places)
    row_hours = np.append(lp.hours, lp.hours.sum())[rows.block]
    constant = np.zeros(len(rows.constraint))
    for i, own in constraints.constants.items():
        constant[rows.constraint == i] = own[lp.t, rows.block[rows.constraint == i].clip(min=0)]
    block_ids = np.append(lp.stage.block_ids, -1)[rows.block]

    def read(value: Solution) -> dict[str, Any]:
        charged = violation = value(slack)[:, None]
        if yearly := constraints.worst_breaches:
            breach = np.maximum(rows.lower - value(left)[:, None], 0.0)
            violation = np.where(np.isin(rows.constraint, yearly.constraint), breach, charged)
        return {
            "block_id": block_ids,
            "constraint_id": constraints.ids[rows.constraint],
            "slack_value": violation,
            "slack_cost": charged * price.sum(axis=0),
        }

    def read_prices(value: Solution) -> dict[str, Any]:
        savings = np.zeros((len(value.savings), len(rows.constraint)))
        np.add.at(savings.T, priced_places, value.savings.T)
        return {
            "block_id": block_ids,
            "constraint_id": constraints.ids[rows.constraint],
            "value": value(left)[:, None] + constant,
            "shadow_price": savings[:, None] / row_hours,
        }

    lp.readers |= {"violations/generic": read, "constraints": read_prices}


def _paid_before(lp: StageBuilder, short: Linear) -> Linear:
    """By row: the breach that an earlier stage of the year has paid for. What a row is `short` of
    beyond that is passed on too."""
    constraints, rows = lp.system.constraints, lp.system.constraints.rows[lp.t]
    if not (yearly := constraints.worst_breaches):
        return Linear.of(np.zeros(len(rows.constraint)))
    slot = yearly.constraint.searchsorted(rows.constraint).clip(max=len(yearly.constraint) - 1)
    is_yearly, before = yearly.constraint[slot] == rows.constraint, lp.state["worst_breach"]
    goes_on, places = not yearly.closes_year[lp.t], yearly.constraint
    after = lp.columns("worst breach", constraints, 0, yearly.most, goes_on, entity=places)
    more = (short * is_yearly).sent_to(slot, len(places))
    lp.rows(
        "worst breach", constraints, after - before - more, upper=0, where=goes_on, entity=places
    )
    lp.state["worst_breach"] = after
    return before[slot] * is_yearly


def _left_side(lp: StageBuilder, constraint: int, blocks: Ints) -> Linear:
    """The constraint's expression in each of these blocks."""
    terms = []
    for term in lp.system.constraints.terms[constraint]:
        variable, entity = lp.variables[term.variable], term.entity
        if term.cell is not None:
            variable, entity = lp.by_cell[term.variable], term.cell
        elif term.block_id is not None:
            variable = lp.by_block.get(term.variable, variable)
        if len(variable.shape) == 1:
            chosen = variable[np.full(len(blocks), entity)]
        elif term.block_id is None:
            chosen = variable[blocks, entity]
        else:
            chosen = variable[np.full(len(blocks), lp.stage.block_ids.index(term.block_id)), entity]
        coefficient = term.coefficient[lp.t]
        terms.append((chosen * (coefficient[blocks] if coefficient.ndim else coefficient))[None])
    return Linear.join(terms).sum()
