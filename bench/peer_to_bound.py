"""How long novomodelo takes to reach the bound that we have after a quarter of the unit of time.

The unit is the one that `price.py` prints. The peer follows 4 paths an iteration, and is stopped
after ten units. Its run is kept in `--output`, and not repeated.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

import polars as pl
from side_by_side import peer_command, start_as_peer_does
from timing import ours, timed

_PEER_PATHS, _OUR_PATHS = 4, 32
_IN_PARTS = "--set=training.method.outcomes=partitions"


def main() -> None:
    """Print both runs' bounds, and the peer's time to ours."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("unit_seconds", type=float)
    parser.add_argument("--peer-python", default=".peer/novomodelo/bin/python")
    parser.add_argument("--output", type=Path, default=Path("build/peer-to-bound"))
    options = parser.parse_args()
    if not (table := options.output / "training/convergence.parquet").exists():
        changes = {
            "simulation.enabled": False,
            "training.selection": {"method": "sampled", "forward_passes": _PEER_PATHS},
            "training.stopping_rules": [
                {"type": "time_limit", "seconds": 10 * options.unit_seconds},
                {"type": "iteration_limit", "limit": 1000},
            ],
        }
        peer = peer_command(options.peer_python, "novomodelo", options.case, options.output)
        timed([*peer, json.dumps(changes)])
    with tempfile.TemporaryDirectory() as scratch:
        alike, found = start_as_peer_does(options.case, Path(scratch, "case")), None
        for iterations in range(1, 100):
            size = ("--forward-passes", _OUR_PATHS, "--iterations", iterations)
            run = timed(ours("train", alike, "--threads", 1, *size, _IN_PARTS))
            if found and run.seconds > options.unit_seconds / 4:
                break
            found = run
    assert found
    bound = found.data["lower_bound"]
    theirs = pl.read_parquet(table).select(
        "lower_bound", seconds=pl.col("time_total_ms").cum_sum() / 1e3
    )
    print(f"ours: {bound:.4g} after {found.seconds:.0f} s, {found.data['iterations']} iterations")
    print("the peer: {:.4g} after {:.0f} s,".format(*theirs.row(-1)), len(theirs), "iterations")
    reached = theirs.filter(pl.col("lower_bound") >= bound)["seconds"]
    print(f"it reaches ours after {reached[0]:.0f} s" if len(reached) else "it never reaches ours")


if __name__ == "__main__":
    main()
