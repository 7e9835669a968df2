"""`simulation/`: a partition of each table for each scenario."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cobre_core.errors import InputError, Problem
from cobre_core.events import ScenarioResult
from cobre_core.frozen import Floats
from cobre_core.system import System
from cobre_core.tables import SIMULATION_TABLES
from cobre_io.output.files import Entry, Folder, declared_table, read_json
from cobre_io.output.manifest import MANIFEST, SUCCESS, seal

_Z_95 = 1.959963984540054
_CVAR_SHARE = 0.05
_DEFICIT_MW = 1e-6


class Written(NamedTuple):
    """What is remembered of a scenario once its files are written."""

    scenario_id: int
    discounted_cost: float
    has_deficit: bool
    files: list[Entry]


class SimulationWriter:
    """Any thread of any rank may `write`; one rank does the rest."""

    def __init__(self, output: Path, system: System) -> None:
        self._folder, self._system = Folder(output / "simulation"), system

    def clear(self) -> None:
        """Remove an earlier simulation's files, its marker first."""
        self._folder.remove(
            SUCCESS,
            MANIFEST,
            *(f"{table}/scenario_id=*/data.parquet" for table in SIMULATION_TABLES),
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
        return dict(manifest)

    def reopen(self) -> list[Written]:
        """Start to rewrite some scenarios. Returns all of them, as the manifest has them."""
        manifest = self.earlier()
        self._folder.remove(SUCCESS)
        written = {s["scenario_id"]: Written(**s, files=[]) for s in manifest["scenarios"]}
        for entry in manifest["files"]:
            written[int(entry["path"].split("=")[1].split("/")[0])].files.append(entry)
        return list(written.values())

    def write(self, result: ScenarioResult) -> Written:
        """Write one scenario's partitions."""
        files = [
            self._folder.write_table(
                f"{name}/scenario_id={result.scenario_id:04d}/data.parquet",
                declared_table(SIMULATION_TABLES[name], columns),
            )
            for name, columns in result.tables.items()
        ]
        cost = float((result.stage_costs * self._system.discount_factors).sum())
        has_deficit = bool(result.tables["buses"]["deficit_mw"].max() > _DEFICIT_MW)
        return Written(result.scenario_id, cost, has_deficit, files)

    def finish(
        self, written: list[Written], wanted: int, run_fingerprint: str, study: dict[str, Any]
    ) -> dict[str, Any]:
        """Write the manifest; of two records of a scenario, the later counts."""
        scenarios = sorted({s.scenario_id: s for s in written}.values())
        files = [entry for scenario in scenarios for entry in scenario.files]
        rows: Counter[str] = Counter()
        for entry in files:
            rows[entry["path"].split("/scenario_id=")[0]] += entry["rows"]
        return seal(
            self._folder,
            files,
            len(scenarios) == wanted,
            num_scenarios=len(scenarios),
            run_fingerprint=run_fingerprint,
            cost=cost_statistics(np.array([s.discounted_cost for s in scenarios]))
            if scenarios
            else None,
            deficit_probability=float(np.mean([s.has_deficit for s in scenarios]))
            if scenarios
            else None,
            study=study,
            row_counts=dict(sorted(rows.items())),
            partitions=[f"scenario_id={s.scenario_id:04d}" for s in scenarios],
            scenarios=[
                {
                    "scenario_id": s.scenario_id,
                    "discounted_cost": s.discounted_cost,
                    "has_deficit": s.has_deficit,
                }
                for s in scenarios
            ],
        )


def cost_statistics(costs: Floats) -> dict[str, Any]:
    """The mean, sample deviation, 95% interval of the mean, and mean of the dearest 5%."""
    mean, deviation = float(costs.mean()), float(costs.std(ddof=1)) if len(costs) > 1 else 0.0
    margin = _Z_95 * deviation / len(costs) ** 0.5
    in_tail = np.clip(_CVAR_SHARE * len(costs) - np.arange(len(costs)), 0, 1)
    return {
        "mean": mean,
        "std": deviation,
        "ci95": [mean - margin, mean + margin],
        "cvar": float((np.sort(costs)[::-1] * in_tail).sum() / in_tail.sum()),
        "cvar_alpha": _CVAR_SHARE,
    }
