"""What a solver is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from cobre_core.frozen import Bools, Floats, Ints

UNSOLVED = -1


class Typical(NamedTuple):
    """A guess at a solve's inputs, and at the slopes of the cut that binds in it."""

    inputs: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class Program:
    """`min cost . x + discount * future`, with `row_lower <= matrix x <= row_upper`.

    The first `inputs` columns are fixed by each solve, column 0 always at one. `future` is at
    least a floor, and each cut says `on_future * future >= height + slopes . x[outgoing]`. A row of
    `floors_on_sums` names a row `a + b + slack >= floor`, then those three columns.
    One of `envelopes` names a row `output - excess <= ...`, then those two columns (an absent
    excess is column 0) and the column of flow on which the output mostly depends.
    Columns that often change together should be close in `neighbourhood`. That and `typical`
    affect only speed, and which of tied optima is found.
    """

    matrix: Any
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    cost: Floats
    inputs: int
    outgoing: Ints
    discount: float = 1.0
    floors_on_sums: Ints = field(default_factory=lambda: np.zeros((0, 4), dtype=np.int64))
    envelopes: Ints = field(default_factory=lambda: np.zeros((0, 4), dtype=np.int64))
    follows_state: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))
    neighbourhood: Ints | None = None
    typical: Typical | None = None

    @property
    def least_cost(self) -> float:
        """A true lower bound on `cost . x`, from the bounds alone."""
        priced = self.cost != 0
        cost = self.cost[priced]
        return float(cost @ np.where(cost > 0, self.lower[priced], self.upper[priced]))

    def with_shifts(self, rows: Ints) -> Program:
        """With one more input for each of some rows, which is added to it. The cost's slope in that
        input is the row's dual."""
        matrix, given = sparse.csc_array(self.matrix), self.inputs
        shifts = sparse.eye_array(matrix.shape[0], format="csc")[:, rows]
        lower, upper, cost = (
            np.insert(own, given, np.zeros(len(rows)))
            for own in (self.lower, self.upper, self.cost)
        )
        return Program(
            sparse.csr_array(sparse.hstack([matrix[:, :given], shifts, matrix[:, given:]])),
            self.row_lower,
            self.row_upper,
            lower,
            upper,
            cost,
            given + len(rows),
            self.outgoing + len(rows),
            self.discount,
        )


class Sequences(NamedTuple):
    """Solves to do, `[sequence, instance, ...]`. An *instance* is one right-hand side. Those of a
    sequence are solved in its `order`, each from the basis of an earlier one, and nothing else
    affects their answers.

    `slopes` is `[outgoing column, cut]`; padding cuts have a height of minus infinity.
    """

    inputs: Floats
    heights: Floats
    floors: Floats
    slopes: Floats
    order: Ints
    on_future: Floats
    are_perturbed: bool = False
    """Whether a sequence's later instances are its first, barely moved, and wanted for their slopes
    alone. They leave it the answer that it would have by itself."""


class Answers(NamedTuple):
    """Results by `[sequence, instance]`.

    `objective` is the dual objective, and `gradient` its slope in the inputs. `cut_weights` is
    its slope in the heights of the cuts in `cut_index`; the other cuts have none. `state` holds
    the outgoing columns, then the future cost. `attempts` counts retries, or is `UNSOLVED`.
    """

    objective: Floats
    gradient: Floats
    cut_index: Ints
    cut_weights: Floats
    state: Floats
    columns: Floats
    attempts: Ints
    pivots: Ints
    seconds: Floats

    @staticmethod
    def empty(program: Program, shape: tuple[int, ...], columns: int) -> Answers:
        """Room for the answers of `shape` solves, with so many values kept from each."""
        states = len(program.outgoing) + 1
        return Answers(
            np.zeros(shape),
            np.zeros((*shape, program.inputs)),
            np.zeros((*shape, states), dtype=np.int64),
            np.zeros((*shape, states)),
            np.zeros((*shape, states)),
            np.zeros((*shape, columns)),
            np.full(shape, UNSOLVED),
            np.zeros(shape, dtype=np.int64),
            np.zeros(len(TIMED)),
        )

    def at(self, *index: Any) -> Answers:
        """Those of some sequences, or of some of their instances."""
        return Answers._make([*(each[index] for each in self[:-1]), self.seconds])

    def each_alone(self) -> Answers:
        """With each instance as a sequence of its own."""
        count = self.objective.size
        return Answers._make(
            [*(x.reshape(count, 1, *x.shape[2:]) for x in self[:-1]), self.seconds]
        )


LOAD, ADD_ROWS, SET_BOUNDS, SET_BASIS = TIMED = range(4)
"""Places in `Answers.seconds`."""


class LpSolver(Protocol):
    """A solver for one program. Any number of threads may call it at once."""

    def solve(
        self, sequences: Sequences, starts: list[Any], keep_columns: bool, retries: int
    ) -> tuple[Answers, list[Any]]:
        """Solve each sequence from its starting basis (None is cold), and give its last one too."""

    def with_shifts(self, rows: Ints) -> LpSolver:
        """A solver of `Program.with_shifts`, for slopes alone, which takes this one's bases."""
