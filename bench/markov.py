"""Twenty years of inflows as a Markov chain's nodes, and as openings: the same problem.

The system is a case of four reservoirs and twelve months, run for two years. The years are drawn
about its monthly means, lognormal with a deviation of 30%.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cobre_cli import Study

_MONTHS, _YEARS = 24, 20


def parts(case: Path, seed: int, as_nodes: bool) -> dict[str, Any]:
    """The files of one of the two forms."""
    files: dict[str, Any] = {
        path.relative_to(case).as_posix().removesuffix(".json"): json.loads(path.read_text())
        for path in case.rglob("*.json")
        if "output" not in path.parts
    }
    load, inflow = (
        pl.concat([own, own.with_columns(pl.col("stage_id") + 12)])
        for name in ("load", "inflow")
        for own in [pl.read_parquet(case / f"scenarios/{name}_seasonal_stats.parquet")]
    )
    means = inflow.sort("stage_id", "hydro_id")["mean_m3s"].to_numpy().reshape(_MONTHS, 1, 4)
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((_MONTHS, _YEARS, 4)) + rng.standard_normal((_MONTHS, _YEARS, 1))
    stage, year, hydro = np.indices(noise.shape).reshape(3, -1)
    values = (means * np.exp(0.3 * noise / 2**0.5 - 0.045)).ravel()
    years = pl.DataFrame(
        {"stage_id": stage, "scenario_id": year, "hydro_id": hydro, "value_m3s": values}
    ).filter((pl.col("stage_id") > 0) | (pl.col("scenario_id") == 0))
    source: dict[str, Any] = {"seed": seed, "inflow": {"scheme": "external"}}
    graph: dict[str, Any] = {}
    if as_nodes:
        nodes = (
            years.select("stage_id", "scenario_id").unique(maintain_order=True).with_row_index("id")
        )
        after = nodes.with_columns(pl.col("stage_id") - 1)
        steps = nodes.join(after, on="stage_id").select(
            source_id="id", target_id="id_right", probability=1 / _YEARS
        )
        graph = {"nodes": nodes.to_dicts(), "transitions": steps.to_dicts()}
    else:
        source["openings"] = {"source": "external"}
    stages = {"start_date": "2015-01-01", "count": _MONTHS}
    return files | {
        "config": {"training": {"tree_seed": seed, "scenario_source": source}},
        "stages": {"policy_graph": graph, "stages": stages},
        "scenarios/load_seasonal_stats": load,
        "scenarios/external_inflow_scenarios": years,
    }


def main() -> None:
    """Print each form's bound as a share of the openings', and its time on one thread."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path, help="four-subsystems")
    parser.add_argument("--iterations", type=int, default=40)
    options = parser.parse_args()
    for paths, seed in ((paths, seed) for paths in (1, 4) for seed in range(3)):
        cells, bounds = [], []
        for as_nodes, extra_cuts in ((False, "auto"), (True, "none"), (True, "auto")):
            study = Study.from_data(
                parts(options.case, seed, as_nodes),
                overrides={"training.method.extra_cuts": extra_cuts},
                threads=1,
            )
            began = time.perf_counter()
            *_, last = study.train(iterations=options.iterations, forward_passes=paths)
            bounds.append(last.lower_bound)
            cells.append(f"{bounds[-1] / bounds[0]:.3f} in {time.perf_counter() - began:.1f} s")
        print(f"| {paths} | {seed} | {bounds[0]:.4g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
