"""What a price costs with a policy at hand, with last month's, and with a second core; and
its memory.

It takes the work folder of `price.py`, for that release's policy and the runs from nothing.
"""

from __future__ import annotations

import argparse
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from statistics import mean

import psutil
from beside_release import both
from price import column, error_percent, intervals_held
from timing import kept, ours, timed
from weeks import WEEKS, priced, released_policy

_WEEK = "august-1"
_SAMPLED_EVERY_SECONDS = 0.1


def another_week(given: argparse.Namespace) -> None:
    """Both releases train and simulate a week on the same cuts, at the same time. Then each does
    both in one command, and ours has a rough fan."""
    released_policy(given.cases, given.release, given.work)
    ending = [
        f"policy.boundary.path={given.work / 'released/policy'}",
        "policy.boundary.match=name",
    ]
    weeks = {WEEKS[_WEEK][1]: [f"--set={each}" for each in ending], "2026/decomp-boundary": []}
    for case, options in weeks.items():
        with tempfile.TemporaryDirectory() as scratch:
            steps = {
                step: both(given.release, Path(scratch), [], step, given.cases / case, *options)
                for step in ("train", "simulate")
            }
            command, rough = (
                ("run", given.cases / case, *options),
                ["--set=modeling.rough_fan=true"],
            )
            steps["run, rough"] = both(given.release, Path(scratch, "rough"), rough, *command)
        times = {step: [run.processor_seconds for run in runs] for step, runs in steps.items()}
        times["both"] = [sum(pair) for pair in zip(times["train"], times["simulate"])]
        for step, (new, old) in times.items():
            print(f"| {case} | {step} | {new:.1f} s | {old:.1f} s | {old / new:.2f} |", flush=True)


def next_month(given: argparse.Namespace) -> None:
    """July's policy is priced with August's week, as July's own is not among the cases."""
    runs: dict[str, list] = {"last month": [], "settled": [], "long run": []}
    for seed in given.seeds:
        options, july = ["--seed", seed, "--threads", 1], given.work / f"july-{seed}"
        studies = given.cases / "prices/newave-2025-07", given.cases / WEEKS[_WEEK][1]
        kept(july.with_suffix(".json"), ours("price", *studies, "--output", july, *options))
        output = given.work / f"next-{seed}"
        found = priced(given.cases, _WEEK, output, "settled", *options, "--last-month", july)
        runs["last month"].append(found)
        for folder in (july, output):
            shutil.rmtree(folder, ignore_errors=True)
    for name in ("settled", "long run"):
        files = (given.work / f"{_WEEK}-{seed}.{name}.json" for seed in given.seeds)
        runs[name] = [json.loads(file.read_text()) for file in files]
    for name in ("last month", "settled"):
        own, later = runs[name], runs["long run"]
        print(
            f"| {name} | {mean(run['processor_seconds'] for run in own):.0f} s |"
            f" {error_percent(own, later):.1f}% | {column(own)[:, 0].round()} |"
            f" {[run['verdict'] for run in own]} | {intervals_held(own, later)} intervals held |"
        )


def second_core(given: argparse.Namespace) -> None:
    """By the clock, one run after the other."""
    for week in (_WEEK, "january-3"):
        runs = []
        for threads in (1, 2):
            output = given.work / f"{week}-on-{threads}"
            runs.append(priced(given.cases, week, output, "settled", "--threads", threads))
            shutil.rmtree(output, ignore_errors=True)
        one, two = runs
        print(
            f"| {week} | {one['seconds']:.0f} s | {two['seconds']:.0f} s |"
            f" {one['seconds'] / two['seconds']:.2f} | {two['peak_mb']:.0f} MB |"
            f" the same bits: {one['prices'] == two['prices']} |",
            flush=True,
        )


def memory(given: argparse.Namespace) -> None:
    """Resident memory plus the scratch files, whose resident pages so count twice."""
    for week in (_WEEK, "january-3"):
        with tempfile.TemporaryDirectory() as output, ThreadPoolExecutor(1) as pool:
            cases = (given.cases / case for case in WEEKS[week])
            command = ours("price", *cases, "--output", output, "--seed", given.seeds[0])
            run, peak = pool.submit(timed, command), 0
            while not wait([run], _SAMPLED_EVERY_SECONDS).done:
                with suppress(OSError, psutil.Error):
                    peak = max(peak, sum(map(_held_bytes, psutil.Process().children())))
        iterations = run.result().data["iterations"]
        print(f"| {week} | {iterations} iterations | {peak / 2**30:.2f} GB |", flush=True)


def _held_bytes(process: psutil.Process) -> int:
    files = [file.stat() for file in Path(f"/proc/{process.pid}/fd").iterdir()]
    unnamed = {file.st_ino: file.st_size for file in files if not file.st_nlink}
    return process.memory_info().rss + sum(unnamed.values())


def main() -> None:
    """Print the rows of each part."""
    parts = {part.__name__: part for part in (another_week, next_month, second_core, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("cases", "release", "work"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given)


if __name__ == "__main__":
    main()
