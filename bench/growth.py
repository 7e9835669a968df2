"""Time and memory at ten times the plants, stages, openings and scenarios of a generated case."""

from __future__ import annotations

import tempfile
from pathlib import Path

from timing import Run, ours, timed

from cobre_cli.examples.generator import generate_case

_BASE = {"hydros": 150, "stages": 12, "openings": 20}


def show(job: str, small: Run, large: Run) -> None:
    """Print a row of the table."""
    print(
        f"| {job} | {small.seconds:.1f} | {large.seconds:.1f} | {large.seconds / small.seconds:.1f}"
        f" | {small.peak_mb:.0f} | {large.peak_mb:.0f} | {large.peak_mb / small.peak_mb:.1f} |",
        flush=True,
    )


def main() -> None:
    """Run each job at both sizes."""
    with tempfile.TemporaryDirectory() as scratch:

        def train(name: str, **size: int) -> Run:
            generate_case(case := Path(scratch, name), **_BASE | size)
            sizes = ("--iterations", 4, "--forward-passes", 4)
            return timed(ours("train", case, *sizes, "--threads", 1))

        def simulate(scenarios: int) -> Run:
            case = Path(scratch, "base")
            return timed(ours("simulate", case, "--scenarios", scenarios, "--threads", 1))

        train("compile", hydros=15)
        base = train("base")
        print("| Job | s | s, x10 | Ratio | MB | MB, x10 | Ratio |")
        show("hydros 15 to 150", train("few", hydros=15), base)
        for name, size in _BASE.items():
            show(f"{name} {size} to {10 * size}", base, train(name, **{name: 10 * size}))
        show("scenarios 200 to 2000", simulate(200), simulate(2000))


if __name__ == "__main__":
    main()
