"""The weeks whose official price is known, and runs of `cobre price` that are kept once made."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from timing import kept, ours, released, timed

WEEKS = {
    "august-1": ("prices/newave-2025-08", "prices/decomp-2025-08-week1"),
    "january-1": ("2026/newave", "prices/decomp-2026-01-week1"),
    "january-3": ("2026/newave", "prices/decomp-2026-01-week3"),
}


def priced(cases: Path, week: str, output: Path, name: str, *options: Any) -> dict[str, Any]:
    """The result, with the `seconds` that it took. One that is beside `output` is not run again."""
    command = ours("price", *(cases / case for case in WEEKS[week]), "--output", output, *options)
    return kept(output.with_name(f"{output.name}.{name}.json"), command)


def for_iterations(count: int) -> list[str]:
    """Options under which a run neither settles nor stops before so many."""
    rules = json.dumps([{"type": "iteration_limit", "limit": count}])
    return ["--within", "0.001", "--minutes", "1e6", "--set", f"training.stopping_rules={rules}"]


def released_policy(cases: Path, release: Path, work: Path) -> dict[str, Any]:
    """Another release's training of the 53-month study, into `released` in the work folder."""
    options = ["--output", work / "released", "--threads", 1, "--forward-passes", 4]
    command = ("train", cases / "prices/newave-2025-08-53", *options, "--iterations")
    if not (file := work / "released.json").exists():
        timed(released(release, *command, 1))  # It compiles.
    return kept(file, released(release, *command, 60))
