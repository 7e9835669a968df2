"""The two ways to choose an iteration's paths: a sample of them, or all."""

from __future__ import annotations

from functools import cached_property

from cobre_sddp.evaluation.bounds import Bounds, lower_bound, sampled_bounds
from cobre_sddp.evaluation.sweep import Sweep, sweep
from cobre_sddp.evaluation.upper_bound import UpperBound
from cobre_sddp.graph.forward import forward_pass
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.scouts import scouts_for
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

    def forward(self, iteration: int) -> Plan:
        """Follow the paths, and say where the backward pass is to cut."""
        graph, name = self._graph, f"forward path {{}} of iteration {iteration}"
        pull, shift = pull_to_mean(iteration), inward_shift(iteration)
        # A warm start may break a tie otherwise than a simulation does. So in an iteration that
        # cuts at the very states visited, every path starts cold.
        ahead = scouts_for(graph, self._sampler.total) if pull else 0
        with graph.meter.during("forward"):
            visits = forward_pass(graph, self._sampler, iteration, self._team, name, ahead=ahead)
            self._visited.add(iteration, visits)
        on_grid = iteration == 1 and graph.system.settings.storage_grid_first
        return Plan(visits, pull, shift, on_grid, reuse_duals=graph.system.settings.reuse_duals)

    def bounds(self, plan: Plan, iteration: int) -> Bounds:
        """What is known once the iteration's cuts are in."""
        bounds = sampled_bounds(self._graph, plan.visits, self._team)
        schedule = self._graph.system.settings.upper_bound_schedule
        if schedule is None or not schedule.includes(iteration):
            return bounds
        return bounds._replace(certified=self._upper_bound.evaluate(self._visited.at, self._team))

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

    def bounds(self, plan: Plan, iteration: int) -> Bounds:
        """See `Sampled`."""
        if plan.visits and self._latest:
            (swept, lower), self._latest = self._latest, None
            if self._graph.system.settings.reuse_duals:
                gap = swept.cost - lower
                rehearse(self._graph, self._sampler, swept, gap, iteration, self._team)
        if self._latest is None:
            self._latest = self._measure(iteration)
        swept, lower = self._latest
        return Bounds(lower, swept.cost, None, self._sampler.total, swept.cost)

    def _measure(self, iteration: int) -> tuple[Sweep, float]:
        name = f"path {{}} of iteration {iteration}"
        with self._graph.meter.during("forward"):
            swept = sweep(self._graph, self._sampler, iteration, self._team, name)
        return swept, lower_bound(self._graph, self._team)
