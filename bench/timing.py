"""Times whole commands."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS", "OMP_NUM_THREADS"), "1")
# Else a fresh checkout would compile its source again in every command.
_ENVIRONMENT = os.environ | _ONE_THREAD | {"PYTHONDONTWRITEBYTECODE": ""}


class Run(NamedTuple):
    """One timed command."""

    seconds: float
    peak_mb: float
    data: dict[str, Any]
    processor_seconds: float


def timed(command: list[Any]) -> Run:
    """Run a command whose last line of output is a JSON result."""
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, env=_ENVIRONMENT
    ) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed")
    return Run(
        time.perf_counter() - began,
        usage.ru_maxrss / 1024,
        json.loads(output.splitlines()[-1])["data"],
        usage.ru_utime + usage.ru_stime,
    )


def released(checkout: Path, *arguments: Any) -> list[Any]:
    """The same command line in another checkout, run by this Python. Give it whole paths."""
    return ["env", "-C", checkout, *ours(*arguments)]


def kept(file: Path, command: list[Any]) -> dict[str, Any]:
    """A command's result and what it took. One that is in the `file` is not run again."""
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        run = timed(command)
        took = {name: value for name, value in run._asdict().items() if name != "data"}
        file.write_text(json.dumps(run.data | took))
    result: dict[str, Any] = json.loads(file.read_text())
    return result


def ours(*arguments: Any) -> list[Any]:
    """Our command line."""
    return [sys.executable, "-m", "cobre_cli", *arguments, "--quiet", "--output-format", "json"]
