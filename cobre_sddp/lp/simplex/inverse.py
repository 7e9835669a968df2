"""Linear algebra on the explicit basis inverse, whose rows are places and whose columns are slots.

It is stored as a *panel* for each run of places: `[run, slot, lane]`. A pivot reads and writes
only the panels in which its column is not zero, each from start to end. Lanes past the last place
hold zeros.
"""

from __future__ import annotations

from cobre_core.frozen import Floats
from cobre_sddp.lp.compiled import routine, signed, step, unsigned
from cobre_sddp.lp.lanes import bits, first_lane, load, spread, store, where
from cobre_sddp.lp.presolve import ABOVE, ReducedLp
from cobre_sddp.lp.program import LANES
from cobre_sddp.lp.simplex.tableau import (
    CUT_SLOTS_USED,
    SIZE,
    UNSORTED_PIVOTS,
    Tableau,
    activity,
    make_basic,
)

_NEGLIGIBLE = 1e-14
# A sum this small beside its terms is round-off. Left in, it spreads until the inverse is dense.
_CANCELLED = 1e-10
_LEAST_WEIGHT = 1e-6


@step
def panel(inverse: Floats, run: int) -> int:
    """Where a run's panel starts in the flat inverse."""
    return (run >> 3) * inverse.shape[1]


@step
def _cell(place: int, slot: int) -> tuple[int, int]:
    return unsigned(place >> 3), unsigned(slot * LANES + (place & 7))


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
    for c in range(tab.counters[CUT_SLOTS_USED] if j <= lp.states else 0):
        if tab.cut[c] >= 0:
            tab.shift[tab.slot[lp.rows + c]] += factor * tab.cut_rows[c, j]


@step
def solve_shift(tab: Tableau) -> int:
    """Set `column` to the inverse times `shift`, and leave `shift` zero.

    Returns how many `column_runs` are not zero.
    """
    size, terms, runs = tab.counters[SIZE], unsigned(0), unsigned(0)
    for run in range(0, size, LANES):
        used = bits(abs(load(tab.shift, run)) > 0.0)
        while used:
            slot = unsigned(run + first_lane(used))
            tab.candidates[terms], tab.ratios[terms] = slot * LANES, tab.shift[slot]
            terms += unsigned(1)
            used &= used - 1
        store(tab.shift, run, 0.0)
    for run in range(0, size, LANES):
        start, lanes, largest = panel(tab.inverse, run), spread(0.0), spread(0.0)
        for k in range(terms):
            term = tab.ratios[k] * load(tab.inverse, start + tab.candidates[k])
            lanes, largest = lanes + term, max(abs(term), largest)
        matters = abs(lanes) > max(_CANCELLED * largest, _NEGLIGIBLE)
        store(tab.column, run, where(matters, lanes, 0.0))
        tab.column_runs[runs] = run
        runs += unsigned(bits(matters) != 0)
    return signed(runs)


@step
def add_column_to_values(tab: Tableau, runs: int, factor: float) -> None:
    """Move the basic variables by a multiple of `column`."""
    for k in range(runs):
        run = tab.column_runs[k]
        store(tab.value, run, load(tab.value, run) + factor * load(tab.column, run))


@step
def gather_inverse_row(tab: Tableau, place: int) -> int:
    """List the nonzeros of a place's row of the inverse; returns how many."""
    count = unsigned(0)
    for slot in range(tab.counters[SIZE]):
        entry = tab.inverse[_cell(place, slot)]
        tab.pivot_slots[count], tab.pivot_values[count] = slot, entry
        count += unsigned(abs(entry) > _NEGLIGIBLE)
    return signed(count)


@step
def update_inverse(tab: Tableau, place: int, count: int, runs: int) -> None:
    """Pivot `column` into a place whose row was just gathered, and update the steepest-edge
    weights (Forrest and Goldfarb, 1992)."""
    inverse, slots, values = tab.inverse, tab.pivot_slots, tab.pivot_values
    reciprocal, norm = 1.0 / tab.column[place], 0.0
    for k in range(count):
        norm += values[k] * values[k]
    for r in range(runs):
        run = signed(tab.column_runs[r])
        start, ratio = panel(inverse, run), load(tab.column, run) * reciprocal
        # Two sums that take turns, so that neither waits for its own last addition.
        overlap = other = spread(0.0)
        for k in range(count):
            at, entry = start + slots[k] * LANES, values[k]
            lanes = load(inverse, at)
            overlap, other = other, overlap + entry * lanes
            left = lanes - entry * ratio
            store(inverse, at, where(abs(left) > _CANCELLED * abs(lanes), left, 0.0))
        weight = load(tab.weight, run) + ratio * (ratio * norm - 2.0 * (overlap + other))
        store(tab.weight, run, max(weight, _LEAST_WEIGHT))
    for k in range(count):
        inverse[_cell(place, slots[k])] = values[k] * reciprocal
    tab.weight[place] = max(norm * reciprocal * reciprocal, _LEAST_WEIGHT)


