"""The cost saved by relaxing a row.

A dual alone does not tell: a limit that another repeats may have all of the dual, and saves
nothing. So each tight row is relaxed a little by itself, from the optimal basis.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.highs import SETTINGS, Highs
from cobre_sddp.lp.one_sided import perturbed, slopes_in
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
        is_equation = at_floor & at_cap
        if len(own := np.flatnonzero(at_floor | at_cap)):
            way = np.where(at_floor[own], 1.0, -1.0)
            found = self._saved(self._solver, instance, basis, own, way)
            if np.isnan(found[~is_equation[own]]).any():
                highs = Highs(program.with_shifts(self._rows), SETTINGS[1])
                found = self._saved(highs, instance, None, own, way)
            savings[own] = np.fmax(found, 0.0)
            # An equation that costs more one way, or cannot go there, may save the other way.
            if len(own := own[is_equation[own] & ~(found >= 0)]):
                found = self._saved(self._solver, instance, basis, own, -np.ones(len(own)))
                savings[own] = np.fmax(found, 0.0)
        return savings

    def _saved(
        self, solver: LpSolver, instance: Sequences, basis: Any, own: Ints, way: Floats
    ) -> Floats:
        """By each of some rows, for a unit added to it this way; NaN where that has no answer."""
        inputs = np.concatenate([instance.inputs, np.zeros((1, 1, len(self._rows)))], axis=2)
        shifts = self._program.inputs + own
        moved = perturbed(instance._replace(inputs=inputs), shifts, np.diag(way * self._unit[own]))
        answers, _ = solver.solve(moved, [basis], False, 2)
        return np.asarray(-way * slopes_in(answers, shifts)[0].diagonal())
