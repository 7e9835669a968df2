"""Generic constraints."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.frozen import Ints
from cobre_sddp.model.builder import Solution, StageBuilder
from cobre_sddp.model.linear import Linear
from cobre_sddp.model.moving_limits import MovingLimits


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
    lp.rows(
        "limit", constraints, left + short - over, rows.lower, rows.upper, ~moving.moves, **places
    )
    moving.hold(left, short, over, load_mw)
    block_ids = np.append(lp.stage.block_ids, -1)[rows.block]

    def read(value: Solution) -> dict[str, Any]:
        violation = value(slack)[:, None]
        return {
            "block_id": block_ids,
            "constraint_id": constraints.ids[rows.constraint],
            "slack_value": violation,
            "slack_cost": violation * price.sum(axis=0),
        }

    lp.readers["violations/generic"] = read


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
