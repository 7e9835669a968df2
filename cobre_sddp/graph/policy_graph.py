"""All the nodes of a study, built and tied together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from cobre_core.errors import Problem
from cobre_core.fingerprints import alike, tolerant_fingerprint
from cobre_core.frozen import Floats, Ints
from cobre_core.graph import START
from cobre_core.policy import Policy
from cobre_core.system import System
from cobre_sddp.cuts.compatibility import check_fit
from cobre_sddp.cuts.pool import CutPool
from cobre_sddp.execution.meter import Meter
from cobre_sddp.execution.team import Team
from cobre_sddp.graph.boundary import Boundary
from cobre_sddp.graph.certificates import limit_heights
from cobre_sddp.graph.guarantees import Guarantees
from cobre_sddp.graph.nodes import Node, Successors
from cobre_sddp.graph.stage import Built, Detail, Instances, Shared, Solved, StageProblem
from cobre_sddp.graph.state import lag_periods, lags_of_use, pool_places
from cobre_sddp.graph.states import Purpose, Start, States
from cobre_sddp.graph.terminal import least_cost, terminal_cuts
from cobre_sddp.graph.tuning import Tuning
from cobre_sddp.lp.ladder import Ladder, SolverChoice
from cobre_sddp.lp.program import UNSOLVED, Answers
from cobre_sddp.model import choose_cost_unit, initial_carried
from cobre_stochastic import StochasticContext

T = TypeVar("T")


class PolicyGraph:
    """The nodes by position, and the state that the first one starts from.

    `pools` has the cuts of each node with children, in the same order, then those of the leaves.
    `problems` has each stage's, one for each variant of its nodes, and `stages` the first of those.
    """

    def __init__(
        self,
        system: System,
        context: StochasticContext,
        solver: str = "auto",
        boundary: Boundary | None = None,
        team: Team | None = None,
        tunings: Sequence[Tuning] = (),
        built: Built | None = None,
    ) -> None:
        self.system, self.context, settings = system, context, system.settings
        self.cost_unit, self.team, self.meter = choose_cost_unit(system), team or Team(1), Meter()
        self.initial_carried: Floats = initial_carried(system)
        self.periods, self.has_foreign_cuts = lag_periods(context), False
        choice = SolverChoice(solver, settings.retries, settings.cut_selection.max_added_per_round)
        shared = Shared(
            system, context, self.cost_unit, choice, self.team, self.meter, built or Built()
        )
        places = list(zip(system.graph.stage.tolist(), system.variant_of_node.tolist()))
        lags = lags_of_use(context, boundary.lags if boundary else None)
        problems = {
            (t, variant): StageProblem(
                shared, t, variant, lags[t], tunings[t] if tunings else Tuning()
            )
            for t, variant in dict.fromkeys(places)
        }
        self.problems = [list(own) for _, own in groupby(problems.values(), attrgetter("t"))]
        self.stages = [own[0] for own in self.problems]
        for own in self.problems:
            box = np.min([p.lower for p in own], axis=0), np.max([p.upper for p in own], axis=0)
            for problem in own:
                problem.lower, problem.upper = box
        self.pools = [
            CutPool(system.stages[t].id, self.stages[t].variables, self.cost_unit, node_id)
            for t, node_id in pool_places(system)
        ]
        self.nodes = [
            Node(
                n,
                system.graph.label(n) if system.nodes else "",
                problems[t, variant],
                self.pools[pool := min(n, len(self.pools) - 1)],
                pool + variant * len(self.pools),
            )
            for n, (t, variant) in enumerate(places)
        ]
        for node in self.parents:
            node.pool.limit_heights = partial(limit_heights, self.nodes, node)
        self._successors: dict[int, Successors] = {}
        floor = self._least_cost_of_cycle()
        if terminal := terminal_cuts(self.stages[-1], boundary):
            self.pools[-1].adopt(terminal, as_new=True)
            floor = -np.inf if boundary else least_cost(self.stages[-1], terminal)
        for own in reversed(self.problems):
            for problem in own:
                problem.future_floor = floor
            floor = _least_cost(own) + own[0].stage.discount * floor
        self.fingerprint = self._fingerprint()
        """Identifies the problem: cuts made for it are valid only where this is `alike`."""

    @property
    def parents(self) -> list[Node]:
        """The nodes that have children, and so cuts of their own."""
        return self.nodes[: len(self.pools) - (self.system.cycle_start is None)]

    @property
    def cut_count(self) -> int:
        """Of all the nodes, active or not."""
        return sum(map(len, self.pools))

    @property
    def guarantees(self) -> Guarantees:
        """What may be claimed of these cuts."""
        certified = all(len(pool.certificates) == pool.is_limit.sum() for pool in self.pools)
        return Guarantees.of(self.system, self.context, self.has_foreign_cuts, certified)

    def successors(self, node: int) -> Successors:
        """What may follow the node at a position, or `START`."""
        if node not in self._successors:
            children, probability = self.system.graph.children(node)
            self._successors[node] = Successors(
                [self.nodes[n] for n in children], probability, self.system.risk_after(node)
            )
        return self._successors[node]

    def states(
        self,
        node: int,
        decided: Floats,
        lags: Floats,
        purpose: Purpose,
        paths: Ints,
        starts: Sequence[Start | None] | None = None,
    ) -> States:
        """States at the end of a node, from the variables that its cuts are over."""
        stage = self.nodes[node].stage
        carried, past_m3s = stage.carried(decided), stage.past(lags)
        return States(node, self.successors(node), carried, past_m3s, purpose, paths, starts)

    def initial_state(self, phase: str) -> States:
        """The one state that `START` leaves."""
        initial, purpose = self.context.inflow.initial_m3s, Purpose(phase, "the initial state")
        past = np.pad(initial, ((max(self.stages[0].depth - len(initial), 0), 0), (0, 0)))
        state = self.initial_carried[None], past[None]
        return States(START, self.successors(START), *state, purpose, np.zeros(1, np.int64))

    def future_costs(self, states: States) -> Floats:
        """What a node's active cuts say of some of its states, in cost units."""
        node = self.nodes[states.node]
        decided, lags = node.stage.point(states.carried, states.past_m3s)
        parts = self.team.deal(
            lambda own: node.pool.highest(decided[own], lags[own]), len(states), node.stage.columns
        )
        return self.team.gather(parts, (len(states),))

    def for_each_parent(self, phase: str, work: Callable[[int], T], most_at_once: int) -> list[T]:
        """Work on each node that has children, by position. A node is always the same rank's."""
        self.meter.begin(phase)
        own = self.team.map(work, self.team.share(len(self.parents)), most_at_once)
        return [result for theirs in self.team.exchange(own) for result in theirs]

    def by_problem(self, nodes: Ints) -> dict[StageProblem, list[int]]:
        """The places among some nodes of those that have each LP."""
        places = defaultdict(list)
        for i, node in enumerate(nodes.tolist()):
            places[self.nodes[node].stage].append(i)
        return places

    def instances(self, nodes: Ints, make: Callable[[StageProblem], Instances]) -> Instances:
        """One sequence for each of these nodes of a stage, as its own LP would `make` them."""
        found = make(first := self.nodes[nodes[0]].stage)
        for problem, own in self.by_problem(nodes).items() if self.system.node_data else ():
            if problem is not first:
                found.inputs[own] = make(problem).inputs[own]
        return found

    def operate(
        self,
        nodes: Ints,
        instances: Instances,
        names: Sequence[str],
        *,
        detail: Detail = Detail.STATE,
        solver: Ladder | None = None,
        starts: Sequence[Any] | None = None,
        may_fall_short: bool = False,
    ) -> Solved:
        """Solve one instance at each of these nodes of a stage, cold or from its start. Each has
        the columns of its own LP, and then zeros.

        Feasibility cuts are the policy's caution, and no limits of the case. One that
        `may_fall_short` of them comes as near as it can.
        """
        groups = defaultdict(list)
        for i, node in enumerate(nodes.tolist()):
            groups[self.nodes[node].stage, self.nodes[node].pool].append(i)
        parts = [
            stage.solve(
                pool,
                instances if len(groups) == 1 else instances.at(own),
                [starts[i] if starts else None for i in own],
                detail=detail,
                solver=solver,
            )
            for (stage, pool), own in groups.items()
        ]
        solved = parts[0] if len(parts) == 1 else _interleaved(parts, list(groups.values()))
        for i in np.flatnonzero(solved.answers.attempts[:, 0] == UNSOLVED).tolist():
            node, alone = self.nodes[nodes[i]], instances.at([i])
            stage = node.stage
            if may_fall_short and node.pool.is_limit.any():
                heights = stage.within_reach(node.pool, alone, solver)
                again = stage.solve(
                    node.pool, alone, [None], detail=detail, solver=solver, heights=heights
                )
                for whole, own in zip(solved.answers[:-1], again.answers):
                    whole[i, ..., : own.shape[-1]] = own[0]
            if solved.answers.attempts[i, 0] == UNSOLVED:
                raise stage.failure(instances.inputs[i, 0], node.place(names[i]), node.pool)
        return solved

    def add_cuts(self, node: int, iteration: int, cuts: Floats, limits: bool = False) -> None:
        """Give a node rows of intercept and coefficients."""
        with self.meter.timing("backward_cut"):
            self.pools[node].add(iteration, cuts[:, 0], cuts[:, 1:], limits)
        with self.meter.timing("cut_batch_build"):
            self.pools[node].lay_out()

    def install(self, policy: Policy, *, as_new: bool = False) -> list[Problem]:
        """Load a policy's cuts, and return warnings. With `as_new` they predate iteration 1.

        The leaves keep the case's own terminal cost.
        """
        states = {(pool.stage_id, pool.node_id): pool.variables for pool in self.pools}
        check_fit(policy, states, len(self.parents), self.system.names)
        for pool, cuts in zip(self.pools[: len(self.parents)], policy.stages):
            pool.adopt(cuts, as_new)
        is_own = self.was_trained_for(policy)
        self.has_foreign_cuts = policy.has_foreign_cuts or not is_own
        if is_own:
            return []
        # A certificate names this case's openings.
        for pool in self.pools:
            pool.certificates = {}
        message = (
            "the policy was trained on different data, with the same state variables: its cuts may "
            "not bound this case's future cost, so bounds and prices from it are not guaranteed."
        )
        return [Problem("PolicyMismatch", message, {}, "Train afresh for results that are.")]

    def was_trained_for(self, policy: Policy) -> bool:
        """Whether a policy's cuts were made for this very problem."""
        return alike(policy.case_fingerprint, self.fingerprint)

    def activate_all(self) -> None:
        """Bring back the cuts that selection dropped."""
        for pool in self.pools:
            if not pool.is_active.all():
                pool.is_active[:] = True
                pool.lay_out()

    def scaling_report(self) -> dict[str, Any]:
        """The size of each stage's LP, and the range of its numbers as the solvers see them."""
        return {
            "cost_unit": self.cost_unit,
            "stages": [
                {
                    "stage_id": stage.stage.id,
                    "solver": "native" if stage.solver.native else "highs",
                    "rows": program.matrix.shape[0],
                    "columns": program.matrix.shape[1] - program.inputs,
                    "nonzeros": program.matrix.nnz,
                    "state_variables": len(stage.variables),
                    "coefficient_range": _magnitudes(
                        program.matrix.data[program.matrix.indices > 0]
                    ),
                    "cost_range": _magnitudes(program.cost[1:]),
                    "cut_slope_range": _magnitudes(
                        np.hstack([p.slopes for p in self.pools if p.stage_id == stage.stage.id])
                    ),
                }
                for stage, program in ((stage, stage.model.program) for stage in self.stages)
            ],
        }

    def _least_cost_of_cycle(self) -> float:
        """A true floor under the cost of going round for ever; zero where the horizon ends."""
        if self.system.cycle_start is None:
            return 0.0
        cost, discount = 0.0, 1.0
        for own in self.problems[self.system.cycle_start :]:
            cost, discount = cost + discount * _least_cost(own), discount * own[0].stage.discount
        return cost / (1 - discount)

    def _fingerprint(self) -> str:
        system, inflow, settings = self.system, self.context.inflow, self.system.settings
        return tolerant_fingerprint(
            [system.stages, system.buses, system.lines, system.hydros, system.production],
            [system.thermals, system.sources, system.contracts, system.pumps, system.constraints],
            [inflow.base_m3s, inflow.psi, inflow.sigma_m3s, inflow.initial_m3s],
            [self.context.openings, system.uncertainty.load_mw, system.uncertainty.availability],
            self.pools[-1].snapshot(),
            [settings.truncate_inflows, settings.inflow_slack],
            # What a case does not use leaves no trace, so that its stored policies still fit.
            [
                each
                for each in (system.nodes, self.context.training_data, settings.inflow_lift)
                if each
            ],
            [settings.inflow_distribution] * bool(inflow.law),
            [each for each in system.others.values() if len(each)],
            [system.cycle_start] * (system.cycle_start is not None),
            [system.node_data] * bool(system.node_data),
        )


def _least_cost(problems: Sequence[StageProblem]) -> float:
    return min(problem.model.program.least_cost for problem in problems)


def _interleaved(parts: list[Solved], groups: list[list[int]]) -> Solved:
    """Batches as one, each sequence back in the place that `groups` gives it."""
    order = np.argsort(np.concatenate(groups))
    width = max(part.answers.columns.shape[2] for part in parts)
    *by_sequence, seconds = zip(*(_widened(part.answers, width) for part in parts))
    bases = [basis for part in parts for basis in part.bases]
    arrays = [*(np.concatenate(each)[order] for each in by_sequence), np.sum(seconds, axis=0)]
    return Solved(Answers._make(arrays), [bases[i] for i in order])


def _widened(answers: Answers, width: int) -> Answers:
    if not (lacking := width - answers.columns.shape[2]):
        return answers
    return answers._replace(columns=np.pad(answers.columns, ((0, 0), (0, 0), (0, lacking))))


def _magnitudes(values: Floats) -> list[float] | None:
    sizes = np.abs(values[values != 0])
    return [float(sizes.min()), float(sizes.max())] if sizes.size else None
