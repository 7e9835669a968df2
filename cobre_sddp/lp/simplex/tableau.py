"""The working state of the simplex.

Only rows that bind are *resident*: each has a *slot*, and there are as many basic variables, each
with a *place*. Loops go over *runs* of `LANES` places or variables, named by their first, and skip
those that are all zero.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Floats
from cobre_sddp.lp.compiled import aligned_zeros, step, unsigned
from cobre_sddp.lp.presolve import ABOVE, BELOW, POSITION, ROOM_ABOVE, ROOM_BELOW, ReducedLp
from cobre_sddp.lp.program import LANES

PRIMAL_TOLERANCE = 1e-7
RELATIVE_TOLERANCE = 1e-12
SIZE, PIVOTS, CUT_SLOTS_USED, UNSORTED_PIVOTS = COUNTERS = range(4)


class Tableau(NamedTuple):
    """Scratch space of one thread. Nothing in it outlives a chain."""

    counters: Any
    inverse: Floats
    # By place.
    basic: Any
    value: Floats
    lowest: Floats
    highest: Floats
    weight: Floats
    column: Floats
    column_runs: Any
    # By slot.
    row: Any
    dual: Floats
    shift: Floats
    pivot_slots: Any
    pivot_values: Floats
    # By row, cut slots included.
    slot: Any
    rhs: Floats
    # By variable. A nonbasic one rests `at` a breakpoint, and a basic one on the segment above.
    place: Any
    at: Any
    x: Floats
    price: Floats
    price_floor: Floats
    price_cap: Floats
    room_below: Floats
    room_above: Floats
    alpha: Floats
    has_moved: Any
    # Lists that last for one pivot.
    touched: Any
    reach: Floats
    candidates: Any
    ratios: Floats
    rates: Floats
    reliefs: Floats
    moved: Any
    # By cut slot.
    cut: Any
    cut_rows: Floats

    @staticmethod
    def allocate(rows: int, variables: int, states: int, cut_slots: int) -> Tableau:
        """Room for LPs up to this size; `rows` and `variables` include those of the cut slots."""
        by_row, by_variable = rows + 2 * LANES, variables + 2 * LANES
        arrays: dict[str, Any] = {}
        for name in ("value", "lowest", "highest", "weight", "column"):
            arrays[name] = aligned_zeros(by_row)
        for name in ("dual", "shift", "pivot_values", "rhs"):
            arrays[name] = aligned_zeros(by_row)
        for name in ("x", "price", "price_floor", "price_cap", "room_below", "room_above"):
            arrays[name] = aligned_zeros(by_variable)
        for name in ("alpha", "reach", "ratios", "rates", "reliefs"):
            arrays[name] = aligned_zeros(by_variable)
        for name in ("basic", "column_runs", "row", "pivot_slots"):
            arrays[name] = np.zeros(by_row, np.uint32)
        for name in ("at", "touched", "candidates", "moved"):
            arrays[name] = np.zeros(by_variable, np.uint32)
        return Tableau(
            counters=np.zeros(len(COUNTERS), np.int64),
            # An odd number of cache lines in a panel keeps a column out of any one cache set.
            inverse=aligned_zeros(rows // LANES + 1, (rows | 1) * LANES),
            slot=np.zeros(rows, np.int32),
            place=np.zeros(variables, np.int32),
            has_moved=np.zeros(variables, bool),
            cut=np.zeros(cut_slots, np.int32),
            cut_rows=aligned_zeros(cut_slots, (states // LANES + 1) * LANES),
            **arrays,
        )


@step
def rest_at(points: Floats, tab: Tableau, j: int, point: int) -> None:
    """Put a nonbasic variable on a breakpoint; it is optimal there for a range of prices."""
    j, point = unsigned(j), unsigned(point)
    tab.at[j] = point
    tab.price_floor[j], tab.price_cap[j] = points[point, BELOW], points[point, ABOVE]
    tab.room_below[j], tab.room_above[j] = points[point, ROOM_BELOW], points[point, ROOM_ABOVE]


@step
def make_basic(points: Floats, tab: Tableau, j: int, place: int, segment: int) -> None:
    """Give a variable a place, and the bounds of a segment, widened by the tolerance."""
    low, high = points[segment, POSITION], points[segment + 1, POSITION]
    tab.basic[place], tab.place[j], tab.at[j] = j, place, segment
    tab.price_floor[j], tab.price_cap[j] = -np.inf, np.inf
    tab.lowest[place] = low - (PRIMAL_TOLERANCE + RELATIVE_TOLERANCE * abs(low))
    tab.highest[place] = high + (PRIMAL_TOLERANCE + RELATIVE_TOLERANCE * abs(high))


@step
def activity(lp: ReducedLp, tab: Tableau, row: int) -> float:
    """The structural part of a row, at `x`."""
    total = 0.0
    if row < lp.rows:
        for entry in range(lp.by_row.start[row], lp.by_row.start[row + 1]):
            total += lp.by_row.value[entry] * tab.x[lp.by_row.index[entry]]
    else:
        for j in range(lp.states + 1):
            total += tab.cut_rows[row - lp.rows, j] * tab.x[j]
    return total
