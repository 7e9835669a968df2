"""Reading an output folder."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from cobre_core.errors import InputError, OutputError, Problem
from cobre_core.tables import CASE_TABLES, SIMULATION_SUMMARIES, SIMULATION_TABLES, TRAINING_TABLES
from cobre_io.findings import one_of
from cobre_io.output.files import is_partition, read_json
from cobre_io.output.manifest import MANIFEST, verify
from cobre_io.output.policy_store import METADATA

_PHASES = ("training", "simulation", "assessment", "price", "runs")
_BULKY = ("files", "partitions", "scenarios", "row_counts", "study", "sources")
_TIME_STEPS = {
    "forward": ("forward_solve_ms", "forward_sample_ms"),
    "backward": ("backward_solve_ms", "backward_cut_ms", "cut_batch_build_ms"),
    "cut_selection": ("cut_selection_ms",),
    "communication": ("mpi_allreduce_ms", "mpi_broadcast_ms", "state_exchange_ms"),
    "checkpoints": ("io_write_ms",),
    "bounds_and_other": ("overhead_ms",),
}


class Results:
    """The files of one output folder."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._phases = [phase for phase in _PHASES if (self.path / phase / MANIFEST).is_file()]
        if not self._phases:
            message = f"{self.path} holds no finished training or simulation."
            suggestion = "Give the output folder of a run; by default it is CASE/output."
            raise InputError(Problem("FileNotFound", message, {"file": str(self.path)}, suggestion))

    @property
    def tables(self) -> list[str]:
        """The names of the tables that are there."""
        return [*self._single_files(), *filter(self._is_simulated, SIMULATION_TABLES)]

    def _is_simulated(self, table: str) -> bool:
        partitions = (self.path / "simulation" / table).glob("*=*")
        return "simulation" in self._phases and any(map(is_partition, partitions))

    def _single_files(self) -> dict[str, Path]:
        trained = [*TRAINING_TABLES, "dictionaries/bounds"] if "training" in self._phases else []
        optional = dict.fromkeys(SIMULATION_SUMMARIES, self.path / "simulation")
        optional |= dict.fromkeys(CASE_TABLES, self.path) | {"residuals": self.path / "assessment"}
        optional |= {"price_trace": self.path / "price", "runs": self.path / "runs"}
        if "training" in self._phases:
            optional["water_values"] = self.path / "training"
        files = {name: folder / f"{name}.parquet" for name, folder in optional.items()}
        return {name: self.path / "training" / f"{name}.parquet" for name in trained} | {
            name: file for name, file in files.items() if file.is_file()
        }

    def scan(self, table: str, scenarios: Iterable[int] | None = None) -> pl.LazyFrame:
        """A table, lazily. A simulation table has `scenario_id` first, and may be cut to some."""
        if not (
            self._is_simulated(table)
            if table in SIMULATION_TABLES
            else table in self._single_files()
        ):
            message = f"{self.path} has no table '{table}'."
            raise InputError(Problem("UsageError", message, {}, one_of(table, self.tables)))
        if table not in SIMULATION_TABLES:
            return pl.scan_parquet(self._single_files()[table], glob=False, hive_partitioning=False)
        folder = self.path / "simulation" / table
        if scenarios is None:
            scenarios = sorted(
                int(path.name.split("=")[1])
                for path in folder.glob("scenario_id=*")
                if is_partition(path)
            )
        files = {
            number: folder / f"scenario_id={number:04d}" / "data.parquet" for number in scenarios
        }
        if "=" in str(folder.absolute()):
            # Any parent named like a partition would be taken for one.
            frame = pl.concat(
                pl.scan_parquet(file, glob=False, hive_partitioning=False).with_columns(
                    scenario_id=number
                )
                for number, file in files.items()
            )
        else:
            frame = pl.scan_parquet(list(files.values()), glob=False, hive_partitioning=True)
        return frame.select(pl.col("scenario_id").cast(pl.Int32), pl.exclude("scenario_id"))

    def read(self, table: str) -> pl.DataFrame:
        """A whole table."""
        return self.scan(table).collect()

    def summary(self) -> dict[str, Any]:
        """The headline figures of each phase; None for one that did not run."""
        summary: dict[str, Any] = dict.fromkeys(_PHASES)
        for phase in self._phases:
            manifest = read_json(self.path / phase / MANIFEST)
            summary[phase] = {key: value for key, value in manifest.items() if key not in _BULKY}
        recorded = [(summary[phase] or {}).pop("warnings", []) for phase in _PHASES]
        if summary["training"] and (path := self.path / "training/metadata.json").is_file():
            recorded.insert(0, read_json(path)["warnings"])
        summary["warnings"] = list({w["message"]: w for each in recorded for w in each}.values())
        ran = [summary[phase] for phase in ("simulation", "training", "runs") if summary[phase]]
        summary["currency"] = ran[0].get("currency", "$") if ran else "$"
        if summary["training"]:
            try:
                totals = self.read("timing/iterations").sum().row(0, named=True)
            except (OSError, pl.exceptions.PolarsError) as error:
                raise OutputError(
                    Problem(
                        "IoError",
                        f"cannot read the timing table of {self.path}: {error}",
                        {},
                        "Restore it.",
                    )
                ) from None
            summary["training"]["time_ms"] = {
                step: sum(totals[c] for c in columns) for step, columns in _TIME_STEPS.items()
            }
        return summary

    def verify(self) -> int:
        """Check the policy's files and every manifest's. Returns their number, or raises."""
        lists = [self.path / phase / MANIFEST for phase in self._phases]
        if "training" in self._phases:
            policy = read_json(self.path / "training/metadata.json")["settings"]["policy_path"]
            lists.append(self.path / policy / METADATA)
        counts, faults = zip(*map(verify, lists))
        if problems := [problem for found in faults for problem in found]:
            raise OutputError(*problems[:50])
        return sum(counts)
