"""The commands. Heavy imports wait inside each one, so that help is instant."""

import json
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from typer import Argument, Option

from cobre_cli.commands.options import (
    Case,
    Finished,
    Format,
    Iterations,
    LpSolver,
    Only,
    Output,
    OutputFormat,
    Passes,
    PolicyFolder,
    Quiet,
    Resume,
    Scenarios,
    Sets,
    Solver,
    Template,
    Threads,
)

app = typer.Typer(
    help="Hydrothermal dispatch under uncertain inflows, by SDDP.",
    epilog="Start with: cobre init study && cobre run study",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
schema_app = typer.Typer(help="JSON Schemas of the input files.", no_args_is_help=True)
app.add_typer(schema_app, name="schema")


class _Command(NamedTuple):
    reporter: Any
    data: dict[str, Any]
    team: Any


@contextmanager
def _command(
    name: str, output_format: str, quiet: bool = False, threads: int | None = 1
) -> Iterator[_Command]:
    """Run a command's body, and turn how it ends into a result and an exit code."""
    from cobre_cli.commands.reporter import Reporter
    from cobre_core import CobreError, Problem
    from cobre_sddp import Team, launched_ranks

    reporter, team = Reporter(name, output_format, quiet, launched_ranks() > 0), None
    data: dict[str, Any] = {}
    try:
        team = Team(threads, use_mpi=name in ("train", "simulate", "run", "assess"))
        reporter.speaks = team.rank == 0
        yield _Command(reporter, data, team)
    except CobreError as error:
        reporter.finish(error.exit_code, error.problems, data)
        if team:
            # A launcher ends every rank when one fails, so the report must be out first.
            team.exchange(None)
        raise typer.Exit(error.exit_code) from None
    except KeyboardInterrupt:
        problem, code = Problem("Interrupted", "stopped by a signal.", {}, "Run it again."), 5
    except MemoryError:
        suggestion = "Use fewer paths or ranks a node; `cobre validate` estimates the need."
        problem, code = Problem("OutOfMemory", "out of memory.", {}, suggestion), 4
    except Exception as error:
        traceback.print_exc()
        message = f"internal error on rank {team.rank if team else 0}: {error!r}"
        problem, code = Problem("InternalError", message, {}, "Please report it, with the case."), 4
    else:
        reporter.finish(0, (), data)
        return
    reporter.speaks = True
    reporter.finish(code, (problem,), data)
    if team:
        team.abort(code)
    raise typer.Exit(code)


def _job(
    command: _Command, case: Path, sets: list[str] | None, output: Path | None, solver: str = "auto"
) -> Any:
    from cobre_cli.api.session import usage_error
    from cobre_cli.commands.job import Job

    overrides = {}
    for item in sets or ():
        key, equals, text = item.partition("=")
        if not (equals and key):
            raise usage_error(f"--set {item} is not KEY=JSON.", "Write it as training.tree_seed=7.")
        try:
            overrides[key] = json.loads(text)
        except (ValueError, RecursionError):
            # A shell strips the quotes from a JSON string, so bare text stands for itself.
            overrides[key] = text
    return Job(*command, case, overrides, output, str(solver))


def _scenario_numbers(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise typer.BadParameter(
            "give scenario numbers with commas between: 17,42", param_hint="--only"
        ) from None


def _require(module: str, extra: str) -> None:
    from cobre_core import InputError, Problem

    if find_spec(module) is None:
        message = (
            f"this needs the '{extra}' extra: in the source folder, run pip install '.[{extra}]'"
        )
        raise InputError(Problem("MissingExtra", message))


@app.command(epilog="Example: cobre validate study")
def validate(
    case: Case,
    output: Output = None,
    sets: Sets = None,
    quiet: Quiet = False,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Check a case. Reports all of its errors, or its size and the memory that it needs."""
    with _command("validate", output_format, quiet) as command:
        _job(command, case, sets, output).validate()


@app.command(
    epilog="Example: mpiexec -n 2 cobre train study --iterations 50 --set training.tree_seed=7"
)
def train(
    case: Case,
    iterations: Iterations = None,
    forward_passes: Passes = None,
    resume: Resume = False,
    output: Output = None,
    threads: Threads = None,
    lp_solver: LpSolver = Solver.AUTO,
    sets: Sets = None,
    quiet: Quiet = False,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Train a policy. Ctrl-C finishes the iteration and saves it."""
    with _command("train", output_format, quiet, threads) as command:
        job = _job(command, case, sets, output, lp_solver)
        job.begin()
        job.train(iterations, forward_passes, resume)


@app.command(epilog="Example: cobre simulate study --scenarios 2000")
def simulate(
    case: Case,
    scenarios: Scenarios = None,
    policy: PolicyFolder = None,
    only: Only = None,
    output: Output = None,
    threads: Threads = None,
    lp_solver: LpSolver = Solver.AUTO,
    sets: Sets = None,
    quiet: Quiet = False,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Simulate a trained policy, and write Parquet tables."""
    numbers = _scenario_numbers(only)
    with _command("simulate", output_format, quiet, threads) as command:
        job = _job(command, case, sets, output, lp_solver)
        job.begin()
        job.simulate(scenarios, numbers, policy)


@app.command(epilog="Example: cobre run study --iterations 20 --scenarios 200")
def run(
    case: Case,
    iterations: Iterations = None,
    forward_passes: Passes = None,
    resume: Resume = False,
    scenarios: Scenarios = None,
    policy: PolicyFolder = None,
    only: Only = None,
    output: Output = None,
    threads: Threads = None,
    lp_solver: LpSolver = Solver.AUTO,
    sets: Sets = None,
    quiet: Quiet = False,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Train, then simulate. It simulates only if config.json or --scenarios asks for it."""
    numbers = _scenario_numbers(only)
    with _command("run", output_format, quiet, threads) as command:
        job = _job(command, case, sets, output, lp_solver)
        settings = job.study.system.settings
        job.check(scenarios, policy)
        job.begin()
        with job.session.writing():
            if settings.training_enabled or iterations or resume:
                job.train(iterations, forward_passes, resume)
            if settings.simulation_enabled or scenarios or numbers or policy:
                job.simulate(scenarios, numbers, policy)


@app.command(epilog="Example: cobre assess study --paths 500 --history")
def assess(
    case: Case,
    paths: Annotated[
        int | None,
        Option("--paths", "--scenarios", min=1, help="Default: 200, or all of an enumerated tree."),
    ] = None,
    policy: PolicyFolder = None,
    history: Annotated[bool, Option("--history", help="Also replay the recorded years.")] = False,
    tolerance: Annotated[float, Option(help="The gap that counts as converged, in percent.")] = 1.0,
    seed: Annotated[int, Option(min=0, help="Seeds the paths.")] = 0,
    output: Output = None,
    threads: Threads = None,
    lp_solver: LpSolver = Solver.AUTO,
    sets: Sets = None,
    quiet: Quiet = False,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Measure how far a trained policy is from the optimum."""
    with _command("assess", output_format, quiet, threads) as command:
        job = _job(command, case, sets, output, lp_solver)
        job.begin()
        job.assess(
            paths=paths, policy=policy, history=history, tolerance_percent=tolerance, seed=seed
        )


@app.command(epilog="Example: cobre init study --template regional")
def init(
    folder: Annotated[Path, Argument(help="A new or empty folder.", show_default=False)],
    template: Annotated[
        Template, Option(help="One reservoir, a region, or a country.")
    ] = Template.TUTORIAL,
    seed: Annotated[int, Option(min=0, help="Seeds the national template's generator.")] = 0,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Write an example case to start from."""
    with _command("init", output_format) as command:
        from cobre_cli.examples.scaffold import write_template

        write_template(folder, template, seed)
        command.data.update(case=str(folder), template=str(template))
        command.reporter.say(
            f"Wrote the {template} case to {folder}. Next, `cobre run` that folder."
        )


@app.command(epilog="Example: cobre summary study/output --verify")
def summary(
    output: Finished,
    verify: Annotated[bool, Option("--verify", help="Check every file's checksum.")] = False,
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Show a run's bounds, expected cost, risk of deficit and times."""
    with _command("summary", output_format) as command:
        from cobre_cli import sentences, views
        from cobre_io.output.results import Results

        results = Results(output)
        if verify:
            command.data["verified_files"] = count = results.verify()
            command.reporter.say(f"All {count} files match their manifests.")
        command.data.update(results.summary())
        for phase, rows in (
            ("training", views.training_rows),
            ("simulation", views.simulation_rows),
        ):
            if command.data[phase]:
                command.reporter.table(phase.title(), rows(command.data[phase]))
        if command.data["assessment"]:
            command.reporter.say("Assessment", "bold")
            command.reporter.say("\n".join(sentences.assessment(command.data["assessment"])))
        for warning in command.data["warnings"]:
            command.reporter.say(warning["message"], "yellow", label="the run warned: ")


@app.command(epilog="Example: cobre report study/output")
def report(output: Finished, output_format: OutputFormat = Format.AUTO) -> None:
    """Write OUTPUT/report.html: charts in one file that works offline."""
    with _command("report", output_format) as command:
        _require("plotly", "report")
        from cobre_cli.report import write_report

        command.data["report"] = str(write_report(output))
        command.reporter.say(f"Wrote {command.data['report']}")


@schema_app.command(epilog="Example: cobre schema export --output schemas")
def export(
    output: Annotated[Path, Option("--output", "--output-dir", help="The folder for them.")] = Path(
        "schemas"
    ),
    output_format: OutputFormat = Format.AUTO,
) -> None:
    """Write a JSON Schema for each input file, for editors to check and complete them."""
    with _command("schema export", output_format) as command:
        from cobre_io.catalog import json_schemas
        from cobre_io.output.files import Folder

        command.data["files"] = [
            Folder(output).write_json(f"{Path(file).stem}.schema.json", schema)["path"]
            for file, schema in json_schemas().items()
        ]
        command.reporter.say(f"Wrote {len(command.data['files'])} schemas to {output}")


@app.command(epilog="Example: cobre mcp ~/studies")
def mcp(
    root: Annotated[Path, Argument(exists=True, file_okay=False, help="The only folder served.")],
) -> None:
    """Serve cases and runs to an AI agent. Read-only, over stdio, and only under ROOT."""
    with _command("mcp", Format.HUMAN):
        _require("mcp", "mcp")
        from cobre_cli.server import build_server

        build_server(root).run()


@app.command(epilog="Example: cobre version")
def version(output_format: OutputFormat = Format.AUTO) -> None:
    """Show the version, and those of the solver libraries."""
    with _command("version", output_format) as command:
        from importlib import metadata

        from cobre_core import __version__

        found = [
            name for name in ("highspy", "numba", "numpy", "polars", "mpi4py") if find_spec(name)
        ]
        command.data.update(
            version=__version__, libraries={name: metadata.version(name) for name in found}
        )
        command.reporter.table(f"cobre {__version__}", command.data["libraries"])
