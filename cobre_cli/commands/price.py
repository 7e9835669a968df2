"""`cobre price`."""

from dataclasses import asdict
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cobre_cli.commands.decks import importing
from cobre_cli.commands.frame import Command, running
from cobre_cli.commands.options import (
    Format,
    LpSolver,
    OutputFormat,
    Quiet,
    Solver,
    Threads,
    overrides_of,
)

if TYPE_CHECKING:
    from cobre_cli.api.price import PriceRun

_SET = "Override a dotted key of {}'s config.json. Repeatable."


def price(
    long: Annotated[
        Path, Argument(help="The long study: a case, or a NEWAVE deck.", show_default=False)
    ],
    short: Annotated[
        Path, Argument(help="The short one: a case, or a DECOMP deck.", show_default=False)
    ],
    minutes: Annotated[float, Option(help="Stop training after so long.")] = 60.0,
    within: Annotated[float, Option(help="The percent within which prices must settle.")] = 10.0,
    seed: Annotated[
        int | None, Option(min=0, help="Seeds LONG's openings and paths. Default: its own.")
    ] = None,
    last_month: Annotated[
        Path | None,
        Option(help="An earlier month's priced output or policy, to stand for the later years."),
    ] = None,
    output: Annotated[
        Path | None,
        Option(help="SHORT's run goes here, and LONG's in long/. Default: each CASE/output."),
    ] = None,
    threads: Threads = None,
    lp_solver: LpSolver = Solver.AUTO,
    sets: Annotated[
        list[str] | None, Option("--set", metavar="KEY=JSON", help=_SET.format("LONG"))
    ] = None,
    short_sets: Annotated[
        list[str] | None, Option("--set-short", metavar="KEY=JSON", help=_SET.format("SHORT"))
    ] = None,
    quiet: Quiet = False,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Train LONG until SHORT's first prices settle. Run it again to go on."""
    with running("price", output_format, quiet, threads) as command:
        from cobre_cli.api.price import PriceRun, as_cases, with_seed

        overrides = with_seed(overrides_of(sets), seed), overrides_of(short_sets)
        reporter, narrator = command.reporter, _Narrator(command)
        options = command.team, str(lp_solver), minutes, within
        with importing(command) as importer:
            cases = as_cases(long, short, output, command.team, importer)
        run = PriceRun(
            cases,
            overrides,
            output,
            *options,
            reporter.warn,
            reporter.say,
            narrator.hear,
            last_month,
        )
        try:
            narrator.follow(run)
        finally:
            command.data.update(run.found)


class _Narrator:
    def __init__(self, command: Command) -> None:
        self._reporter, self._latest = command.reporter, dict[str, Any]()

    def hear(self, what: str, figures: dict[str, Any]) -> None:
        from cobre_cli.wording import views

        if what == "boundary":
            self._reporter.table("The two studies", views.boundary_rows(figures))
            return
        self._latest = figures
        self._reporter.event("price_progress", **figures)

    def follow(self, run: "PriceRun") -> None:
        from cobre_cli.commands.job import announce
        from cobre_cli.wording import verdict

        reporter = self._reporter
        announce(reporter, lambda: run.session)
        reporter.table("Settings", verdict.settings_rows(run.found))
        with reporter.progress("Training", None) as update:
            for row in run.train():
                reporter.event("progress", **asdict(row), prices=self._latest.get("prices"))
                left = max(run.deadline - monotonic(), 0.0)
                update(row.iteration, left, f"at most  {verdict.status(self._latest)}")
        reporter.event("terminated", reason=run.stopped_by, iterations=run.found["iterations"])
        reporter.say("Running the whole short study.")
        run.finish()
        reporter.grid(*verdict.prices(run.found))
        reporter.say("\n".join(verdict.sentences(run.found)))
        reporter.say(f"The short study's run is in {run.found['output']}")
        reporter.say(f"The long study's policy is in {run.found['long_output']}")
