"""What each of `cobre price`'s settings moves, and the reference run that has none of them."""

from __future__ import annotations

import argparse
import shutil
from pathlib import Path
from statistics import mean

from weeks import WEEKS, for_iterations, priced

_ITERATIONS, _REFERENCE_ITERATIONS = 32, 128
_AS_CONVERTED = ["modeling.worst_breach=null", "modeling.pooled_outflow=null"]
_IN_FULL = ["horizon.end_date=null", "horizon.detail_until=null", "horizon.blocks_until=null"]
_FEW_PATHS = ["training.forward_passes=8"]
_VARIANTS = {
    "default": [],
    "whole-horizon": ["horizon.end_date=null"],
    "planes": ["horizon.detail_until=null"],
    "table-productivity": ["horizon.later_productivity=null"],
    "blocks": ["horizon.blocks_until=null"],
    "plain-openings": ["training.scenario_source.openings.source=null"],
    "every-breach": ["modeling.worst_breach=null"],
    "own-minimums": ["modeling.pooled_outflow=null"],
    "as-converted": _AS_CONVERTED,
    "normal-residuals": [
        "modeling.inflow_residual.distribution=normal",
        "modeling.inflow_non_negativity.method=truncation",
    ],
}


def main() -> None:
    """Print the first bus's price, by variant and seed. No run is made twice."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--week", choices=WEEKS, default="august-1")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--variants", nargs="*", choices=_VARIANTS, default=list(_VARIANTS))
    parser.add_argument("--reference", action="store_true", help="Takes over an hour; resumable.")
    given = parser.parse_args()

    def run(name: str, seed: int, iterations: int, sets: list[str]) -> dict:
        options = [word for each in sets for word in ("--set", each)]
        options += ["--seed", str(seed), "--threads", "1", *for_iterations(iterations)]
        output = given.work / f"{given.week}-{name}-{seed}"
        return priced(given.cases, given.week, output, str(iterations), *options)

    for name in given.variants:
        found = [run(name, seed, _ITERATIONS, _FEW_PATHS + _VARIANTS[name]) for seed in given.seeds]
        for each in found:
            shutil.rmtree(each["output"], ignore_errors=True)
        prices = [each["prices"][0]["price"] for each in found]
        listed, seconds = ", ".join(f"{p:.0f}" for p in prices), mean(f["seconds"] for f in found)
        print(f"| {name} | {listed} | {mean(prices):.0f} | {seconds:.0f} s |", flush=True)
    if given.reference:
        sets = [*_IN_FULL, *_AS_CONVERTED, "training.forward_passes=4"]
        for row in run("reference", 42, _REFERENCE_ITERATIONS, sets)["trace"]:
            print(
                row["iteration"], round(row["training_seconds"]), round(row["prices"][0]["price"])
            )


if __name__ == "__main__":
    main()
