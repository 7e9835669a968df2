"""Brings in the rows and cuts that an answer violates. A solve ends only when there is none."""

from __future__ import annotations

from typing import NamedTuple

from cobre_core.frozen import Floats
from cobre_sddp.kernels import LANES
from cobre_sddp.kernels.compiled import routine, signed, step
from cobre_sddp.kernels.lanes import bits, first_lane, load, store
from cobre_sddp.lp.presolve import FREE_FROM, FREE_TO, ReducedLp
from cobre_sddp.lp.simplex.inverse import admit_row, dismiss_idle_rows
from cobre_sddp.lp.simplex.tableau import (
    CUT_SLOTS_USED,
    Tableau,
)

_CUT_TOLERANCE = 1e-10
_TILE = 1024


class Pool(NamedTuple):
    """The cuts of one solve. `levels` is each cut's value at the state in `seen`."""

    slopes: Floats
    on_future: Floats
    heights: Floats
    floor: float
    levels: Floats
    seen: Floats
    per_round: int


@routine
def admit_violated_rows(lp: ReducedLp, tab: Tableau) -> int:
    """Of each family, admit the row whose logical would lie furthest off its free segment, which
    often satisfies the others. Returns how many."""
    matrix, admitted, worst, furthest = lp.by_row_runs, 0, -1, 0.0
    for run in range(0, lp.rows, LANES):
        x = load(tab.rhs, run)
        for entry in range(matrix.start[run >> 3], matrix.start[(run >> 3) + 1]):
            x = x - tab.x[matrix.index[entry]] * load(matrix.value, entry * LANES)
        outside = max(load(lp.free[FREE_FROM], run) - x, x - load(lp.free[FREE_TO], run))
        violated = bits(outside > tab.tolerance[0])
        store(tab.ratios, 0, outside)
        while violated:
            lane = first_lane(violated)
            violated &= violated - 1
            if tab.slot[run + lane] >= 0:
                continue
            if worst >= 0 and lp.family[run + lane] != lp.family[worst]:
                admit_row(lp, tab, worst)
                admitted, furthest = admitted + 1, 0.0
            if tab.ratios[lane] > furthest:
                worst, furthest = run + lane, tab.ratios[lane]
    if worst >= 0:
        admit_row(lp, tab, worst)
    return admitted + (worst >= 0)


@step
def cut_rhs(pool: Pool, cut: int) -> float:
    """Of a cut's row, whose future cost is counted from its floor."""
    return pool.heights[cut] - pool.floor * pool.on_future[cut]


@step
def load_cut(lp: ReducedLp, tab: Tableau, pool: Pool, cut_slot: int, cut: int) -> None:
    """Write `on_future * future - slopes . state + logical = height` into a cut slot."""
    for j in range(lp.states):
        tab.cut_rows[cut_slot, j] = -pool.slopes[j, cut]
    for j in range(lp.states, tab.cut_rows.shape[1]):
        tab.cut_rows[cut_slot, j] = pool.on_future[cut] if j == lp.states else 0.0
    tab.cut[cut_slot], tab.rhs[lp.rows + cut_slot] = cut, cut_rhs(pool, cut)
    tab.counters[CUT_SLOTS_USED] = max(tab.counters[CUT_SLOTS_USED], cut_slot + 1)


@routine
def admit_violated_cuts(lp: ReducedLp, tab: Tableau, pool: Pool) -> int:
    """Admit the most violated cuts. Returns how many, or -1 if there is no slot for one."""
    cuts = len(pool.heights)
    for tile in range(0, cuts, _TILE):
        for j in range(lp.states):
            change = tab.x[j] - pool.seen[j]
            for k in range(tile, min(tile + _TILE, cuts) if change != 0.0 else 0, LANES):
                rise = change * load(pool.slopes, j * cuts + k)
                store(pool.levels, k, load(pool.levels, k) + rise)
    for j in range(lp.states):
        pool.seen[j] = tab.x[j]
    future = pool.floor + tab.x[lp.states]
    reached, threshold, violated = future + _CUT_TOLERANCE * abs(future), 2 * tab.tolerance[0], 0
    # Keep the most violated few, in order.
    for run in range(0, cuts, LANES):
        excesses = load(pool.levels, run) - reached * load(pool.on_future, run)
        for k in range(run, run + LANES if bits(excesses > threshold) else run):
            excess = pool.levels[k] - reached * pool.on_future[k]
            if excess > threshold:
                i = min(violated, pool.per_round - 1)
                violated = i + 1
                while i > 0 and tab.ratios[i - 1] < excess:
                    tab.ratios[i], tab.candidates[i] = tab.ratios[i - 1], tab.candidates[i - 1]
                    i -= 1
                tab.ratios[i], tab.candidates[i] = excess, k
                if violated == pool.per_round:
                    threshold = tab.ratios[violated - 1]

    for i in range(violated):
        cut_slot = _free_slot(lp, tab)
        if cut_slot < 0 and i == 0:
            dismiss_idle_rows(lp, tab)
            cut_slot = _free_slot(lp, tab)
        if cut_slot < 0:
            return i if i else -1
        load_cut(lp, tab, pool, cut_slot, signed(tab.candidates[i]))
        admit_row(lp, tab, lp.rows + cut_slot)
    return violated


@step
def _free_slot(lp: ReducedLp, tab: Tableau) -> int:
    for cut_slot in range(lp.cut_slots):
        if tab.cut[cut_slot] < 0:
            return cut_slot
    return -1
