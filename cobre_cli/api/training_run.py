"""A training run: where it starts from, its checkpoints, and the files that it leaves."""

from __future__ import annotations

import platform
from collections.abc import Callable, Generator
from dataclasses import asdict, replace
from importlib.metadata import version
from time import perf_counter
from typing import TYPE_CHECKING, Any

from cobre_cli.api.notices import look_at_operation
from cobre_cli.api.plan import plan
from cobre_cli.api.session import Session, usage_error
from cobre_core import Policy, Problem, Progress, SolverError, __version__
from cobre_core.errors import InterruptedRunError
from cobre_core.settings import Schedule, Settings
from cobre_core.stopping import GapRule, IterationLimit, StoppingRule, name_of
from cobre_io.boundary.by_date import is_out_of_step, on_own_dates
from cobre_io.output.assessment import withdraw_assessment
from cobre_io.output.case_tables import write_case_tables
from cobre_io.output.ledger import SIDE_FILES, Ledger, check_side_files
from cobre_io.output.manifest import now
from cobre_io.output.models import write_hydro_models, write_stochastic
from cobre_io.output.places import check_not_a_bases
from cobre_io.output.policy_store import PolicyStore, has_finished_policy, load_policy
from cobre_io.output.prices import withdraw_prices
from cobre_io.output.simulation import SimulationWriter
from cobre_io.output.training import withdraw_training, write_training
from cobre_sddp import study_size

if TYPE_CHECKING:
    from cobre_sddp import Training

# Waiting this many times as long as a checkpoint took keeps their cost under 2% of the run.
_WORK_PER_CHECKPOINT = 80


class KeptFinishedError(InterruptedRunError):
    """A signal stopped a run in a folder that holds a finished one, which stays as it is."""

    def __init__(self, iterations: int) -> None:
        message = (
            f"a signal stopped training after iteration {iterations}. That is saved as a "
            "checkpoint, and the finished policy from before it stays."
        )
        super().__init__(Problem("Interrupted", message, {}, "Go on with --resume."))
        self.iterations = iterations


class _Checkpoints:
    def __init__(self, store: PolicyStore, settings: Settings) -> None:
        self._store, self._settings, self._due = store, settings, 0.0

    def consider(self, policy: Policy) -> float:
        """Save the policy if that is due. Returns the seconds taken."""
        began, schedule = perf_counter(), self._settings.checkpoint_schedule
        due = (
            schedule.includes(policy.iterations)
            if schedule
            else began >= self._due or policy.iterations == 1
        )
        if not (self._settings.checkpoints and (due or policy.iterations == 0)):
            return 0.0
        self._store.checkpoint(policy)
        seconds = perf_counter() - began
        self._due = perf_counter() + _WORK_PER_CHECKPOINT * seconds
        return seconds


def changes_for(
    settings: Settings, iterations: int | None, passes: int | None = None, resume: bool = False
) -> dict[str, Any]:
    """The settings that the options of `Study.train` stand for."""
    changes: dict[str, Any] = {
        "stopping_rules": iterations and (IterationLimit(iterations),),
        "forward_passes": passes,
        "policy_mode": resume and "resume",
    }
    if passes:
        # A gap rule that loses its exact bound gets the certified one.
        needs_bound = not iterations and any(
            isinstance(r, GapRule) for r in settings.stopping_rules
        )
        changes |= {
            "training_source": replace(settings.training_source, selection="sampled"),
            "upper_bound_schedule": settings.upper_bound_schedule
            or (needs_bound and Schedule(10, 10)),
        }
    return {name: value for name, value in changes.items() if value}


def watching(rule: StoppingRule | None) -> Callable[[Training], list[str]]:
    """A `watch` for a user's rule. All ranks stop if it is met on any."""
    if rule is not None and not callable(getattr(rule, "is_met", None)):
        message = f"the stopping rule {name_of(rule)} has no method is_met(history)."
        raise usage_error(message, "Give it one that returns whether to stop.")

    def watch(training: Training) -> list[str]:
        if rule is None or not training.history.convergence:
            return []
        is_met = bool(rule.is_met(training.history))
        return [name_of(rule)] * any(training.graph.team.exchange(is_met))

    return watch


def start_as_set(session: Session, training: Training) -> None:
    """From the stored policy, if `policy.mode` asks for it."""
    if (mode := training.settings.policy_mode) == "resume":
        session.warn(training.resume(load_policy(session.policy_path, to_resume=True)))
    elif mode == "warm_start":
        earlier, system = load_policy(session.policy_path), training.graph.system
        if is_out_of_step(earlier, system):
            earlier, how = on_own_dates(earlier, training.policy(), system)
            session.warn([how])
        elif (end := next(iter(earlier.stage_ends.values()))) != system.stages[0].end:
            message = (
                f"the policy's first stage ends on {end}, and the case's on "
                f"{system.stages[0].end}. With no date in common, its cuts are taken by position."
            )
            session.warn([Problem("PolicyMismatch", message)])
        session.warn(training.graph.install(earlier, as_new=True))


