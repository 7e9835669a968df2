"""The two ways to choose an iteration's paths: a sample of them, or all."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from functools import cached_property, partial

from cobre_core.errors import SolverError
from cobre_core.settings import IterationLimit
from cobre_sddp.evaluation.bounds import (
    Bounds,
    first_origins,
    lower_bound,
    path_costs,
    sampled_bounds,
)
from cobre_sddp.evaluation.sweep import Sweep, sweep
from cobre_sddp.evaluation.upper_bound import UpperBound
from cobre_sddp.graph.forward import Visits, forward_pass
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.scouts import scouts_for
from cobre_sddp.graph.stage import LARGE_COLUMNS
from cobre_sddp.parallel.team import Team
from cobre_sddp.training.backward import Plan
from cobre_sddp.training.rehearsal import rehearse
from cobre_sddp.training.trial_states import inward_shift, pull_to_mean
from cobre_sddp.training.visited import Visited
from cobre_stochastic import Sampler

_CLOSED_GAP = 1e-9


class Sampled:
    """Paths drawn afresh. Their cost is an estimate, and a certified bound is computed apart."""

    def __init__(self, graph: PolicyGraph, sampler: Sampler, team: Team, visited: Visited) -> None:
        self._graph, self._sampler, self._team, self._visited = graph, sampler, team, visited
        self._early: Future[list[Visits]] | None = None

    def forward(self, iteration: int) -> Plan:
        """Follow the paths, and say where the backward pass is to cut."""
        settings, early, self._early = self._graph.system.settings, self._early, None
        visits = early.result() if early else self._follow(iteration)
        with self._graph.meter.during("forward"):
            self._visited.add(iteration, visits)
        pull, shift = pull_to_mean(iteration), inward_shift(iteration)
        on_grid = iteration == 1 and settings.storage_grid_first
        return Plan(visits, pull, shift, on_grid, reuse_duals=settings.reuse_duals)

    def bounds(self, plan: Plan, iteration: int) -> Callable[[], Bounds]:
        """What is known under all the iteration's cuts. Call the result after cut selection, so
        that the next paths can be followed meanwhile, if they leave threads idle."""
        graph, team, certified = self._graph, self._team, None
        schedule = graph.system.settings.upper_bound_schedule
        if schedule and schedule.includes(iteration):
            certified = self._upper_bound.evaluate(self._visited.at, team)
        solve_lower = partial(lower_bound, graph, team, first_origins(graph))
        # `find` outlives the iteration, so it must not hold the paths and their bases.
        totals = path_costs(graph, plan.visits)

        def find() -> Bounds:
            if self._goes_on_early(iteration):
                follow_next = partial(self._follow_early, iteration + 1)
                lower, self._early = team.both(solve_lower, follow_next)
            else:
                lower = solve_lower()
            return sampled_bounds(lower, totals, certified)

        return find

    def _follow(self, iteration: int) -> list[Visits]:
        graph, name = self._graph, f"forward path {{}} of iteration {iteration}"
        # A warm start may break a tie otherwise than a simulation does. So in an iteration that
        # cuts at the very states visited, every path starts cold.
        ahead = scouts_for(graph, self._sampler.total) if pull_to_mean(iteration) else 0
        with graph.meter.during("forward"):
            return forward_pass(graph, self._sampler, iteration, self._team, name, ahead=ahead)

    def _goes_on_early(self, iteration: int) -> bool:
        graph, team = self._graph, self._team
        has_idle_threads = team.size == 1 and self._sampler.total < team.threads
        is_last = IterationLimit(iteration) in graph.system.settings.stopping_rules
        # Small LPs are mostly Python's work, which threads do not share.
        return has_idle_threads and not is_last and graph.stages[0].columns >= LARGE_COLUMNS

    def _follow_early(self, iteration: int) -> Future[list[Visits]]:
        """The visits, or a failure that must wait for its own iteration."""
        outcome: Future[list[Visits]] = Future()
        try:
            with self._graph.meter.early():
                outcome.set_result(self._follow(iteration))
        except SolverError as error:
            outcome.set_exception(error)
        return outcome

    @cached_property
    def _upper_bound(self) -> UpperBound:
        return UpperBound(self._graph)


class Enumerated:
    """Every path. The sweep that measures one iteration's policy is the next one's forward pass."""

    def __init__(self, graph: PolicyGraph, sampler: Sampler, team: Team, visited: Visited) -> None:
        self._graph, self._sampler, self._team, self._visited = graph, sampler, team, visited
        self._latest: tuple[Sweep, float] | None = None

    def forward(self, iteration: int) -> Plan:
        """See `Sampled`. An optimal policy gets no more cuts, which could only move its ties."""
        swept, lower = self._latest = self._latest or self._measure(iteration)
        if self._graph.system.settings.export_states and swept.visits:
            self._visited.add(iteration, swept.visits)
        if abs(swept.cost - lower) <= _CLOSED_GAP * abs(lower):
            return Plan([])
        return Plan(swept.visits, leaves=swept.leaves)

    def bounds(self, plan: Plan, iteration: int) -> Callable[[], Bounds]:
        """See `Sampled`."""
        if plan.visits and self._latest:
            (swept, lower), self._latest = self._latest, None
            if self._graph.system.settings.reuse_duals:
                gap = swept.cost - lower
                rehearse(self._graph, self._sampler, swept, gap, iteration, self._team)
        if self._latest is None:
            self._latest = self._measure(iteration)
        swept, lower = self._latest
        return partial(Bounds, lower, swept.cost, None, self._sampler.total, swept.cost)

    def _measure(self, iteration: int) -> tuple[Sweep, float]:
        name = f"path {{}} of iteration {iteration}"
        with self._graph.meter.during("forward"):
            swept = sweep(self._graph, self._sampler, iteration, self._team, name)
        return swept, lower_bound(self._graph, self._team, first_origins(self._graph))
