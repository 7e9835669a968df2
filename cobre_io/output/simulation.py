"""`simulation/`: a partition of each table for each scenario."""

from __future__ import annotations

import io
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import orjson
import polars as pl

from cobre_core.errors import InputError, Problem
from cobre_core.events import ScenarioResult
from cobre_core.frozen import Floats
from cobre_core.stage_lp import StageLp
from cobre_core.standing import StateLegend
from cobre_core.system import System
from cobre_core.tables import SIMULATION_SUMMARIES, SIMULATION_TABLES
from cobre_core.timeline import RiskMeasure
from cobre_io import inputs
from cobre_io.output import stage_lps
from cobre_io.output.files import Entry, Folder, declared_table, read_json, reporting
from cobre_io.output.manifest import MANIFEST, SUCCESS, seal

_Z_95 = 1.959963984540054
_CVAR_SHARE = 0.05
_DEFICIT_MW = 1e-6
_NEXT = ".next-simulation"


class Written(NamedTuple):
    """What is remembered of a scenario once its files are written."""

    scenario_id: int
    discounted_cost: float
    has_deficit: bool
    files: list[Entry]
    terminal_cost: float = 0.0
    probability: float | None = None
    node_ids: Sequence[int] = ()
    penalties: Mapping[tuple[str, str], float] = {}


class SimulationWriter:
    """Any thread of any rank may `write`; one rank does the rest."""

    def __init__(self, output: Path, system: System) -> None:
        self._folder, self._system = Folder(output / "simulation"), system
        self._declared, self._final = SIMULATION_TABLES, self._folder

    def begin(self, spares_old: bool) -> None:
        """With `spares_old`, write beside the simulation that is there, until this one is whole."""
        self._folder = Folder(self._final.root.with_name(_NEXT)) if spares_old else self._final

    @property
    def has_finished(self) -> bool:
        """Whether a whole simulation is there."""
        return (self._final.root / SUCCESS).exists()

    @contextmanager
    def without_leftovers(self) -> Iterator[None]:
        """Remove what a run wrote beside it, however that run ends."""
        shutil.rmtree(beside := self._final.root.with_name(_NEXT), ignore_errors=True)
        try:
            yield
        finally:
            shutil.rmtree(beside, ignore_errors=True)

    def clear(self) -> None:
        """Remove an earlier simulation's files, its marker first."""
        self._final.remove(
            SUCCESS,
            MANIFEST,
            *(f"{table}.parquet" for table in SIMULATION_SUMMARIES),
            *(
                f"{table}/scenario_id=*/data.parquet"
                for table in (*SIMULATION_TABLES, stage_lps.CASES)
            ),
            *stage_lps.FILES,
            stage_lps.STATE_LEGEND,
            inputs.FILE,
        )

    def earlier(self) -> dict[str, Any]:
        """The manifest of the finished simulation that is there."""
        path = self._folder.root / MANIFEST
        if not path.is_file() or (manifest := read_json(path)).get("status") != "complete":
            message = f"--only needs a finished simulation in {self._folder.root}."
            raise InputError(
                Problem(
                    "UsageError", message, {"file": str(path)}, "Simulate every scenario first."
                )
            )
        # New partitions must match those that an earlier release wrote.
        firsts = {e["path"].split("/scenario_id=")[0]: e["path"] for e in manifest["files"]}
        self._declared = {
            name: tuple(c for c in SIMULATION_TABLES[name] if c.name in known)
            for name in SIMULATION_TABLES.keys() & firsts
            if (known := _columns_of(self._folder.root / name))
        }
        return dict(manifest)

    def reopen(self) -> list[Written]:
        """Start to rewrite some scenarios. Returns all of them, as the manifest has them."""
        manifest = self.earlier()
        self._folder.remove(SUCCESS)
        written = {s["scenario_id"]: Written(**s, files=[]) for s in manifest["scenarios"]}
        if (paths := self._folder.root / "paths.parquet").is_file():
            nodes = (
                pl.read_parquet(paths, glob=False)["node_id"].to_numpy().reshape(len(written), -1)
            )
            written = {n: s._replace(node_ids=nodes[n].tolist()) for n, s in written.items()}
        for entry in (entry for entry in manifest["files"] if "=" in entry["path"]):
            written[int(entry["path"].split("=")[1].split("/")[0])].files.append(entry)
        return list(written.values())

    def write(self, result: ScenarioResult) -> Written:
        """Write one scenario's partitions."""
        files = [
            self._folder.write_table(
                f"{name}/scenario_id={result.scenario_id:04d}/data.parquet",
                declared_table(self._declared[name], columns),
            )
            for name, columns in result.tables.items()
            if name in self._declared
        ]
        files.append(stage_lps.write_cases(self._folder, result))
        cost = float((result.stage_costs * self._system.simulated.discount_factors[:-1]).sum())
        has_deficit = bool(result.tables["buses"]["deficit_mw"].max() > _DEFICIT_MW)
        return Written(
            result.scenario_id,
            cost + result.terminal_cost,
            has_deficit,
            files,
            result.terminal_cost,
            result.probability,
            result.node_ids.tolist(),
            result.penalties,
        )

    def finish(
        self,
        written: list[Written],
        wanted: int,
        details: dict[str, Any],
        lps: tuple[list[StageLp], dict[int, int]],
        states: StateLegend,
        digests: dict[str, Any],
    ) -> dict[str, Any]:
        """Write the manifest; of two records of a scenario, the later counts."""
        scenarios = [s for _, s in sorted({s.scenario_id: s for s in written}.items())]
        files = [entry for scenario in scenarios for entry in scenario.files]
        if self._folder is not self._final:
            self.clear()
            for source, target in (
                (self._folder.root / e["path"], self._final.root / e["path"]) for e in files
            ):
                with reporting(target):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    source.replace(target)
            self._folder = self._final
        rows: Counter[str] = Counter()
        for entry in (entry for entry in files if not entry["path"].startswith(stage_lps.CASES)):
            rows[entry["path"].split("/scenario_id=")[0]] += entry["rows"]
        exact = len(scenarios) == wanted and scenarios[0].probability is not None
        weights = np.array([s.probability for s in scenarios]) if exact else None

        def mean(name: str) -> float | None:
            values = [getattr(s, name) for s in scenarios]
            return float(np.average(values, weights=weights)) if scenarios else None

        costs = np.array([s.discounted_cost for s in scenarios])
        return seal(
            self._folder,
            files + self._write_summaries(scenarios) + self._write_model(lps, states, digests),
            len(scenarios) == wanted,
            num_scenarios=len(scenarios),
            cost=cost_statistics(costs, weights)
            | {"terminal_mean": mean("terminal_cost"), "exact": exact}
            if scenarios
            else None,
            deficit_probability=mean("has_deficit"),
            **details,
            row_counts=dict(sorted(rows.items())),
            partitions=[f"scenario_id={s.scenario_id:04d}" for s in scenarios],
            scenarios=[
                {
                    "scenario_id": s.scenario_id,
                    "discounted_cost": s.discounted_cost,
                    "has_deficit": s.has_deficit,
                    "terminal_cost": s.terminal_cost,
                    "probability": s.probability,
                }
                for s in scenarios
            ],
        )

    def _write_model(
        self,
        lps: tuple[list[StageLp], dict[int, int]],
        states: StateLegend,
        digests: dict[str, Any],
    ) -> list[Entry]:
        return [
            *stage_lps.write_lps(self._folder, *lps, states.route),
            self._folder.write(stage_lps.STATE_LEGEND, msgspec.json.encode(states)),
            self._folder.write(inputs.FILE, orjson.dumps(digests, default=str)),
        ]

    def _write_summaries(self, scenarios: list[Written]) -> list[Entry]:
        stage_ids, numbers = (
            [s.id for s in self._system.simulated.stages],
            [s.scenario_id for s in scenarios],
        )
        tables: dict[str, dict[str, Any]] = {
            "paths": {
                "scenario_id": np.repeat(numbers, len(stage_ids)),
                "stage_id": np.tile(stage_ids, len(numbers)),
                "node_id": np.ravel([s.node_ids or range(len(stage_ids)) for s in scenarios]),
            },
            "scenario_summary": {
                "scenario_id": numbers,
                "probability": [s.probability for s in scenarios],
                "discounted_immediate_cost": [s.discounted_cost for s in scenarios],
                "terminal_cost": [s.terminal_cost for s in scenarios],
            },
        }
        return [
            self._folder.write_table(f"{name}.parquet", declared_table(declared, tables[name]))
            for name, declared in SIMULATION_SUMMARIES.items()
        ]


