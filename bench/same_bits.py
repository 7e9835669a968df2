"""Runs cases in this checkout and in another at once, and compares all that both write.

Each row has both times on one thread, and the tables in which a common column differs by a bit.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl
from beside_release import both

_TIMED = ("timing", "solver", "cut_selection")


def differing(ours: Path, other: Path) -> Iterator[str]:
    """Among the other's tables. A policy's files are named after their content."""
    for file in sorted(other.rglob("*.parquet")):
        name = file.relative_to(other)
        if set(name.parts) & set(_TIMED):
            continue
        theirs = pl.read_parquet(file).select(pl.exclude("^time_.*$"))
        if not (
            (ours / name).exists()
            and pl.read_parquet(ours / name, columns=theirs.columns).equals(theirs)
        ):
            yield str(name).split("/scenario_id")[0]


def main() -> None:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="a checkout of the other release")
    parser.add_argument("cases", type=Path, nargs="+")
    options, flags = parser.parse_known_args()
    for case in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            new, old = both(options.release, Path(scratch), [], "run", case.resolve(), *flags)
            tables = sorted(set(differing(Path(scratch, "ours"), Path(scratch, "other"))))
        row = f"| {case.name} | {new.seconds:.1f} | {old.seconds:.1f} |"
        print(row, f"{new.seconds / old.seconds:.2f} | {', '.join(tables) or 'same'} |", flush=True)


if __name__ == "__main__":
    main()
