"""A stage ready to solve: its model, its solver, its cuts, and its place in the state."""

from __future__ import annotations

from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.system import System
from cobre_sddp.infeasibility import explain_failure
from cobre_sddp.lp.ladder import COUNTS, TIMES, Ladder, SolverChoice
from cobre_sddp.lp.program import UNSOLVED, Answers, Chains
from cobre_sddp.model import StageModel
from cobre_sddp.pool import CutPool
from cobre_sddp.risk import weights_by_rank
from cobre_sddp.state import state_variables
from cobre_sddp.tour import opening_tour
from cobre_stochastic import StochasticContext

_ADD_ROWS_TIME = len(COUNTS) + TIMES.index("add_rows_time_ms")


class Cases(NamedTuple):
    """What a stage is solved for, `[chain, case, ...]`: the LP's inputs, and the outgoing lags."""

    inputs: Floats
    lags: Floats


class Solved(NamedTuple):
    """Answers, with each chain's last basis, a row of solver statistics, and what was asked."""

    answers: Answers
    bases: list[Any]
    statistics: Floats
    chains: Chains


class StageProblem:
    """The state at its end is the decided carried variables, then the lags still of use.

    `lags` marks those in `[depth, hydro]`, where depth 0 is this stage's own inflow.
    """

    def __init__(
        self,
        system: System,
        context: StochasticContext,
        t: int,
        model: StageModel,
        lags: Bools,
        cost_unit: float,
        choice: SolverChoice,
    ) -> None:
        self.system, self.context, self.t, self.model = system, context, t, model
        self.stage, self.cost_unit, self.choice = system.stages[t], cost_unit, choice
        self.lag_depth, self.lag_plant = np.nonzero(lags)
        self.depth, self.columns = len(lags), len(model.program.cost)
        self.pool = CutPool(self.stage.id, state_variables(system, model, lags), cost_unit)
        self.lower, self.upper = (
            b[model.program.outgoing] for b in (model.program.lower, model.program.upper)
        )
        self.future_floor = 0.0
        """A true lower bound on the future cost, in cost units; minus infinity if none is known."""
        self.noise = context.openings[t][:, context.segments["inflow"]]
        self._load = context.load_mw(t, context.openings[t][:, context.segments["load"]])
        self._availability = context.availability(
            t, context.openings[t][:, context.segments["ncs"]]
        )

    @cached_property
    def solver(self) -> Ladder:
        """Made on first use, so that a long study starts to solve sooner."""
        return Ladder(self.model.program, self.choice)

    @cached_property
    def tour(self) -> Ints:
        """The order in which to solve the openings."""
        mw_per_m3s = np.nan_to_num(self.system.production.accumulated_mw_per_m3s[self.t])
        energy = (self.noise * (self.context.inflow.sigma_m3s[self.t] * mw_per_m3s)).sum(axis=1)
        return opening_tour(self.context.openings[self.t], energy)

    @cached_property
    def risk_weights(self) -> Floats:
        """The weight of each of this stage's openings, dearest first, to the stage before it."""
        return weights_by_rank(self.system.stages[max(self.t - 1, 0)].risk, len(self.noise))

    def carried(self, decided: Floats) -> Floats:
        """The whole carried state at the end of the stage, from `[case, decided]`."""
        carried = np.empty((len(decided), len(self.model.carried_constant)))
        carried[:] = self.model.carried_constant
        carried[:, self.model.decided] = decided
        return carried

    def lags_in(self, slots_m3s: Floats) -> Floats:
        """The outgoing lags of `[path, slot, hydro]` inflows that span the whole study."""
        newest = slots_m3s.shape[1] - len(self.system.stages) + self.t
        return slots_m3s[:, newest - self.lag_depth, self.lag_plant]

    def past(self, lags: Floats) -> Floats:
        """`[case, slot, hydro]`, newest slot last, from outgoing lags; unused ones are zero."""
        past = np.zeros((len(lags), self.depth, len(self.system.hydros)))
        past[:, -1 - self.lag_depth, self.lag_plant] = lags
        return past

    def openings(self, carried: Floats, past_m3s: Floats) -> Cases:
        """Every opening, from each of these incoming states."""
        inflow = self.context.inflow.evaluate(self.t, past_m3s[:, None], self.noise[None])
        inflow = np.broadcast_to(inflow, (len(carried), *self.noise.shape))
        if self.context.truncate:
            inflow = np.maximum(inflow, 0.0)
        lags = np.empty((*inflow.shape[:2], len(self.lag_depth)))
        if len(self.lag_depth):
            own = self.lag_depth == 0
            lags[..., own] = inflow[..., self.lag_plant[own]]
            lags[..., ~own] = past_m3s[:, None, -self.lag_depth[~own], self.lag_plant[~own]]
        return Cases(
            self.model.inputs(carried[:, None], inflow, self._load, self._availability), lags
        )

    def solve(
        self,
        cases: Cases,
        starts: list[Any],
        order: Ints | None = None,
        *,
        keep_columns: bool = False,
        solver: Ladder | None = None,
    ) -> Solved:
        """Solve under the active cuts. Failures are left marked; `require` raises them."""
        began = perf_counter()
        heights = self.pool.heights(cases.lags)
        seconds = perf_counter() - began
        if order is None:
            order = np.zeros(heights.shape[:2], dtype=np.int64)
        chains = Chains(cases.inputs, heights, self._floors(heights), self.pool.slopes, order)
        answers, bases, statistics = (solver or self.solver).solve(chains, starts, keep_columns)
        statistics[_ADD_ROWS_TIME] += 1e3 * seconds
        return Solved(answers, bases, statistics, chains)

    def require(self, solved: Solved, names: list[str]) -> None:
        """Raise the explanation of the first unsolved case; `names` says what each chain is."""
        if solved.answers.attempts.min() == UNSOLVED:
            chain, case = np.argwhere(solved.answers.attempts == UNSOLVED)[0].tolist()
            where = names[chain] + (f", opening {case}" if solved.chains.order.shape[1] > 1 else "")
            raise explain_failure(
                self.model, solved.chains.inputs[chain, case], self.stage, where, self.cost_unit
            )

    def project(self, answers: Answers) -> Floats:
        """The decided state of each chain's one case, free of round-off past its bounds."""
        return np.minimum(np.maximum(answers.state[:, 0, :-1], self.lower), self.upper)

    def _floors(self, heights: Floats) -> Floats:
        if self.future_floor > -np.inf or not len(self.pool.active):
            return np.full(
                heights.shape[:2], self.future_floor if self.future_floor > -np.inf else 0.0
            )
        # With no known floor, one that lies below the first cut everywhere never binds.
        slopes = self.pool.slopes[:, 0]
        return np.asarray(
            heights[:, :, 0] + np.minimum(slopes * self.lower, slopes * self.upper).sum() - 1.0
        )
