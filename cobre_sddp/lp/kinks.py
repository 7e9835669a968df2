"""The cost of one more MW of load, where a balance has many duals.

An idle bus, or a plant exactly at its limit, puts the solution on a kink, and a solver may then
report the saving from one MW less. The slopes just either side, along an uneven direction, differ
only on a kink; each load that they differ in is then raised alone.
"""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.ladder import Ladder
from cobre_sddp.lp.program import UNSOLVED, Answers, Chains
from cobre_sddp.lp.statistics import SolverStatistics

_STEP_MW = 1e-4
_GOLDEN_RATIO = 0.6180339887498949


def solve_for_prices(
    solver: Ladder, chains: Chains, starts: list[Any], loads: Ints
) -> tuple[Answers, list[Any], SolverStatistics]:
    """As `Ladder.solve` with columns, for chains of one case. Slopes in `loads` are for more."""
    began, uneven = perf_counter(), 1 + np.arange(len(loads)) * _GOLDEN_RATIO % 1
    either_side = _nudged(chains, loads, np.outer([0, -1, 1], uneven))
    tried, bases = solver.first.solve(either_side, starts, True, solver.own_rungs)
    answers = tried.at(slice(None), [0])
    taken = solver.finish(chains, starts, answers, began)
    if answers.attempts.min() == UNSOLVED:
        return answers, bases, taken
    slopes, (_, less, more) = answers.gradient[:, 0], _slopes(tried, loads).swapaxes(0, 1)
    on_kink = ~(np.abs(more - less) <= 1e-9 + 1e-8 * np.abs(slopes[:, loads]))
    for kinks in np.unique(on_kink[on_kink.any(axis=1)], axis=0):
        own, raised = np.flatnonzero((on_kink == kinks).all(axis=1)), loads[kinks]
        each_alone = _nudged(chains, raised, np.eye(len(raised)), own)
        tried, _ = solver.first.solve(each_alone, [bases[i] for i in own], False, 2)
        alone, at = _slopes(tried, raised).diagonal(axis1=1, axis2=2), np.ix_(own, raised)
        slopes[at] = np.where(np.isnan(alone), slopes[at], alone)
    return answers, bases, taken


def _nudged(chains: Chains, loads: Ints, steps: Floats, own: Ints | slice = slice(None)) -> Chains:
    """Some chains' one case, after each of the `[step, load]` steps."""
    inputs, heights, floors = (each[own].repeat(len(steps), axis=1) for each in chains[:3])
    inputs[..., loads] += _STEP_MW * steps
    order = np.tile(np.arange(len(steps)), (len(inputs), 1))
    return Chains(inputs, heights, floors, chains.slopes, order, chains.on_future, are_nudges=True)


def _slopes(answers: Answers, loads: Ints) -> Floats:
    """`[chain, step, load]`; NaN where the step cannot be taken."""
    return np.where(answers.attempts[..., None] == UNSOLVED, np.nan, answers.gradient[..., loads])
