"""Shrinks a program to the form that the simplex solves, and maps answers back.

1. Inputs move to the right-hand side, and concave functions become segments (see `envelopes`).
2. A row `q + s + slack >= Q` goes. `Q` counts as released, and five columns say how much of it
   is `q`, how far `q` and `s` go beyond it, and how far each falls short. One row keeps `q >= 0`;
   it seldom binds, and the simplex holds only the rows that do.
3. Parallel columns merge into one variable with a convex piecewise-linear cost. Those of a
   single row, with the row's own range, become its logical variable.

What is left is `min sum f_j(x_j)` with `A x + logicals = R inputs`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.kernels import SIMD_WIDTH
from cobre_sddp.kernels.compiled import aligned_zeros
from cobre_sddp.lp.envelopes import as_segments, substitution_of
from cobre_sddp.lp.program import Program

FAR = 1e12
"""Stands for an infinite bound. No accepted answer has a variable resting on it."""
_SPARE_CUT_SLOTS = 16
# Over a wider range, a price within the dual tolerance would be worth more than the gap allowed.
_WIDEST_STATE = 2.0**17


class Sparse(NamedTuple):
    """A compressed sparse matrix; unsigned indices spare the compiled code a sign test."""

    start: Any
    index: Any
    value: Floats

    @staticmethod
    def of(matrix: Any) -> Sparse:
        """From a CSR or CSC array."""
        matrix.sort_indices()
        return Sparse(
            matrix.indptr.astype(np.uint32),
            matrix.indices.astype(np.uint32),
            matrix.data.astype(float),
        )

    @staticmethod
    def in_chunks(by_row: Any) -> Sparse:
        """From a CSR array, with entries of `SIMD_WIDTH` columns each, indexed by their first."""
        runs = Sparse._in_blocks(by_row, (1, SIMD_WIDTH))
        return runs._replace(index=SIMD_WIDTH * runs.index)

    @staticmethod
    def across_runs(by_row: Any) -> Sparse:
        """From a CSR array: for each run of `SIMD_WIDTH` rows, entries of one column each."""
        return Sparse._in_blocks(by_row, (SIMD_WIDTH, 1))

    @staticmethod
    def _in_blocks(by_row: Any, block: tuple[int, int]) -> Sparse:
        padded = by_row.copy()
        padded.resize(*(-(-size // side) * side for size, side in zip(by_row.shape, block)))
        runs = padded.tobsr(block)
        values = aligned_zeros(runs.data.size)
        values[:] = runs.data.ravel()
        return Sparse(runs.indptr.astype(np.uint32), runs.indices.astype(np.uint32), values)


class ReducedLp(NamedTuple):
    """Variables are the outgoing state, the future cost above its floor, the other structurals,
    and then a logical for each row and for each cut slot.

    Each has a run of breakpoints. `points[p]` is a breakpoint's position, the cost there, and the
    slopes and lengths of the segments below and above it. A *family* is consecutive rows over
    much the same columns, as a plant's planes are. Those take turns to bind, so an LP that has
    them `sheds_rows` within a solve. `cold_basis` is in the form of `simplex.basis`.
    `free` is by row: from where to where its logical has no slope, and its cost there.
    """

    states: int
    structurals: int
    rows: int
    cut_slots: int
    discount: float
    by_column: Sparse
    by_row: Sparse
    by_runs: Sparse
    by_row_runs: Sparse
    family: Ints
    sheds_rows: bool
    rhs: Sparse
    input_cost: Floats
    points: Floats
    cold_basis: Any
    free: Floats


POSITION, COST, BELOW, ABOVE, ROOM_BELOW, ROOM_ABOVE = range(6)
FREE_FROM, FREE_TO, FREE_COST = range(3)


@dataclass(frozen=True, eq=False)
class Presolved:
    """A reduced LP, and the inverse of the reductions. `origin` has each row's number in the
    program, or one past them all."""

    lp: ReducedLp
    program: Program
    substitution: Any
    members: _Members
    origin: Ints

    def with_shifts(self, rows: Ints) -> Presolved:
        """Of `Program.with_shifts`, but for its columns. The rows must be ones that stay."""
        lp, order = self.lp, np.argsort(self.origin)
        places = order[self.origin.searchsorted(rows, sorter=order)]
        given = sparse.csr_array(lp.rhs[::-1], shape=(lp.rows, self.program.inputs))
        rhs = sparse.hstack([given, -sparse.eye_array(lp.rows, format="csc")[:, places]])
        wider = lp._replace(
            rhs=Sparse.of(sparse.csr_array(rhs)), input_cost=np.pad(lp.input_cost, (0, len(rows)))
        )
        return replace(self, lp=wider, program=replace(self.program, inputs=rhs.shape[1]))

    @cached_property
    def state_scale(self) -> Floats | None:
        """Each state variable over its outgoing column; None if they are all the same."""
        scale = self.members.scale[self.program.outgoing]
        return None if (scale == 1).all() else scale

    def columns(self, values: Floats, inputs: Floats) -> Floats:
        """The program's columns from `[instance, variable]` values, as `[instance, column]`."""
        m = self.members
        split = (m.base + np.clip(values[:, m.variable] - m.start, m.least, m.most)) / m.scale
        split[:, : self.program.inputs] = inputs
        columns = np.clip((self.substitution @ split.T).T, self.program.lower, self.program.upper)
        columns[:, : self.program.inputs] = inputs
        return np.asarray(columns)


