"""What one more MW of load changes in a solved stage.

The stage is solved again with a little more load, and with twice as much. The difference is a
direction along which the cost rises at the price, so its columns' costs add up to that price.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_core.stage_lp import SolvedInstance, StageLp
from cobre_sddp.kernels import SIMD_WIDTH
from cobre_sddp.lp.highs import SETTINGS, Highs
from cobre_sddp.lp.program import UNSOLVED, LpSolver, Program, Sequences

# The state may move this many times the step: more than a MW can ask of a stage's hours or water.
_ROOM = 4000.0
_STILL = 1e-6


class Margin(NamedTuple):
    """By column: its `level`, its `change` for each MW, and the `cost` of that, in the stage and
    after it. `worth` is the future cost saved by a unit of an outgoing column. `slopes` is the
    cost of a unit of each input, and `shadow` what each row's limit costs a unit."""

    level: Floats
    change: Floats
    cost: Floats
    worth: Floats
    slopes: Floats
    shadow: Floats


class MarginSolver:
    """`priced` are the rows whose `shadow` is wanted. HiGHS starts sooner, and ours is faster."""

    def __init__(self, lp: StageLp, priced: Ints, *, native: bool = False) -> None:
        self._lp, self._priced, columns = lp, priced, lp.columns
        shape = (len(lp.rows["lower"]), len(columns["cost"]))
        program = Program(
            sparse.csr_array(lp.matrix, shape=shape),
            lp.rows["lower"],
            lp.rows["upper"],
            columns["lower"],
            columns["upper"],
            columns["cost"] / lp.cost_unit,
            lp.inputs,
            lp.outgoing,
            lp.discount,
        ).with_shifts(priced)
        self._solvers: list[LpSolver] = [Highs(program, settings) for settings in SETTINGS[:2]]
        if native:
            from cobre_sddp.lp.simplex import Simplex

            self._solvers.insert(0, Simplex(program))
        self._first = self._last = None
        self._fences = np.hstack([sign * np.eye(len(lp.outgoing)) for sign in (1, -1)])

    def holding(self, columns: Ints, levels: Floats) -> MarginSolver:
        """The same, with some columns unable to move. It starts from this one's last basis."""
        lower, upper = (self._lp.columns[end].copy() for end in ("lower", "upper"))
        lower[columns] = upper[columns] = levels
        held = replace(self._lp, columns=self._lp.columns | {"lower": lower, "upper": upper})
        other = MarginSolver(held, self._priced)
        other._first = self._last
        return other

    def margins(self, instance: SolvedInstance, loads: Ints, step_mw: float) -> list[Margin] | None:
        """For each of some columns of load; None if the stage cannot take that much more."""
        lp, sequences = self._lp, self._sequences(instance, loads, step_mw)
        for solver in self._solvers:
            answers, (self._last,) = solver.solve(sequences, [self._first], True, 2)
            if (answers.attempts != UNSOLVED).all():
                break
        else:
            return None
        shifts = np.arange(len(self._priced)) + lp.inputs
        levels, found = np.delete(answers.columns[0], shifts, axis=1), []
        for at in range(1, len(levels), 2):
            change = (levels[at] - levels[at - 1]) / step_mw
            change[np.abs(change) < _STILL] = 0.0
            worth, shadow = np.zeros(len(change)), np.zeros(len(lp.rows["lower"]))
            binding = np.flatnonzero(weights := answers.cut_weights[0, at])
            slope = sequences.slopes[:, answers.cut_index[0, at, binding]] @ weights[binding]
            worth[lp.outgoing] = -slope * lp.cost_unit
            gradient = answers.gradient[0, at] * lp.cost_unit
            shadow[self._priced] = gradient[shifts]
            cost = (lp.columns["cost"] - worth) * change
            found.append(Margin(levels[at], change, cost, worth, gradient[: lp.inputs], shadow))
        return found

    def _sequences(self, instance: SolvedInstance, loads: Ints, step_mw: float) -> Sequences:
        """Only the cuts that bind were kept, so more of them fence the state in where it was."""
        count = 2 * len(loads)
        inputs = np.tile(np.append(instance.inputs, np.zeros(len(self._priced))), (count, 1))
        inputs[np.arange(count), np.repeat(loads, 2)] += np.tile([step_mw, 2 * step_mw], len(loads))
        heights = np.append(
            instance.cuts[:, 1], np.append(-instance.state, instance.state) - _ROOM * step_mw
        )
        padding = -len(heights) % SIMD_WIDTH
        slopes = np.hstack(
            [instance.cuts[:, 2:].T, self._fences, np.zeros((len(instance.state), padding))]
        )
        return Sequences(
            inputs[None],
            np.tile(np.append(heights, np.full(padding, -np.inf)), (1, count, 1)),
            np.full((1, count), instance.floor),
            np.ascontiguousarray(slopes),
            np.arange(count)[None],
            np.concatenate(
                [instance.cuts[:, 0], np.zeros(self._fences.shape[1]), np.ones(padding)]
            ),
        )
