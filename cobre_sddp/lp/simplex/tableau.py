"""The working state of the simplex, and the linear algebra on its explicit basis inverse.

Only rows that bind are *resident*: each has a *slot*, and there are as many basic variables, each
with a *place*. Row `slot` of `inverse` is the column of the basis inverse for that slot, so
solving with the basis and updating it are sums of contiguous runs.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Floats
from cobre_sddp.lp.compiled import add_scaled, eliminate, routine, signed, step, unsigned
from cobre_sddp.lp.presolve import ABOVE, BELOW, POSITION, ReducedLp
from cobre_sddp.lp.program import LANES

PRIMAL_TOLERANCE = 1e-7
RELATIVE_TOLERANCE = 1e-12
NEGLIGIBLE = 1e-11
SIZE, PIVOTS = range(2)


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
    overlap: Floats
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
    alpha: Floats
    reach: Floats
    marked: Any
    touched: Any
    candidates: Any
    ratios: Floats
    moved: Any
    # By cut slot.
    cut: Any
    cut_rows: Floats

    @staticmethod
    def allocate(rows: int, variables: int, states: int, cut_slots: int) -> Tableau:
        """Room for LPs up to this size; `rows` and `variables` include those of the cut slots."""
        # An odd number of cache lines keeps a column from crowding into a few cache sets.
        width = (-(-rows // LANES) | 1) * LANES

        shapes: dict[str, tuple[int, ...]] = {
            "inverse": (rows, width),
            **dict.fromkeys(("value", "lowest", "highest", "weight", "column"), (width,)),
            **dict.fromkeys(("overlap", "dual", "shift", "pivot_values"), (width,)),
            "rhs": (rows,),
            **dict.fromkeys(("x", "price", "price_floor", "price_cap"), (variables + LANES,)),
            **dict.fromkeys(("alpha", "reach", "ratios"), (variables + LANES,)),
            "cut_rows": (cut_slots, (states // LANES + 1) * LANES),
        }
        arrays: dict[str, Any] = {name: _aligned(*shape) for name, shape in shapes.items()}
        arrays |= {name: np.zeros(width, np.uint32) for name in ("basic", "row", "pivot_slots")}
        for name in ("at", "touched", "candidates", "moved"):
            arrays[name] = np.zeros(variables + 1, np.uint32)
        return Tableau(
            counters=np.zeros(2, np.int64),
            slot=np.zeros(rows, np.int32),
            place=np.zeros(variables, np.int32),
            marked=np.zeros(variables, np.uint8),
            cut=np.zeros(cut_slots, np.int32),
            **arrays,
        )


def _aligned(*shape: int) -> Floats:
    size = int(np.prod(shape))
    padded = np.zeros(size + LANES)
    skip = -padded.ctypes.data % (8 * LANES) // 8
    return padded[skip : skip + size].reshape(shape)


@step
def clear(values: Floats, size: int) -> None:
    """Zero the first `size` values, and the rest of their last run of lanes."""
    for i in range((size + LANES - 1) // LANES * LANES):
        values[i] = 0.0


@step
def add_slot(target: Floats, inverse: Floats, slot: int, factor: float, size: int) -> None:
    """Add a multiple of the inverse's column for a slot."""
    start = slot * inverse.shape[1]
    for i in range(0, size, LANES):
        add_scaled(target, i, inverse, start + i, factor)


@step
def rest_at(points: Floats, tab: Tableau, j: int, point: int) -> None:
    """Put a nonbasic variable on a breakpoint; it is optimal there for a range of prices."""
    tab.at[j] = point
    tab.price_floor[j], tab.price_cap[j] = points[point, BELOW], points[point, ABOVE]


@step
def make_basic(points: Floats, tab: Tableau, j: int, place: int, segment: int) -> None:
    """Give a variable a place, and the bounds of a segment, widened by the tolerance."""
    low, high = points[segment, POSITION], points[segment + 1, POSITION]
    tab.basic[place], tab.place[j], tab.at[j] = j, place, segment
    tab.price_floor[j], tab.price_cap[j] = -np.inf, np.inf
    tab.lowest[place] = low - (PRIMAL_TOLERANCE + RELATIVE_TOLERANCE * abs(low))
    tab.highest[place] = high + (PRIMAL_TOLERANCE + RELATIVE_TOLERANCE * abs(high))


@step
def scatter_column(lp: ReducedLp, tab: Tableau, j: int, factor: float) -> None:
    """Add a multiple of a variable's column, over the resident rows, to `shift`."""
    if j >= lp.structurals:
        tab.shift[tab.slot[j - lp.structurals]] += factor
        return
    matrix = lp.by_column
    for entry in range(matrix.start[j], matrix.start[j + 1]):
        slot = tab.slot[matrix.index[entry]]
        if slot >= 0:
            tab.shift[slot] += factor * matrix.value[entry]
    if j <= lp.states:
        for c in range(lp.cut_slots):
            if tab.cut[c] >= 0:
                tab.shift[tab.slot[lp.rows + c]] += factor * tab.cut_rows[c, j]


