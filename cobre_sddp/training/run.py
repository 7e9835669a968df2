"""A training run: the algorithm with its strategies, its log, and the policy as it stands."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cobre_core.errors import Problem
from cobre_core.events import Columns, Progress
from cobre_core.fingerprints import fingerprint
from cobre_core.frozen import Bools
from cobre_core.policy import History, Policy
from cobre_sddp.algorithm.loop import sddp
from cobre_sddp.algorithm.method import ExtraCuts, ForwardPaths, Method, TrialPoints
from cobre_sddp.cuts.compatibility import misfit
from cobre_sddp.evaluation.handover import Entries
from cobre_sddp.evaluation.upper_bound import UpperBound
from cobre_sddp.evaluation.visited import Visited
from cobre_sddp.evaluation.water_values import water_values
from cobre_sddp.graph.expansion import expand
from cobre_sddp.graph.guarantees import is_risk_averse
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.state import legend
from cobre_sddp.strategies import extra_cuts, inner_passes, trial_points
from cobre_sddp.strategies.cut_selection import CutSelection
from cobre_sddp.strategies.forward_paths import Enumerated, Nominal, RiskWeighted
from cobre_sddp.strategies.outcomes import DualBounds, SolveAll, SolveSome
from cobre_sddp.strategies.partitions import by_partitions
from cobre_sddp.strategies.policy_gap import check_if_due
from cobre_sddp.strategies.presets import choose
from cobre_sddp.strategies.siblings import SiblingCuts
from cobre_sddp.strategies.stopping import reasons_to_stop, run_simulation_rules
from cobre_sddp.training.log import Log
from cobre_sddp.training.overshoot import overshoot, watched
from cobre_stochastic import Sampler

INTERRUPTED = "interrupted"


class Mark(NamedTuple):
    """Enough to get an earlier policy back. Keeping the policy would pin each outgrown pool."""

    history: History
    active: list[Bools]


class Training:
    """Trains a graph's cuts. Every rank holds the whole policy."""

    def __init__(self, graph: PolicyGraph) -> None:
        self.graph, self.settings = graph, (settings := graph.system.settings)
        self.choices = choose(graph.system, graph.context)
        self._has_siblings = self.choices.strategies.extra_cuts == "siblings"
        self.history, self.visited = History(), Visited(graph, self._has_siblings)
        self.checkpoint_seconds = 0.0
        """What saving the last iteration took, which the next one's timing shows."""
        self.entries: Entries | None = None
        """Where another study ends. Most sampled paths go on from there."""
        self._fingerprint = fingerprint(
            settings.forward_passes,
            settings.tree_seed,
            settings.training_source,
            settings.cut_selection,
        )

    def run(
        self,
        interrupted: Callable[[], bool] = lambda: False,
        watch: Callable[[], list[str]] = list,
    ) -> Iterator[Progress]:
        """Iterate until a stopping rule is met, any rank is `interrupted`, or `watch` gives a
        reason to stop. That is asked before the first iteration too."""
        graph, history, settings = self.graph, self.history, self.settings
        method, log, schedule = self._method(), Log(graph, history), settings.upper_bound_schedule
        upper_bound = UpperBound(graph) if schedule else None
        history.stopped_by = watch() + reasons_to_stop(settings, history)
        log.open(0.0)
        for bounds in sddp(
            graph, method, len(history.convergence), lambda: bool(history.stopped_by)
        ):
            is_due = schedule and schedule.includes(bounds.iteration)
            log.note(
                bounds, upper_bound.evaluate(self.visited.at) if upper_bound and is_due else None
            )
            run_simulation_rules(graph, history)
            check_if_due(graph, history)
            graph.meter.begin("mpi_broadcast")
            stop = any(graph.team.exchange(interrupted()))
            progress = log.close()
            watched = [] if stop else watch()
            history.stopped_by = watched + reasons_to_stop(settings, history) + [INTERRUPTED] * stop
            yield progress
            log.open(self.checkpoint_seconds)

    @property
    def sees_the_risk(self) -> bool:
        """Whether its paths go where the risk measure puts its weight."""
        is_sampled = self.settings.training_source.selection != "enumerated"
        is_nominal = is_sampled and self.choices.strategies.forward_paths == "nominal"
        return not (is_nominal and is_risk_averse(self.graph.system, self.graph.context))

    def is_run_of(self, policy: Policy) -> bool:
        """Whether a policy is of this very problem, paths and method."""
        return self.graph.was_trained_for(policy) and self._goes_as(policy)

    def _goes_as(self, policy: Policy) -> bool:
        same_method = policy.method in (None, asdict(self.choices.strategies))
        return policy.run_fingerprint == self._fingerprint and same_method

    def resume(self, policy: Policy) -> list[Problem]:
        """Go on from a policy, exactly as its own run would have. Returns warnings."""
        if self.graph.install(policy):
            raise misfit(
                "the case's data have changed since it was trained, so its run cannot be resumed.",
                "Restore the case, train afresh, or set policy.mode to 'warm_start'.",
            )
        self.history = deepcopy(policy.history)
        self.visited = Visited(self.graph, self._has_siblings, policy.visited)
        if self._goes_as(policy):
            return []
        message = (
            "the forward passes, seeds, method or cut selection differ from the resumed run's."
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
            legend(self.graph.system, self.graph.context),
            asdict(self.choices.strategies),
            self.graph.has_foreign_cuts,
        )

    def final_policy(self) -> Policy:
        """With the bound of the cuts that the last selection left."""
        (first_stage,) = expand([self.graph.initial_state("lower_bound")])
        return replace(self.policy(), lower_bound=first_stage.values().item())

    def water_values(self) -> Columns:
        """Of the cuts as they stand."""
        return water_values(self.graph, self.visited)

    def overshoot(self) -> float | None:
        """An estimate of how far the lower bound lies above the optimum."""
        return overshoot(self.graph, self.history)

    def _method(self) -> Method:
        graph, settings, chosen = self.graph, self.settings, self.choices.strategies
        sampler = Sampler(graph.context, settings.training_source, settings.forward_passes)
        has_midpoints, has_trunk = chosen.extra_cuts == "midpoints", chosen.inner_passes == "trunk"
        paths: ForwardPaths = Nominal(graph, sampler, self.visited, lambda: self.entries)
        if sampler.tree:
            paths = Enumerated(graph, sampler, self.visited, has_midpoints or has_trunk)
        elif chosen.forward_paths == "risk_weighted":
            paths = RiskWeighted(graph, sampler, self.visited, lambda: self.entries, self.history)
        textbook = Method(
            paths,
            trial_points.visited,
            SolveAll(keep_duals=False),
            extra_cuts.no_extra_cuts,
            inner_passes.no_inner_passes,
            CutSelection(graph, self.visited, self.history),
            np.arange(len(graph.nodes)),
        )
        pulled = partial(trial_points.pulled, self.choices.pulled_stages)
        points: TrialPoints = pulled if chosen.trial_points == "pulled" else trial_points.visited
        valid, is_parted = graph.guarantees.valid_cuts, chosen.outcomes == "partitions"
        outcomes = SolveSome(
            self.choices.bounded_stages,
            by_partitions if is_parted else DualBounds(graph, valid),
            SolveAll(keep_duals=has_midpoints),
        )
        shares_solves = self._has_siblings and not sampler.tree
        extra: dict[str, ExtraCuts] = {
            "midpoints": partial(extra_cuts.midpoint_cuts, graph),
            "siblings": SiblingCuts(graph),
        }
        return Method(
            paths,
            trial_points.first_on_grid(points) if settings.storage_grid_first else points,
            outcomes if valid else watched(graph, self.history, outcomes),
            extra.get(chosen.extra_cuts, textbook.extra_cuts),
            partial(inner_passes.trunk_passes, graph, textbook)
            if has_trunk
            else textbook.inner_passes,
            textbook.cut_selection,
            graph.system.graph.first_twin if shares_solves else textbook.stand_in,
        )
