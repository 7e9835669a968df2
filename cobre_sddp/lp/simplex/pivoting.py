"""The dual simplex loop, for variables with convex piecewise-linear costs (Fourer, 1985).

A basic variable outside its segment leaves, chosen by dual steepest edge (Forrest and Goldfarb,
1992). The duals then move along its row of the inverse, as far as `ratio_test` allows, and that
names the variable that enters. Only right-hand sides change between solves, so every start is dual
feasible.
"""

from __future__ import annotations

from cobre_sddp.kernels import LANES
from cobre_sddp.kernels.compiled import routine, signed, step, unsigned
from cobre_sddp.kernels.lanes import lane_numbers, load, most, spread, store, where
from cobre_sddp.lp.presolve import POSITION, ReducedLp
from cobre_sddp.lp.simplex.inverse import (
    add_column_to_values,
    add_row,
    gather_row,
    scatter_column,
    solve_shift,
    update_inverse,
)
from cobre_sddp.lp.simplex.ratio_test import first_of_highest, list_candidates, ratio_test
from cobre_sddp.lp.simplex.tableau import (
    ANY,
    CUT_SLOTS_USED,
    PIVOTS,
    SIZE,
    Tableau,
    list_marked_runs,
    make_basic,
    rate_violation,
    rest_at,
)


@routine
def pivot_until_feasible(lp: ReducedLp, tab: Tableau, most_pivots: int, least_rate: float) -> bool:
    """Returns false if the LP looks infeasible, the inverse is spoilt, or the pivots run out."""
    for place in range(tab.counters[SIZE]):
        rate_violation(tab, place)
    store(tab.steepness, tab.counters[SIZE], 0.0)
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

        runs = gather_row(tab, place)
        touched = price_row(lp, tab, runs)
        candidates = list_candidates(tab, touched, sign, violation, least_rate)
        entering, length, moved = ratio_test(lp.points, tab, candidates, sign, violation)
        alpha = tab.alpha[max(entering, 0)]
        move_duals(tab, runs, touched, sign * length)
        move_passed_variables(lp, tab, moved, leaving)
        if entering < 0:
            return False
        segment = tab.at[entering] - (sign * alpha < 0)
        if entering != leaving:
            scatter_column(lp, tab, entering, 1.0)
            count = solve_shift(tab)
            if abs(tab.column[place] - alpha) > 1e-6 * abs(alpha):
                return False
            move_primals(lp, tab, place, leaving, entering, count)
            update_inverse(tab, place, runs, count)
            rate_column(tab, count)
            tab.place[leaving] = -1
        make_basic(lp.points, tab, entering, place, segment)
        rate_violation(tab, place)


@step
def choose_leaving_place(tab: Tableau) -> int:
    """The place with the steepest violation, or -1."""
    best, positions, places = spread(0.0), spread(0.0), lane_numbers()
    for run in range(0, tab.counters[SIZE], LANES):
        steepness = load(tab.steepness, run)
        positions = where(steepness > best, places, positions)
        best, places = max(steepness, best), places + float(LANES)
    return first_of_highest(best, positions) if most(best) > 0.0 else -1


@step
def rate_column(tab: Tableau, count: int) -> None:
    """Score again the places that `column` has moved."""
    for k in range(count):
        rate_violation(tab, tab.column_places[k])


@step
def price_row(lp: ReducedLp, tab: Tableau, runs: int) -> int:
    """Set `alpha` to the gathered row times the matrix. Returns how many runs it `touched`."""
    matrix, alpha, has_cut, count = lp.by_runs, tab.alpha, False, unsigned(0)
    for k in range(runs):
        for lane in range(LANES):
            tab.pivot_slots[count] = tab.pivot_runs[k] + lane
            tab.pivot_values[count] = entry = tab.pivot_cells[unsigned(k * LANES + lane)]
            count += unsigned(entry != 0.0)
    for k in range(count):
        row, entry = tab.row[tab.pivot_slots[k]], tab.pivot_values[k]
        logical = unsigned(lp.structurals + row)
        alpha[logical], tab.priced[logical >> unsigned(3)] = entry, ANY
        if row < lp.rows:
            for e in range(matrix.start[row], matrix.start[row + 1]):
                run = matrix.index[e]
                store(alpha, run, load(alpha, run) + entry * load(matrix.value, e * LANES))
                tab.priced[unsigned(run >> 3)] = ANY
        else:
            start, has_cut = (row - lp.rows) * tab.cut_rows.shape[1], True
            for run in range(0, lp.states + 1, LANES):
                store(alpha, run, load(alpha, run) + entry * load(tab.cut_rows, start + run))
    for run in range(0, lp.states + 1 if has_cut else 0, LANES):
        tab.priced[unsigned(run >> 3)] = ANY
    variables = lp.structurals + lp.rows + tab.counters[CUT_SLOTS_USED]
    return list_marked_runs(tab.priced, 0, variables, tab.touched)


@step
def move_duals(tab: Tableau, runs: int, touched: int, length: float) -> None:
    """Step along the gathered row, and leave `alpha` zero."""
    add_row(tab, runs, length, tab.dual)
    for k in range(touched):
        run = tab.touched[k]
        store(tab.price, run, load(tab.price, run) + length * load(tab.alpha, run))
        store(tab.alpha, run, 0.0)
        tab.priced[unsigned(run >> 3)] = 0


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
        count = solve_shift(tab)
        add_column_to_values(tab, count, 1.0)
        rate_column(tab, count)


@step
def move_primals(
    lp: ReducedLp, tab: Tableau, place: int, leaving: int, entering: int, count: int
) -> None:
    """Move the entering variable until the leaving one reaches its breakpoint."""
    tab.x[leaving] = lp.points[tab.at[leaving], POSITION]
    length = (tab.value[place] - tab.x[leaving]) / tab.column[place]
    add_column_to_values(tab, count, -length)
    tab.value[place] = tab.x[entering] + length
