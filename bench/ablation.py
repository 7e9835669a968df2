"""Turns each device off in turn, and gives the time without it over the time with it.

A strategy changes the cuts, so both runs are timed to the lower of their last bounds, over several
seeds. Any other device leaves the cuts as good, so both do the same iterations. On one thread the
two run at once, and processor time counts. Finished runs are kept in `--record`, and not repeated.
"""

from __future__ import annotations

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from weeks import WEEKS

from cobre_core.settings import TEXTBOOK


class Work(NamedTuple):
    """A case under the folder of cases. With `scenarios`, only their simulation is timed. With a
    `short` one, all of `cobre price` is."""

    case: str
    paths: int | None = None
    iterations: int | None = None
    threads: int = 1
    scenarios: int | None = None
    settings: Mapping[str, Any] = {}
    short: str | None = None


class Device(NamedTuple):
    """Where it acts, and the settings or the replacements in `cobre_sddp` that turn it off. With
    `paths`, it is off if so many are followed, for as many more iterations."""

    works: tuple[str, ...]
    settings: Mapping[str, Any] = {}
    replaced: Callable[[], Mapping[str, Any]] = dict
    changes_cuts: bool = False
    paths: int | None = None
    short_settings: Mapping[str, Any] = {}


_AUGUST, _ITS_WEEK = WEEKS["august-1"]
_IN_PARTS = {"training.method.outcomes": "partitions"}
_AS_PRICED = _IN_PARTS | {
    "horizon": {
        "end_date": "2030-08-01",
        "detail_until": "2025-09-01",
        "blocks_until": "2025-09-01",
        "later_productivity": "at_mean_flow",
    },
    "training.scenario_source": {"openings": {"source": "stratified"}},
    "training.cut_selection": {},
}
WORKS = {
    "60 months": Work(_AUGUST, 32, 5, settings=_AS_PRICED),
    "price": Work(_AUGUST, iterations=4, short=_ITS_WEEK),
    "newave-year 32x3": Work("2026/newave-year", 32, 3, settings=_IN_PARTS),
    "brazil-year 32x10": Work("brazil-year", 32, 10, settings=_IN_PARTS),
    "decomp, simulated": Work("2026/decomp", iterations=1, scenarios=116),
    "decomp": Work("2026/decomp"),
    "newave-year 4x6": Work("2026/newave-year", 4, 6),
    "newave-year 4x12": Work("2026/newave-year", 4, 12),
    "newave-year 2x8": Work("2026/newave-year", 2, 8),
    "newave-year 1x8": Work("2026/newave-year", 1, 8),
    "brazil-year 16x12": Work("brazil-year", 16, 12),
    "newave-year 1x8, 2 threads": Work("2026/newave-year", 1, 8, threads=2),
    "brazil-year 1x60, 2 threads": Work("brazil-year", 1, 60, threads=2),
    "newave-year, simulated": Work("2026/newave-year", 2, 2, scenarios=60),
    "brazil-year, simulated": Work("brazil-year", 8, 4, scenarios=300),
}
_YEARS = ("newave-year 4x6", "brazil-year 16x12")
_LONGER = ("newave-year 4x12", "brazil-year 16x12")
_ONE_PATH = ("newave-year 1x8, 2 threads", "brazil-year 1x60, 2 threads")


def _strategy(works: tuple[str, ...], key: str) -> Device:
    return Device(works, {f"training.method.{key}": getattr(TEXTBOOK, key)}, changes_cuts=True)


def _in_kernel(name: str, function: Callable[..., Any]) -> dict[str, Any]:
    from cobre_sddp.kernels.compiled import step

    return {f"lp.simplex.sequences.{name}": step(function)}


def _independent(seed: int, iteration: int, paths: int, steps: Any) -> Any:
    return np.random.default_rng([seed, iteration, *steps]).random((paths, len(steps)))


def _nominal_weights(successors: Any) -> Any:
    return np.array([successors.mass / successors.mass.sum(), 0 * successors.mass])