@step
def solve_shift(tab: Tableau, target: Floats) -> None:
    """Add the inverse times `shift` to `target`, and leave `shift` zero."""
    size = tab.counters[SIZE]
    for slot in range(size):
        if tab.shift[slot] != 0.0:
            add_slot(target, tab.inverse, slot, tab.shift[slot], size)
            tab.shift[slot] = 0.0


@step
def solve_column(lp: ReducedLp, tab: Tableau, j: int) -> None:
    """Set `column` to the inverse times a variable's column."""
    clear(tab.column, tab.counters[SIZE])
    scatter_column(lp, tab, j, 1.0)
    solve_shift(tab, tab.column)


@step
def gather_inverse_row(tab: Tableau, place: int) -> int:
    """List the nonzeros of a place's row of the inverse; returns how many."""
    count = unsigned(0)
    for slot in range(tab.counters[SIZE]):
        entry = tab.inverse[slot, unsigned(place)]
        tab.pivot_slots[count], tab.pivot_values[count] = slot, entry
        count += unsigned(abs(entry) > NEGLIGIBLE)
    return signed(count)


@step
def update_inverse(tab: Tableau, place: int, count: int) -> None:
    """Pivot `column` into a place whose row was just gathered; update the steepest-edge weights
    (Forrest and Goldfarb, 1992). Runs of lanes in which the column is zero are skipped."""
    size, reciprocal = tab.counters[SIZE], 1.0 / tab.column[place]
    for i in range((size + LANES - 1) // LANES * LANES):
        tab.column[i] = tab.column[i] * reciprocal if abs(tab.column[i]) > NEGLIGIBLE else 0.0
    for start in range(0, size, LANES):
        used = False
        for lane in range(LANES):
            used |= tab.column[unsigned(start + lane)] != 0.0
        if used:
            eliminate(
                tab.inverse,
                start,
                tab.pivot_slots,
                tab.pivot_values,
                count,
                tab.column,
                tab.overlap,
            )
    norm = 0.0
    for k in range(count):
        entry = tab.pivot_values[k]
        norm += entry * entry
        tab.inverse[tab.pivot_slots[k], unsigned(place)] = entry * reciprocal
    for i in range(size):
        ratio = tab.column[i]
        tab.weight[i] = max(tab.weight[i] + ratio * (ratio * norm - 2.0 * tab.overlap[i]), 1e-6)
    tab.weight[place] = max(norm * reciprocal * reciprocal, 1e-6)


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


@routine
def admit_row(lp: ReducedLp, tab: Tableau, row: int) -> None:
    """Make a row resident, with its logical basic."""
    new, terms = tab.counters[SIZE], 0
    first, last = (
        (0, lp.states + 1)
        if row >= lp.rows
        else (signed(lp.by_row.start[row]), signed(lp.by_row.start[row + 1]))
    )
    for entry in range(first, last):
        j = entry if row >= lp.rows else signed(lp.by_row.index[entry])
        if tab.place[j] >= 0:
            tab.pivot_slots[terms] = tab.place[j]
            tab.pivot_values[terms] = (
                tab.cut_rows[row - lp.rows, j] if row >= lp.rows else lp.by_row.value[entry]
            )
            terms += 1
    norm = 1.0
    for slot in range(new):
        if new % LANES == 0:
            for lane in range(LANES):
                tab.inverse[slot, new + lane] = 0.0
        total = 0.0
        for k in range(terms):
            total -= tab.pivot_values[k] * tab.inverse[slot, tab.pivot_slots[k]]
        tab.inverse[slot, new] = total
        norm += total * total
    clear(tab.inverse[new], new + 1)
    tab.inverse[new, new], tab.weight[new] = 1.0, norm
    tab.row[new], tab.slot[row], tab.dual[new] = row, new, 0.0
    logical = lp.structurals + row
    tab.price[logical] = 0.0
    tab.value[new] = tab.x[logical] = tab.rhs[row] - activity(lp, tab, row)
    make_basic(lp.points, tab, logical, new, signed(tab.at[logical]))
    tab.counters[SIZE] = new + 1


@routine
def dismiss_idle_rows(lp: ReducedLp, tab: Tableau) -> None:
    """Take out each row whose logical is basic at no cost: its dual is zero, so it adds nothing."""
    for place in range(tab.counters[SIZE] - 1, -1, -1):
        logical = tab.basic[place]
        if logical < lp.structurals or lp.points[tab.at[logical], ABOVE] != 0.0:
            continue
        row, last = logical - lp.structurals, tab.counters[SIZE] - 1
        slot = tab.slot[row]
        for i in range(last + 1):
            tab.inverse[slot, i] = tab.inverse[last, i]
        for k in range(last):
            tab.inverse[k, place] = tab.inverse[k, last]
            tab.inverse[k, last] = 0.0
        tab.row[slot], tab.dual[slot] = tab.row[last], tab.dual[last]
        tab.basic[place], tab.value[place], tab.weight[place] = (
            tab.basic[last],
            tab.value[last],
            tab.weight[last],
        )
        tab.lowest[place], tab.highest[place] = tab.lowest[last], tab.highest[last]
        tab.slot[tab.row[slot]], tab.place[tab.basic[place]] = slot, place
        tab.slot[row], tab.place[logical], tab.counters[SIZE] = -1, -1, last
        if row >= lp.rows:
            tab.cut[row - lp.rows] = -1
