"""All the nodes of a study, built and tied together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from cobre_core.errors import Problem
from cobre_core.fingerprints import alike, tolerant_fingerprint
from cobre_core.frozen import Floats, Ints
from cobre_core.graph import START
from cobre_core.policy import Policy
from cobre_core.system import System
from cobre_sddp.graph.boundary import Boundary
from cobre_sddp.graph.meter import Meter
from cobre_sddp.graph.nodes import Node, Successors
from cobre_sddp.graph.stage import Cases, Detail, Solved, StageProblem
from cobre_sddp.graph.state import lag_periods, lags_of_use, pool_places
from cobre_sddp.lp.ladder import Ladder, SolverChoice
from cobre_sddp.lp.program import UNSOLVED, Answers
from cobre_sddp.model import build_stage, choose_cost_unit, initial_carried
from cobre_sddp.policy.compatibility import check_fit
from cobre_sddp.policy.pool import CutPool
from cobre_stochastic import StochasticContext


class PolicyGraph:
    """The nodes by position, and the state that the first one starts from.

    `pools` has the cuts of each node with children, in the same order, then those of the leaves.
    """

    def __init__(
        self,
        system: System,
        context: StochasticContext,
        solver: str = "auto",
        boundary: Boundary | None = None,
    ) -> None:
        self.system, self.context, settings = system, context, system.settings
        self.cost_unit, self.meter = choose_cost_unit(system), Meter()
        self.initial_carried: Floats = initial_carried(system)
        self.periods = lag_periods(context)
        choice = SolverChoice(solver, settings.retries, settings.cut_selection.max_added_per_round)
        self.stages = [
            StageProblem(
                system,
                context,
                t,
                build_stage(system, t, self.cost_unit),
                lags,
                self.cost_unit,
                choice,
                self.meter,
            )
            for t, lags in enumerate(lags_of_use(context, boundary.lags if boundary else None))
        ]
        self.pools = [
            CutPool(system.stages[t].id, self.stages[t].variables, self.cost_unit, node_id)
            for t, node_id in pool_places(system)
        ]
        self.nodes = [
            Node(
                n,
                system.graph.label(n) if system.nodes else "",
                self.stages[t],
                self.pools[pool := min(n, len(self.pools) - 1)],
                pool,
            )
            for n, t in enumerate(system.graph.stage.tolist())
        ]
        self._successors: dict[int, Successors] = {}
        if boundary:
            boundary.install(self.pools[-1])
        floor = -np.inf if boundary else self._least_cost_of_cycle()
        for stage in reversed(self.stages):
            stage.future_floor = floor
            floor = stage.model.program.least_cost + stage.stage.discount * floor
        self.fingerprint = self._fingerprint()
        """Identifies the problem: cuts made for it are valid only where this is `alike`."""

    @property
    def parents(self) -> list[Node]:
        """The nodes that have children, and so cuts of their own."""
        return self.nodes[: len(self.pools) - (self.system.cycle_start is None)]

    def successors(self, node: int) -> Successors:
        """What may follow the node at a position, or `START`."""
        if node not in self._successors:
            children, probability = self.system.graph.children(node)
            risk = self.stages[0 if node == START else self.nodes[node].stage.t].stage.risk
            self._successors[node] = Successors(
                [self.nodes[n] for n in children], probability, risk
            )
        return self._successors[node]

    def initial_state(self) -> tuple[Floats, Floats]:
        """The carried state and the past inflows that `START` leaves, as a batch of one."""
        initial = self.context.inflow.initial_m3s
        past = np.pad(initial, ((max(self.stages[0].depth - len(initial), 0), 0), (0, 0)))
        return self.initial_carried[None], past[None]

    def operate(
        self,
        nodes: Ints,
        cases: Cases,
        names: Sequence[str],
        *,
        detail: Detail = Detail.STATE,
        solver: Ladder | None = None,
        starts: Sequence[Any] | None = None,
        heights: Floats | None = None,
    ) -> Solved:
        """Solve one case at each of these nodes of a stage, cold or from its start."""
        stage, groups = self.nodes[nodes[0]].stage, defaultdict(list)
        for i, node in enumerate(nodes.tolist()):
            groups[self.nodes[node].pool].append(i)
        parts = [
            stage.solve(
                pool,
                cases if len(groups) == 1 else Cases(cases.inputs[own], cases.lags[own]),
                [starts[i] if starts else None for i in own],
                detail=detail,
                solver=solver,
                heights=heights if len(groups) == 1 else None,
            )
            for pool, own in groups.items()
        ]
        solved = parts[0] if len(parts) == 1 else _interleaved(parts, list(groups.values()))
        if solved.answers.attempts.min() == UNSOLVED:
            i = int(solved.answers.attempts.argmin())
            node = self.nodes[nodes[i]]
            raise stage.failure(cases.inputs[i, 0], node.place(names[i]), node.pool)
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
        check_fit(policy, states, len(self.parents))
        for pool, cuts in zip(self.pools[: len(self.parents)], policy.stages):
            pool.adopt(cuts, as_new)
        if self.was_trained_for(policy):
            return []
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
        for stage in self.stages[self.system.cycle_start :]:
            cost, discount = (
                cost + discount * stage.model.program.least_cost,
                discount * stage.stage.discount,
            )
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
        )


def _interleaved(parts: list[Solved], groups: list[list[int]]) -> Solved:
    """Batches as one, each chain back in the place that `groups` gives it."""
    order = np.argsort(np.concatenate(groups))
    *by_chain, seconds = zip(*(part.answers for part in parts))
    bases = [basis for part in parts for basis in part.bases]
    arrays = [*(np.concatenate(each)[order] for each in by_chain), np.sum(seconds, axis=0)]
    return Solved(Answers._make(arrays), [bases[i] for i in order])


def _magnitudes(values: Floats) -> list[float] | None:
    sizes = np.abs(values[values != 0])
    return [float(sizes.min()), float(sizes.max())] if sizes.size else None
