"""HiGHS, on the program as it was modelled: no step of our presolve stands between them."""

from __future__ import annotations

import threading
from time import perf_counter
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from cobre_core.frozen import Floats, Ints
from cobre_sddp.lp.program import ADD_ROWS, LOAD, SET_BASIS, SET_BOUNDS, Answers, Program, Sequences

SETTINGS: tuple[dict[str, Any], ...] = (
    {"presolve": "off", "solver": "simplex"},
    {"presolve": "on", "solver": "simplex", "simplex_scale_strategy": 2},
    {"presolve": "on", "solver": "ipm"},
)
"""The usual settings, then those of the last two rungs of the retry ladder."""
SCALED = SETTINGS[0] | {"simplex_scale_strategy": 2}
"""What ends the last rung. It closes duality gaps that all of those leave open."""
_TOLERANCE = 1e-9
_CHECK_TOLERANCE = 1e-6
_CUTS_PER_ROUND = 8
_scratch = threading.local()


def load(
    matrix: Any,
    row_lower: Floats,
    row_upper: Floats,
    lower: Floats,
    upper: Floats,
    cost: Floats,
    settings: dict[str, Any] = SETTINGS[0],
) -> Any:
    """This thread's HiGHS instance, holding a new model and nothing of the last."""
    if not hasattr(_scratch, "highs"):
        _scratch.highs = highspy.Highs()
    highs = _scratch.highs
    highs.clear()
    if "time_limit" in settings:
        # The limit is on the instance's clock, which `clear` leaves running.
        settings = settings | {"time_limit": highs.getRunTime() + settings["time_limit"]}
    tolerances = dict.fromkeys(
        ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), _TOLERANCE
    )
    for name, value in {
        "output_flag": False,
        "threads": 1,
        "small_matrix_value": 1e-12,
        # Else pivots between near-parallel cuts leave errors of 1e-3 in an "optimal" answer.
        "no_unnecessary_rebuild_refactor": False,
        **tolerances,
        **settings,
    }.items():
        highs.setOptionValue(name, value)
    lp, rows = highspy.HighsLp(), sparse.csr_array(matrix)
    lp.num_row_, lp.num_col_ = rows.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, lower, upper
    lp.row_lower_, lp.row_upper_ = row_lower, row_upper
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
        rows.indptr,
        rows.indices,
        rows.data,
    )
    highs.passModel(lp)
    return highs


def run(highs: Any) -> bool:
    """Solve; whether an optimum was found."""
    if highs.run() == highspy.HighsStatus.kError and highs.getOptionValue("threads")[1] == 1:
        # HiGHS refuses any count of threads but the one that it first ran with in this process.
        highs.setOptionValue("threads", 0)
        highs.run()
    return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)


class _Start(NamedTuple):
    basis: Any
    cuts: list[int]

    def __reduce__(self) -> tuple[Any, ...]:
        # Another rank may go on from it, and highspy cannot pickle a basis.
        statuses = (self.basis.col_status, self.basis.row_status)
        return _restore_start, (*(bytes(map(int, each)) for each in statuses), self.cuts)


def _restore_start(columns: bytes, rows: bytes, cuts: list[int]) -> _Start:
    by_code = {int(status): status for status in highspy.HighsBasisStatus.__members__.values()}
    return _Start(_basis(*([by_code[c] for c in each] for each in (columns, rows))), cuts)


def _basis(columns: list[Any], rows: list[Any]) -> Any:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = columns, rows
    basis.valid, basis.alien, basis.was_alien = True, False, False
    return basis


def _widened(basis: Any, inputs: int, shifts: int) -> Any:
    """With the last of so many `inputs`, which are `shifts` that its own program lacked."""
    fixed, at, own = [highspy.HighsBasisStatus.kLower] * shifts, inputs - shifts, basis.col_status
    return _basis([*own[:at], *fixed, *own[at:]], basis.row_status)


