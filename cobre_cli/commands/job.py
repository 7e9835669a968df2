"""The bodies of the commands that load a case."""

from __future__ import annotations

import signal
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from time import monotonic
from types import FrameType
from typing import Any

from cobre_cli.api.session import Session
from cobre_cli.api.study import Results, Study, check_counts
from cobre_cli.api.training_run import KeptFinishedError
from cobre_cli.commands.reporter import Reporter
from cobre_cli.commands.time_left import seconds_for
from cobre_cli.wording import assessment, views
from cobre_core import Problem
from cobre_core.errors import InterruptedRunError
from cobre_core.stopping import IterationLimit, TimeLimit
from cobre_sddp import Team

# A launcher and a shell may each pass on one and the same signal.
_ECHO_SECONDS = 0.5
_MEANS = {"statistical": "forward mean", "exact": "exact cost"}


class Job:
    """One command's study. What it finds out goes into `data`, also when it then fails."""

    def __init__(
        self,
        reporter: Reporter,
        data: dict[str, Any],
        team: Team,
        case: Path,
        overrides: dict[str, Any],
        output: Path | None,
        solver: str = "auto",
    ) -> None:
        self._reporter, self._data = reporter, data
        self.session = Session(case, overrides, output, team, solver, reporter.warn, reporter.say)
        self.study = Study(self.session)

    def validate(self) -> None:
        """Report the size of a valid case."""
        self._data |= self.study.validate()
        self._reporter.table(f"{self.session.case} is valid", views.size_rows(self._data))

    def check(self, scenarios: int | None, policy: Path | None) -> None:
        """Refuse what a simulation would, before training replaces anything."""
        check_counts(scenarios=scenarios)
        own = self.session.policy_path.resolve()
        if policy and policy.resolve() not in (own, own.parent):
            self.session.stored_policy(policy)

    def begin(self) -> None:
        """Announce the run."""
        self._data["output"] = str(self.session.output)
        announce(self._reporter, lambda: self.session)

    def train(self, iterations: int | None, forward_passes: int | None, resume: bool) -> None:
        """Train, with progress."""
        settings = self.study.system.settings
        pick = max if settings.stop_on_all and not settings.limits_are_caps else min
        rules = () if iterations else settings.stopping_rules
        limit = iterations or pick(
            (r.limit for r in rules if isinstance(r, IterationLimit)), default=None
        )
        seconds = pick((r.seconds for r in rules if isinstance(r, TimeLimit)), default=None)
        took: list[float] = []
        try:
            with self._reporter.progress("Training", limit) as update:
                for row in self.study.train(
                    iterations=iterations, forward_passes=forward_passes, resume=resume
                ):
                    self._reporter.event("progress", **asdict(row))
                    took.append(row.time_total_ms / 1e3)
                    left = [seconds_for(limit - row.iteration, took)] if limit else []
                    left += [seconds - sum(took)] if seconds else []
                    mean = f"{_MEANS[row.upper_bound_kind]} {row.upper_bound_mean:.4g}"
                    status = f"lower {row.lower_bound:.6g}  {mean}"
                    update(row.iteration, max(pick(left), 0) if left else None, status)
        except KeptFinishedError as error:
            self._reporter.event("terminated", reason="interrupted", iterations=error.iterations)
            self._data |= {"status": "interrupted", "stopping_reason": "interrupted"}
            self._data["iterations"] = error.iterations
            raise
        outcome = self._summary("training")
        self._reporter.event(
            "terminated", reason=outcome["stopping_reason"], iterations=outcome["iterations"]
        )
        self._data |= outcome
        self._reporter.table(
            f"Training, written to {self.session.output}", views.training_rows(outcome)
        )
        if outcome["status"] != "complete":
            message = (
                f"a signal stopped training after iteration {outcome['iterations']}; "
                "the policy is saved."
            )
            raise InterruptedRunError(Problem("Interrupted", message, {}, "Go on with --resume."))

    def simulate(self, scenarios: int | None, only: list[int] | None, policy: Path | None) -> None:
        """Simulate, with progress."""
        began = monotonic()
        count = len(set(only)) if only else scenarios or self.session.scenario_count
        with self._reporter.progress("Simulating", count) as update:

            def on_progress(done: int, total: int) -> None:
                self._reporter.event(
                    "simulation_progress", scenarios_complete=done, scenarios_total=total
                )
                update(done, (monotonic() - began) * (total - done) / done, "")

            self.study.simulate(
                scenarios=scenarios, only=only, policy=policy, on_progress=on_progress
            )
        outcome = self._data["simulation"] = self._summary("simulation")
        self._reporter.table(
            f"Simulation, written to {self.session.output}", views.simulation_rows(outcome)
        )
        if outcome["status"] != "complete":
            message = f"a signal stopped the simulation after {outcome['num_scenarios']} scenarios."
            raise InterruptedRunError(
                Problem(
                    "Interrupted", message, {}, "The policy is intact: run `cobre simulate` again."
                )
            )

    def assess(self, **options: Any) -> None:
        """Assess, with progress."""
        began = monotonic()
        with self._reporter.progress("Assessing, %", 100) as update:

            def on_progress(share: float) -> None:
                self._reporter.event("assessment_progress", share_complete=share)
                update(round(100 * share), (monotonic() - began) * (1 - share) / share, "")

            self._data |= self.study.assess(**options, on_progress=on_progress)
        self._reporter.say("\n".join(assessment.sentences(self._data)))

    def _summary(self, phase: str) -> Any:
        return self.session.team.on_root(lambda: Results(self.session.output).summary()[phase])


def stop_on_signals(stop: Callable[[bool], None]) -> None:
    """From now on a signal calls `stop`, which hears whether it is a second one."""
    times: list[float] = []

    def on_signal(number: int, frame: FrameType | None) -> None:
        times.append(monotonic())
        stop(times[-1] - times[0] > _ECHO_SECONDS)

    for name in {"SIGINT", "SIGTERM", "SIGUSR1"} & vars(signal).keys():
        signal.signal(getattr(signal, name), on_signal)


def announce(reporter: Reporter, current: Callable[[], Session]) -> None:
    """From now on a signal ends the `current` session's run in good order, and a second at once."""
    stop_on_signals(lambda at_once: current().stop(at_once))
    session = current()
    reporter.event(
        "started",
        command=reporter.command,
        case=str(session.case),
        output=str(session.output),
        ranks=session.team.size,
        threads=session.team.threads,
        stages=len(session.system.stages),
    )