DEVICES = {
    "risk_weighted": _strategy(_LONGER, "forward_paths"),
    "pulled": _strategy(_LONGER, "trial_points"),
    "dual_bounds": _strategy(_LONGER[:1], "outcomes"),
    "parts first": Device(
        ("newave-year 2x8", "newave-year 4x6"),
        replaced=lambda: {"strategies.outcomes._MEANS_UNTIL_ITERATION": 0},
        changes_cuts=True,
    ),
    "midpoints": _strategy(_LONGER, "extra_cuts"),
    "trunk": _strategy(("decomp",), "inner_passes"),
    "partitions": Device(
        ("60 months", "newave-year 32x3", "brazil-year 32x10"),
        {"training.method.outcomes": "auto"},
        changes_cuts=True,
    ),
    "32 paths": Device(
        ("60 months",), {"training.method.outcomes": "auto"}, changes_cuts=True, paths=8
    ),
    "stratified paths": Device(
        ("60 months",),
        replaced=lambda: {"cobre_stochastic.tilted._stratified": _independent},
        changes_cuts=True,
    ),
    "driest first": Device(
        ("60 months",),
        replaced=lambda: {"strategies.forward_paths._by_inflow_energy": _nominal_weights},
        changes_cuts=True,
    ),
    "one month of planes": Device(
        ("price",), {f"horizon.{key}_until": "2025-11-01" for key in ("detail", "blocks")}
    ),
    "rough readings": Device(("price",), replaced=lambda: {"pricing.thinning._GAP": 0.0}),
    "short simulation": Device(
        ("price",), short_settings={"simulation.selection": {"method": "enumerated"}}
    ),
    "leaves from a sibling": Device(
        ("decomp, simulated",),
        replaced=lambda: {"evaluation.simulation.Simulation._first_leaf_basis": None},
    ),
    "ordered openings": Device(
        (*_YEARS, "decomp"),
        replaced=lambda: {"graph.nodes.nearest_neighbours": lambda noise, _: np.arange(len(noise))},
    ),
    "openings in pieces": Device(
        _ONE_PATH, replaced=lambda: {"graph.nodes._LEAST_OPENINGS_PER_PIECE": 10**9}
    ),
    "typical basis": Device(
        (*_YEARS, "newave-year, simulated", "brazil-year, simulated"),
        replaced=lambda: {"graph.stage.StageProblem._typical": lambda _: None},
    ),
    "likely cut first": Device(
        _YEARS, replaced=lambda: _in_kernel("swap_lone_cut", lambda lp, tab, pool: False)
    ),
    "best earlier basis": Device(
        ("newave-year 4x6", "newave-year 1x8", "decomp"),
        replaced=lambda: _in_kernel("_best_turn", lambda _, answers, sequence, turn: turn - 1),
    ),
}
_COMPILED = ("likely cut first", "best earlier basis")


def _trace(cases: Path, name: str, off: str | None, seed: int | None, ready: Any) -> list[Any]:
    """The seconds and the bound after each iteration."""
    work, device = WORKS[name], DEVICES[off] if off else Device(())
    with ExitStack() as stack:
        output = stack.enter_context(tempfile.TemporaryDirectory())
        if off in _COMPILED:
            os.environ["NUMBA_CACHE_DIR"] = str(Path("build", "ablation", str(off)).resolve())
        from cobre_cli import Study, price
        from cobre_sddp import ensure_compiled

        for target, replacement in device.replaced().items():
            whole = target if target.startswith("cobre_") else f"cobre_sddp.{target}"
            stack.enter_context(patch(whole, replacement))
        ensure_compiled(lambda: None)
        changes = {**work.settings, **device.settings}
        changes |= {"training.tree_seed": seed} if seed else {}
        clock = time.process_time if work.threads == 1 else time.perf_counter
        if work.short:
            changes["training.stopping_rules"] = [
                {"type": "iteration_limit", "limit": work.iterations}
            ]
            sets = {"overrides": changes, "short_overrides": device.short_settings}
            ready.wait()
            began = clock()
            price(cases / work.case, cases / work.short, output=output, threads=1, **sets)
            return [(clock() - began, 0.0)]
        study = Study.load(
            cases / work.case, overrides=changes, output=output, threads=work.threads
        )
        paths, iterations = device.paths or work.paths, work.iterations
        if device.paths:
            iterations = iterations * work.paths // paths
        ready.wait()
        began, rows = clock(), study.train(iterations=iterations, forward_passes=paths)
        trace = [(clock() - began, row.lower_bound) for row in rows]
        if not work.scenarios:
            return trace
        began = clock()
        study.simulate(scenarios=work.scenarios)
        return [(clock() - began, 0.0)]


def _pair(cases: Path, name: str, device: str, seed: int | None) -> list[Any]:
    """The traces with the device and without it."""
    at_once, context = 2 if WORKS[name].threads == 1 else 1, get_context("spawn")
    with (
        context.Manager() as manager,
        ProcessPoolExecutor(at_once, context, max_tasks_per_child=1) as pool,
    ):
        ready = manager.Barrier(at_once)
        runs = [pool.submit(_trace, cases, name, off, seed, ready) for off in (None, device)]
        return [run.result() for run in runs]


def _seconds_to(bound: float, trace: list[Any]) -> float:
    return next(seconds for seconds, reached in trace if reached >= bound - 1e-5 * abs(bound))


def _ratio(device: Device, traces: list[Any]) -> float:
    bound = min(trace[-1][1] for trace in traces)
    on, off = (_seconds_to(bound, t) if device.changes_cuts else t[-1][0] for t in traces)
    return off / on


def main() -> None:
    """Print a row for each device and work."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, help="the folder that has 2026/ and brazil-year")
    parser.add_argument("devices", nargs="*", default=list(DEVICES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--record", type=Path, default=Path("build/ablation.json"))
    options = parser.parse_args()
    options.record.parent.mkdir(parents=True, exist_ok=True)
    record = json.loads(options.record.read_text()) if options.record.exists() else {}
    for name in options.devices:
        for work in DEVICES[name].works:
            ratios = []
            for seed in range(options.seeds if WORKS[work].paths else 1):
                if (key := f"{name}; {work}; {seed}") not in record:
                    record[key] = _pair(options.cases, work, name, seed)
                    options.record.write_text(json.dumps(record))
                ratios.append(_ratio(DEVICES[name], record[key]))
            each = ", ".join(f"{ratio:.2f}" for ratio in ratios)
            print(f"| {name} | {work} | {np.exp(np.log(ratios).mean()):.2f} | {each} |", flush=True)


if __name__ == "__main__":
    main()
