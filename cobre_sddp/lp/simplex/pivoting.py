"""The dual simplex loop, for variables with convex piecewise-linear costs (Fourer, 1985).

A basic variable outside its segment leaves, chosen by dual steepest edge (Forrest and Goldfarb,
1992). The duals then move along its row of the inverse. Each variable whose price reaches the
slope of its next segment steps over that segment, which uses up part of the violation, and the
one that uses up the rest enters: the long-step ratio test with Harris's tolerance (Koberstein,
2005). Only right-hand sides change between solves, so every start is dual feasible.
"""

from __future__ import annotations

import numpy as np

from cobre_sddp.lp.compiled import add_scaled, routine, signed, step, unsigned
from cobre_sddp.lp.presolve import FAR, POSITION, ReducedLp
from cobre_sddp.lp.program import LANES
from cobre_sddp.lp.simplex.tableau import (
    PIVOTS,
    PRIMAL_TOLERANCE,
    SIZE,
    Tableau,
    gather_inverse_row,
    make_basic,
    rest_at,
    scatter_column,
    solve_column,
    solve_shift,
    update_inverse,
)

DUAL_TOLERANCE = 1e-10
_PIVOT_TOLERANCE = 1e-7
_SWEEP_RATIO = 12
_NEVER = 1e300
_TIE = 1e-11


@routine
def pivot_until_feasible(lp: ReducedLp, tab: Tableau, most_pivots: int) -> bool:
    """Returns false if the LP looks infeasible, the inverse is spoilt, or the pivots run out."""
    while True:
        place = choose_leaving_place(tab)
        if place < 0:
            return True
        if tab.counters[PIVOTS] >= most_pivots:
            return False
        tab.counters[PIVOTS] += 1
        leaving = signed(tab.basic[place])
        above = tab.value[place] > tab.highest[place]
        sign = 1.0 if above else -1.0
        rest_at(lp.points, tab, leaving, tab.at[leaving] + above)
        violation = abs(tab.value[place] - lp.points[tab.at[leaving], POSITION])

        count = gather_inverse_row(tab, place)
        swept, touched = price_row(lp, tab, count, leaving)
        candidates = list_candidates(lp, tab, swept, touched, sign, violation)
        entering, length, moved = ratio_test(lp, tab, candidates, sign, violation)
        alpha = tab.alpha[max(entering, 0)]
        move_duals(tab, count, swept, touched, sign * length)
        move_passed_variables(lp, tab, moved, leaving)
        if entering < 0:
            return False
        segment = tab.at[entering] - (sign * alpha < 0)
        if entering != leaving:
            solve_column(lp, tab, entering)
            if abs(tab.column[place] - alpha) > 1e-6 * abs(alpha):
                return False
            move_primals(lp, tab, place, leaving, entering)
            update_inverse(tab, place, count)
            tab.place[leaving] = -1
        make_basic(lp.points, tab, entering, place, segment)


@step
def choose_leaving_place(tab: Tableau) -> int:
    """The place with the steepest violation, or -1."""
    best, chosen = 0.0, -1
    for i in range(tab.counters[SIZE]):
        violation = max(max(tab.lowest[i] - tab.value[i], tab.value[i] - tab.highest[i]), 0.0)
        tab.overlap[i] = violation * violation / tab.weight[i]
    for i in range(tab.counters[SIZE]):
        if tab.overlap[i] > best:
            best, chosen = tab.overlap[i], i
    return chosen


