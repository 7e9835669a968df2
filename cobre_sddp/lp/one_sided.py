"""The cost of one more MW of load, where a balance has many duals.

An idle bus, or a plant exactly at its limit, makes the solution degenerate, and a solver may then
report the saving from one MW less. The slopes just either side, along an uneven direction, differ
only then; each load that they differ in is raised alone.
"""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.execution.statistics import SolverStatistics
from cobre_sddp.lp.ladder import Ladder
from cobre_sddp.lp.program import UNSOLVED, Answers, Sequences

_STEP = 1e-4
_GOLDEN_RATIO = 0.6180339887498949


def solve_for_prices(
    solver: Ladder, sequences: Sequences, starts: list[Any], loads: Ints
) -> tuple[Answers, list[Any], SolverStatistics]:
    """As `Ladder.solve` with columns, for lone instances. Slopes in `loads` are for more."""
    began, uneven = perf_counter(), 1 + np.arange(len(loads)) * _GOLDEN_RATIO % 1
    either_side = perturbed(sequences, loads, np.outer([0, -1, 1], uneven))
    tried, bases = solver.first.solve(either_side, starts, True, solver.own_rungs)
    answers = tried.at(slice(None), [0])
    taken = solver.finish(sequences, starts, answers, began)
    if answers.attempts.min() == UNSOLVED:
        return answers, bases, taken
    slopes, (_, less, more) = answers.gradient[:, 0], slopes_in(tried, loads).swapaxes(0, 1)
    differ = ~(np.abs(more - less) <= 1e-9 + 1e-8 * np.abs(slopes[:, loads]))
    for mask in np.unique(differ[differ.any(axis=1)], axis=0):
        own, raised = np.flatnonzero((differ == mask).all(axis=1)), loads[mask]
        each_alone = perturbed(sequences, raised, np.eye(len(raised)), own)
        tried, _ = solver.first.solve(each_alone, [bases[i] for i in own], False, 2)
        alone, at = slopes_in(tried, raised).diagonal(axis1=1, axis2=2), np.ix_(own, raised)
        slopes[at] = np.where(np.isnan(alone), slopes[at], alone)
    return answers, bases, taken


def perturbed(
    sequences: Sequences, moved: Ints, steps: Floats, own: Ints | slice = slice(None)
) -> Sequences:
    """Some sequences' one instance, after each of the `[step, input]` steps in some inputs."""
    inputs, heights, floors = (each[own].repeat(len(steps), axis=1) for each in sequences[:3])
    inputs[..., moved] += _STEP * steps
    order = np.tile(np.arange(len(steps)), (len(inputs), 1))
    return Sequences(
        inputs, heights, floors, sequences.slopes, order, sequences.on_future, are_perturbed=True
    )


def slopes_in(answers: Answers, moved: Ints) -> Floats:
    """`[sequence, step, input]`; NaN where the step cannot be taken."""
    return np.where(answers.attempts[..., None] == UNSOLVED, np.nan, answers.gradient[..., moved])
