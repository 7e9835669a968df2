"""Saving a basis as integers, and building the inverse again from them.

A saved basis has `2 * breakpoint + is_basic` for each structural and each row's logical, then each
cut slot's cut or -1.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_sddp.kernels.compiled import routine, signed, step
from cobre_sddp.lp.presolve import ABOVE, FREE_FROM, POSITION, ReducedLp
from cobre_sddp.lp.simplex.checks import restore_prices
from cobre_sddp.lp.simplex.cuts import Pool, load_cut
from cobre_sddp.lp.simplex.inverse import (
    admit_row,
    gather_row,
    scatter_column,
    solve_shift,
    squared_norm,
    take_row,
    update_inverse,
)
from cobre_sddp.lp.simplex.tableau import (
    AGE,
    CUT_SLOTS_USED,
    SIZE,
    Tableau,
    make_basic,
    rest_at,
)

_SMALLEST_PIVOT, _SMALLEST_SHORT_PIVOT = 1e-7, 1e-3
_SHORT_ROW = 32


@routine
def save_basis(lp: ReducedLp, tab: Tableau, saved: Any) -> None:
    """Write the current basis."""
    variables = lp.structurals + lp.rows + lp.cut_slots
    for j in range(lp.structurals, variables):
        saved[j] = lp.cold_basis[j]
    for j in range(lp.structurals + tab.counters[SIZE]):
        saved[_saved_at(lp, tab, j)] = 2 * tab.at[j] + (tab.place[j] >= 0)
    for cut_slot in range(lp.cut_slots):
        saved[variables + cut_slot] = tab.cut[cut_slot]


@step
def _saved_at(lp: ReducedLp, tab: Tableau, j: int) -> int:
    return j if j < lp.structurals else lp.structurals + signed(tab.row[j - lp.structurals])


@routine
def install_basis(lp: ReducedLp, tab: Tableau, pool: Pool, saved: Any) -> bool:
    """Start from a saved basis, made dual feasible. Dependent columns stay out of it."""
    variables = lp.structurals + lp.rows + lp.cut_slots
    for place in range(tab.counters[SIZE]):
        take_row(tab, place)
    tab.counters[SIZE] = tab.counters[CUT_SLOTS_USED] = 0
    for j in range(lp.structurals):
        rest_at(lp.points, tab, j, signed(saved[j] >> 1))
        tab.place[j], tab.price[j], tab.x[j] = -1, 0.0, lp.points[tab.at[j], POSITION]
    for row in range(lp.rows + lp.cut_slots):
        code, tab.slot[row] = saved[lp.structurals + row], -1
        if row >= lp.rows:
            tab.cut[row - lp.rows] = -1
        if code == lp.cold_basis[lp.structurals + row] and (
            row >= lp.rows or lp.free[FREE_FROM, row] < np.inf
        ):
            continue
        if row >= lp.rows:
            load_cut(lp, tab, pool, row - lp.rows, signed(saved[variables + row - lp.rows]))
        admit_row(lp, tab, row)
        # The segment that a logical has while it is basic: the last one, from the last breakpoint.
        segment, new = (code >> 1) - (lp.points[code >> 1, ABOVE] == np.inf), tab.counters[SIZE] - 1
        make_basic(lp.points, tab, lp.structurals + new, new, signed(segment))
    # A pivot in a long row spreads it over the inverse, so with planes those come last.
    for only_short in range(lp.sheds_rows, -1, -1):
        for j in range(lp.structurals - 1, -1, -1):
            if saved[j] & 1 and tab.place[j] < 0:
                _pivot_in(lp, tab, saved, j, only_short == 1)
    for place in range(tab.counters[SIZE]):
        tab.value[place], tab.weight[place] = 0.0, squared_norm(tab, gather_row(tab, place))
    tab.counters[AGE] = 0
    return restore_prices(lp, tab) >= 0


@step
def _pivot_in(lp: ReducedLp, tab: Tableau, saved: Any, j: int, only_short: bool) -> None:
    """Swap a structural for the logical, of those meant to be nonbasic, with the largest pivot."""
    scatter_column(lp, tab, j, 1.0)
    count, chosen = solve_shift(tab), -1
    largest = _SMALLEST_SHORT_PIVOT if only_short else _SMALLEST_PIVOT
    for k in range(count):
        place = signed(tab.column_places[k])
        number = _saved_at(lp, tab, signed(tab.basic[place]))
        if abs(tab.column[place]) > largest and saved[number] & 1 == 0:
            row, start = number - lp.structurals, lp.by_row.start
            if not only_short or (row < lp.rows and start[row + 1] - start[row] <= _SHORT_ROW):
                chosen, largest = place, abs(tab.column[place])
    if chosen >= 0:
        logical = signed(tab.basic[chosen])
        update_inverse(tab, chosen, gather_row(tab, chosen), count)
        rest_at(lp.points, tab, logical, signed(saved[_saved_at(lp, tab, logical)] >> 1))
        tab.place[logical], tab.x[logical] = -1, lp.points[tab.at[logical], POSITION]
        make_basic(lp.points, tab, j, chosen, signed(tab.at[j]))
