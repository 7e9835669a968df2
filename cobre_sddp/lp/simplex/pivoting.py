"""The dual simplex loop, for variables with convex piecewise-linear costs (Fourer, 1985).

A basic variable outside its segment leaves, chosen by dual steepest edge (Forrest and Goldfarb,
1992). The duals then move along its row of the inverse, as far as `ratio_test` allows, and that
names the variable that enters. Only right-hand sides change between solves, so every start is dual
feasible.
"""

from __future__ import annotations

from cobre_sddp.lp.compiled import routine, signed, step, unsigned
from cobre_sddp.lp.lanes import bits, lane_numbers, load, most, spread, store, where
from cobre_sddp.lp.presolve import POSITION, ReducedLp
from cobre_sddp.lp.program import LANES
from cobre_sddp.lp.simplex.inverse import (
    add_column_to_values,
    gather_inverse_row,
    scatter_column,
    solve_shift,
    update_inverse,
)
from cobre_sddp.lp.simplex.ratio_test import first_of_highest, list_candidates, ratio_test
from cobre_sddp.lp.simplex.tableau import CUT_SLOTS_USED, PIVOTS, SIZE, Tableau, make_basic, rest_at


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
        touched = price_row(lp, tab, count)
        candidates = list_candidates(tab, touched, sign, violation)
        entering, length, moved = ratio_test(lp.points, tab, candidates, sign, violation)
        alpha = tab.alpha[max(entering, 0)]
        move_duals(tab, count, touched, sign * length)
        move_passed_variables(lp, tab, moved, leaving)
        if entering < 0:
            return False
        segment = tab.at[entering] - (sign * alpha < 0)
        if entering != leaving:
            scatter_column(lp, tab, entering, 1.0)
            runs = solve_shift(tab)
            if abs(tab.column[place] - alpha) > 1e-6 * abs(alpha):
                return False
            move_primals(lp, tab, place, leaving, entering, runs)
            update_inverse(tab, place, count, runs)
            tab.place[leaving] = -1
        make_basic(lp.points, tab, entering, place, segment)


@step
def choose_leaving_place(tab: Tableau) -> int:
    """The place with the steepest violation, or -1."""
    size, best, positions, places = tab.counters[SIZE], spread(0.0), spread(0.0), lane_numbers()
    for run in range(0, size, LANES):
        value = load(tab.value, run)
        violation = max(load(tab.lowest, run) - value, value - load(tab.highest, run))
        steepness = violation * abs(violation) / load(tab.weight, run)
        steepness = where(places < float(size), steepness, 0.0)
        positions = where(steepness > best, places, positions)
        best, places = max(steepness, best), places + float(LANES)
    return first_of_highest(best, positions) if most(best) > 0.0 else -1


@step
def price_row(lp: ReducedLp, tab: Tableau, count: int) -> int:
    """Set `alpha` to the gathered row times the matrix. Returns how many runs it `touched`."""
    matrix, alpha = lp.by_row, tab.alpha
    for k in range(count):
        row, entry = tab.row[tab.pivot_slots[k]], tab.pivot_values[k]
        alpha[unsigned(lp.structurals + row)] = entry
        if row < lp.rows:
            for e in range(matrix.start[row], matrix.start[row + 1]):
                alpha[matrix.index[e]] += entry * matrix.value[e]
        else:
            start = (row - lp.rows) * tab.cut_rows.shape[1]
            for run in range(0, lp.states + 1, LANES):
                store(alpha, run, load(alpha, run) + entry * load(tab.cut_rows, start + run))
    touched = unsigned(0)
    for run in range(0, lp.structurals + lp.rows + tab.counters[CUT_SLOTS_USED], LANES):
        tab.touched[touched] = run
        touched += unsigned(bits(abs(load(alpha, run)) > 0.0) != 0)
    return signed(touched)


@step
def move_duals(tab: Tableau, count: int, touched: int, length: float) -> None:
    """Step along the gathered row, and leave `alpha` zero."""
    for k in range(count):
        tab.dual[tab.pivot_slots[k]] += length * tab.pivot_values[k]
    for k in range(touched):
        run = unsigned(tab.touched[k])
        store(tab.price, run, load(tab.price, run) + length * load(tab.alpha, run))
        store(tab.alpha, run, 0.0)


@step
def move_passed_variables(lp: ReducedLp, tab: Tableau, moved: int, leaving: int) -> None:
    """Let the basic variables make up for those that stepped over segments."""
    others = 0
    for k in range(moved):
        j = signed(tab.moved[k])
        tab.has_moved[j] = False
        if j != leaving:
            position = lp.points[tab.at[j], POSITION]
            scatter_column(lp, tab, j, tab.x[j] - position)
            tab.x[j] = position
            others += 1
    if others:
        add_column_to_values(tab, solve_shift(tab), 1.0)


@step
def move_primals(
    lp: ReducedLp, tab: Tableau, place: int, leaving: int, entering: int, runs: int
) -> None:
    """Move the entering variable until the leaving one reaches its breakpoint."""
    tab.x[leaving] = lp.points[tab.at[leaving], POSITION]
    length = (tab.value[place] - tab.x[leaving]) / tab.column[place]
    add_column_to_values(tab, runs, -length)
    tab.value[place] = tab.x[entering] + length