class _Members(NamedTuple):
    """Each column's share of its merged variable: `scale * x = base + clip(X - start, ...)`."""

    variable: Ints
    scale: Floats
    base: Floats
    start: Floats
    least: Floats
    most: Floats


def presolve(original: Program) -> Presolved:
    """Reduce a program."""
    program, from_segments = as_segments(original)
    substitution, lower, upper, matrix, row_lower, row_upper, origin = _remove_floors(program)
    near = np.zeros(matrix.shape[1], dtype=np.int64)
    if program.neighbourhood is not None:
        origins = sparse.coo_array(substitution)
        np.maximum.at(near, origins.col, program.neighbourhood[origins.row])
    if has_planes := len(program.envelopes) > 0:
        order = _rows_by_neighbourhood(matrix, near, program.inputs)
        matrix, row_lower, row_upper = matrix[order], row_lower[order], row_upper[order]
        origin = origin[order]
    cost, inputs, rows = program.cost @ substitution, program.inputs, matrix.shape[0]
    rhs = sparse.csr_array(-matrix[:, :inputs])
    lower[:inputs] = upper[:inputs] = 0.0

    # After the program's columns: the future cost, each row's range, and the range of a cut.
    extra = sparse.hstack(
        [
            sparse.csc_array((rows, 1)),
            -sparse.eye_array(rows, format="csc"),
            sparse.csc_array((rows, 1)),
        ]
    )
    columns = sparse.csc_array(sparse.hstack([matrix, extra], format="csc"))
    columns.sort_indices()
    future = matrix.shape[1]
    lower = np.concatenate([lower, [0.0], row_lower, [-np.inf]])
    upper = np.concatenate([upper, [np.inf], row_upper, [0.0]])
    cost = np.concatenate([cost, [program.discount], np.zeros(rows + 1)])
    alone = np.append(program.outgoing, future)
    near = np.pad(near, (0, len(cost) - len(near)))
    variable, scale, leaders = _group_parallel(
        columns, alone, (lower == 0) & (upper == 0), near, has_planes
    )
    spans = np.nan_to_num((upper - lower)[program.outgoing], posinf=0.0)
    scale[program.outgoing] = 2.0 ** -np.ceil(np.log2(np.maximum(spans / _WIDEST_STATE, 1.0)))
    members, points, first = _merge(variable, scale, lower, upper, cost, len(leaders) + rows + 1)

    structural = sparse.csc_array(columns[:, leaders] * (1 / scale[leaders]))
    slots = len(alone) + _SPARE_CUT_SLOTS
    by_row = structural.tocsr()
    lp = ReducedLp(
        states=len(program.outgoing),
        structurals=len(leaders),
        rows=rows,
        cut_slots=slots,
        discount=float(program.discount),
        by_column=Sparse.of(structural),
        by_row=Sparse.of(by_row),
        by_runs=Sparse.in_chunks(by_row),
        by_row_runs=Sparse.across_runs(by_row),
        family=_families(by_row),
        sheds_rows=has_planes,
        rhs=Sparse.of(rhs),
        input_cost=cost[:inputs].copy(),
        points=points,
        cold_basis=_cold_basis(points, first, len(leaders), slots),
        free=_free_ranges(points, first[len(leaders) :]),
    )
    if from_segments is not None:
        substitution = from_segments @ substitution
    members = _Members._make(p[:future] for p in members)
    return Presolved(lp, original, substitution, members, origin)


