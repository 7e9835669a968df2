"""Where the backward pass cuts: near the visited states, at points whose cuts serve more paths.

A cut is valid wherever it is taken. Each move is left out of every other iteration in the end, so
that training still reaches the exact optimum.
"""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Floats
from cobre_sddp.graph.stage import StageProblem

_FIRST_SHIFT, _SHIFT_DECAY, _LATE_SHIFT = 0.08, 0.75, 1e-3
_UNSHIFTED_FROM_ITERATION, _UNPULLED_FROM_ITERATION = 24, 48
# More raises the bound no faster, and gives a dearer policy.
_PULL = 0.2


def inward_shift(iteration: int) -> float:
    """How far toward the middle of its box a state moves. On a bound many duals are optimal, and
    a steep one makes a useless cut."""
    if iteration >= _UNSHIFTED_FROM_ITERATION and iteration % 2 == 0:
        return 0.0
    return max(_FIRST_SHIFT * _SHIFT_DECAY ** (iteration - 1), _LATE_SHIFT / iteration)


def pull_to_mean(iteration: int) -> float:
    """The `pull` of `drawn_together`."""
    return 0.0 if iteration >= _UNPULLED_FROM_ITERATION and iteration % 2 == 0 else _PULL


def drawn_together(stage: StageProblem, decided: Floats, pull: float) -> Floats:
    """`[path, variable]` states, each moved part of the way to their mean at its own stored energy.

    Among many reservoirs no path comes back to another's way of sharing the water out, so a cut
    taken there is seldom used again.
    """
    if not pull or len(decided) < 2 or not stage.has_many_reservoirs:
        return decided
    worth = stage.mw_per_m3s
    moved = decided + pull * (worth > 0) * (decided.mean(axis=0) - decided)
    lacking = ((decided - moved) * worth).sum(axis=1, keepdims=True)
    room = np.where(lacking > 0, stage.upper - moved, moved - stage.lower) * (worth > 0)
    moved += room * lacking / np.maximum((room * worth).sum(axis=1, keepdims=True), 1e-9)
    return np.clip(moved, stage.lower, stage.upper)
