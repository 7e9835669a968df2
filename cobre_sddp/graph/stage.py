"""What a stage's nodes of the same bounds and costs share: an LP, its solver, and the state."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from cobre_core.errors import Problem, SolverError
from cobre_core.frozen import HM3_PER_M3S_HOUR, Bools, Floats, Ints
from cobre_core.system import System
from cobre_sddp.cuts.pool import CutPool
from cobre_sddp.execution.meter import Meter
from cobre_sddp.execution.team import Team
from cobre_sddp.graph.state import state_variables
from cobre_sddp.graph.tuning import Tuning
from cobre_sddp.lp.highs import Highs
from cobre_sddp.lp.ladder import Ladder, SolverChoice
from cobre_sddp.lp.one_sided import solve_for_prices
from cobre_sddp.lp.program import Answers, Sequences, Typical
from cobre_sddp.model import StageModel, build_stage, carried_variables
from cobre_sddp.model.infeasibility import explain_failure
from cobre_stochastic import Scenarios, StochasticContext
from cobre_stochastic.context import CLASSES
from cobre_stochastic.draws import Draws

_SPARE = 1e-6


class Instances(NamedTuple):
    """A stage's inputs and its outgoing lags, `[sequence, instance, ...]`. A solve that is given
    the cuts' heights needs no lags."""

    inputs: Floats
    lags: Floats = np.zeros((0, 0, 0))

    def at(self, sequences: Any) -> Instances:
        """Those of some sequences."""
        return Instances(self.inputs[sequences], self.lags[sequences])

    def each_alone(self) -> Instances:
        """Those of a single sequence, each as a sequence of its own."""
        return Instances(self.inputs.swapaxes(0, 1), self.lags.swapaxes(0, 1))


class Detail(Enum):
    """How much of an answer is wanted. Prices, for more load, are for lone instances."""

    STATE, COLUMNS, PRICES = 0, 1, 2


class Solved(NamedTuple):
    """Answers, and each sequence's last basis."""

    answers: Answers
    bases: list[Any]


@dataclass
class Built:
    """A study's LPs and their solvers, by stage and variant. Any graph of the same data can take
    them up."""

    models: dict[tuple[int, int], StageModel] = field(default_factory=dict)
    solvers: dict[tuple[int, int], Ladder] = field(default_factory=dict)


class Shared(NamedTuple):
    """What all the stages of a graph have in common."""

    system: System
    context: StochasticContext
    cost_unit: float
    choice: SolverChoice
    team: Team
    meter: Meter
    built: Built


