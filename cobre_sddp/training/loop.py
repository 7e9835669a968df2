"""Stochastic dual dynamic programming (Pereira and Pinto, 1991), on a policy graph."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cobre_core.errors import Problem, SolverError
from cobre_core.events import Progress
from cobre_core.fingerprints import fingerprint
from cobre_core.frozen import Bools, Floats
from cobre_core.policy import History, Policy
from cobre_sddp.evaluation.bounds import Bounds, stage_costs
from cobre_sddp.graph.forward import forward_pass
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.state import legend
from cobre_sddp.parallel.team import Team
from cobre_sddp.policy.compatibility import misfit
from cobre_sddp.training.backward import backward_pass
from cobre_sddp.training.feasibility import repair
from cobre_sddp.training.looks import look_if_due
from cobre_sddp.training.passes import Enumerated, Sampled
from cobre_sddp.training.pruning import Pruning
from cobre_sddp.training.record import Record
from cobre_sddp.training.stopping import reasons_to_stop, run_simulation_rules
from cobre_sddp.training.visited import Visited
from cobre_stochastic import Sampler
from cobre_stochastic.sampler import SIMULATION

INTERRUPTED = "interrupted"


class Mark(NamedTuple):
    """Enough to get an earlier policy back. Keeping the policy would pin each outgrown pool."""

    history: History
    active: list[Bools]


class Training:
    """Trains a graph's cuts. Every rank holds the whole policy."""

    def __init__(self, graph: PolicyGraph, team: Team) -> None:
        self.graph, self.team, self.settings = graph, team, graph.system.settings
        settings = self.settings
        self.history, self.visited = History(), Visited(graph)
        self._sampler = Sampler(graph.context, settings.training_source, settings.forward_passes)
        self._pruning = Pruning(graph, team)
        self._fingerprint = fingerprint(
            settings.forward_passes,
            settings.tree_seed,
            settings.training_source,
            settings.cut_selection,
        )

    def run(self, interrupted: Callable[[], bool] = lambda: False) -> Iterator[Progress]:
        """Iterate until a stopping rule is met, or any rank is `interrupted`."""
        history, record = self.history, Record(self.graph, self.team, self.history)
        kind = Enumerated if self._sampler.tree else Sampled
        passes = kind(self.graph, self._sampler, self.team, self.visited)
        history.stopped_by = reasons_to_stop(self.settings, history)
        while not history.stopped_by:
            iteration = len(history.convergence) + 1
            record.open()
            find_bounds = self._iterate(passes, iteration)
            selection = self._pruning.select(self.visited, iteration)
            record.note(iteration, find_bounds(), selection)
            run_simulation_rules(self.settings, history, self._mean_stage_costs)
            look_if_due(self.graph, self.team, history)
            stop = self._any_rank(interrupted())
            progress = record.close()
            history.stopped_by = reasons_to_stop(self.settings, history) + [INTERRUPTED] * stop
            yield progress

    def resume(self, policy: Policy) -> list[Problem]:
        """Go on from a policy, exactly as its own run would have. Returns warnings."""
        if self.graph.install(policy):
            raise misfit(
                "the case's data have changed since it was trained, so its run cannot be resumed.",
                "Restore the case, train afresh, or set policy.mode to 'warm_start'.",
            )
        self.history, self.visited = deepcopy(policy.history), Visited(self.graph, policy.visited)
        self._pruning.catch_up(self.visited, policy.iterations)
        if policy.run_fingerprint == self._fingerprint:
            return []
        message = (
            "the forward passes, seeds or cut selection differ from those that the resumed run had."
        )
        suggestion = "The bounds still hold, but an unbroken run would differ."
        return [Problem("PolicyMismatch", message, {}, suggestion)]

    def mark(self) -> Mark:
        """Where training stands, between two iterations."""
        history = replace(
            self.history, tables={name: list(rows) for name, rows in self.history.tables.items()}
        )
        return Mark(history, [pool.is_active.copy() for pool in self.graph.pools])

    def policy(self, mark: Mark | None = None) -> Policy:
        """The policy as it stands, or as it stood at a mark."""
        history, active = mark or self.mark()
        done = len(history.convergence)
        return Policy(
            tuple(pool.snapshot(own) for pool, own in zip(self.graph.pools, active)),
            self.graph.periods,
            self.graph.fingerprint,
            self._fingerprint,
            tuple(paths for paths in self.visited.paths if paths.iteration <= done),
            history,
            legend(self.graph.system),
        )

    def _iterate(self, passes: Sampled | Enumerated, iteration: int) -> Callable[[], Bounds]:
        while True:
            try:
                plan = passes.forward(iteration)
                backward_pass(self.graph, plan, iteration, self.team)
                return passes.bounds(plan, iteration)
            except SolverError:
                with self.graph.meter.during("backward"):
                    if not repair(self.graph, self._sampler, iteration, self.team):
                        raise

    def _mean_stage_costs(self, replications: int) -> Floats:
        """The same paths each time, so that only a change of policy moves the costs."""
        source = replace(self.settings.training_source, selection="sampled")
        sampler = Sampler(self.graph.context, source, replications)
        name = f"simulation path {{}} of iteration {len(self.history.convergence)}"
        visits = forward_pass(self.graph, sampler, SIMULATION, self.team, name)
        return np.asarray(stage_costs(visits).mean(axis=0))

    def _any_rank(self, own: bool) -> bool:
        with self.graph.meter.timing("mpi_broadcast"):
            return any(self.team.exchange(own))
