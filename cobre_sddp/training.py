"""Stochastic dual dynamic programming (Pereira and Pinto, 1991)."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import chain
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from cobre_core.errors import Problem
from cobre_core.events import Progress
from cobre_core.fingerprints import fingerprint
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.policy import History, Policy, Trajectories
from cobre_sddp.compatibility import install_policy, misfit
from cobre_sddp.horizon import Horizon
from cobre_sddp.ledger import Ledger
from cobre_sddp.passes import Paths, follow_paths, inward_shift, lower_bound, make_cuts
from cobre_sddp.runs import Run
from cobre_sddp.selection import Selector
from cobre_sddp.stopping import reasons_to_stop, run_simulation_rules
from cobre_sddp.team import Team
from cobre_sddp.upper_bound import UpperBound
from cobre_stochastic import Sampler
from cobre_stochastic.sampler import SIMULATION

INTERRUPTED = "interrupted"


class _Starts(NamedTuple):
    """Of one forward path, by stage."""

    bases: list[Any]
    pivots: Ints


class Mark(NamedTuple):
    """Enough to get an earlier policy back. Keeping the policy would pin each outgrown pool."""

    history: History
    active: list[Bools]


class Training:
    """Trains a horizon's cuts. Every rank holds the whole policy."""

    def __init__(self, horizon: Horizon, team: Team) -> None:
        self.horizon, self.team, self.settings = horizon, team, horizon.system.settings
        settings = self.settings
        self.history = History()
        self.write_seconds = 0.0
        """Set by whoever writes checkpoints; the next iteration's timing reports it."""
        self._sampler = Sampler(horizon.context, settings.training_source, settings.forward_passes)
        self._visited: list[Trajectories] = []
        self._offsets = np.cumsum([0] + [stage.pool.decided for stage in horizon.stages])
        self._selectors = [Selector(settings.cut_selection) for _ in horizon.stages[:-1]]
        self._upper_bound: UpperBound | None = None
        self._fingerprint = fingerprint(
            settings.forward_passes,
            settings.tree_seed,
            settings.training_source,
            settings.cut_selection,
        )

    def resume(self, policy: Policy) -> list[Problem]:
        """Go on from a policy, exactly as its own run would have. Returns warnings."""
        if install_policy(self.horizon, policy):
            raise misfit(
                "the case's data have changed since it was trained, so its run cannot be resumed.",
                "Restore the case, train afresh, or set policy.mode to 'warm_start'.",
            )
        self.history, self._visited = deepcopy(policy.history), list(policy.visited)
        # The selectors learn the same things, to the bit, by seeing the same iterations again.
        for iteration in range(1, policy.iterations + 1):
            if self._selectors and self._selectors[0].is_due(iteration):
                self._choose_cuts(iteration)
        if policy.run_fingerprint == self._fingerprint:
            return []
        message = (
            "the forward passes, seeds or cut selection differ from those that the resumed run had."
        )
        return [
            Problem(
                "PolicyMismatch",
                message,
                {},
                "The bounds still hold, but an unbroken run would differ.",
            )
        ]

    def run(self, interrupted: Callable[[], bool] = lambda: False) -> Iterator[Progress]:
        """Iterate until a stopping rule is met, or any rank is `interrupted`."""
        self.history.stopped_by = reasons_to_stop(self.settings, self.history)
        while not self.history.stopped_by:
            iteration, ledger = (
                len(self.history.convergence) + 1,
                Ledger(len(self.horizon.stages), self.team),
            )
            ledger.seconds["io_write"], self.write_seconds = self.write_seconds, 0.0
            with ledger.timing("forward"):
                starts, costs = self._forward_pass(iteration, ledger)
            with ledger.timing("backward"):
                self._backward_pass(iteration, starts, ledger)
            removed = self._select_cuts(iteration, ledger)
            self._measure(iteration, costs, removed, ledger)
            run_simulation_rules(
                self.settings, self.history, partial(self._mean_stage_costs, ledger)
            )
            with ledger.timing("mpi_broadcast"):
                stop = any(self.team.exchange(interrupted()))
            ledger.close(self.history, [stage.stage.id for stage in self.horizon.stages])
            self.history.stopped_by = (
                reasons_to_stop(self.settings, self.history) + [INTERRUPTED] * stop
            )
            yield Progress(**self.history.convergence[-1])

    def mark(self) -> Mark:
        """Where training stands, between two iterations."""
        history = replace(
            self.history, tables={name: list(rows) for name, rows in self.history.tables.items()}
        )
        return Mark(history, [stage.pool.is_active.copy() for stage in self.horizon.stages])

    def policy(self, mark: Mark | None = None) -> Policy:
        """The policy as it stands, or as it stood at a mark."""
        history, active = mark or self.mark()
        return Policy(
            tuple(stage.pool.snapshot(own) for stage, own in zip(self.horizon.stages, active)),
            self.horizon.periods,
            self.horizon.fingerprint,
            self._fingerprint,
            tuple(self._visited[: len(history.convergence)]),
            history,
        )

    def visited_states(self, t: int, iterations: int | None = None) -> Floats:
        """The states that the forward passes reached at the end of a stage."""
        stage, columns = self.horizon.stages[t], slice(*self._offsets[t : t + 2])
        visited = self._visited[:iterations]
        decided = np.vstack([paths.decided[:, columns] for paths in visited])
        if not len(stage.lag_depth):
            return decided
        return np.hstack(
            [decided, np.vstack([stage.lags_in(paths.inflow_m3s) for paths in visited])]
        )

    def _follow(
        self, sampler: Sampler, iteration: int, total: int, ledger: Ledger, phase: str
    ) -> dict[Run, Paths]:
        """Those of an iteration's paths that this rank is dealt."""
        horizon, sampling_seconds = self.horizon, []
        during = f"of iteration {len(self._visited) + (phase == 'forward')}"

        def follow(run: Run) -> Paths:
            began = perf_counter()
            scenarios = sampler.sample(iteration, run)
            sampling_seconds.append((perf_counter() - began) / self.team.threads)
            return follow_paths(horizon, scenarios, [f"{phase} path {i} {during}" for i in run])

        with self.team.together(), ledger.timing(f"{phase}_solve"):
            parts = self.team.deal(follow, total, horizon.stages[0].columns)
        ledger.seconds[f"{phase}_sample"] += sum(sampling_seconds)
        ledger.seconds[f"{phase}_solve"] -= sum(sampling_seconds)
        ledger.statistics[phase] += sum(part.statistics for part in parts.values())
        return parts

    def _forward_pass(self, iteration: int, ledger: Ledger) -> tuple[dict[int, _Starts], Floats]:
        """What this host's paths leave for the backward pass, and the stage costs of every path."""
        total, gather = self.settings.forward_passes, self.team.gather
        parts = self._follow(self._sampler, iteration, total, ledger, "forward")
        ledger.paths = sum(map(len, parts))
        stages, initial = len(self.horizon.stages), self.horizon.context.inflow.initial_m3s
        with ledger.timing("state_exchange"):
            inflow = gather(
                {run: part.slots_m3s for run, part in parts.items()},
                (total, len(initial) + stages, initial.shape[1]),
            )
            decided = gather(
                {run: np.hstack(part.decided) for run, part in parts.items()},
                (total, self._offsets[-1]),
            )
            costs = gather({run: part.costs for run, part in parts.items()}, (total, stages))
            own = {
                path: _Starts([bases[i] for bases in part.bases], part.pivots[i])
                for run, part in parts.items()
                for i, path in enumerate(run)
            }
            starts = dict(ChainMap(*self.team.host.exchange(own)))
        self._visited.append(Trajectories(iteration, inflow, decided))
        return starts, costs

    def _backward_pass(self, iteration: int, starts: dict[int, _Starts], ledger: Ledger) -> None:
        stages, total, paths = self.horizon.stages, self.settings.forward_passes, self._visited[-1]

        def cut(t: int, run: Run) -> tuple[Floats, Floats]:
            return make_cuts(
                stages[t - 1],
                stages[t],
                paths.decided[list(run), self._offsets[t - 1] : self._offsets[t]],
                paths.inflow_m3s[list(run)],
                [starts[path].bases[t] for path in run],
                inward_shift(iteration),
                [f"the backward pass of iteration {iteration} from path {path}" for path in run],
            )

        def effort(t: int, path: int) -> float:
            # A stage that was hard going forward tends to be hard going back.
            return float(starts[path].pivots[t])

        for t in range(len(stages) - 1, 0, -1):
            pool, columns = stages[t - 1].pool, len(stages[t].noise) * stages[t].columns
            with self.team.together(), ledger.timing("backward_solve"):
                parts = self.team.deal(partial(cut, t), total, columns, partial(effort, t))
            ledger.statistics["backward"][t] = sum(statistics for _, statistics in parts.values())
            with ledger.timing("mpi_allreduce"):
                own = {run: cuts for run, (cuts, _) in parts.items()}
                cuts = self.team.gather(own, (total, 1 + len(pool.variables)))
            with ledger.timing("backward_cut"):
                pool.add(iteration, cuts[:, 0], cuts[:, 1:])
            with ledger.timing("cut_batch_build"):
                pool.lay_out()

    def _choose_cuts(self, iteration: int) -> list[tuple[Bools, float]]:
        """For this rank's share of the stages: the active cuts, and the seconds taken."""

        def choose(t: int) -> tuple[Bools, float]:
            began, pool = perf_counter(), self.horizon.stages[t].pool
            active = self._selectors[t].choose(pool, self.visited_states(t, iteration), iteration)
            return active, perf_counter() - began

        return self.team.map(choose, self.team.share(len(self._selectors)))

    def _select_cuts(self, iteration: int, ledger: Ledger) -> int:
        """Returns how many cuts were deactivated."""
        if not (self._selectors and self._selectors[0].is_due(iteration)):
            return 0
        rows = []
        with ledger.timing("cut_selection"):
            chosen = chain.from_iterable(self.team.exchange(self._choose_cuts(iteration)))
            for stage, (active, seconds) in zip(self.horizon.stages, chosen):
                before, stage.pool.is_active = stage.pool.is_active, active
                stage.pool.lay_out()
                rows.append(
                    {
                        "iteration": iteration,
                        "stage": stage.stage.id,
                        "cuts_populated": len(active),
                        "cuts_active_before": int(before.sum()),
                        "cuts_deactivated": int((before & ~active).sum()),
                        "cuts_active_after": int(active.sum()),
                        "selection_time_ms": 1e3 * seconds,
                    }
                )
        self.history.tables.setdefault("cut_selection/iterations", []).extend(rows)
        return sum(int(row["cuts_deactivated"]) for row in rows)

    def _measure(self, iteration: int, costs: Floats, removed: int, ledger: Ledger) -> None:
        stages, rows, passes = (
            self.horizon.stages,
            self.history.convergence,
            self.settings.forward_passes,
        )
        # Every rank gets the same bound by itself, sooner than one could send it.
        with self.team.together():
            bound, ledger.statistics["lower_bound"][0] = lower_bound(self.horizon)
        ledger.statistics["lower_bound"] *= self.team.rank == 0
        # Each bound is valid, so dropping cuts cannot lose the best one.
        bound = max(bound, rows[-1]["lower_bound"]) if rows else bound
        totals = (costs * self.horizon.system.discount_factors).sum(axis=1)
        rows.append(
            {
                "iteration": iteration,
                "lower_bound": bound,
                "upper_bound_mean": float(totals.mean()),
                "upper_bound_std": float(totals.std(ddof=1)) if passes > 1 else 0.0,
                "gap_percent": float(100 * (totals.mean() - bound) / abs(bound)) if bound else None,
                "cuts_added": passes * (len(stages) - 1),
                "cuts_removed": removed,
                "cuts_active": sum(len(stage.pool.active) for stage in stages),
                "forward_passes": passes,
                "upper_bound_deterministic": self._certify(iteration),
            }
        )

    def _certify(self, iteration: int) -> float | None:
        schedule = self.settings.upper_bound_schedule
        if schedule is None or not schedule.includes(iteration):
            return None
        self._upper_bound = self._upper_bound or UpperBound(self.horizon)
        return self._upper_bound.evaluate(self.visited_states, self.team)

    def _mean_stage_costs(self, ledger: Ledger, replications: int) -> Floats:
        """The same paths each time, so that only a change of policy moves the costs."""
        sampler = Sampler(self.horizon.context, self.settings.training_source, replications)
        parts = self._follow(sampler, SIMULATION, replications, ledger, "simulation")
        own = {run: part.costs for run, part in parts.items()}
        costs = self.team.gather(own, (replications, len(self.horizon.stages)))
        return np.asarray(costs.mean(axis=0))
