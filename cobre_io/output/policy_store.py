"""A policy folder: `metadata.json`, and the files that it lists.

Data files are named after their content and never rewritten, so replacing the metadata switches
from one whole policy to the next in one step. A checkpoint adds only the iterations since the
last. While an older policy is still to be kept, checkpoints are listed in `checkpoint.json`.

A *pool* is a place in the metadata's `stages`. Format 1 has one for each stage, and no legend.
"""

from __future__ import annotations

import hashlib
import io
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import date
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import orjson
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from cobre_core import __version__
from cobre_core.errors import InputError, OutputError, Problem
from cobre_core.fingerprints import fingerprint
from cobre_core.frozen import Floats
from cobre_core.policy import (
    Certificate,
    History,
    Legend,
    Policy,
    StageCuts,
    StateVariable,
    Trajectories,
)
from cobre_core.scratch import in_use, scratch_copy, scratch_zeros
from cobre_io.output.files import (
    Entry,
    Folder,
    arrow_array,
    parquet_bytes,
    plain_table,
    read_json,
    reporting,
)

FORMAT_VERSION = 2
METADATA, CHECKPOINT = "metadata.json", "checkpoint.json"
_OWN_FILE = re.compile(r"(cuts|visited|active|history)-[0-9a-f]{16}\.(parquet|json)")
_NUMBERS_PER_FILE = 2**22
# Each takes about 100 MB while it is encoded.
_MOST_FILES_AT_ONCE = 4


class PolicyStore:
    """Saves one run's policy, as often as asked, so many `files_at_once`."""

    def __init__(self, path: Path, files_at_once: int = 1) -> None:
        self._folder = Folder(path, durable=True)
        self._files_at_once = min(files_at_once, _MOST_FILES_AT_ONCE)
        self._keeps_old = (path / METADATA).exists()
        self._segments: list[Entry] = []
        self._saved_iterations = -1

    def checkpoint(self, policy: Policy) -> None:
        """Save what is new since the last checkpoint."""
        self._segments += self._write_segments(policy, self._saved_iterations)
        self._saved_iterations = policy.iterations
        self._publish(
            policy,
            CHECKPOINT if self._keeps_old or not policy.iterations else METADATA,
            "checkpoint",
        )

    def finish(self, policy: Policy) -> None:
        """Save the whole policy, in files that do not depend on when checkpoints fell."""
        self._segments, self._saved_iterations = self._write_segments(policy, -1), policy.iterations
        self._keeps_old = False
        self._publish(policy, METADATA, "complete")

    def _write_segments(self, policy: Policy, after: int) -> list[Entry]:
        entries: list[Entry] = []
        tables = chain(
            zip(repeat("cuts"), _cut_tables(policy, after)),
            zip(repeat("visited"), _visited_tables(policy, after)),
        )
        with ThreadPoolExecutor(self._files_at_once) as workers:
            while batch := list(islice(tables, self._files_at_once)):
                entries += workers.map(self._store, *zip(*batch))
        return entries

    def _store(self, kind: str, content: Any) -> Entry:
        is_json = isinstance(content, bytes)
        data = content if is_json else parquet_bytes(content)
        name = f"{kind}-{hashlib.sha256(data).hexdigest()[:16]}.{'json' if is_json else 'parquet'}"
        return {
            "kind": kind,
            **self._folder.write(name, data, None if is_json else content.num_rows),
        }

    def _publish(self, policy: Policy, name: str, status: str) -> None:
        active = plain_table(
            stage_id=np.concatenate(
                [np.full(cuts.active.sum(), cuts.stage_id) for cuts in policy.stages]
            ),
            cut_id=np.concatenate([np.flatnonzero(cuts.active) for cuts in policy.stages]),
            pool=np.repeat(np.arange(len(policy.stages)), [c.active.sum() for c in policy.stages]),
        )
        files = [
            *self._segments,
            self._store("active", active),
            self._store("history", orjson.dumps(policy.history)),
        ]
        variables, rows = policy.state_index, policy.history.convergence
        metadata = {
            "format_version": FORMAT_VERSION,
            "written_by": __version__,
            "status": status,
            "iterations": policy.iterations,
            "lower_bound": rows[-1]["lower_bound"] if rows else None,
            "policy_lower_bound": policy.lower_bound,
            "method": policy.method,
            "has_foreign_cuts": policy.has_foreign_cuts,
            "case_fingerprint": policy.case_fingerprint,
            "run_fingerprint": policy.run_fingerprint,
            "periods": policy.periods,
            "state_variables": [variable._asdict() for variable in variables],
            "stages": [
                {
                    "stage_id": cuts.stage_id,
                    "node_id": cuts.node_id,
                    "feasibility_cuts": np.flatnonzero(cuts.is_limit).tolist(),
                    "certificates": msgspec.to_builtins(dict(cuts.certificates), str_keys=True),
                    "cuts": len(cuts.active),
                    "state": [variables[v] for v in cuts.variables],
                }
                for cuts in policy.stages
            ],
            "files": files,
            "legend": policy.legend and msgspec.to_builtins(policy.legend, str_keys=True),
        }
        self._folder.write(name, orjson.dumps(metadata))
        root, listed = self._folder.root, {entry["path"] for entry in files}
        if name == METADATA:
            self._folder.remove(CHECKPOINT)
        with reporting(root, "clear"):
            kept = (root / METADATA).read_text(errors="replace") if self._keeps_old else ""
            stale = [
                p.name
                for p in root.iterdir()
                if _OWN_FILE.fullmatch(p.name) and p.name not in listed and p.name not in kept
            ]
        self._folder.remove(*stale)


