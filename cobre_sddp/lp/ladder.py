"""One stage's solver: the chosen one, and the retry ladder behind it."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from cobre_core.settings import Retries
from cobre_sddp.execution.statistics import SolverStatistics
from cobre_sddp.lp.highs import SCALED, SETTINGS, Highs
from cobre_sddp.lp.program import (
    ADD_ROWS,
    LOAD,
    SET_BASIS,
    SET_BOUNDS,
    UNSOLVED,
    Answers,
    LpSolver,
    Program,
    Sequences,
)
from cobre_sddp.lp.simplex import Simplex

REFACTOR, COLD_START, HIGHS, HIGHS_PRESOLVED, HIGHS_INTERIOR = LADDER = range(5)
# Past this the explicit inverse takes over 200 MB a thread.
_MOST_NATIVE_EQUATIONS = 5000


@dataclass(frozen=True)
class SolverChoice:
    """Which solver to use (`auto`, `native` or `highs`), and how hard to try."""

    name: str = "auto"
    retries: Retries = Retries()
    cuts_per_round: int | None = None


class Ladder:
    """Solves sequences. An instance that no rung can solve keeps `attempts` at `UNSOLVED`."""

    def __init__(self, program: Program, choice: SolverChoice) -> None:
        self.program, self._retries = program, choice.retries
        equations = int((program.row_lower == program.row_upper).sum())
        self.native = choice.name == "native" or (
            choice.name == "auto" and equations <= _MOST_NATIVE_EQUATIONS
        )
        self.first: LpSolver = (
            Simplex(program, choice.cuts_per_round) if self.native else Highs(program)
        )
        rungs = list(LADDER) if self.native else [COLD_START, HIGHS_PRESOLVED, HIGHS_INTERIOR]
        self._rungs = rungs[: choice.retries.max_attempts]
        self.own_rungs = sum(rung < HIGHS for rung in self._rungs)

    def solve(
        self, sequences: Sequences, starts: list[Any], keep_columns: bool = False
    ) -> tuple[Answers, list[Any], SolverStatistics]:
        """The answers, each sequence's last basis, and what they took."""
        began = perf_counter()
        answers, finals = self.first.solve(sequences, starts, keep_columns, self.own_rungs)
        return answers, finals, self.finish(sequences, starts, answers, began)

    def finish(
        self, sequences: Sequences, starts: list[Any], answers: Answers, began: float
    ) -> SolverStatistics:
        """Complete the first solver's answers, and count what they took since it `began`."""
        solves = answers.attempts.size
        taken = SolverStatistics(
            lp_solves=solves,
            lp_successes=solves,
            basis_offered=solves - sum(start is None for start in starts),
            highs_solves=0 if self.native else solves,
        )
        if np.count_nonzero(answers.attempts):
            self._retry(sequences, answers, taken)
        taken.simplex_iterations = sum(answers.pivots.ravel().tolist())
        spent_ms = (1e3 * answers.seconds).tolist()
        taken.load_model_time_ms, taken.add_rows_time_ms = spent_ms[LOAD], spent_ms[ADD_ROWS]
        taken.set_bounds_time_ms = spent_ms[SET_BOUNDS]
        taken.basis_set_time_ms = spent_ms[SET_BASIS]
        taken.solve_time_ms = max(1e3 * (perf_counter() - began) - sum(spent_ms), 0.0)
        return taken

    def _retry(self, sequences: Sequences, answers: Answers, taken: SolverStatistics) -> None:
        """Hand on what the first solver left unsolved, and count how far each solve climbed."""
        climbed = answers.attempts.copy()
        for at in map(tuple, np.argwhere(climbed == UNSOLVED)):
            climbed[at] = self._climb(sequences, answers, at)
        reached = (int((climbed > attempt).sum()) for attempt in range(len(self._rungs)))
        taken.reached = {rung: count for rung, count in zip(self._rungs, reached) if count}
        solved = answers.attempts != UNSOLVED
        taken.lp_successes = int((answers.attempts == 0).sum())
        taken.lp_retries = int((answers.attempts > 0).sum())
        taken.lp_failures = int((~solved).sum())
        taken.retry_attempts = int(climbed.sum())
        taken.basis_rejections = min(taken.reached.get(COLD_START, 0), taken.basis_offered)
        taken.highs_solves = int((solved & ((climbed > self.own_rungs) | (not self.native))).sum())

    def _climb(self, sequences: Sequences, answers: Answers, at: tuple[int, ...]) -> int:
        """Try the rungs that the first solver does not. Returns how many rungs were climbed."""
        one = (slice(at[0], at[0] + 1), slice(at[1], at[1] + 1))
        alone = sequences._replace(
            inputs=sequences.inputs[one],
            heights=sequences.heights[one],
            floors=sequences.floors[one],
            order=np.zeros((1, 1), dtype=np.int64),
        )
        unscaling = 1 / np.where(sequences.on_future > 0, sequences.on_future, 1.0)
        deadline = perf_counter() + self._retries.time_budget_seconds
        for climbed in range(self.own_rungs, len(self._rungs)):
            if (left := deadline - perf_counter()) <= 0:
                return climbed
            # A rung that circles must leave time for the next.
            limit = {"time_limit": left / (len(self._rungs) - climbed)}
            rung = self._rungs[climbed]
            # Scaling a steep cut saves some solves and spoils others, so the rungs take turns.
            factor = unscaling ** ((climbed - self.own_rungs + 1) % 2)
            cuts = {
                name: getattr(alone, name) * factor for name in ("heights", "slopes", "on_future")
            }
            for settings in (SETTINGS[rung - HIGHS], *[SCALED] * (rung == HIGHS_INTERIOR)):
                found, _ = Highs(self.program, settings | limit).solve(
                    alone._replace(**cuts), [None], answers.columns.shape[2] > 0, 0
                )
                answers.pivots[at] += found.pivots[0, 0]
                if found.attempts[0, 0] != UNSOLVED:
                    break
            if found.attempts[0, 0] != UNSOLVED:
                for name in (
                    "objective",
                    "gradient",
                    "cut_index",
                    "cut_weights",
                    "state",
                    "columns",
                ):
                    getattr(answers, name)[at] = getattr(found, name)[0, 0]
                answers.cut_weights[at] *= np.append(factor, 1.0)[answers.cut_index[at]]
                answers.attempts[at] = climbed + 1
                return climbed + 1
        return len(self._rungs)
