"""The cost of one more MW of load, where a balance has many duals.

An idle bus, or a plant exactly at its limit, puts the solution on a kink, and a solver may then
report the saving from one MW less. The slopes just either side, along an uneven direction, differ
only on a kink; each load that they differ in is then raised alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.ladder import Ladder
from cobre_sddp.lp.program import UNSOLVED, Chains

_STEP_MW = 1e-4
_GOLDEN_RATIO = 0.6180339887498949


def slopes_for_more(
    solver: Ladder, chains: Chains, bases: list[Any], loads: Ints, found: Floats
) -> Floats:
    """`[chain, load]`, for solved chains of one case. `found` stands where nothing differs."""
    uneven = 1 + np.arange(len(loads)) * _GOLDEN_RATIO % 1
    less, more = _slopes(solver, chains, bases, loads, np.array([-uneven, uneven])).swapaxes(0, 1)
    slopes, on_kink = found.copy(), ~(np.abs(more - less) <= 1e-9 + 1e-8 * np.abs(found))
    for kinks in np.unique(on_kink[on_kink.any(axis=1)], axis=0):
        own, raised = np.flatnonzero((on_kink == kinks).all(axis=1)), np.flatnonzero(kinks)
        some = chains._replace(
            inputs=chains.inputs[own], heights=chains.heights[own], floors=chains.floors[own]
        )
        alone = _slopes(solver, some, [bases[i] for i in own], loads, np.eye(len(loads))[raised])
        alone = alone[:, np.arange(len(raised)), raised]
        slopes[own[:, None], raised] = np.where(np.isnan(alone), found[own[:, None], raised], alone)
    return slopes


def _slopes(solver: Ladder, chains: Chains, bases: list[Any], loads: Ints, steps: Floats) -> Floats:
    """`[chain, step, load]` after each step from the solved case; NaN where none can be taken."""
    inputs, heights, floors = (each.repeat(len(steps), axis=1) for each in chains[:3])
    inputs[..., loads] += _STEP_MW * steps
    order = np.tile(np.arange(len(steps)), (len(inputs), 1))
    moved = chains._replace(inputs=inputs, heights=heights, floors=floors, order=order)
    answers, _ = solver.first.solve(moved, bases, False, 2)
    return np.where(answers.attempts[..., None] == UNSOLVED, np.nan, answers.gradient[..., loads])
