"""Turns a concave function, given as rows, into bounded columns of falling slope.

The rows say `output - excess <= height + slope * flow - others`, where `others` is at least zero.
With `flow` as a sum of segments, `output` is their yields, less a `loss`, plus `excess`. The rows
stay, but bind only while `others` is above zero; and the ratio test steps over a segment, where
going from one row to the next takes two pivots.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.program import Program


def as_segments(program: Program) -> tuple[Program, Any]:
    """An equivalent program, and the substitution `x = T x'` that leads back from it."""
    count = len(program.cost)
    output, excess, flow, heights, slopes = _eligible(program)
    if not len(output):
        return program, None
    lengths, slopes, at_zero = _lower_envelopes(
        heights, slopes, program.upper[flow], program.upper[output]
    )
    owner, turn = np.nonzero(lengths > 0)
    is_first = np.append(True, owner[1:] != owner[:-1])
    # The old columns of `flow` and `output` become the first segment and the loss.
    segment = np.where(is_first, flow[owner], count + np.cumsum(~is_first) - 1)
    soft = np.flatnonzero(excess)
    # Where the rows fall below zero, the excess makes up for it and adds no output.
    making_up = count + (~is_first).sum() + np.arange(len(soft))
    untouched = np.setdiff1d(np.arange(count), np.append(flow, output))
    entries = [
        (untouched, untouched, 1.0),
        (flow[owner], segment, 1.0),
        (output[owner], segment, slopes[owner, turn]),
        (output, 0 * output, at_zero),
        (output, output, -1.0),
        (output[soft], excess[soft], 1.0),
        (excess[soft], making_up, 1.0),
    ]
    substitution = substitution_of(entries, (count, count + (~is_first).sum() + len(soft)))

    added = substitution.shape[1] - count
    upper = np.append(program.upper, np.full(added, np.inf))
    upper[segment] = lengths[owner, turn]
    upper[output] = np.maximum(at_zero + (lengths * np.maximum(slopes, 0)).sum(axis=1), 0.0)
    matrix = sparse.csr_array(sparse.vstack([program.matrix @ substitution, substitution[output]]))
    matrix.eliminate_zeros()
    near = program.neighbourhood
    reduced = replace(
        program,
        matrix=matrix,
        row_lower=np.append(program.row_lower, program.lower[output]),
        row_upper=np.append(program.row_upper, program.upper[output]),
        lower=np.pad(program.lower, (0, added)),
        upper=upper,
        cost=program.cost @ substitution,
        floors_on_sums=program.floors_on_sums[~np.isin(program.floors_on_sums[:, 1], flow)],
        neighbourhood=None
        if near is None
        else np.concatenate([near, near[flow[owner[~is_first]]], near[flow[soft]]]),
    )
    return reduced, substitution


def substitution_of(entries: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """A sparse matrix from rows, columns and values, each three of which broadcast together."""
    i, j, value = (
        np.concatenate(parts) for parts in zip(*(np.broadcast_arrays(*e) for e in entries))
    )
    return sparse.csr_array((value, (i, j)), shape=shape)


def _eligible(program: Program) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """The functions whose other terms can only lower them, with their `[function, row]` lines."""
    row, output, excess, flow = program.envelopes.T
    entries = sparse.coo_array(program.matrix[row])
    at, column, value = entries.row, entries.col, entries.data
    other = (column != output[at]) & (column != flow[at]) & ((column != excess[at]) | (column == 0))
    least = value * np.where(value > 0, program.lower[column], program.upper[column])
    lowers = (column == 0) | ((value > 0) & np.isfinite(least))
    usable = (
        (flow >= program.inputs) & (program.lower[flow] == 0) & np.isfinite(program.upper[flow])
    )
    usable &= (
        (output >= program.inputs)
        & (program.lower[output] == 0)
        & np.isfinite(program.upper[output])
    )
    usable[at[other & ~lowers]] = False
    height = program.row_upper[row] - np.bincount(
        at[other & lowers], least[other & lowers], len(row)
    )
    slope = -np.bincount(at, value * (column == flow[at]), len(row))

    kept = np.flatnonzero(~np.isin(output, output[~usable]))
    kept = kept[np.argsort(output[kept], kind="stable")]
    outputs, first, function = np.unique(output[kept], return_index=True, return_inverse=True)
    turn = np.arange(len(kept)) - first[function]
    heights, slopes = np.zeros((2, len(outputs), turn.max(initial=0) + 1))
    heights[:] = np.inf
    heights[function, turn], slopes[function, turn] = height[kept], slope[kept]
    return outputs, excess[kept[first]], flow[kept[first]], heights, slopes


def _lower_envelopes(
    heights: Floats, slopes: Floats, most_flow: Floats, most_output: Floats
) -> tuple[Floats, Floats, Floats]:
    """The length of flow over which each line is the lowest, its slope, and the value at zero.
    The cap on the output is one more line."""
    heights = np.column_stack(
        [np.where(np.isinf(heights), most_output[:, None], heights), most_output]
    )
    slopes = np.pad(slopes, ((0, 0), (0, 1)))
    above, steeper = heights[:, :, None] - heights[:, None], slopes[:, :, None] - slopes[:, None]
    crossing = -above / np.where(steeper == 0, 1.0, steeper)
    start = np.where(steeper < 0, crossing, 0.0).max(axis=2, initial=0.0)
    end = np.minimum(np.where(steeper > 0, crossing, np.inf).min(axis=2), most_flow[:, None])
    earlier = np.tri(slopes.shape[1], k=-1, dtype=bool)
    hidden = ((steeper == 0) & ((above > 0) | ((above == 0) & earlier))).any(axis=2)
    return np.where(hidden, 0.0, np.maximum(end - start, 0.0)), slopes, heights.min(axis=1)
