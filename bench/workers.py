"""Trains a case on one worker, on two threads and on two ranks, in turns.

Two separate runs at once show the most that this machine's second core can give.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from timing import ours, timed


def main() -> None:
    """Print the median time of each arrangement."""
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to cobre train.")
    parser.add_argument("case", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    options, more = parser.parse_known_args()
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", 2]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:

        def train(output: str, threads: int, *launcher: object) -> float:
            flags = ("--output", Path(scratch, output), "--threads", threads, *more)
            return timed([*launcher, *ours("train", options.case, *flags)]).seconds

        arrangements = {
            "1 thread": lambda: train("a", 1),
            "2 threads": lambda: train("a", 2),
            "2 ranks": lambda: train("a", 1, *mpiexec),
            "2 separate runs, each": lambda: sum(pool.map(train, "ab", (1, 1))) / 4,
        }
        rounds = [[run() for run in arrangements.values()] for _ in range(options.repeats)]
    alone = statistics.median(seconds[0] for seconds in rounds)
    for name, seconds in zip(arrangements, zip(*rounds)):
        median, each = statistics.median(seconds), ", ".join(f"{s:.1f}" for s in seconds)
        print(f"{name:<22} {median:6.1f} s  {alone / median:.2f} times as fast  (runs: {each})")


if __name__ == "__main__":
    main()
