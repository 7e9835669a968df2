"""Copies of a deck, whole or cut to its first stages: `python bench/decks.py CASE STAGES COPY`."""

from __future__ import annotations

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import polars as pl


def copy_case(case: Path, copy: Path) -> None:
    """Copy a case's inputs, and make them writable."""
    shutil.copytree(
        case, copy, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("output")
    )
    for folder in (copy, *filter(Path.is_dir, copy.rglob("*"))):
        folder.chmod(0o755)


def cut_deck(case: Path, stages: int, copy: Path) -> Path:
    """A copy with nothing that is about a later stage. Stage ids must count from zero."""
    copy_case(case, copy)
    for path in copy.rglob("*.parquet"):
        if "stage_id" in (table := pl.read_parquet(path)).columns:
            table.filter(pl.col("stage_id").fill_null(0) < stages).write_parquet(path)
    for path in copy.rglob("*.json"):
        document = _before(json.loads(path.read_text(encoding="utf-8")), stages)
        if path.name == "stages.json":
            document["stages"] = document["stages"][:stages]
        path.write_text(json.dumps(document))
    return copy


def _before(node: Any, stages: int) -> Any:
    def is_later(item: Any) -> bool:
        keys = ("stage_id", "start_stage_id", "target_id")
        return isinstance(item, dict) and any((item.get(key) or 0) >= stages for key in keys)

    if isinstance(node, list):
        return [_before(item, stages) for item in node if not is_later(item)]
    if not isinstance(node, dict):
        return node
    kept = {key: _before(value, stages) for key, value in node.items()}
    if kept.get("kind") == "per_stage":
        kept["values"] = [pair for pair in kept["values"] if pair[0] < stages]
    if (kept.get("end_stage_id") or 0) >= stages:
        kept["end_stage_id"] = stages - 1
    return kept


if __name__ == "__main__":
    cut_deck(Path(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
