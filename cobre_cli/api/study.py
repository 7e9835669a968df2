"""The Python API."""

from __future__ import annotations

import atexit
import shutil
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import mkdtemp
from typing import Any
from weakref import ref

import numpy as np
import polars as pl

from cobre_cli.api import assessment_run, simulation_run, training_run
from cobre_cli.api.plan import plan
from cobre_cli.api.results import Results
from cobre_cli.api.session import Session, usage_error
from cobre_core import CoherentRisk, Policy, Problem, Progress, StateVariable, StoppingRule, System
from cobre_core.errors import listing
from cobre_core.frozen import Floats
from cobre_core.policy import StageCuts
from cobre_io import limits
from cobre_io.boundary.by_date import is_out_of_step
from cobre_io.output.policy_store import load_policy
from cobre_sddp import Guarantees, Team, check_policy, study_size, usual_state

__all__ = ["Results", "Study"]
_SOLVERS = ("auto", "native", "highs")


class Study:
    """A case, its policy and its results. Make one with `Study.load` or `Study.from_data`.

    Failures raise a `cobre_core.CobreError`, whose `problems` say what to do.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._training: Callable[[], Generator[Progress, None, None] | None] = lambda: None
        self._policy: Policy | None = None

    @classmethod
    def load(
        cls,
        case: str | Path,
        *,
        overrides: Mapping[str, Any] | None = None,
        output: str | Path | None = None,
        threads: int | None = None,
        lp_solver: str = "auto",
        mpi: bool = False,
        risk_measure: CoherentRisk | None = None,
    ) -> Study:
        """Read, validate and fit a case.

        `overrides` maps dotted keys of `config.json` to values. With `mpi`, the ranks of an MPI
        launcher share the work, and all must make the same calls. A `risk_measure` takes the place
        of every stage's.
        """
        check_choices(lp_solver, threads)
        return cls(
            Session(
                Path(case),
                overrides or {},
                Path(output) if output else None,
                Team(threads, mpi),
                lp_solver,
                risk=risk_measure,
            )
        )

    @classmethod
    def from_data(
        cls,
        files: Mapping[str, Any],
        *,
        output: str | Path | None = None,
        overrides: Mapping[str, Any] | None = None,
        threads: int | None = None,
        lp_solver: str = "auto",
        mpi: bool = False,
        risk_measure: CoherentRisk | None = None,
    ) -> Study:
        """As `load`, for a case that is in no folder.

        `files` maps names such as `system/hydros` to dictionaries, and those of tables to data
        frames. Paths in them lead from the working folder. With no `output`, the results go to a
        temporary folder, which lasts as long as the program.
        """
        check_choices(lp_solver, threads)
        if not isinstance(files, Mapping):
            raise usage_error("from_data takes a mapping.", "For a folder, use Study.load.")
        if mpi and not output:
            raise usage_error("ranks cannot share a temporary folder.", "Give an output.")
        if not output:
            atexit.register(shutil.rmtree, output := mkdtemp(prefix="cobre-"), ignore_errors=True)
        team = Team(threads, mpi)
        return cls(
            Session(
                Path(),
                overrides or {},
                Path(output),
                team,
                lp_solver,
                parts=files,
                risk=risk_measure,
            )
        )

    @property
    def system(self) -> System:
        """The validated case."""
        return self._session.system

    @property
    def warnings(self) -> list[Problem]:
        """Every warning so far."""
        return list(self._session.warnings)

    @property
    def results(self) -> Results:
        """The tables in the output folder."""
        self._end_training()
        return Results(self._session.output)

    @property
    def policy(self) -> Policy:
        """The policy in the output folder."""
        self._end_training()
        self._policy = self._policy or self._fitting(load_policy(self._session.policy_path))
        return self._policy

    def validate(self) -> dict[str, Any]:
        """Check the policies that training would start from. Returns the size and the method."""
        session, mode = self._session, self.system.settings.policy_mode
        # Only training can tell whether a warm start's cuts were made for these very data.
        foreign = mode == "warm_start"
        if mode != "fresh":
            stored = load_policy(session.policy_path, to_resume=mode == "resume")
            if not (foreign and is_out_of_step(stored, self.system)):
                self._fitting(stored)
            foreign |= stored.has_foreign_cuts
        claims = plan(session, self.system, Guarantees.of(self.system, session.context, foreign))
        size = study_size(self.system, session.context, session.team.threads)
        origin = self.system.origin
        session.warn_if_too_large(size)
        return {
            **size,
            **claims,
            "currency": self.system.settings.market.currency,
            "boundary": session.boundary_report,
            "bases": list(origin.bases),
            "differences": list(origin.differences),
            "effects": list(origin.effects),
            "defaults": dict(origin.defaults),
        }

    def train(
        self,
        *,
        iterations: int | None = None,
        forward_passes: int | None = None,
        resume: bool = False,
        stopping_rule: StoppingRule | None = None,
    ) -> Iterator[Progress]:
        """Train, an iteration for each step of the result. Leaving the loop keeps the policy.

        Nothing happens until it is iterated: `run` is the call that simply trains.
        `iterations` replaces the stopping rules, and counts those of a resumed policy too.
        `forward_passes` samples that many paths, also in a case that enumerates them.
        A `stopping_rule` ends training whatever the others say.
        """
        check_counts(iterations=iterations, forward_passes=forward_passes)
        self._end_training()
        changes = training_run.changes_for(self.system.settings, iterations, forward_passes, resume)
        run = training_run.train(self._session, changes, training_run.watching(stopping_rule))
        # A weak reference lets `break` end the run at once, as the loop drops the generator.
        self._training, self._policy = ref(run), None
        return run

    def run(
        self,
        *,
        iterations: int | None = None,
        forward_passes: int | None = None,
        resume: bool = False,
        scenarios: int | None = None,
        stopping_rule: StoppingRule | None = None,
    ) -> Results:
        """As `cobre run`: train to the end, and simulate if the case or `scenarios` asks for it."""
        check_counts(scenarios=scenarios)
        settings, session = self.system.settings, self._session
        session.simulates_next = simulates = bool(settings.simulation_enabled or scenarios)
        try:
            if settings.training_enabled or iterations or resume or stopping_rule:
                list(
                    self.train(
                        iterations=iterations,
                        forward_passes=forward_passes,
                        resume=resume,
                        stopping_rule=stopping_rule,
                    )
                )
        finally:
            session.simulates_next = False
        return self.simulate(scenarios=scenarios) if simulates else self.results

    def simulate(
        self,
        *,
        scenarios: int | None = None,
        only: Sequence[int] | None = None,
        policy: str | Path | None = None,
        on_progress: Callable[[int, int], None] | None = None,
    ) -> Results:
        """Simulate the policy. `only` recomputes some scenarios of the simulation that is there."""
        check_counts(scenarios=scenarios)
        self._end_training()
        simulation_run.simulate(
            self._session,
            scenarios,
            only,
            Path(policy) if policy else None,
            on_progress or (lambda *_: None),
        )
        return self.results

    def assess(
        self,
        *,
        paths: int | None = None,
        policy: str | Path | None = None,
        history: bool = False,
        tolerance_percent: float = 1.0,
        seed: int = 0,
        write: bool = True,
        on_progress: Callable[[float], None] | None = None,
    ) -> dict[str, Any]:
        """How much more the policy costs than the lower bound. `on_progress` hears the share done.

        `history` also replays the past years. With `write`, the residuals go to the output folder.
        """
        check_counts(paths=paths)
        if not 0 < tolerance_percent < np.inf or not 0 <= seed < 2**64:
            message = f"the tolerance cannot be {tolerance_percent}% with a seed of {seed}."
            raise usage_error(message, "Give a tolerance above zero, and a seed from zero.")
        self._end_training()
        request = assessment_run.Request(
            paths, Path(policy) if policy else None, history, tolerance_percent, seed, write
        )
        return assessment_run.assess(self._session, request, on_progress or (lambda _: None))

    def future_cost(
        self,
        stage_id: int,
        state: Mapping[int | StateVariable, float] | None = None,
        *,
        node_id: int | None = None,
    ) -> float:
        """The policy's cost of the stages after one, in the money of the next stage.

        `state` is at the end of the stage: a hydro id stands for its storage in hm3. Storage and
        commitments left out are at their initial values, and inflow lags at their means. A stage
        with several nodes needs a `node_id`.
        """
        cuts, vector = self._state(stage_id, state or {}, node_id)
        return cuts.evaluate(vector)[0]

    def water_values(
        self,
        stage_id: int,
        state: Mapping[int | StateVariable, float] | None = None,
        *,
        node_id: int | None = None,
    ) -> pl.DataFrame:
        """The future cost saved by one more hm3 in each reservoir; `state` is as above."""
        cuts, vector = self._state(stage_id, state or {}, node_id)
        names = self.system.names["hydro"]
        rows = [
            (variable.entity_id, names[variable.entity_id], storage, 0.0 - slope)
            for variable, storage, slope in zip(cuts.variables, vector, cuts.evaluate(vector)[1])
            if variable.kind == "storage"
        ]
        schema = {
            "hydro_id": pl.Int32,
            "name": pl.String,
            "storage_hm3": pl.Float64,
            "water_value_per_hm3": pl.Float64,
        }
        return pl.DataFrame(rows, schema=schema, orient="row")

    def _end_training(self) -> None:
        if run := self._training():
            run.close()

    def _fitting(self, policy: Policy) -> Policy:
        session = self._session
        check_policy(
            policy,
            self.system,
            session.context,
            session.boundary.lags if session.boundary else None,
        )
        return policy

    def _state(
        self, stage_id: int, given: Mapping[int | StateVariable, float], node_id: int | None
    ) -> tuple[StageCuts, Floats]:
        ids = [stage.id for stage in self.system.stages]
        if stage_id not in ids:
            raise usage_error(f"there is no stage {stage_id}.", f"Use {ids[0]} to {ids[-1]}.")
        t = ids.index(stage_id)
        values = usual_state(self.system, self._session.context, t)
        for key, value in given.items():
            variable = key if isinstance(key, StateVariable) else StateVariable("storage", key, 0)
            if variable not in values or not np.isfinite(value):
                raise usage_error(
                    f"the {variable.named(self.system.names)} cannot be set to {value}.",
                    "Give finite values, for entities of the case.",
                )
            values[variable] = value
        nodes = self.system.graph.ids[self.system.graph.stage == t].tolist()
        pools = [cuts for cuts in self.policy.stages if cuts.stage_id == stage_id]
        if node_id not in nodes and (node_id is not None or len(pools) > 1):
            raise usage_error(
                f"stage {stage_id} has node {listing(nodes)}.", "Give one as node_id."
            )
        cuts = pools[nodes.index(node_id) if len(pools) > 1 else 0]
        return cuts, np.array([values[variable] for variable in cuts.variables])


def check_choices(lp_solver: str, threads: int | None) -> None:
    """Refuse a solver or a number of threads that there cannot be."""
    if lp_solver not in _SOLVERS:
        message = f"there is no LP solver '{lp_solver}'."
        raise usage_error(message, f"Use one of: {listing(_SOLVERS)}.")
    check_counts(threads=threads)


def check_counts(**counts: int | None) -> None:
    """Refuse a number of threads, iterations or paths that is out of range."""
    for name, count in counts.items():
        most = {"threads": 4096, "iterations": 2**31 - 1}.get(name, limits.PATHS)
        if count is not None and not 1 <= count <= most:
            raise usage_error(f"{name} cannot be {count}.", f"Give a number from 1 to {most:,}.")