class Highs:
    """The HiGHS `LpSolver`. A sequence keeps one model, and cuts enter it as they are violated.

    Its starts are of the program before it gained so many `shifts`.
    """

    def __init__(
        self, program: Program, settings: dict[str, Any] = SETTINGS[0], shifts: int = 0
    ) -> None:
        # A cut's tiny slopes mislead the scaling, until no tolerance can be met.
        self._program, self._settings = program, {"simplex_scale_strategy": 0} | settings
        self._shifts = shifts
        rows, self._future = program.matrix.shape
        self._matrix = sparse.csr_array(
            sparse.hstack([program.matrix, sparse.csr_array((rows, 1))])
        )
        self._transposed, self._magnitudes = self._matrix.T, abs(self._matrix)
        self._cost = np.append(program.cost, program.discount)
        self._in_cuts = np.append(program.outgoing, self._future).astype(np.int32)
        self._varying = np.append(np.arange(program.inputs), self._future).astype(np.int32)

    def solve(
        self, sequences: Sequences, starts: list[Any], keep_columns: bool, retries: int
    ) -> tuple[Answers, list[Any]]:
        """See `LpSolver`. Its one retry is a cold start."""
        answers = Answers.empty(self._program, sequences.order.shape, self._future * keep_columns)
        finals = []
        for sequence, start in enumerate(starts):
            highs, cuts = None, list[int]()
            for instance in sequences.order[sequence].tolist():
                for attempt in range(min(retries, 1) + 1):
                    if highs is None:
                        highs, cuts = self._open(sequences, start, answers)
                    if self._solve(highs, cuts, sequences, answers, (sequence, instance)):
                        answers.attempts[sequence, instance] = attempt
                        break
                    highs = start = None
            finals.append(None if highs is None else _Start(highs.getBasis(), cuts))
        return answers, finals

    def with_shifts(self, rows: Ints) -> Highs:
        """See `LpSolver`."""
        return Highs(self._program.with_shifts(rows), self._settings, len(rows))

    def _open(
        self, sequences: Sequences, start: _Start | None, answers: Answers
    ) -> tuple[Any, list[int]]:
        began, p = perf_counter(), self._program
        highs = load(
            self._matrix,
            p.row_lower,
            p.row_upper,
            np.append(p.lower, 0),
            np.append(p.upper, np.inf),
            self._cost,
            self._settings,
        )
        answers.seconds[LOAD] += perf_counter() - began
        if start is None:
            return highs, []
        self._add_cuts(highs, sequences, start.cuts, np.zeros(len(start.cuts)), answers)
        began = perf_counter()
        highs.setBasis(
            _widened(start.basis, p.inputs, self._shifts) if self._shifts else start.basis
        )
        answers.seconds[SET_BASIS] += perf_counter() - began
        return highs, list(start.cuts)

    def _add_cuts(
        self, highs: Any, sequences: Sequences, cuts: list[int], heights: Floats, answers: Answers
    ) -> None:
        began, count, width = perf_counter(), len(cuts), len(self._in_cuts)
        values = np.column_stack([-sequences.slopes[:, cuts].T, sequences.on_future[cuts]])
        starts = np.arange(count, dtype=np.int32) * width
        highs.addRows(
            count,
            heights,
            np.full(count, np.inf),
            values.size,
            starts,
            np.tile(self._in_cuts, count),
            values.ravel(),
        )
        answers.seconds[ADD_ROWS] += perf_counter() - began

    def _solve(
        self,
        highs: Any,
        cuts: list[int],
        sequences: Sequences,
        answers: Answers,
        at: tuple[int, int],
    ) -> bool:
        began, heights, inputs = perf_counter(), sequences.heights[at], sequences.inputs[at]
        highs.changeColsBounds(
            len(self._varying),
            self._varying,
            np.append(inputs, sequences.floors[at]),
            np.append(inputs, np.inf),
        )
        for row, cut in enumerate(cuts, self._matrix.shape[0]):
            highs.changeRowBounds(row, heights[cut], np.inf)
        answers.seconds[SET_BOUNDS] += perf_counter() - began
        while True:
            if self._settings["presolve"] == "on":
                highs.clearSolver()  # With a basis in hand, HiGHS skips its presolve.
            optimal = run(highs)
            status, pivots = highs.getInfoValue("simplex_iteration_count")
            answers.pivots[at] += max(pivots, 0) if status == highspy.HighsStatus.kOk else 0
            if not optimal:
                return False
            solution = highs.getSolution()
            x = np.array(solution.col_value)
            violation = (
                heights + x[self._in_cuts[:-1]] @ sequences.slopes - x[-1] * sequences.on_future
            )
            violation[cuts] = 0.0
            worst = np.argsort(-violation, kind="stable")[:_CUTS_PER_ROUND]
            worst = worst[violation[worst] > 1e-8 + 1e-10 * abs(x[-1]) * sequences.on_future[worst]]
            if not len(worst):
                return self._record(x, np.array(solution.row_dual), cuts, sequences, answers, at)
            self._add_cuts(highs, sequences, worst.tolist(), heights[worst], answers)
            cuts += worst.tolist()

    def _record(
        self,
        x: Floats,
        duals: Floats,
        cuts: list[int],
        sequences: Sequences,
        answers: Answers,
        at: tuple[int, int],
    ) -> bool:
        """Check an answer against the data, and keep it if it holds."""
        p, rows = self._program, self._matrix.shape[0]
        lower, upper = np.append(p.lower, sequences.floors[at]), np.append(p.upper, np.inf)
        lower[: p.inputs] = upper[: p.inputs] = sequences.inputs[at]
        slopes, heights, weights = (
            sequences.slopes[:, cuts],
            sequences.heights[at][cuts],
            duals[rows:],
        )
        on_future = sequences.on_future[cuts]
        reduced = self._cost - self._transposed @ duals[:rows]
        reduced[self._in_cuts] -= np.append(-slopes @ weights, (weights * on_future).sum())
        # Columns, rows and cuts alike: a value, its bounds, and its multiplier.
        value = np.concatenate(
            [x, self._matrix @ x, x[-1] * on_future - x[self._in_cuts[:-1]] @ slopes]
        )
        scale = (
            1
            + np.concatenate(
                [np.abs(x), self._magnitudes @ np.abs(x), np.abs(heights) + abs(x[-1])]
            )
            * 1e-3
        )
        low = np.concatenate([lower, p.row_lower, heights])
        high = np.concatenate([upper, p.row_upper, np.full(len(cuts), np.inf)])
        multiplier = np.append(reduced, duals)
        resting = np.where(multiplier > 0, low, high)
        endless = np.isinf(resting)
        primal, dual = self._cost @ x, multiplier @ np.where(endless, value, resting)
        binding = np.flatnonzero(weights)
        if not (
            (np.maximum(low - value, value - high) <= _CHECK_TOLERANCE * scale).all()
            and (np.abs(multiplier[endless]) <= _CHECK_TOLERANCE).all()
            and abs(primal - dual) <= _CHECK_TOLERANCE * 0.1 * (1 + abs(primal))
            and len(binding) <= answers.cut_index.shape[2]
        ):
            return False
        answers.objective[at], answers.gradient[at], answers.state[at] = (
            dual,
            reduced[: p.inputs],
            x[self._in_cuts],
        )
        answers.cut_index[at][: len(binding)] = np.array(cuts, dtype=np.int64)[binding]
        answers.cut_weights[at][: len(binding)] = weights[binding]
        answers.columns[at] = np.clip(x, lower, upper)[: answers.columns.shape[2]]
        return True