def _cut_tables(policy: Policy, after: int) -> Iterator[Any]:
    """The cuts made after an iteration, a file's worth at a time. Encoding takes three times a
    table's memory, so a large pool is spread over several."""
    pending: list[Any] = []
    numbers = 0
    for pool, cuts in enumerate(policy.stages):
        first, count = int(np.searchsorted(cuts.iteration, after, side="right")), len(cuts.active)
        step = max(_NUMBERS_PER_FILE // max(len(cuts.variables), 1), 1)
        for start in range(first, count, step) or [first]:
            ids = np.arange(start, min(start + step, count))
            coefficients = in_use(cuts.coefficients)[start : start + step]
            if numbers and numbers + coefficients.size > _NUMBERS_PER_FILE:
                yield pa.concat_tables(pending)
                pending, numbers = [], 0
            table = plain_table(
                stage_id=np.full(len(ids), cuts.stage_id),
                cut_id=ids,
                iteration=cuts.iteration[ids],
                intercept=cuts.intercept[ids],
            )
            table = table.append_column("coefficients", _lists(coefficients))
            pending.append(table.append_column("pool", arrow_array(0 * ids + pool, np.int32)))
            numbers += coefficients.size
    yield pa.concat_tables(pending)


def _visited_tables(policy: Policy, after: int) -> Iterator[Any]:
    """The same, for the states that the paths visited."""
    visited = [paths for paths in policy.visited if paths.iteration > after]
    step = max(_NUMBERS_PER_FILE // (1 + visited[0].inflow_m3s.size), 1) if visited else 1
    for start in range(0, len(visited), step):
        group = visited[start : start + step]
        table = plain_table(
            iteration=np.concatenate([np.full(len(p.decided), p.iteration) for p in group])
        )
        inflows = np.vstack([in_use(p.inflow_m3s).reshape(len(p.decided), -1) for p in group])
        table = table.append_column("inflow_m3s", _lists(inflows))
        decided = np.vstack([in_use(p.decided) for p in group])
        table = table.append_column("decided", _lists(decided))
        if nodes := [p.nodes.astype(np.int32) for p in group if p.nodes is not None]:
            table = table.append_column("nodes", _lists(np.vstack(nodes)))
        yield table


def _lists(rows: NDArray[Any]) -> Any:
    offsets = arrow_array(np.arange(len(rows) + 1) * rows.shape[1], np.int64)
    return pa.LargeListArray.from_arrays(offsets, arrow_array(rows.ravel()))


def has_policy(path: Path) -> bool:
    """Whether a folder holds a policy or a checkpoint."""
    return (path / METADATA).exists() or (path / CHECKPOINT).exists()


def has_finished_policy(path: Path) -> bool:
    """Whether a folder holds one whose training no signal stopped."""
    with suppress(OutputError, LookupError, TypeError):
        metadata = read_json(path / METADATA)
        history = next(entry["path"] for entry in metadata["files"] if entry["kind"] == "history")
        reasons = read_json(path / history)["stopped_by"]
        return metadata["status"] == "complete" and "interrupted" not in reasons
    return False


def policy_identity(path: Path) -> str:
    """Tells the policy in a folder from any other."""
    return fingerprint(
        [
            entry["sha256"]
            for entry in read_json(path / METADATA)["files"]
            if entry["kind"] in ("cuts", "active")
        ]
    )


def policy_folder(path: Path) -> Path:
    """A policy folder, given it or the output folder that holds it."""
    return path / "policy" if not has_policy(path) and has_policy(path / "policy") else path


def load_policy(
    path: Path,
    *,
    to_resume: bool = False,
    needs_states: Callable[[History], bool] = lambda _: False,
    only: Callable[[Policy], StageCuts] | None = None,
) -> Policy:
    """Read a policy. `to_resume` prefers an unfinished run's checkpoint. The visited states are
    read then, or if it `needs_states`, given its history. If `only` one pool is wanted, that
    chooses it from a policy whose cuts are all NaN, as the others' then stay."""
    file = path / (CHECKPOINT if to_resume and (path / CHECKPOINT).exists() else METADATA)
    if not file.is_file():
        message = f"there is no policy in {path}."
        raise InputError(
            Problem(
                "PolicyNotFound",
                message,
                {"file": str(file)},
                "Run `cobre train` first, or name the right folder.",
            )
        )
    try:
        with reporting(file, "read"):
            metadata = orjson.loads(file.read_bytes())
        if metadata["format_version"] not in range(1, FORMAT_VERSION + 1):
            message = (
                f"{file}: its format_version is {metadata['format_version']}, "
                f"and this release reads up to {FORMAT_VERSION}."
            )
            raise InputError(
                Problem("PolicyIncompatible", message, {"file": str(file)}, "Upgrade cobre.")
            )
        return _assemble(path, metadata, lambda history: to_resume or needs_states(history), only)
    except (LookupError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        message = f"{file}: the policy is damaged, or is not one of ours ({error})."
        raise InputError(
            Problem(
                "PolicyDamaged",
                message,
                {"file": str(file)},
                "Restore it from a copy, or train again.",
            )
        ) from None


def _assemble(
    path: Path,
    metadata: dict[str, Any],
    with_visited: Callable[[History], bool],
    only: Callable[[Policy], StageCuts] | None,
) -> Policy:
    def contents(kind: str, is_wanted: Callable[[Path], bool] = lambda _: True) -> Any:
        for entry in (entry for entry in metadata["files"] if entry["kind"] == kind):
            if not _OWN_FILE.fullmatch(name := entry["path"]) or not (path / name).is_file():
                raise ValueError(f"{name} is missing")
            with reporting(path / name, "read"):
                if not is_wanted(path / name):
                    continue
                data = (path / name).read_bytes()
            if hashlib.sha256(data).hexdigest() != entry["sha256"]:
                raise ValueError(f"{name} does not match its checksum")
            yield (
                orjson.loads(data) if name.endswith(".json") else pl.read_parquet(io.BytesIO(data))
            )

    known = [StateVariable(**variable) for variable in metadata["state_variables"]]
    key, stages = "stage_id" if metadata["format_version"] == 1 else "pool", {}
    for pool, stage in enumerate(metadata["stages"]):
        count, variables = stage["cuts"], tuple(known[i] for i in stage["state"])
        stages[stage.get(key, pool)] = StageCuts(
            stage["stage_id"],
            variables,
            np.zeros(count, dtype=np.int64),
            np.full(count, np.nan),
            scratch_zeros((count, len(variables))),
            np.zeros(count, dtype=bool),
            stage.get("node_id"),
            np.array(limits) if (limits := stage.get("feasibility_cuts")) else None,
            msgspec.convert(stage.get("certificates", {}), dict[int, Certificate], str_keys=True),
        )
    for (pool,), rows in next(contents("active")).partition_by(key, as_dict=True).items():
        stages[pool].active[rows["cut_id"].to_numpy()] = True
    periods = tuple(
        (date.fromisoformat(start), date.fromisoformat(end)) for start, end in metadata["periods"]
    )
    history = History(**next(contents("history")))
    for row in history.convergence:
        row.setdefault("upper_bound_kind", "statistical")
        row.setdefault("upper_bound_paths", row["forward_passes"])
    visited = _visited(contents("visited"), len(periods)) if with_visited(history) else ()
    policy = Policy(
        tuple(stages.values()),
        periods,
        metadata["case_fingerprint"],
        metadata["run_fingerprint"],
        visited,
        history,
        msgspec.convert(metadata.get("legend"), Legend | None, str_keys=True),
        metadata.get("method"),
        metadata.get("has_foreign_cuts", False),
        metadata.get("policy_lower_bound"),
    )
    chosen = only and only(policy)
    wanted = {pool: cuts for pool, cuts in stages.items() if chosen in (None, cuts)}

    def holds_any(file: Path) -> bool:
        with file.open("rb") as opened:
            return pl.read_parquet(opened, columns=[key])[key].is_in(list(wanted)).any()

    for frame in contents("cuts", holds_any) if only else contents("cuts"):
        for (pool,), rows in frame.partition_by(key, as_dict=True).items():
            if pool in wanted:
                cuts, at = stages[pool], rows["cut_id"].to_numpy()
                cuts.iteration[at] = rows["iteration"].to_numpy()
                cuts.intercept[at] = rows["intercept"].to_numpy()
                in_use(cuts.coefficients)[at] = _matrix(rows["coefficients"])
    if any(np.isnan(cuts.intercept).any() for cuts in wanted.values()):
        raise ValueError("some cuts are missing")
    return policy


def _visited(frames: Iterator[pl.DataFrame], periods: int) -> tuple[Trajectories, ...]:
    visited: dict[int, Trajectories] = {}
    for frame in frames:
        for (iteration,), rows in frame.partition_by("iteration", as_dict=True).items():
            inflows = _matrix(rows["inflow_m3s"])
            shape = (len(rows), periods, inflows.shape[1] // periods)
            nodes = _matrix(rows["nodes"]).astype(np.int64) if "nodes" in rows.columns else None
            visited[iteration] = Trajectories(
                iteration,
                scratch_copy(inflows.reshape(shape)),
                scratch_copy(_matrix(rows["decided"])),
                nodes,
            )
    return tuple(visited[iteration] for iteration in sorted(visited))


def _matrix(lists: pl.Series) -> Floats:
    width = len(lists[0])
    return lists.list.to_array(width).to_numpy().copy() if width else np.zeros((len(lists), 0))
