"""The error of `cobre price` against its processor time, whole command included.

Each week and seed is priced from nothing at several efforts. The error is the root mean square,
over the seeds and the submarkets, of the distance from the long-run price: the mean over the seeds
of the settled runs, once they have gone on. The unit of time, T, is what release 0.1.0 takes to
train the 53-month study for 4 paths x 60 iterations. Runs that are in the work folder are kept.
"""

from __future__ import annotations

import argparse
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from weeks import WEEKS, for_iterations, priced, released_policy

_EFFORTS = {f"{count} iterations": for_iterations(count) for count in (2, 4, 6, 7)} | {
    "settled": []
}
_LONG_RUN_ITERATIONS = 32
Runs = dict[str, dict[str, Any]]


def _runs(cases: Path, work: Path, week: str, seed: int) -> Runs:
    output, options, found = work / f"{week}-{seed}", ("--seed", seed, "--threads", 1), {}
    for effort, more in _EFFORTS.items():
        if not output.with_name(f"{output.name}.{effort}.json").exists():
            shutil.rmtree(output, ignore_errors=True)
        found[effort] = priced(cases, week, output, effort, *options, *more)
    longer = for_iterations(_LONG_RUN_ITERATIONS)
    found["long run"] = priced(cases, week, output, "long run", *options, *longer)
    shutil.rmtree(output, ignore_errors=True)
    return found


def column(runs: list[dict[str, Any]], name: str = "price") -> Any:
    """`[seed, bus]`."""
    return np.array([[bus[name] for bus in run["prices"]] for run in runs])


def error_percent(runs: list[dict[str, Any]], long_runs: list[dict[str, Any]]) -> float:
    """From the mean of the long runs."""
    return float(100 * np.sqrt(((column(runs) / column(long_runs).mean(axis=0) - 1) ** 2).mean()))


def intervals_held(runs: list[dict[str, Any]], long_runs: list[dict[str, Any]]) -> int:
    """In how many runs every bus's interval has the price of the same seed's long run."""
    later = column(long_runs)
    return int(((column(runs, "low") <= later) & (later <= column(runs, "high"))).all(axis=1).sum())


def _report(week: str, by_seed: list[Runs], unit: float) -> list[tuple[float, float]]:
    """Print a week's rows, and return the seconds and the error of each effort."""
    long_runs, points = [runs["long run"] for runs in by_seed], []
    for effort in (*_EFFORTS, "long run"):
        runs = [each[effort] for each in by_seed]
        seconds = np.array([run["processor_seconds"] for run in runs])
        if effort == "long run":
            seconds += [each["settled"]["processor_seconds"] for each in by_seed]
        points.append((seconds.mean(), error_percent(runs, long_runs)))
        cells = [
            *(week, effort, f"{seconds.mean():.0f} s, at most {seconds.max():.0f}"),
            *(f"{seconds.mean() / unit:.2f} T", f"{points[-1][1]:.1f}%"),
            ", ".join(f"{price:.0f}" for price in column(runs)[:, 0]),
            ", ".join(str(run["iterations"]) for run in runs),
            f"{sum(run['verdict'] == 'settled' for run in runs)} settled",
            f"{intervals_held(runs, long_runs)} intervals held",
            f"{max(run['peak_mb'] for run in runs):.0f} MB",
        ]
        print(f"| {' | '.join(cells)} |")
    last = [run["trace"][-2:] for runs in by_seed for run in (runs["settled"], runs["long run"])]
    off = 100 * np.array([column([rough]) / column([whole]) - 1 for rough, whole in last])
    print(
        f"A rough fan moves its prices by {off.mean():+.1f}% on average,"
        f" {np.sqrt((off**2).mean()):.1f}% as a root mean square, {np.abs(off).max():.1f}% at most."
    )
    return points


def _plot(curves: dict[str, list[tuple[float, float]]], unit: float, file: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(7, 3.4), layout="constrained")
    for week, points in curves.items():
        month, _, number = week.partition("-")
        axes.plot(*zip(*points), "o-", label=f"{month.title()}, week {number}")
    settled = [points[-2] for points in curves.values()]
    axes.plot(*zip(*settled), "k*", markersize=11, label="Settled")
    for seconds, name in ((unit / 4, "T / 4"), (unit, "T")):
        axes.axvline(seconds, color="grey", linestyle=":")
        axes.annotate(f" {name}", (seconds, 0.93), xycoords=("data", "axes fraction"))
    axes.set(xlim=0, ylim=0, xlabel="Processor seconds of the whole command")
    axes.set(ylabel="Error of the prices, %")
    axes.grid(axis="y", alpha=0.3)
    axes.legend(loc="upper center")
    figure.savefig(file, dpi=110)


def main() -> None:
    """Print a row for each week and effort."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("release", type=Path, help="a checkout of release 0.1.0")
    parser.add_argument("work", type=Path)
    parser.add_argument("--weeks", nargs="+", choices=WEEKS, default=["august-1", "january-3"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--at-once", type=int, default=2, help="commands, each on one thread")
    parser.add_argument("--plot", type=Path, help="an image to write; needs the group `bench`")
    given = parser.parse_args()
    cases, work = given.cases.resolve(), given.work.resolve()
    with ThreadPoolExecutor(given.at_once) as pool:
        old = pool.submit(released_policy, cases, given.release, work)
        started = {
            (week, seed): pool.submit(_runs, cases, work, week, seed)
            for seed in given.seeds
            for week in given.weeks
        }
    print(f"T = {(unit := old.result()['processor_seconds']):.0f} s")
    curves = {
        week: _report(week, [started[week, seed].result() for seed in given.seeds], unit)
        for week in given.weeks
    }
    if given.plot:
        _plot(curves, unit, given.plot)


if __name__ == "__main__":
    main()
