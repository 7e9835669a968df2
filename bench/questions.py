"""Times the commands that read a trained policy or an output: `python bench/questions.py CASE`."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from timing import ours, timed

from cobre_cli import Study


def main() -> None:
    """Train briefly, simulate, and print a line for each command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--scenarios", type=int, default=2000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        a, b = Path(scratch, "a"), Path(scratch, "b")
        study = Study.load(options.case, output=a, threads=1)
        last = list(study.train(iterations=8, forward_passes=16))[-1]
        one = ("--output", a, "--threads", 1)
        assessed = timed(ours("assess", options.case, *one, "--paths", 64)).seconds
        more = ("--resume", "--iterations", last.iteration + 1, "--forward-passes", 64)
        iterated = timed(ours("train", options.case, *one, *more)).seconds
        print(f"assess 64 paths {assessed:.1f} s; one more iteration of 64 paths {iterated:.1f} s")
        timed(ours("simulate", options.case, "--output", a, "--scenarios", options.scenarios))
        sizes = ("--iterations", 4, "--scenarios", options.scenarios)
        timed(ours("run", options.case, "--output", b, *sizes))
        where = ("--bus", study.system.buses.ids[0], "--stage", study.system.stages[-4].id)
        for name, command in {
            "compare --report": ("compare", a, b, "--report"),
            "explain, all scenarios": ("explain", a, *where),
            "explain, one scenario": ("explain", a, *where, "--scenario", 7),
            "export": ("export", a, "--to", Path(scratch, "a.xlsx")),
            "report": ("report", a),
        }.items():
            run = timed(ours(*command))
            print(f"{name:<24} {run.seconds:5.1f} s {run.peak_mb:6.0f} MB", flush=True)


if __name__ == "__main__":
    main()