class StageProblem:
    """The state at its end is the decided carried variables, then the lags still of use.

    `lags` marks those in `[depth, hydro]`, where depth 0 is this stage's own inflow.
    """

    def __init__(self, shared: Shared, t: int, variant: int, lags: Bools, tuning: Tuning) -> None:
        self.system, self.context, self.cost_unit, self.choice, self.team, self.meter = shared[:-1]
        self.system = system = self.system.variant(variant)
        self.t, self.tuning, self.stage, self._key = t, tuning, system.stages[t], (t, variant)
        if tuning.prefers_highs and self.choice.name == "auto":
            self.choice = replace(self.choice, name="highs")
        self._built = built = shared.built
        self.model = model = built.models.get(self._key) or build_stage(system, t, self.cost_unit)
        built.models[self._key] = model
        self.lag_depth, self.lag_plant = np.nonzero(lags)
        self.depth, self.columns = len(lags), len(model.program.cost)
        self.variables = state_variables(system, model, lags)
        self.lower, self.upper = (
            b[model.program.outgoing] for b in (model.program.lower, model.program.upper)
        )
        """The box of the decided variables, over all the nodes of the stage."""
        self.has_middle = np.array(
            [
                v.kind not in ("in_transit", "worst_breach", "level")
                for v in self.variables[: len(self.lower)]
            ]
        )
        """False where the box is only a formality."""
        by_hydro = np.nan_to_num(system.production.accumulated_mw_per_m3s[t]).clip(min=0.0)
        by_carried = np.pad(by_hydro, (0, len(model.carried_constant) - len(by_hydro)))
        self.mw_per_m3s: Floats = by_carried[model.decided]
        """What each decided variable's water yields on its way down; zero if it is no storage."""
        self.future_floor = 0.0
        """A true lower bound on the future cost, in cost units; minus infinity if none is known."""

    @cached_property
    def middle(self) -> Floats:
        """Of the box."""
        return np.asarray((self.lower + self.upper) / 2)

    @cached_property
    def solver(self) -> Ladder:
        """Made on first use, so that a long study starts to solve sooner."""
        if self._key not in (solvers := self._built.solvers):
            typical = self._typical() if self.tuning.typical_basis else None
            solvers[self._key] = Ladder(replace(self.model.program, typical=typical), self.choice)
        return solvers[self._key]

    def carried(self, decided: Floats) -> Floats:
        """The whole carried state at the end of the stage, from `[instance, decided]`."""
        carried = np.empty((len(decided), len(self.model.carried_constant)))
        carried[:] = self.model.carried_constant
        carried[:, self.model.decided] = decided
        return carried

    def in_state(self, kind: str, factors: Floats) -> tuple[float, Floats]:
        """A sum over one kind of level at the end of the stage, as a constant and slopes."""
        is_own = [variable.kind == kind for variable in carried_variables(self.system)]
        on_carried = np.zeros(len(is_own))
        on_carried[is_own] = factors
        constant = on_carried @ self.carried(np.zeros((1, len(self.lower))))[0]
        return float(constant), np.pad(on_carried[self.model.decided], (0, len(self.lag_depth)))

    def lags_in(self, slots_m3s: Floats) -> Floats:
        """The outgoing lags of `[path, slot, hydro]` inflows that end with this stage's."""
        return slots_m3s[:, -1 - self.lag_depth, self.lag_plant]

    def past(self, lags: Floats) -> Floats:
        """`[instance, slot, hydro]`, newest slot last, from outgoing lags; unused ones are zero."""
        past = np.zeros((len(lags), self.depth, len(self.system.hydros)))
        past[:, -1 - self.lag_depth, self.lag_plant] = lags
        return past

    def point(self, carried: Floats, past_m3s: Floats) -> tuple[Floats, Floats]:
        """The decided variables and the lags of states at its end, which its cuts are over."""
        return carried[:, self.model.decided], self.lags_in(past_m3s)

    def on_paths(self, carried: Floats, scenarios: Scenarios, step: int) -> Instances:
        """This stage as a step of each path, one instance to a sequence."""
        now = (slice(None), slice(step, step + 1))
        inputs = self.model.inputs(
            carried[:, None],
            scenarios.inflow_m3s[now],
            scenarios.load_mw[now],
            scenarios.availability[now],
        )
        return Instances(inputs, self.lags_in(scenarios.up_to(step))[:, None])

    def under(self, draws: Draws, carried: Floats, past_m3s: Floats) -> Instances:
        """This stage under each of the `draws`, after `[sequence, instance or 1, ...]` states."""
        inputs, newest, older = self.outcomes(draws, carried, past_m3s)
        older = np.broadcast_to(older, (*newest.shape[:2], older.shape[2]))
        return Instances(inputs, np.concatenate([newest, older], axis=2))

    def outcomes(
        self, draws: Draws, carried: Floats, past_m3s: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The same, as the inputs, the newest lags, and the older ones, which no draw changes."""
        inflow = draws.inflow_m3s(past_m3s)
        if inflow.ndim < 3:
            inflow = inflow[None].repeat(len(carried), axis=0)
        newest = self.lag_depth.searchsorted(1)
        return (
            self.model.inputs(carried, inflow, draws.load_mw, draws.availability),
            inflow.take(self.lag_plant[:newest], axis=-1),
            past_m3s[:, :, -self.lag_depth[newest:], self.lag_plant[newest:]],
        )

    def sequences(
        self,
        pool: CutPool,
        instances: Instances,
        order: Ints | None = None,
        heights: Floats | None = None,
    ) -> Sequences:
        """For a solver: instances under a pool's active cuts, whose `heights` may be known."""
        if heights is None:
            heights = pool.heights(instances.lags)
        if order is None:
            order = np.zeros(heights.shape[:2], dtype=np.int64)
        return Sequences(
            instances.inputs,
            heights,
            self._floors(pool, heights),
            pool.slopes,
            order,
            pool.on_future,
        )

    def solve(
        self,
        pool: CutPool,
        instances: Instances,
        starts: list[Any],
        order: Ints | None = None,
        *,
        detail: Detail = Detail.STATE,
        solver: Ladder | None = None,
        heights: Floats | None = None,
    ) -> Solved:
        """Solve under a pool's active cuts. Failures are left marked; `failure` explains one."""
        began = perf_counter()
        sequences = self.sequences(pool, instances, order, heights)
        seconds = perf_counter() - began
        solver = solver or self.solver
        if detail == Detail.PRICES:
            answers, bases, taken = solve_for_prices(solver, sequences, starts, self.model.loads)
        else:
            answers, bases, taken = solver.solve(sequences, starts, detail == Detail.COLUMNS)
        taken.add_rows_time_ms += 1e3 * seconds
        self.meter.count(self.t, taken)
        return Solved(answers, bases)

    def within_reach(self, pool: CutPool, instance: Instances, solver: Ladder | None) -> Floats:
        """The heights of a pool's cuts, each feasibility cut lowered by what one instance lacks of
        it when it comes nearest to them all."""
        sequences, program = self.sequences(pool, instance), (solver or self.solver).program
        limits = np.where(pool.on_future > 0, -np.inf, sequences.heights)
        as_costs = sequences._replace(
            heights=limits, floors=np.zeros((1, 1)), on_future=np.ones(len(pool.on_future))
        )
        nearest, _ = Highs(replace(program, cost=0 * program.cost)).solve(
            as_costs, [None], False, 1
        )
        lacking = np.nan_to_num(limits + nearest.state[0, 0, :-1] @ pool.slopes + _SPARE).clip(
            min=0
        )
        return np.asarray(sequences.heights - lacking)

    def failure(self, inputs: Floats, where: str, pool: CutPool) -> SolverError:
        """Why the instance with these inputs was not solved."""
        whole = build_stage(self.system, self.t, self.cost_unit, keeps_fixed=True)
        error = explain_failure(whole, inputs, self.stage, where, self.cost_unit)
        if error.problems[0].kind == "Infeasible" or not pool.is_limit.any():
            return error
        if pool.cause:
            return pool.cause
        message = (
            f"stage {self.stage.id} ({self.stage.start}), in {where}, cannot leave the state that "
            "the hard limits of later stages need."
        )
        suggestion = (
            "Relax those limits; or, if this path is merely new to the policy, train longer."
        )
        return SolverError(Problem("Infeasible", message, {"stage_id": self.stage.id}, suggestion))

    def project(self, state: Floats) -> Floats:
        """The decided part of `Answers.state`, free of round-off past its bounds."""
        return np.minimum(np.maximum(state[..., :-1], self.lower), self.upper)

    def _typical(self) -> Typical:
        """Half-full reservoirs and mean outcomes, with water at the middling price of fuel: one
        cost unit for each MW over the stage."""
        means = (self.context.statistics(name).mean[self.t] for name in CLASSES)
        carried = self.carried(np.where(self.has_middle, self.middle, self.lower)[None])[0]
        hm3_per_m3s = HM3_PER_M3S_HOUR * self.stage.hours.sum()
        return Typical(self.model.inputs(carried, *means), -self.mw_per_m3s / hm3_per_m3s)

    def _floors(self, pool: CutPool, heights: Floats) -> Floats:
        if self.future_floor > -np.inf or not pool.on_future.any():
            return np.full(
                heights.shape[:2], self.future_floor if self.future_floor > -np.inf else 0.0
            )
        # With no known floor, one that lies below the first cut everywhere never binds.
        first = int(pool.on_future.nonzero()[0][0])
        slopes = pool.slopes[:, first]
        lowest = heights[:, :, first] + np.minimum(slopes * self.lower, slopes * self.upper).sum()
        return np.asarray(lowest / pool.on_future[first] - 1.0)
