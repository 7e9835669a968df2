"""The memory of training a case at its own settings, without the hours of solving.

Only the first run of paths is solved. Every other path and cut is a jittered copy, so the pools,
visited states, cut selection, checkpoints and final files all reach their true size.
"""

from __future__ import annotations

import argparse
import resource
import tempfile
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from cobre_cli import Study
from cobre_sddp import passes, training


def main() -> None:
    """Print the peak memory beside the estimate, and the time outside the solves."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case")
    case, rng, first = parser.parse_args().case, np.random.default_rng(0), {}

    def copies(rows: Any, count: int) -> Any:
        return rows[:1] * rng.uniform(0.999, 1.0, (count, *rows.shape[1:]))

    def follow_paths(horizon: Any, scenarios: Any, names: list[str]) -> passes.Paths:
        if "paths" not in first:
            first["paths"] = passes.follow_paths(horizon, scenarios, names)
        solved, count = first["paths"], len(names)
        return replace(
            solved,
            slots_m3s=scenarios.slots_m3s,
            decided=[copies(decided, count) for decided in solved.decided],
            costs=copies(solved.costs, count),
            pivots=copies(solved.pivots, count),
            bases=[list(np.repeat(bases[:1], count, axis=0)) for bases in solved.bases],
        )

    def make_cuts(before: Any, stage: Any, decided: Any, *more: Any) -> Any:
        if before.t not in first:
            first[before.t] = passes.make_cuts(before, stage, decided, *more)
        cuts, statistics = first[before.t]
        return copies(cuts, len(decided)), statistics

    copying = patch.multiple(training, follow_paths=follow_paths, make_cuts=make_cuts)
    with tempfile.TemporaryDirectory() as output, copying:
        study = Study.load(case, output=output, threads=1)
        iterations = len(list(study.train()))
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        estimate_gb = study.validate()["training_memory_bytes"] / 1e9
        print(f"{iterations} iterations: peak {peak_gb:.2f} GB, estimated {estimate_gb:.2f} GB")
        print(study.results.read("timing/iterations").drop("iteration").sum().row(0, named=True))


if __name__ == "__main__":
    main()