@routine
def admit_row(lp: ReducedLp, tab: Tableau, row: int) -> None:
    """Make a row resident, with its logical basic."""
    new, inverse, is_cut = tab.counters[SIZE], tab.inverse, row >= lp.rows
    for slot in range(0 if new % LANES else new):
        store(inverse, panel(inverse, new) + slot * LANES, 0.0)
    for run in range(0, new + 1, LANES):
        store(inverse, panel(inverse, run) + new * LANES, 0.0)
    first = 0 if is_cut else signed(lp.by_row.start[row])
    last = lp.states + 1 if is_cut else signed(lp.by_row.start[row + 1])
    norm, sums = 1.0, tab.pivot_values
    for slot in range(new):
        sums[slot] = 0.0
    for entry in range(first, last):
        place = tab.place[entry if is_cut else signed(lp.by_row.index[entry])]
        factor = tab.cut_rows[row - lp.rows, entry] if is_cut else lp.by_row.value[entry]
        for slot in range(new if place >= 0 else 0):
            left = sums[slot] - factor * inverse[_cell(place, slot)]
            sums[slot] = left if abs(left) > _CANCELLED * abs(sums[slot]) else 0.0
    for slot in range(new):
        inverse[_cell(new, slot)] = sums[slot]
        norm += sums[slot] * sums[slot]
    inverse[_cell(new, new)], tab.weight[new] = 1.0, norm
    tab.row[new], tab.slot[row], tab.dual[new] = row, new, 0.0
    logical = lp.structurals + row
    tab.price[logical] = 0.0
    tab.value[new] = tab.x[logical] = tab.rhs[row] - activity(lp, tab, row)
    make_basic(lp.points, tab, logical, new, signed(tab.at[logical]))
    tab.counters[SIZE] = new + 1


@routine
def dismiss_idle_rows(lp: ReducedLp, tab: Tableau) -> None:
    """Take out each row whose logical is basic at no cost: its dual is zero, so it adds nothing."""
    inverse = tab.inverse
    for place in range(tab.counters[SIZE] - 1, -1, -1):
        logical = tab.basic[place]
        if logical < lp.structurals or lp.points[tab.at[logical], ABOVE] != 0.0:
            continue
        row, last = logical - lp.structurals, tab.counters[SIZE] - 1
        slot = tab.slot[row]
        for run in range(0, last + 1, LANES):
            start = panel(inverse, run)
            store(inverse, start + slot * LANES, load(inverse, start + last * LANES))
        for k in range(last):
            inverse[_cell(place, k)] = inverse[_cell(last, k)]
            inverse[_cell(last, k)] = 0.0
        tab.row[slot], tab.dual[slot] = tab.row[last], tab.dual[last]
        tab.basic[place], tab.value[place] = tab.basic[last], tab.value[last]
        tab.lowest[place], tab.highest[place] = tab.lowest[last], tab.highest[last]
        tab.weight[place] = tab.weight[last]
        tab.slot[tab.row[slot]], tab.place[tab.basic[place]] = slot, place
        tab.slot[row], tab.place[logical], tab.counters[SIZE] = -1, -1, last
        if row >= lp.rows:
            tab.cut[row - lp.rows] = -1


@routine
def sort_places(lp: ReducedLp, tab: Tableau) -> None:
    """Bring neighbouring variables back together, so that a column's nonzeros share few runs."""
    size, source, inverse, count = tab.counters[SIZE], tab.pivot_slots, tab.inverse, 0
    for j in lp.by_neighbourhood:
        if tab.place[j] >= 0:
            source[count], tab.reach[count] = tab.place[j], tab.weight[tab.place[j]]
            tab.x[j], tab.basic[count] = tab.value[tab.place[j]], j
            count += 1
    for place in range(size):
        j = signed(tab.basic[place])
        tab.value[place], tab.weight[place] = tab.x[j], tab.reach[place]
        make_basic(lp.points, tab, j, place, signed(tab.at[j]))
    for place in range(size, size + LANES):
        source[place] = place
    for slot in range(size):
        for run in range(0, size, LANES):
            store(tab.column, run, load(inverse, panel(inverse, run) + slot * LANES))
        for run in range(0, size, LANES):
            for lane in range(LANES):
                entry = tab.column[source[unsigned(run + lane)]]
                inverse[unsigned(run >> 3), unsigned(slot * LANES + lane)] = entry
    tab.counters[UNSORTED_PIVOTS] = 0
