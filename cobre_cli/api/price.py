"""The first prices of a short study, on a long one that is trained until they settle."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from math import inf
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from cobre_cli.analysis.markets import market_rows
from cobre_cli.analysis.run import Run
from cobre_cli.api import simulation_run, training_run
from cobre_cli.api.import_deck import Importer
from cobre_cli.api.price_plan import Overrides, go_on, long_settings, short_settings
from cobre_cli.api.price_watch import Watch
from cobre_cli.api.session import Session, about, of_case, usage_error
from cobre_cli.api.study import check_choices
from cobre_core import Problem, Progress
from cobre_core.errors import InterruptedRunError
from cobre_core.frozen import Floats
from cobre_core.memo import remembering
from cobre_core.policy import Row, unsettled_because
from cobre_io import load_case
from cobre_io.output.prices import write_prices
from cobre_io.output.results import Results
from cobre_io.output.series import CASES
from cobre_sddp import Team, margin_share

if TYPE_CHECKING:
    from cobre_sddp import Training

Listener = Callable[[str, dict[str, Any]], None]
"""Hears `boundary` and `reading`, each with its figures."""


def price(
    long: str | Path,
    short: str | Path,
    *,
    minutes: float = 60.0,
    within_percent: float = 10.0,
    seed: int | None = None,
    last_month: str | Path | None = None,
    overrides: Overrides | None = None,
    short_overrides: Overrides | None = None,
    output: str | Path | None = None,
    threads: int | None = None,
    lp_solver: str = "auto",
    mpi: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """Train `long` until the first prices of `short` settle, or the time is up.

    Returns the `data` of `cobre price`, with its `warnings`. `overrides` are for `long`. Either
    study may be a deck. The cuts of `last_month`, a priced week's output or a policy, stand for the
    stages after a year. `on_progress` hears the share of the `minutes` that is spent.
    """
    check_choices(lp_solver, threads)
    warnings: list[Problem] = []
    team, folder = Team(threads, mpi), Path(output) if output else None
    run = PriceRun(
        as_cases(Path(long), Path(short), folder, team, Importer(warnings.append)),
        (with_seed(overrides or {}, seed), short_overrides or {}),
        folder,
        team,
        lp_solver,
        minutes,
        within_percent,
        warnings.append,
        last_month=Path(last_month) if last_month else None,
    )
    for _ in run.train():
        if on_progress:
            on_progress(min(1 - (run.deadline - monotonic()) / (60 * minutes), 1.0))
    run.finish()
    return run.found | {"warnings": warnings}


def as_cases(
    long: Path, short: Path, output: Path | None, team: Team, importer: Importer
) -> tuple[Path, Path]:
    """Decks are imported, to `cases` in the output folder or else in the working one."""
    folder = (output or Path()) / CASES
    importer.newave = case = team.on_root(lambda: importer.as_case(long, folder))
    return case, team.on_root(lambda: importer.as_case(short, folder))


def with_seed(overrides: Overrides, seed: int | None) -> Overrides:
    """The seed draws the openings, and the paths among them."""
    return overrides if seed is None else {**overrides, "training.tree_seed": seed}


class PriceRun:
    """`cases` and `overrides` are the long study's, then the short one's. `found` has the result
    so far. The short study's run goes to `output`, and the long one's to `long` in it."""

    def __init__(
        self,
        cases: tuple[Path, Path],
        overrides: tuple[Overrides, Overrides],
        output: Path | None,
        team: Team,
        solver: str,
        minutes: float,
        within_percent: float,
        on_warning: Callable[[Problem], None],
        on_notice: Callable[[str], None] = lambda _: None,
        listener: Listener = lambda *_: None,
        last_month: Path | None = None,
    ) -> None:
        if not (0 < minutes < inf and 0 < within_percent < inf):
            message = f"prices cannot settle within {within_percent:g}% in {minutes:g} minutes."
            raise usage_error(message, "Give numbers above zero.")
        self.deadline, (long, self._case) = monotonic() + 60 * minutes, cases
        self._on_warning, self._on_notice, self._listener = on_warning, on_notice, listener
        is_fresh = overrides[0].get("policy.mode") == "fresh"
        self._start = training_run.start_as_set if is_fresh else go_on
        self._heard: list[Problem] = []
        self._output = output or self._case / "output"
        folder = output / "long" if output else long / "output"
        with remembering():
            with team.together():
                with about(self._case):
                    short = load_case(self._case, overrides[1])
                with about(long):
                    whole = load_case(long, overrides[0])
                    own, changes = long_settings(whole, short, overrides[0], last_month)
            with about(long):
                options = team, solver, self._warner(long), on_notice
                self.session = session = Session(long, own, folder, *options)
            with team.together(), about(self._case):
                self._overrides, more = short_settings(short, session, self._output, overrides[1])
                short = load_case(self._case, self._overrides)
        self._long_session, session.simulates_next = session, True
        self._warn(self._case, short.warnings)
        self._watch = Watch(
            self.session, short, within_percent, self.deadline, self._on_reading, self._on_boundary
        )
        self.stopped_by = ""
        self.found: dict[str, Any] = {
            "prices": [],
            "verdict": "unsettled",
            "reason": "the run did not finish",
            "currency": short.settings.market.currency,
            "within_percent": within_percent,
            "tolerance_per_mwh": within_percent / 100 * self._watch.small_price,
            **changes,
            "short_settings": more,
            "leaves_dropped_while_watching": self._watch.leaves_dropped,
            "output": str(self._output),
            "long_output": str(folder),
            "policy": str(self.session.policy_path),
        }

    def train(self) -> Iterator[Progress]:
        """Train the long study, an iteration for each step."""
        with about(self.session.case), suppress(training_run.KeptFinishedError):
            yield from training_run.train(self.session, {}, self._watching, self._start)
        history = self._long.history
        self.stopped_by = "+".join(history.stopped_by)
        self.found["iterations"] = len(history.convergence)
        self.found["lower_bound"] = history.convergence[-1]["lower_bound"]
        if "interrupted" in history.stopped_by:
            if self._watch.rows:
                self._conclude(self._watch.rows, self._watch.rows[-1], "a signal stopped the run")
            raise _interruption(f"training after iteration {len(history.convergence)}")

    def finish(self) -> None:
        """Run the whole short study on the policy, and give the verdict."""
        from cobre_sddp import first_prices

        long, case, done = self.session, self._case, self.found["iterations"]
        watched: list[Training] = []

        def keep(training: Training) -> list[str]:
            watched[:] = [training]
            return []

        with about(case):
            options = long.team, long.solver, self._warner(case), self._on_notice
            self.session = short = Session(case, self._overrides, self._output, *options)
            short.stop_requested, short.simulates_next = long.stop_requested, True
            with short.writing():
                for _ in training_run.train(short, {}, keep):
                    pass
                graph, history = watched[0].graph, watched[0].history
                if "interrupted" in history.stopped_by:
                    raise _interruption("the short study")
                final = {k: v for k, v in self._watch.reading_now().items() if k != "short"}
                final["prices"] = first_prices(graph)[self._watch.buses].tolist()
                if simulation_run.simulate(short, None, None, None)["status"] != "complete":
                    raise _interruption("the short study")
                doubt = unsettled_because(history, is_blind=False)
                rows = self._watch.rows
                rows = rows if rows and rows[-1]["iteration"] == done else [*rows, final]
                self._conclude(rows, final, doubt and f"in the short study, {doubt}")
                self._on_reading(final)
                self.found["markets"] = short.team.on_root(self._first_markets)
                short.team.on_root(lambda: write_prices(self._output, self.found))

    def _first_markets(self) -> list[dict[str, Any]]:
        rows = market_rows(Run(Results(self._output)))
        first = rows.filter(stage_id=rows["stage_id"][0])
        return first.drop("stage_id", "start_date", "end_date").to_dicts()

    def _watching(self, training: Training) -> list[str]:
        self._long = training
        with about(self._case):
            return self._watch(training)

    def _conclude(self, rows: list[Row], final: Row, doubt: str | None) -> None:
        """The readings give the margin about the `final` prices."""
        verdict = self._watch.verdict(rows)
        if self._long.graph.has_foreign_cuts:
            doubt = doubt or "the policy started from cuts of other data, which may be too high"
        margin, own_doubt = self._with_end(verdict.margin, final["prices"])
        doubt = doubt or own_doubt
        self.found |= {
            "prices": [
                {
                    "bus": name,
                    "price": own,
                    "low": max(own - by, -inf if own < 0 else 0.0),
                    "high": own + by,
                }
                for name, own, by in zip(self._watch.bus_names, final["prices"], margin.tolist())
            ],
            "verdict": "settled" if verdict.is_settled and not doubt else "unsettled",
            "reason": doubt or verdict.reason,
            "trace": list(map(self._traced, [*(r for r in rows if r is not final), final])),
        }
        if self.found["verdict"] != "settled":
            message = f"the prices have not settled: {self.found['reason']}."
            self._on_warning(Problem("PricesUnsettled", message, {}, "Run it again to go on."))

    def _with_end(self, margin: Floats, prices: list[float]) -> tuple[Floats, str | None]:
        """No reading shows how far a policy that the long study ends on might still move."""
        long, doubt = self._long_session, None
        share = margin_share(long.boundary_readings, long.system) or 0.0
        if 100 * share > self.found["within_percent"]:
            doubt = f"the policy that the long study ends on may still move prices by {share:.0%}"
        elif any(each.kind in ("PolicyUnsettled", "PolicyUnfinished") for each in long.warnings):
            doubt = "the long study ends on a policy that has not settled"
        return np.maximum(margin, share * np.abs(prices)), doubt

    def _traced(self, row: Row) -> dict[str, Any]:
        spent = self._long.history.convergence[: row["iteration"]]
        return {
            "iteration": row["iteration"],
            "training_seconds": float(np.sum([each["time_total_ms"] for each in spent])) / 1e3,
            "is_final": "short" not in row,
            "lower_bound": spent[-1]["lower_bound"],
            "future_cost": row["future_cost"],
            "water_value_per_mwh": row["water_value_per_mwh"],
            "prices": [
                {"bus": name, "price": own}
                for name, own in zip(self._watch.bus_names, row["prices"])
            ],
        }

    def _on_reading(self, row: Row) -> None:
        self._listener("reading", self._traced(row))

    def _on_boundary(self, report: dict[str, Any], warnings: list[Problem]) -> None:
        self.found["boundary"] = report
        self._warn(self._case, (each for each in warnings if each.kind != "PolicyUnfinished"))
        self._listener("boundary", report)

    def _warner(self, case: Path) -> Callable[[Problem], None]:
        return lambda warning: self._warn(case, [warning])

    def _warn(self, case: Path, warnings: Iterable[Problem]) -> None:
        for warning in (of_case(case, each) for each in warnings):
            # The verdict says more than a glance at the policy can.
            if warning not in self._heard and warning.kind != "PolicyUnsettled":
                self._heard.append(warning)
                self._on_warning(warning)


def _interruption(what: str) -> InterruptedRunError:
    message = f"a signal stopped {what}; the policy is saved."
    return InterruptedRunError(Problem("Interrupted", message, {}, "Run it again to go on."))
