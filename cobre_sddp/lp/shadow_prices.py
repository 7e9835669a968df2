"""The cost saved by relaxing a row.

A dual alone does not tell: a limit that another repeats may have all of the dual, and saves
nothing. So the tight rows are relaxed and tightened together, by uneven steps, and each whose dual
then moves is relaxed alone.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.highs import SETTINGS, Highs
from cobre_sddp.lp.one_sided import are_unlike, perturbed, slopes_in, uneven
from cobre_sddp.lp.program import LpSolver, Program, Sequences

_TIGHT, _CLEAR_OF_BOUNDS = 1e-6, 1e-3


class ShadowPrices:
    """Of some `rows` of a program, whose answers came from `solver`."""

    def __init__(self, program: Program, solver: LpSolver, rows: Ints) -> None:
        self._program, self._rows, self._unshifted = program, rows, solver
        self._matrix = program.matrix[rows]
        self._limits = np.array([program.row_lower[rows], program.row_upper[rows]])
        is_slack = np.bincount(program.matrix.indices, minlength=len(program.cost)) == 1
        is_slack[program.outgoing] = is_slack[: program.inputs] = False
        entries = sparse.coo_array(self._matrix)
        own = is_slack[entries.col]
        self._slack_row, self._slack = entries.row[own], entries.col[own]
        self._slack_price = np.abs(program.cost[self._slack] / entries.data[own])
        self._unit, terms = np.zeros(len(rows)), ~own & (entries.col >= program.inputs)
        """Each row's largest coefficient. Steps go by it, so a row may be in any unit."""
        np.maximum.at(self._unit, entries.row[terms], np.abs(entries.data[terms]))
        self._unit[self._unit == 0] = 1.0

    @cached_property
    def _solver(self) -> LpSolver:
        return self._unshifted.with_shifts(self._rows)

    def savings(self, instance: Sequences, columns: Floats, basis: Any) -> Floats:
        """By row, for a lone instance, its optimal columns and its basis."""
        program, savings, slack = self._program, np.zeros(len(self._rows)), columns[self._slack]
        size = self._unit + np.abs(np.where(np.isinf(self._limits), 0.0, self._limits))
        at_floor, at_cap = np.abs(self._matrix @ columns - self._limits) <= _TIGHT * size
        # A column of this row alone that is clear of its bounds fixes the dual, with no solve.
        room = np.minimum(slack - program.lower[self._slack], program.upper[self._slack] - slack)
        paying = self._slack_row[is_clear := room > _CLEAR_OF_BOUNDS * self._unit[self._slack_row]]
        savings[paying] = self._slack_price[is_clear]
        at_floor[paying] = at_cap[paying] = False
        if not len(tight := np.flatnonzero(at_floor | at_cap)):
            return savings
        inputs = np.concatenate([instance.inputs, np.zeros((1, 1, len(self._rows)))], axis=2)
        instance, shifts = instance._replace(inputs=inputs), program.inputs + tight

        def slopes(solver: LpSolver, steps: Floats, start: Any, retries: int) -> Floats:
            moved = perturbed(instance, shifts, steps * self._unit[tight])
            answers, _ = solver.solve(moved, [start], False, retries)
            return slopes_in(answers, shifts)[0]

        outward = np.where(at_floor[tight], 1.0, -1.0)
        steps = np.outer([1, -1], outward * uneven(len(tight)))
        relaxed, tightened = slopes(self._solver, steps, basis, 0)
        doubtful = are_unlike(*(own * self._unit[tight] for own in (relaxed, tightened, relaxed)))
        savings[tight] = np.where(doubtful, 0.0, np.abs(relaxed))
        is_equation = (at_floor & at_cap)[tight]
        for own, way in ((doubtful, outward), (doubtful & is_equation, -outward)):
            if own.any():
                found = slopes(self._solver, steps := np.diag(way)[own], basis, 2)[
                    :, own
                ].diagonal()
                if np.isnan(found[~is_equation[own]]).any():
                    highs = Highs(program.with_shifts(self._rows), SETTINGS[1])
                    found = slopes(highs, steps, None, 1)[:, own].diagonal()
                # An equation that cannot be moved one way saves nothing that way.
                savings[tight[own]] = np.fmax(savings[tight[own]], -found * way[own])
        return savings
