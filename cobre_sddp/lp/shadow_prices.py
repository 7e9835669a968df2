"""The cost saved by relaxing a row.

A dual alone does not tell: a limit that another repeats may have all of the dual, and saves
nothing. So the rows that have one are relaxed and tightened together, by uneven steps, and each
whose dual then moves is relaxed alone.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.highs import SETTINGS, Highs
from cobre_sddp.lp.one_sided import are_unlike, perturbed, slopes_in, uneven
from cobre_sddp.lp.program import LpSolver, Program, Sequences

_LEAST_DUAL = 1e-9


class ShadowPrices:
    """Of some `rows` of a program, whose answers came from `solver`."""

    def __init__(self, program: Program, solver: LpSolver, rows: Ints) -> None:
        self._program, self._rows, self._unshifted = program, rows, solver
        self._shifts = program.inputs + np.arange(len(rows))

    @cached_property
    def _solver(self) -> LpSolver:
        return self._unshifted.with_shifts(self._rows)

    def savings(self, instance: Sequences, basis: Any) -> Floats:
        """By row, for a lone instance and its optimal basis."""
        inputs = np.concatenate([instance.inputs, np.zeros((1, 1, len(self._rows)))], axis=2)
        instance = instance._replace(inputs=inputs)

        def slopes(solver: LpSolver, shifts: Ints, steps: Floats, start: Any) -> Floats:
            moved = perturbed(instance, shifts, steps)
            return slopes_in(solver.solve(moved, [start], False, 0)[0], shifts)[0]

        solver, shifts = self._solver, self._shifts
        (duals,) = slopes(solver, shifts, np.zeros((1, len(shifts))), basis)
        if np.isnan(duals).any():
            solver, basis = Highs(self._program.with_shifts(self._rows), SETTINGS[1]), None
            (duals,) = slopes(solver, shifts, np.zeros((1, len(shifts))), basis)
        savings = np.where(np.abs(duals) <= _LEAST_DUAL, 0.0, np.abs(duals))
        if not len(binding := np.flatnonzero(savings > 0)):
            return savings
        outward = -np.sign(duals[binding])
        steps = np.outer([1, -1], outward * uneven(len(binding)))
        relaxed, tightened = slopes(solver, shifts[binding], steps, basis)
        doubtful = are_unlike(relaxed, tightened, duals[binding])
        if len(alone := binding[doubtful]):
            found = slopes(solver, shifts[alone], np.diag(outward[doubtful]), basis).diagonal()
            # An equation that cannot be moved that way saves nothing.
            savings[alone] = np.fmax(-found * outward[doubtful], 0.0)
        return savings