@step
def price_row(lp: ReducedLp, tab: Tableau, count: int, first: int) -> tuple[int, int]:
    """Set `alpha` to the gathered row times the matrix.

    It may be nonzero for the first `swept` variables, and for so many listed in `touched`. A long
    row sweeps all structurals, since vector instructions then beat a list.
    """
    matrix, swept = lp.by_row, 0
    if count * _SWEEP_RATIO > tab.counters[SIZE]:
        swept = lp.structurals
    else:
        for k in range(count):
            swept = lp.states + 1 if tab.row[tab.pivot_slots[k]] >= lp.rows else swept
    tab.touched[0], tab.marked[first] = first, 1
    touched = unsigned(first >= swept)
    for k in range(count):
        row, entry = tab.row[tab.pivot_slots[k]], tab.pivot_values[k]
        logical = unsigned(lp.structurals + row)
        tab.alpha[logical], tab.touched[touched] = entry, logical
        touched += unsigned(tab.marked[logical] == 0)
        if row >= lp.rows:
            start = (row - lp.rows) * tab.cut_rows.shape[1]
            whole = (lp.states + 1) // LANES * LANES
            for i in range(0, whole, LANES):
                add_scaled(tab.alpha, i, tab.cut_rows, start + i, entry)
            for i in range(whole, lp.states + 1):
                tab.alpha[i] += entry * tab.cut_rows[row - lp.rows, i]
        elif swept == lp.structurals:
            for e in range(matrix.start[row], matrix.start[row + 1]):
                tab.alpha[matrix.index[e]] += entry * matrix.value[e]
        else:
            for e in range(matrix.start[row], matrix.start[row + 1]):
                j = matrix.index[e]
                tab.alpha[j] += entry * matrix.value[e]
                tab.touched[touched] = j
                touched += unsigned((tab.marked[j] == 0) & (j >= swept))
                tab.marked[j] = j >= swept
    tab.marked[first] = 0
    return swept, signed(touched)


@step
def _reach(tab: Tableau, j: int, rate: float) -> float:
    """How far the duals can step before a variable, whose price moves at `rate`, must follow."""
    up, down = tab.price_cap[j] - tab.price[j], tab.price[j] - tab.price_floor[j]
    ratio = max(up if rate > 0 else down, 0.0) / abs(rate)
    return ratio if abs(rate) > _PIVOT_TOLERANCE else np.inf


@step
def _relief(lp: ReducedLp, tab: Tableau, j: int, rate: float) -> float:
    """How much of the violation a variable's next segment takes up."""
    here = signed(tab.at[j])
    there = lp.points[here + (1 if rate > 0 else -1), POSITION]
    return _NEVER if abs(there) >= FAR else rate * (there - lp.points[here, POSITION])


@step
def list_candidates(
    lp: ReducedLp, tab: Tableau, swept: int, touched: int, sign: float, violation: float
) -> int:
    """List the variables that the step might reach, with their ratios; returns how many.

    One that could take up the whole violation bounds the step, and rules out those beyond it.
    """
    for j in range(swept):
        tab.reach[j] = _reach(tab, j, sign * tab.alpha[j])
    for k in range(touched):
        j = tab.touched[k]
        tab.reach[unsigned(swept + k)] = _reach(tab, j, sign * tab.alpha[j])
    total = swept + touched
    for k in range(total, total + LANES):
        tab.reach[k] = np.inf
    bound, count = _NEVER, 0
    for start in range(0, total, LANES):
        near = False
        for lane in range(LANES):
            near |= tab.reach[unsigned(start + lane)] < bound
        for k in range(start, start + LANES * near):
            if tab.reach[k] < bound:
                j = k if k < swept else signed(tab.touched[k - swept])
                tab.candidates[count], tab.ratios[count] = j, tab.reach[k]
                count += 1
                if _relief(lp, tab, j, sign * tab.alpha[j]) >= violation:
                    bound = min(bound, tab.reach[k] + DUAL_TOLERANCE / abs(tab.alpha[j]))
    kept = 0
    for k in range(count):
        tab.candidates[kept], tab.ratios[kept] = tab.candidates[k], tab.ratios[k]
        kept += tab.ratios[k] <= bound
    return kept


