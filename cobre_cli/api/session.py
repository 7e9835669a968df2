"""A loaded case with its workers and its output folder: what training and simulation share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from cobre_core import CobreError, CoherentRisk, InputError, Policy, Problem, SolverError
from cobre_core.machine import memory_bytes
from cobre_core.policy import unsettled_because
from cobre_core.risk import OwnRisk
from cobre_io.boundary import Sources, load_boundary
from cobre_io.case import load_case, load_data
from cobre_io.output.files import exclusive
from cobre_io.output.ledger import Ledger
from cobre_io.output.places import check_not_its_own_start, check_places
from cobre_io.output.policy_store import CHECKPOINT, load_policy, policy_folder, policy_identity
from cobre_sddp import Boundary, Team, with_rough_fan
from cobre_stochastic import Sampler, build_context

if TYPE_CHECKING:
    from cobre_sddp import Built, PolicyGraph

FAILED_STAGE = "failed_stage.lp"
COMPILING = "Compiling the solver for this machine. It takes about 20 s."


def usage_error(message: str, suggestion: str) -> InputError:
    """The refusal of an argument."""
    return InputError(Problem("UsageError", message, {}, suggestion))


def of_case(case: Path, problem: Problem) -> Problem:
    """With several cases in play, a message says which it is about."""
    if "case" in problem.context:
        return problem
    named = problem.message if problem.message.startswith(str(case)) else None
    context = {**problem.context, "case": str(case)}
    return replace(
        problem, message=named or f"{case.resolve().name}: {problem.message}", context=context
    )


@contextmanager
def about(case: Path) -> Iterator[None]:
    """Errors within it name a case."""
    try:
        yield
    except CobreError as error:
        error.problems = tuple(of_case(case, problem) for problem in error.problems)
        raise


class Session:
    """`on_warning` hears each warning once, and `on_notice` the reason for a long wait.

    `parts` stand for the files of the case, and a `risk` measure for those of its stages.
    """

    def __init__(
        self,
        case: Path,
        overrides: Mapping[str, Any],
        output: Path | None,
        team: Team,
        solver: str,
        on_warning: Callable[[Problem], None] = lambda _: None,
        on_notice: Callable[[str], None] = lambda _: None,
        sources: Sources | None = None,
        *,
        parts: Mapping[str, Any] | None = None,
        risk: CoherentRisk | None = None,
    ) -> None:
        self.name = (output if output and parts is not None else case).resolve().name
        self.case, self.output, self.team, self.solver = (
            case,
            output or case / "output",
            team,
            solver,
        )
        self.warnings: list[Problem] = []
        self._built: Built | None = None
        self.stop_requested = self.simulates_next = False
        self._on_warning, self._on_notice, self._holds_output = on_warning, on_notice, False
        with team.together(), threadpool_limits(1):
            try:
                self.system = (
                    load_case(case, overrides) if parts is None else load_data(parts, overrides)
                )
            except CobreError as error:
                self.warn(error.warnings)
                raise
            self.warn(self.system.warnings)
            if risk is not None:
                self._take_risk(OwnRisk(1.0, 1.0, risk))
            try:
                self._prepare(sources)
            except CobreError as error:
                error.problems = tuple(map(self.system.origin.relocate, error.problems))
                raise
        self.warn(team.warnings)

    def _take_risk(self, risk: OwnRisk) -> None:
        system = self.system
        if not all(stage.risk.is_mean for stage in system.stages):
            message = f"stages.json: {risk.name} takes the place of each stage's risk_measure."
            self.warn([Problem("NoEffect", message, {"file": "stages.json"})])
        stages, earlier = (
            tuple(replace(stage, risk=risk) for stage in own)
            for own in (system.stages, system.earlier_stages)
        )
        self.system = replace(system, stages=stages, earlier_stages=earlier)

    def _prepare(self, sources: Sources | None) -> None:
        settings, origin = self.system.settings, self.system.origin
        self.policy_path = self.output / settings.policy_path
        source = None if settings.boundary_path is None else self.case / settings.boundary_path
        check_places(self.output, self.policy_path, source)
        ending = load_boundary(source, self.system, known=sources) if source else None
        self.system, thinning = with_rough_fan(ending.system if ending else self.system)
        self.warn(map(origin.relocate, thinning))
        self.context = build_context(self.system, min_lags=ending.cuts.lags if ending else 0)
        self.boundary = Boundary(ending.cuts, self.system, self.context) if ending else None
        self.ending = ending.cuts if ending else None
        self.boundary_report = ending.report if ending else None
        self.boundary_readings = ending.readings if ending else ()
        training = Sampler(self.context, settings.training_source, settings.forward_passes)
        simulation = Sampler(
            self.context,
            settings.simulation_source,
            settings.simulation_scenarios,
            steps=len(self.system.simulated.stages),
        )
        self.scenario_count = simulation.total
        for each in filter(None, (ending, self.boundary, self.context, training, simulation)):
            self.warn(map(origin.relocate, each.warnings))  # type: ignore[attr-defined]

    def stop(self, at_once: bool) -> None:
        """End the run after its iteration, or at once."""
        self.stop_requested = True
        self.team.abandoned |= at_once

    def warn_if_too_large(self, size: Mapping[str, Any]) -> None:
        """Say when training would need more memory than there is."""
        if (need := size["training_memory_bytes"] * self.team.ranks_here) > memory_bytes():
            message = (
                f"training {size['forward_passes']:,} forward passes for {size['iterations']:,} "
                f"iterations needs about {need / 1e9:,.1f} GB of memory, "
                f"and this machine gives {memory_bytes() / 1e9:,.1f}."
            )
            suggestion = "Use fewer forward passes, iterations, threads or ranks."
            self.warn([Problem("OutOfMemory", message, {}, suggestion)])

    def warn(self, warnings: Iterable[Problem]) -> None:
        """Pass on the warnings not yet heard."""
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)
                self._on_warning(warning)

    def graph(self, **settings: Any) -> PolicyGraph:
        """The policy graph with no cuts of their own, under changed settings."""
        # Imported here, so that commands that solve nothing never load numba.
        from cobre_sddp import Built, PolicyGraph, ensure_compiled, tunings

        self.warn(ensure_compiled(lambda: self._on_notice(COMPILING)))
        system = replace(self.system, settings=replace(self.system.settings, **settings))
        self._built = self._built or Built()
        return PolicyGraph(
            system,
            self.context,
            self.solver,
            self.boundary,
            self.team,
            tunings(system),
            self._built,
        )

    def stored_policy(self, path: Path | None) -> Policy:
        """The policy in a folder, or else in the output folder."""
        folder = self._policy_folder(path)
        with self.team.together():
            policy = load_policy(folder)
        reasons = policy.history.stopped_by
        is_finished = reasons and "interrupted" not in reasons
        if not is_finished or (folder / CHECKPOINT).exists():
            used = "; the finished policy from before it is used," if is_finished else ","
            message = f"training in {folder} is unfinished{used} at {policy.iterations} iterations."
            suggestion = "Finish it with `cobre train --resume`."
            self.warn([Problem("PolicyUnfinished", message, {"file": str(folder)}, suggestion)])
        return policy

    def policy_record(self, path: Path | None, policy: Policy) -> dict[str, Any]:
        """Which policy a result is of."""
        folder = self._policy_folder(path)
        return {
            "iterations": policy.iterations,
            "is_own": folder.resolve() == self.policy_path.resolve(),
            "folder": str(folder).encode(errors="replace").decode(),
            "identity": policy_identity(folder),
            "unsettled": unsettled_because(policy.history, is_blind=False),
        }

    def _policy_folder(self, path: Path | None) -> Path:
        return policy_folder(path) if path else self.policy_path

    def graph_under(self, policy: Policy) -> PolicyGraph:
        """The policy graph with the cuts that operate the system."""
        with self.team.together():
            graph = self.graph()
            self.warn(graph.install(policy))
        if self.system.settings.simulate_inactive_cuts:
            graph.activate_all()
        return graph

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the output folder, and save there the LP of a stage that fails."""
        if self._holds_output:
            yield
            return
        if start := self.system.settings.initial_state:
            check_not_its_own_start(self.output, self.case / start.path)
        with ExitStack() as stack, threadpool_limits(1):
            self.team.on_root(lambda: stack.enter_context(exclusive(self.output)))
            self._holds_output = True
            try:
                self.team.on_root(lambda: Ledger(self.output).withdraw(FAILED_STAGE))
                yield
            except SolverError as error:
                if error.lp_text is None:
                    raise
                text, path, (problem,) = (
                    error.lp_text.encode(),
                    self.output / FAILED_STAGE,
                    error.problems,
                )
                if self.team.on_root(path.exists):
                    raise
                self.team.on_root(lambda: Ledger(self.output).write({FAILED_STAGE: text}, False))
                suggestion = f"{problem.suggestion} The stage's LP is saved in {path}."
                raise SolverError(
                    replace(
                        problem,
                        suggestion=suggestion,
                        context={**problem.context, "lp_file": str(path)},
                    )
                ) from None
            finally:
                self._holds_output = False