def train(
    session: Session,
    changes: dict[str, Any],
    watch: Callable[[Training], list[str]] = lambda _: [],
    start: Callable[[Session, Training], None] = start_as_set,
) -> Generator[Progress, None, None]:
    """Train under changed settings. Closing the generator ends the run, and keeps its results.

    `watch` is called before the first iteration and after each, and gives more reasons to stop.
    """
    from cobre_sddp import Training

    team, started_at = session.team, now()
    check_not_a_bases(session.policy_path, session.case, session.system)
    with session.writing():
        with team.together():
            training = Training(session.graph(**changes))
            start(session, training)
        claims = plan(session, training.graph.system, training.graph.guarantees)
        size = study_size(training.graph.system, session.context, team.threads, team.ranks_here)
        session.warn_if_too_large(size)
        team.on_root(lambda: check_side_files(session.output, training.graph.system))
        store = PolicyStore(session.policy_path, team.threads)
        checkpoints, finished = _Checkpoints(store, training.settings), training.mark()
        resumed_at = len(training.history.convergence)

        def save_if_due() -> float:
            return checkpoints.consider(training.policy(finished))

        team.on_root(lambda: save_if_due() if not resumed_at else 0.0)
        try:
            for progress in training.run(lambda: session.stop_requested, lambda: watch(training)):
                finished = training.mark()
                if not training.history.stopped_by:
                    training.checkpoint_seconds = team.on_root(save_if_due)
                yield progress
        except GeneratorExit:
            training.history.stopped_by = training.history.stopped_by or ["caller"]
        except (SolverError, InterruptedRunError):
            team.on_root(lambda: store.checkpoint(training.policy(finished)))
            raise
        is_stopped = "interrupted" in training.history.stopped_by
        if is_stopped and team.on_root(lambda: has_finished_policy(session.policy_path)):
            team.on_root(lambda: store.checkpoint(training.policy(finished)))
            raise KeptFinishedError(len(training.history.convergence))
        if not (is_stopped or session.simulates_next):
            look_at_operation(session, training.graph)
        claims |= {
            "guarantees": asdict(training.graph.guarantees),
            "bound_guaranteed": training.graph.guarantees.valid_cuts,
            "currency": training.settings.market.currency,
            "bound_overshoot": training.overshoot(),
        }
        policy = training.final_policy()
        team.on_root(
            lambda: _write_results(session, training, policy, store, started_at, resumed_at, claims)
        )


def _write_results(
    session: Session,
    training: Training,
    policy: Policy,
    store: PolicyStore,
    started_at: str,
    resumed_at: int,
    claims: dict[str, Any],
) -> None:
    system, context, output = training.graph.system, session.context, session.output
    side = Ledger(output)
    withdraw_training(output)
    side.withdraw_pages()
    store.finish(policy)
    if policy.iterations > resumed_at:
        SimulationWriter(output, system).clear()
        withdraw_assessment(output)
        withdraw_prices(output)
    side.withdraw(*SIDE_FILES)
    write_stochastic(side, system, context.exported, context.estimate.report)
    write_hydro_models(side, system)
    write_case_tables(side, system)
    production = system.production
    computed = {fit.hydro_id for fit in production.fits}
    documents = {
        "scaling_report": training.graph.scaling_report(),
        "model_provenance": context.provenance
        | {
            "n_fpha_computed": len(computed),
            "n_fpha_precomputed": int(production.uses_planes.any(axis=0).sum()) - len(computed),
        },
        "metadata": {
            "version": __version__,
            "case": str(session.case).encode(errors="replace").decode(),
            "case_fingerprint": policy.case_fingerprint,
            "started_at": started_at,
            "resumed_after_iteration": resumed_at,
            "stopping_reason": "+".join(policy.history.stopped_by),
            "ranks": session.team.size,
            "threads": session.team.threads,
            "lp_solver": session.solver,
            "platform": platform.platform(),
            "python": platform.python_version(),
            "libraries": {name: version(name) for name in ("numpy", "numba", "highspy")},
            "size": study_size(system, context, session.team.threads),
            "settings": asdict(system.settings),
            "layout": system.layout,
            "defaults": dict(system.origin.defaults),
            "warnings": [asdict(warning) for warning in session.warnings],
        },
    }
    write_training(
        output,
        system,
        policy,
        documents,
        "interrupted" not in policy.history.stopped_by,
        training.visited.states,
        training.water_values(),
        claims | {"sources": list(system.origin.files.values())},
    )