@step
def ratio_test(
    lp: ReducedLp, tab: Tableau, kept: int, sign: float, violation: float
) -> tuple[int, float, int]:
    """The entering variable (or -1), the dual step, and how many variables were `moved`."""
    moved = 0
    while True:
        nearest, length = -1, _NEVER
        for k in range(kept):
            if tab.ratios[k] < length:
                nearest, length = k, tab.ratios[k]
        if nearest < 0:
            return -1, 0.0, moved
        nearest = _longest_of_tie(lp, tab, kept, sign, length)
        j = tab.candidates[nearest]
        rate = sign * tab.alpha[j]
        violation -= _relief(lp, tab, j, rate)
        if violation <= PRIMAL_TOLERANCE:
            nearest = _steadier_pivot(tab, kept, nearest)
            return signed(tab.candidates[nearest]), tab.ratios[nearest], moved
        rest_at(lp.points, tab, j, tab.at[j] + (1 if rate > 0 else -1))
        tab.ratios[nearest] = max(_reach(tab, j, rate), length)
        if tab.marked[j] != 2:
            tab.moved[moved], tab.marked[j] = j, 2
            moved += 1


@step
def _longest_of_tie(lp: ReducedLp, tab: Tableau, kept: int, sign: float, length: float) -> int:
    """Of the candidates at this ratio, the one that takes up the most: each step over a segment
    is a chance to push another variable out of its own."""
    most, chosen = -1.0, -1
    for k in range(kept):
        rate = sign * tab.alpha[tab.candidates[k]]
        if (tab.ratios[k] - length) * abs(rate) <= _TIE:
            relief = _relief(lp, tab, tab.candidates[k], rate)
            if relief > most:
                most, chosen = relief, k
    return chosen


@step
def _steadier_pivot(tab: Tableau, kept: int, nearest: int) -> int:
    """A candidate with a much larger pivot that ties, within tolerance, with the nearest."""
    reach, largest, chosen = _NEVER, 10.0 * abs(tab.alpha[tab.candidates[nearest]]), nearest
    for k in range(kept):
        reach = min(reach, tab.ratios[k] + DUAL_TOLERANCE / abs(tab.alpha[tab.candidates[k]]))
    for k in range(kept):
        if tab.ratios[k] <= reach and abs(tab.alpha[tab.candidates[k]]) > largest:
            largest, chosen = abs(tab.alpha[tab.candidates[k]]), k
    return chosen


@step
def move_duals(tab: Tableau, count: int, swept: int, touched: int, length: float) -> None:
    """Step along the gathered row, and leave `alpha` and `marked` zero."""
    for k in range(count):
        tab.dual[tab.pivot_slots[k]] += length * tab.pivot_values[k]
    for j in range(swept):
        tab.price[j] += length * tab.alpha[j]
        tab.alpha[j] = 0.0
    for k in range(touched):
        j = tab.touched[k]
        tab.price[j] += length * tab.alpha[j]
        tab.alpha[j], tab.marked[j] = 0.0, 0


@step
def move_passed_variables(lp: ReducedLp, tab: Tableau, moved: int, leaving: int) -> None:
    """Let the basic variables make up for those that stepped over segments."""
    for k in range(moved):
        j = signed(tab.moved[k])
        tab.marked[j] = 0
        if j != leaving:
            position = lp.points[tab.at[j], POSITION]
            scatter_column(lp, tab, j, tab.x[j] - position)
            tab.x[j] = position
    if moved:
        solve_shift(tab, tab.value)


@step
def move_primals(lp: ReducedLp, tab: Tableau, place: int, leaving: int, entering: int) -> None:
    """Move the entering variable until the leaving one reaches its breakpoint."""
    tab.x[leaving] = lp.points[tab.at[leaving], POSITION]
    length = (tab.value[place] - tab.x[leaving]) / tab.column[place]
    for i in range(0, tab.counters[SIZE], LANES):
        add_scaled(tab.value, i, tab.column, i, -length)
    tab.value[place] = tab.x[entering] + length