def _columns_of(table: Path) -> set[str]:
    """Those that any partition of a table has; all that there are if none can be read."""
    for file in table.glob("scenario_id=*/data.parquet"):
        with suppress(OSError, pl.exceptions.PolarsError):
            return set(pl.read_parquet_schema(io.BytesIO(file.read_bytes())))
    return {column.name for declared in SIMULATION_TABLES.values() for column in declared}


def cost_statistics(costs: Floats, probability: Floats | None = None) -> dict[str, Any]:
    """The mean, deviation, 95% interval of the mean, and mean of the costliest 5%.

    Costs with a `probability` are all that there are, and leave no doubt about the mean.
    """
    mean = float(np.average(costs, weights=probability))
    if probability is None:
        deviation = float(costs.std(ddof=1)) if len(costs) > 1 else 0.0
        margin, mass = _Z_95 * deviation / len(costs) ** 0.5, np.ones(len(costs))
    else:
        deviation = float(np.average((costs - mean) ** 2, weights=probability) ** 0.5)
        margin, mass = 0.0, probability
    tail = RiskMeasure(alpha=_CVAR_SHARE, weight=1.0)
    (in_tail,) = tail.adjusted_probabilities(mass, costs[None])
    return {
        "mean": mean,
        "std": deviation,
        "ci95": [mean - margin, mean + margin],
        "cvar": float((costs * in_tail).sum()),
        "cvar_alpha": _CVAR_SHARE,
    }
