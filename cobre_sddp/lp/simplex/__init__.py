"""Our dual simplex. `pivoting` states the algorithm, `tableau` its data, `inverse` its algebra."""

from __future__ import annotations

import threading
from copy import copy
from time import perf_counter
from typing import Any

import numpy as np

from cobre_core.frozen import Ints
from cobre_sddp.kernels import SIMD_WIDTH
from cobre_sddp.lp.presolve import ReducedLp, presolve
from cobre_sddp.lp.program import LOAD, Answers, Program, Sequences, Typical
from cobre_sddp.lp.simplex.sequences import solve_sequences
from cobre_sddp.lp.simplex.tableau import Tableau

_MOST_CUTS_PER_ROUND = 16
_scratch = threading.local()


class Simplex:
    """The native `LpSolver`."""

    def __init__(self, program: Program, cuts_per_round: int | None = None) -> None:
        self._presolved = presolve(program)
        lp = self._presolved.lp
        self._cuts_per_round = min(cuts_per_round or 4, _MOST_CUTS_PER_ROUND)
        self.most_pivots = np.array([1, 2, 5]) * (200 + lp.rows + lp.structurals)
        self._typical_bases: dict[bool, Any] = {}

    def solve(
        self, sequences: Sequences, starts: list[Any], keep_columns: bool, retries: int
    ) -> tuple[Answers, list[Any]]:
        """See `LpSolver`."""
        if sequences.slopes.shape[1] % SIMD_WIDTH:
            raise ValueError(f"the kernel reads cuts {SIMD_WIDTH} at a time, and checks no bounds")
        began = perf_counter()
        lp, shape = self._presolved.lp, sequences.order.shape
        answers = Answers.empty(
            self._presolved.program, shape, (lp.structurals + lp.rows) * keep_columns
        )
        cold = self._cold_start(sequences) if any(start is None for start in starts) else None
        bases = np.array([cold if start is None else start for start in starts])
        count, turns = shape
        if (scale := self._presolved.state_scale) is not None:
            sequences = sequences._replace(slopes=sequences.slopes / scale[:, None])
        answers.seconds[LOAD] = perf_counter() - began
        solve_sequences(
            lp,
            _tableau(lp),
            sequences,
            bases,
            np.empty((turns, bases.shape[1]), bases.dtype),
            answers,
            np.empty(sequences.slopes.shape[1]),
            np.empty(lp.states),
            self._cuts_per_round,
            self.most_pivots[: retries + 1],
        )
        if scale is not None:
            answers.state[..., :-1] /= scale
        if keep_columns:
            kept = 1 if sequences.are_perturbed else turns
            flat = [
                a[:, :kept].reshape(count * kept, -1) for a in (answers.columns, sequences.inputs)
            ]
            columns = self._presolved.columns(*flat).reshape(count, kept, -1)
            answers = answers._replace(columns=columns)
        return answers, list(bases)

    def with_shifts(self, rows: Ints) -> Simplex:
        """See `LpSolver`. Only the right-hand side changes, so nothing is presolved again."""
        shifted = copy(self)
        shifted._presolved = self._presolved.with_shifts(rows)
        return shifted

    def _cold_start(self, sequences: Sequences) -> Any:
        """The typical solve's basis, if there is one. It owes nothing to any real solve or cut,
        so it breaks a tie the same way in training and in simulation."""
        lp, program = self._presolved.lp, self._presolved.program
        if program.typical is None:
            return lp.cold_basis
        cuts = sequences.on_future.nonzero()[0]
        if (has_cuts := len(cuts) > 0) not in self._typical_bases:
            typical = _typical_sequence(program, program.typical, has_cuts)
            _, (self._typical_bases[has_cuts],) = self.solve(typical, [lp.cold_basis], False, 1)
        basis = self._typical_bases[has_cuts].copy()
        held = basis[-lp.cut_slots :]
        held[held >= 0] = cuts[:1]
        return basis


def _typical_sequence(program: Program, typical: Typical, has_cut: bool) -> Sequences:
    """Under the typical cut, lifted above the floor everywhere, or under none."""
    slopes, heights = (
        np.zeros((len(typical.slopes), SIMD_WIDTH)),
        np.full((1, 1, SIMD_WIDTH), -np.inf),
    )
    if has_cut:
        slopes[:, 0], used = typical.slopes, typical.slopes != 0
        ends = np.array([program.lower, program.upper])[:, program.outgoing[used]]
        heights[..., 0] = 1 - (typical.slopes[used] * ends).min(axis=0).sum()
    floors, order = np.zeros((1, 1)), np.zeros((1, 1), dtype=np.int64)
    return Sequences(
        typical.inputs[None, None], heights, floors, slopes, order, np.ones(SIMD_WIDTH)
    )


def _tableau(lp: ReducedLp) -> Tableau:
    """This thread's tableau, grown to fit."""
    rows = lp.rows + lp.cut_slots
    needed = (rows, rows + lp.structurals, lp.states, lp.cut_slots)
    held = getattr(_scratch, "size", (0, 0, 0, 0))
    if (size := tuple(map(max, needed, held))) != held:
        _scratch.size, _scratch.tableau = size, Tableau.allocate(*size)
    tableau: Tableau = _scratch.tableau
    return tableau