def _remove_floors(program: Program) -> tuple[Any, Floats, Floats, Any, Floats, Floats, Ints]:
    """Reduction 2: a substitution `x = T x'`, the bounds of `x'`, and its rows and origins."""
    hints, count = program.floors_on_sums, len(program.cost)
    unlimited = (program.lower[hints[:, 2]] == 0) & (program.upper[hints[:, 2]] == np.inf)
    row, q, s, slack = hints[(hints[:, 1:] >= program.inputs).all(axis=1) & unlimited].T
    floor, lower, upper = program.row_lower[row], program.lower.copy(), program.upper.copy()
    part = np.minimum(floor, upper[q])
    # The old columns of q, s and slack become q beyond, s beyond, and q short.
    within, s_short = count + np.arange(len(row)), count + len(row) + np.arange(len(row))
    upper[q] -= part
    upper[slack] = part
    # A free column becomes the difference of two, so that every column has a finite end.
    free = np.flatnonzero(np.isinf(lower) & np.isinf(upper) & (np.arange(count) >= program.inputs))
    lower[free] = 0.0
    negative = count + 2 * len(row) + np.arange(len(free))
    everything = np.arange(count)
    entries = [
        (everything, everything, 1.0),
        (q, within, 1.0),
        (q, slack, -1.0),
        (s, within, -1.0),
        (s, s_short, -1.0),
        (s, 0 * s, floor),
        (slack, s_short, 1.0),
        (free, negative, -1.0),
    ]
    substitution = substitution_of(entries, (count, count + 2 * len(row) + len(free)))
    upper = np.concatenate([upper, part, floor - part, np.full(len(free), np.inf)])
    lower = np.pad(lower, (0, len(upper) - count))

    kept = np.setdiff1d(np.arange(len(program.row_lower)), row)
    matrix = sparse.csc_array(sparse.vstack([program.matrix[kept] @ substitution, substitution[q]]))
    matrix.eliminate_zeros()
    row_lower = np.append(program.row_lower[kept], np.zeros(len(row)))
    row_upper = np.append(program.row_upper[kept], np.full(len(row), np.inf))
    origin = np.pad(kept, (0, len(row)), constant_values=len(program.row_lower))
    return substitution, lower, upper, matrix, row_lower, row_upper, origin


def _rows_by_neighbourhood(matrix: Any, near: Ints, inputs: int) -> Ints:
    """A plant's rows together, so that a row of the inverse fills few runs of lanes."""
    entries, last = sparse.coo_array(matrix), np.zeros(matrix.shape[0], dtype=np.int64)
    np.maximum.at(last, entries.row, near[entries.col] * (entries.col >= inputs))
    return np.argsort(last, kind="stable")


def _group_parallel(
    columns: Any, alone: Ints, vanished: Any, neighbourhood: Ints, by_largest: bool
) -> tuple[Ints, Floats, Ints]:
    """Each column's variable and scale in it, and one column to stand for each structural.

    The last column, a cut's range, is a variable of its own after the logicals.
    """
    rows, count = columns.shape
    entries, start = np.diff(columns.indptr), columns.indptr[:-1]
    first_row = np.append(columns.indices, 0)[start] * (entries > 0)
    scale = np.where(entries > 0, np.append(columns.data, 1.0)[start], 1.0)
    if by_largest:
        # A plane's slope may be next to nothing, and dividing by it would blow up the rest.
        largest = abs(columns).max(axis=0).toarray().ravel()
        scale = np.where(entries > 0, np.sign(scale) * largest, 1.0)
    scale[alone] = 1.0
    apart = np.isin(np.arange(count), alone) | (np.arange(count) == count - 1)
    # A column fixed at zero, as the inputs now are, adds nothing to whatever it joins.
    logical = ((entries == 1) | vanished) & ~apart
    others = np.flatnonzero(~logical & ~apart)
    # Parallel columns have the same projection on random directions, once scaled.
    directions = np.random.default_rng(0).uniform(1, 2, (rows, 2))
    signature = (columns.T @ directions)[others] / scale[others, None]
    order = np.lexsort((signature[:, 0], entries[others], first_row[others]))
    others, signature = others[order], signature[order]
    new = np.ones(len(others), dtype=bool)
    new[1:] = (np.abs(np.diff(signature, axis=0)) > 1e-13 * (1 + np.abs(signature[1:]))).any(axis=1)
    new[1:] |= (np.diff(entries[others]) != 0) | (np.diff(first_row[others]) != 0)
    order = np.argsort(neighbourhood[others[new]], kind="stable")
    leaders = np.concatenate([alone, others[new][order]])
    variable = np.where(logical, len(leaders) + first_row, len(leaders) + rows)
    variable[alone] = np.arange(len(alone))
    variable[others] = len(alone) + np.argsort(order)[np.cumsum(new) - 1]
    return variable.astype(np.int64), scale, leaders


