"""`training/`: the tables of a training run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cobre_core.columns import Column
from cobre_core.frozen import Floats
from cobre_core.policy import Policy, Row
from cobre_core.stopping import POLICY_GAP_CHECKS
from cobre_core.system import System
from cobre_core.tables import TRAINING_TABLES, WATER_VALUES_TABLE
from cobre_io.output.dictionaries import write_dictionaries
from cobre_io.output.files import Folder, declared_table, plain_table
from cobre_io.output.manifest import MANIFEST, SUCCESS, seal


def withdraw_training(output: Path) -> None:
    """Stop an earlier run's record from passing for that of the policy about to replace it."""
    Folder(output / "training").remove(SUCCESS, MANIFEST, "states/stage_id=*/data.parquet")


def write_training(
    output: Path,
    system: System,
    policy: Policy,
    documents: Mapping[str, Any],
    complete: bool,
    visited_states: Callable[[int], Floats],
    water_values: Mapping[str, Any],
    details: Mapping[str, Any],
) -> dict[str, Any]:
    """Write every table, and the JSON `documents` by name. Returns the manifest."""
    folder, tables = Folder(output / "training"), policy.history.tables
    files = [
        folder.write_table(f"{name}.parquet", _table(declared, tables.get(name, [])))
        for name, declared in TRAINING_TABLES.items()
    ]
    files += [folder.write_json(f"{name}.json", document) for name, document in documents.items()]
    files += [
        folder.write_table("water_values.parquet", declared_table(WATER_VALUES_TABLE, water_values))
    ]
    files += write_dictionaries(folder, system, policy)
    if system.settings.export_states and policy.visited:
        where = {
            "iteration": np.concatenate(
                [np.full(len(p.decided), p.iteration) for p in policy.visited]
            ),
            "path": np.concatenate([np.arange(len(p.decided)) for p in policy.visited]),
        }
        known = policy.state_index
        # Enumerated training keeps no state of the last stage, which gets no cuts.
        exact = policy.history.convergence[-1]["upper_bound_kind"] == "exact"
        by_stage = list({cuts.stage_id: cuts for cuts in policy.stages}.values())
        for t, cuts in enumerate(by_stage[: len(by_stage) - exact]):
            index = np.array([known[v] for v in cuts.variables], dtype=np.int64)
            table = plain_table(
                **{name: np.repeat(values, len(index)) for name, values in where.items()},
                state_index=np.tile(index, len(where["path"])),
                value=visited_states(t).ravel(),
            )
            files.append(
                folder.write_table(f"states/stage_id={cuts.stage_id:04d}/data.parquet", table)
            )
    return seal(
        folder,
        files,
        complete,
        **training_outcome(policy),
        **details,
        row_counts={entry["path"]: entry["rows"] for entry in files if entry["rows"] is not None},
        partitions=[entry["path"].split("/")[1] for entry in files if "=" in entry["path"]],
    )


def _table(declared: tuple[Column, ...], rows: list[Row]) -> Any:
    """The specification has no null deviation, so the column allows one only where it must."""
    exact = any(row.get("upper_bound_kind") == "exact" for row in rows)
    declared = tuple(
        c._replace(nullable=exact) if c.name == "upper_bound_std" else c for c in declared
    )
    return declared_table(declared, {c.name: [row[c.name] for row in rows] for c in declared})


def training_outcome(policy: Policy) -> dict[str, Any]:
    """Where training ended, and why."""
    rows = policy.history.convergence
    certified = [
        row["upper_bound_deterministic"]
        for row in rows
        if row["upper_bound_deterministic"] is not None
    ]
    return {
        "iterations": policy.iterations,
        "stopping_reason": "+".join(policy.history.stopped_by),
        **{
            name: rows[-1][name]
            for name in (
                "lower_bound",
                "upper_bound_mean",
                "upper_bound_std",
                "gap_percent",
                "cuts_active",
                "upper_bound_kind",
                "upper_bound_paths",
            )
        },
        "policy_lower_bound": policy.lower_bound,
        "policy_gap": next(
            (c for c in policy.history.tables.get(POLICY_GAP_CHECKS, [])[-1:] if c["complete"]),
            None,
        ),
        "upper_bound_deterministic": min(certified, default=None),
        "time_total_ms": sum(row["time_total_ms"] for row in rows),
        "lp_solves": sum(row["lp_solves"] for row in rows),
    }
