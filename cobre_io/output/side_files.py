"""Files outside any manifest, under names that a user's own copies may have too.

A ledger has the checksum of each one that a run wrote, and only those are ever removed.
"""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from cobre_core.errors import InputError, OutputError, Problem, listing
from cobre_core.system import System
from cobre_core.tables import CASE_TABLES
from cobre_io.output.files import Entry, Folder, read_json, reporting

_LEDGER = ".written.json"
_STOCHASTIC = [
    f"stochastic/{name}"
    for name in (
        "noise_openings.parquet",
        "inflow_seasonal_stats.parquet",
        "inflow_ar_coefficients.parquet",
        "inflow_annual_component.parquet",
        "load_seasonal_stats.parquet",
        "correlation.json",
        "fitting_report.json",
    )
]
_HYDRO_MODELS = [
    f"hydro_models/{name}"
    for name in ("fpha_hyperplanes.parquet", "fpha_deviation.json", "fpha_deviation_points.parquet")
]
_CASE = [f"{name}.parquet" for name in CASE_TABLES]


class SideFiles:
    """Those of one output folder. `ours` are as a run left them."""

    def __init__(self, output: Path) -> None:
        self._output, self._written = output, dict[str, str]()
        present = [
            name for name in (*_STOCHASTIC, *_HYDRO_MODELS, *_CASE) if (output / name).is_file()
        ]
        if (output / _LEDGER).is_file():
            ledger = read_json(output / _LEDGER)
            with reporting(output, "read"):
                self.ours = [
                    name
                    for name in present
                    if ledger.get(name) == _digest((output / name).read_bytes())
                ]
        else:
            self.ours = [name for name in present if name in _written_without_ledger(output)]

    def clear(self) -> None:
        """Remove an earlier run's."""
        Folder(self._output).remove(*self.ours, _LEDGER)

    def folder(self, name: str) -> Folder:
        """A folder whose files are entered in the ledger as they are written."""
        return _Entered(self, self._output / name)

    def enter(self, path: Path, data: Any) -> None:
        """Note a file that is about to be written."""
        self._written[path.relative_to(self._output).as_posix()] = _digest(data)
        Folder(self._output).write_json(_LEDGER, self._written)


class _Entered(Folder):
    def __init__(self, side: SideFiles, root: Path) -> None:
        super().__init__(root)
        self._side = side

    def write(self, name: str, data: Any, rows: int | None = None) -> Entry:
        self._side.enter(self.root / name, data)
        return super().write(name, data, rows)


def check_side_files(output: Path, system: System) -> None:
    """Refuse a run that would write over a file which no run wrote, or which was edited since."""
    wanted = _STOCHASTIC * system.settings.export_stochastic + _HYDRO_MODELS * bool(
        system.production.fits
    )
    wanted += _CASE * bool(len(system.constraints) or system.thermals.later)
    ours = SideFiles(output).ours
    if theirs := [
        output / name for name in wanted if (output / name).exists() and name not in ours
    ]:
        message = (
            f"this run would write over files that are not as a run left them: {listing(theirs)}."
        )
        raise InputError(
            Problem(
                "UsageError",
                message,
                {"file": str(theirs[0])},
                "Move them, or choose another --output.",
            )
        )


def _written_without_ledger(output: Path) -> list[str]:
    """The first release kept none, and its record says which folders it filled."""
    with suppress(OutputError, KeyError, TypeError):
        exported = read_json(output / "training/metadata.json")["settings"]["export_stochastic"]
        computed = read_json(output / "training/model_provenance.json")["n_fpha_computed"]
        return _STOCHASTIC * bool(exported) + _HYDRO_MODELS * bool(computed)
    return []


def _digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()