def _merge(
    variable: Ints, scale: Floats, lower: Floats, upper: Floats, cost: Floats, count: int
) -> tuple[_Members, Floats, Ints]:
    """Reduction 3: the members' shares, all breakpoints, and each variable's first one."""
    low, high = np.sort([lower * scale, upper * scale], axis=0)
    low, high = np.where(low < -FAR / 10, -np.inf, low), np.where(high > FAR / 10, np.inf, high)
    low = np.where(np.isinf(low) & np.isinf(high), -FAR / 10, low)
    slope, falls, rises = cost / scale + 0.0, np.isinf(low), np.isinf(high)
    # An endless member hides all those beyond its slope, which stay at their bound.
    order = np.lexsort((rises.astype(int) - falls, slope, variable))
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.arange(len(order))
    last_fall, first_rise = np.full(count, -1), np.full(count, len(order))
    np.maximum.at(last_fall, variable[falls], rank[falls])
    np.minimum.at(first_rise, variable[rises], rank[rises])
    full, empty = rank < last_fall[variable], rank > first_rise[variable]
    base = np.where(full | falls, high, low)
    if np.isinf(base).any():
        raise ValueError("the program is unbounded along two parallel columns")
    length = np.where(full | empty, 0.0, high - low)
    is_segment = length > 0
    # A variable with no room at all keeps one segment, of no length.
    without = np.bincount(variable[is_segment], minlength=count) == 0
    is_segment[order[np.searchsorted(variable[order], np.flatnonzero(without))]] = True

    segments = order[is_segment[order]]
    owner = variable[segments]
    sizes = np.bincount(owner, minlength=count)
    first = np.cumsum(sizes + 1) - sizes - 1
    at = np.arange(len(segments)) + owner
    points = np.zeros((len(segments) + count, 6))
    points[first, BELOW], points[first + sizes, ABOVE] = -np.inf, np.inf
    points[at, ABOVE] = points[at + 1, BELOW] = slope[segments]
    points[first, POSITION] = np.bincount(variable, base, count)
    points[first, COST] = np.bincount(variable, base * slope, count)
    finite = np.where(np.isinf(length[segments]), 0.0, length[segments])
    steps, turn = np.column_stack([finite, finite * slope[segments]]), at - first[owner]
    by_turn = np.argsort(turn, kind="stable")
    for chosen in np.split(by_turn, np.cumsum(np.bincount(turn))[:-1]):
        points[at[chosen] + 1, :2] = points[at[chosen], :2] + steps[chosen]
    start = np.zeros(len(variable))
    start[segments] = points[at, POSITION]
    points[at[falls[segments]], POSITION] = -FAR
    points[at[rises[segments]] + 1, POSITION] = FAR
    room = points[at + 1, POSITION] - points[at, POSITION]
    points[at, ROOM_ABOVE] = np.where(rises[segments], np.inf, room)
    points[at + 1, ROOM_BELOW] = np.where(falls[segments], np.inf, room)
    members = _Members(
        variable, scale, base, start, np.where(falls, -length, 0.0), np.where(falls, 0.0, length)
    )
    return members, points, first


def _families(by_row: Any) -> Ints:
    """Each row's family. One ends at a row that shares under half its columns with the next."""
    pattern = (by_row != 0).astype(int)
    ends = np.ones(by_row.shape[0], dtype=bool)
    ends[:-1] = 2 * pattern[:-1].multiply(pattern[1:]).sum(axis=1) < pattern[:-1].sum(axis=1)
    return np.cumsum(ends) - ends


def _free_ranges(points: Floats, first: Ints) -> Floats:
    """`first` has each logical's first breakpoint, and then that of a cut's. A row with no flat
    segment is never free, and the padding always is."""
    rows = len(first) - 1
    free = aligned_zeros(3, -(-rows // SIMD_WIDTH) * SIMD_WIDTH)
    free[FREE_FROM], free[FREE_TO] = -np.inf, np.inf
    free[FREE_FROM, :rows], free[FREE_TO, :rows] = np.inf, -np.inf
    flat = first[0] + np.flatnonzero(points[first[0] : first[-1], ABOVE] == 0)
    row = np.searchsorted(first, flat, side="right") - 1
    np.minimum.at(free[FREE_FROM], row, points[flat, POSITION])
    np.maximum.at(free[FREE_TO], row, points[flat + 1, POSITION])
    free[FREE_COST, row] = points[flat, COST]
    return free


def _cold_basis(points: Floats, first: Ints, structurals: int, slots: int) -> Any:
    """Every logical basic, on its flattest segment; no cuts."""
    owner = np.searchsorted(first, np.arange(len(points)), side="right") - 1
    flattest = np.lexsort((np.abs(points[:, ABOVE]), owner))[first]
    codes = 2 * flattest + (np.arange(len(first)) >= structurals)
    return np.concatenate([codes[:-1], np.full(slots, codes[-1]), np.full(slots, -1)]).astype(
        np.int32
    )
