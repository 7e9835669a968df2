"""The entry point of the `cobre` command."""

import atexit
import gc
import os
import sys
from itertools import pairwise
from typing import Any

import typer

from cobre_cli.commands.app import app
from cobre_cli.commands.options import Format


def main() -> None:
    """Run the command line. A usage error is exit 1, as 2 means input/output."""
    # The work is split over our own threads; idle BLAS threads would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage: collecting them only slows the start and the exit.
    gc.set_threshold(400_000)
    atexit.register(gc.freeze)
    try:
        sys.exit(app(prog_name="cobre", standalone_mode=False) or 0)
    except typer.TyperException as error:
        _refuse_usage(error)


def _refuse_usage(error: Any) -> None:
    from cobre_cli.commands.reporter import Reporter
    from cobre_core import Problem

    words = [part for word in sys.argv[1:] for part in word.split("=")]
    if words in ([], ["schema"]):
        print(error.format_message(), file=sys.stderr)
        sys.exit(1)
    asked = [
        value
        for flag, value in pairwise(words)
        if flag == "--output-format" and value in list(Format)
    ]
    path = error.ctx.command_path if getattr(error, "ctx", None) else "cobre"
    problem = Problem("UsageError", error.format_message(), {}, f"See `{path} --help`.")
    Reporter(words[0], asked[-1] if asked else "auto", False, False).finish(1, (problem,), {})
    sys.exit(1)
