"""The arguments and options that commands share."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


class Format(StrEnum):
    """What goes to stdout."""

    AUTO = "auto"
    HUMAN = "human"
    JSON = "json"
    JSON_LINES = "json-lines"


class Solver(StrEnum):
    """Who solves the LPs."""

    AUTO = "auto"
    NATIVE = "native"
    HIGHS = "highs"


class Template(StrEnum):
    """The cases that `cobre init` writes."""

    TUTORIAL = "tutorial"
    REGIONAL = "regional"
    NATIONAL = "national"
    WEEKLY = "weekly"
    CYCLIC = "cyclic"
    PAIR = "pair"
    ISLAND = "island"


Case = Annotated[Path, Argument(help="The case folder.", show_default=False)]
Finished = Annotated[Path, Argument(help="The output folder of a run.", show_default=False)]
Output = Annotated[Path | None, Option(help="Where results go. Default: CASE/output.")]
Threads = Annotated[
    int | None, Option(min=1, max=4096, help="Default: this rank's share of cores.")
]
LpSolver = Annotated[Solver, Option(help="Our simplex, or HiGHS; auto picks the faster.")]
Force = Annotated[bool, Option("--force", help="Replace files that were edited, or are your own.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only errors on stderr.")]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=JSON", help="Override a dotted key of config.json. Repeatable."),
]
OutputFormat = Annotated[
    Format, Option(help="auto is json-lines when stdout is not a terminal, unless under MPI.")
]
Iterations = Annotated[
    int | None, Option(min=1, help="Stop at this many, in place of the stopping rules.")
]
Passes = Annotated[int | None, Option(min=1, help="Forward paths in each iteration.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")]
Scenarios = Annotated[int | None, Option(min=1, help="How many scenarios to simulate.")]
PolicyFolder = Annotated[Path | None, Option(help="The policy to use. Default: OUTPUT/policy.")]
Only = Annotated[str | None, Option(metavar="17,42", help="Recompute only these scenarios.")]


def overrides_of(sets: list[str] | None) -> dict[str, Any]:
    """The keys and values of `--set`."""
    from cobre_cli.api.session import usage_error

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
    return overrides
