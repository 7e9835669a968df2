"""`simulation/model/`: each stage's LP, and for each scenario its solved cases and its states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from cobre_core.events import ScenarioResult
from cobre_core.frozen import Floats
from cobre_core.stage_lp import SolvedInstance, StageLp
from cobre_io.output.files import Entry, Folder, arrow_array, read_json, text_array

CASES = "model/cases"
STATE_LEGEND = "model/states.json"
FILES = ("model/columns.parquet", "model/rows.parquet", "model/stages.json")


def write_cases(folder: Folder, result: ScenarioResult) -> Entry:
    """One row for each stage of a scenario."""
    scenario_id, parts = result.scenario_id, {"case": result.solved, "state": result.states}
    lists = [_lists(np.concatenate(own), list(map(len, own))) for own in parts.values()]
    table = pa.Table.from_arrays(lists, list(parts))
    return folder.write_table(f"{CASES}/scenario_id={scenario_id:04d}/data.parquet", table)


def write_lps(
    folder: Folder, lps: Sequence[StageLp], of_node: Mapping[int, int], route: Sequence[int]
) -> list[Entry]:
    """`route` has the LP of each stage of a scenario, and `of_node` any other that a node has."""
    columns, rows = (_stacked([getattr(lp, part) for lp in lps]) for part in ("columns", "rows"))
    counts = np.concatenate([np.diff(lp.matrix[2]) for lp in lps])
    for name, part in (("values", 0), ("columns", 1)):
        rows = rows.append_column(
            name, _lists(np.concatenate([lp.matrix[part] for lp in lps]), counts)
        )
    stages = [
        {
            "columns": len(lp.columns["cost"]),
            "rows": len(lp.rows["lower"]),
            "inputs": lp.inputs,
            "outgoing": lp.outgoing.tolist(),
            "discount": lp.discount,
            "cost_unit": lp.cost_unit,
        }
        for lp in lps
    ]
    nodes = {"of_node": {str(id_): own for id_, own in of_node.items()}} if of_node else {}
    return [
        folder.write_table(FILES[0], columns),
        folder.write_table(FILES[1], rows),
        folder.write_json(FILES[2], {"route": list(route), "stages": stages} | nodes),
    ]


def lp_numbers(simulation: Path, step: int, node_ids: Sequence[int]) -> list[int]:
    """The LP of a scenario's stage, by its place, at each of some nodes."""
    listed = read_json(simulation / FILES[2])
    return [listed.get("of_node", {}).get(str(id_), listed["route"][step]) for id_ in node_ids]


def read_lp(simulation: Path, number: int) -> StageLp:
    """One of those."""
    *before, own = read_json(simulation / FILES[2])["stages"][: number + 1]
    columns, rows = (
        _scan([simulation / file]).slice(sum(stage[part] for stage in before), own[part]).collect()
        for file, part in zip(FILES, ("columns", "rows"))
    )
    starts = np.append(0, rows["values"].list.len().to_numpy().cumsum()).astype(np.int64)
    values, places = (_flat(rows[name]) for name in ("values", "columns"))
    named = [
        {c.name: c.to_numpy(writable=True) for c in frame}
        for frame in (columns, rows.drop("values", "columns"))
    ]
    return StageLp(
        named[0],
        named[1],
        (values, places, starts),
        own["inputs"],
        np.array(own["outgoing"], dtype=np.int64),
        own["discount"],
        own["cost_unit"],
    )


def read_cases(
    simulation: Path, lp: StageLp, step: int, scenarios: Sequence[int]
) -> list[SolvedInstance]:
    """A stage's case in each of some scenarios."""
    cases = pl.collect_all([own.slice(step, 1) for own in _scan_cases(simulation, scenarios)])
    return [SolvedInstance.unpack(lp, _flat(frame["case"])) for frame in cases]


def read_states(simulation: Path, scenarios: Sequence[int], steps: int) -> list[Floats]:
    """Those of the first stages, end to end, for each of some scenarios."""
    scans = [own.select("state").head(steps) for own in _scan_cases(simulation, scenarios)]
    return [_flat(frame["state"]) for frame in pl.collect_all(scans)]


def _scan_cases(simulation: Path, scenarios: Sequence[int]) -> list[pl.LazyFrame]:
    return [_scan([simulation / f"{CASES}/scenario_id={n:04d}/data.parquet"]) for n in scenarios]


def _scan(files: list[Path]) -> pl.LazyFrame:
    return pl.scan_parquet(files, glob=False, hive_partitioning=False)


def _flat(lists: pl.Series) -> Any:
    return lists.filter(lists.list.len() > 0).explode().to_numpy(writable=True)


def _lists(values: Any, counts: Any) -> Any:
    return pa.LargeListArray.from_arrays(
        arrow_array(np.append(0, np.cumsum(counts)), np.int64), arrow_array(values)
    )


def _stacked(parts: list[dict[str, Any]]) -> Any:
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    arrays = [
        text_array(own.tolist()) if own.dtype.kind == "U" else arrow_array(own)
        for own in joined.values()
    ]
    return pa.Table.from_arrays(arrays, list(joined))
