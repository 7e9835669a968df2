"""A one-year case as a cycle at 12% a year, beside the same year written out ten times."""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import polars as pl
from decks import copy_case

from cobre_cli import Study

_YEARS = 10


def _repeated(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _repeated(value) for key, value in node.items()}
    if isinstance(node, list) and node and isinstance(node[0], dict) and "stage_id" in node[0]:
        return [own | {"stage_id": own["stage_id"] + 12 * y} for y in range(_YEARS) for own in node]
    return node


def reshape(case: Path, copy: Path, *, cyclic: bool) -> Path:
    """A copy in one of the two forms. A plant that enters or leaves is there throughout."""
    copy_case(case, copy)
    for path in copy.rglob("*.json"):
        document = json.loads(path.read_text(encoding="utf-8"))
        if path.name == "hydros.json":
            for plant in document["hydros"]:
                plant |= {"entry_stage_id": None, "exit_stage_id": None, "filling": None}
        if path.name == "stages.json":
            back = [{"source_id": 11, "target_id": 0}] * cyclic
            kind = "cyclic" if cyclic else "finite_horizon"
            document["policy_graph"] = {
                "type": kind,
                "annual_discount_rate": 0.12,
                "transitions": back,
            }
            document["stages"] = [
                stage
                | {"id": stage["id"] + 12 * year}
                | {
                    k: f"{int(stage[k][:4]) + year}{stage[k][4:]}"
                    for k in ("start_date", "end_date")
                }
                for year in range(1 if cyclic else _YEARS)
                for stage in document["stages"]
            ]
        path.write_text(json.dumps(document if cyclic else _repeated(document)))
    for path in () if cyclic else copy.rglob("*.parquet"):
        if "stage_id" in (table := pl.read_parquet(path)).columns:
            own = table.filter(pl.col("stage_id") >= 0)
            later = [own.with_columns(pl.col("stage_id") + 12 * y) for y in range(1, _YEARS)]
            pl.concat([table, *later], how="vertical_relaxed").write_parquet(path)
    return copy


def main() -> None:
    """Train both, and print their gaps and their first year."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--paths", type=int, default=100, help="to assess on")
    options = parser.parse_args()
    for cyclic in (True, False):
        with tempfile.TemporaryDirectory() as scratch:
            study = Study.load(
                reshape(options.case, Path(scratch, "case"), cyclic=cyclic), threads=1
            )
            began = time.perf_counter()
            list(study.train(iterations=options.iterations, forward_passes=4))
            seconds, found = time.perf_counter() - began, study.assess(paths=options.paths)
            gap, margin = (found[key] / found["lower_bound"] for key in ("gap", "half_width"))
            results = study.simulate(scenarios=200)
            stored = results.scan("hydros").filter(stage_id=11, block_id=0).collect()
            prices = results.scan("buses").filter(pl.col("stage_id") < 12, pl.col("load_mw") > 0)
            print(
                f"{'cycle' if cyclic else 'ten years'}: {seconds:.0f} s, "
                f"bound {found['lower_bound']:.4g}, gap {gap:.2%} +/- {margin:.2%}; after a year "
                f"{stored['storage_final_hm3'].sum() / 200:,.0f} hm3; "
                f"its mean price {prices.collect()['spot_price'].mean():.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
