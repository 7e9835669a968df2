"""Files under names that a user's own may have too: pages, exports, and a run's side files.

A folder's ledger has the checksum of each that the program wrote. A file is *ours* while it has
that checksum, and only such a file is replaced or removed unasked.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cobre_core.errors import InputError, OutputError, Problem, listing
from cobre_core.system import System
from cobre_core.tables import CASE_TABLES
from cobre_io.output.files import Entry, Folder, read_json, reporting

LEDGER = ".written.json"
_STOCHASTIC = [
    *(f"stochastic/{name}.json" for name in ("correlation", "fitting_report")),
    *(f"stochastic/{name}_seasonal_stats.parquet" for name in ("inflow", "load")),
    *(f"stochastic/inflow_{name}.parquet" for name in ("ar_coefficients", "annual_component")),
    "stochastic/noise_openings.parquet",
]
_HYDRO_MODELS = [
    f"hydro_models/fpha_{name}"
    for name in ("hyperplanes.parquet", "deviation.json", "deviation_points.parquet")
]
_CASE = [f"{name}.parquet" for name in CASE_TABLES]
SIDE_FILES = (*_STOCHASTIC, *_HYDRO_MODELS, *_CASE)
# Releases that entered no pages, schemas or LPs wrote this in them.
_OLDER = (
    b"<body><h1>Dispatch study: ",
    b"<body><h1>Comparison: ",
    b'{\n  "$schema": "https://json-',
    b", without its future cost\nMinimize",
)


class Ledger:
    """That of one folder."""

    def __init__(self, root: Path) -> None:
        self.root, is_kept = root, (root / LEDGER).is_file()
        self._written: dict[str, str] = read_json(root / LEDGER) if is_kept else {}

    def is_ours(self, name: str) -> bool:
        """Whether a file is there, as the program left it."""
        if not (path := self.root / name).is_file():
            return False
        with reporting(path, "read"):
            data = path.read_bytes()
        if name in self._written:
            return self._written[name] == _digest(data)
        if name.endswith((".html", ".schema.json", ".lp")):
            return any(mark in data for mark in _OLDER)
        is_older = self._written.keys().isdisjoint(SIDE_FILES)
        return is_older and name in _written_without_ledger(self.root)

    def check(self, names: Iterable[str], way_out: str) -> None:
        """Refuse to write where a file is not ours."""
        theirs = [self.root / n for n in names if (self.root / n).exists() and not self.is_ours(n)]
        if theirs:
            message = f"this would replace what is not as the program left it: {listing(theirs)}."
            raise InputError(Problem("UsageError", message, {"file": str(theirs[0])}, way_out))

    def write(self, files: Mapping[str, bytes], force: bool) -> None:
        """Write all, or none if one would take the place of a user's."""
        with reporting(self.root, "read"):
            there = {
                name: path.read_bytes() for name in files if (path := self.root / name).is_file()
            }
        changing = [name for name, data in files.items() if not force and there.get(name) != data]
        self.check(changing, "Move it away, or pass --force.")
        for name, data in files.items():
            Folder(self.root).write(name, data)
            self.enter(self.root / name, data)

    def withdraw(self, *names: str) -> None:
        """Remove those that are ours."""
        if ours := list(filter(self.is_ours, names)):
            Folder(self.root).remove(*ours)
            self._written = {name: own for name, own in self._written.items() if name not in ours}
            Folder(self.root).write_json(LEDGER, self._written)

    def folder(self, name: str) -> Folder:
        """A folder whose files are entered here as they are written."""
        return _Entered(self, self.root / name)

    def enter(self, path: Path, data: Any) -> None:
        """Note a file that is written."""
        self._written[Path(os.path.relpath(path, self.root)).as_posix()] = _digest(data)
        Folder(self.root).write_json(LEDGER, self._written)

    def withdraw_pages(self) -> None:
        """Remove those that show results which are about to change, wherever they are."""
        self.withdraw("report.html", "compare.html")
        for name in (name for name in self._written if name.endswith("/compare.html")):
            with suppress(OutputError):
                if self.is_ours(name):
                    Ledger((self.root / name).parent).withdraw("compare.html")


class _Entered(Folder):
    def __init__(self, ledger: Ledger, root: Path) -> None:
        super().__init__(root)
        self._ledger = ledger

    def write(self, name: str, data: Any, rows: int | None = None) -> Entry:
        self._ledger.enter(self.root / name, data)
        return super().write(name, data, rows)


def check_side_files(output: Path, system: System) -> None:
    """Refuse a run that would write over a file which is not ours."""
    wanted = _STOCHASTIC * system.settings.export_stochastic
    wanted += _HYDRO_MODELS * bool(system.production.fits)
    wanted += _CASE * bool(len(system.constraints) or system.thermals.later)
    Ledger(output).check(wanted, "Move it away, or choose another --output.")


def _written_without_ledger(output: Path) -> list[str]:
    """The first release kept none, and its record says which folders it filled."""
    with suppress(OutputError, KeyError, TypeError):
        exported = read_json(output / "training/metadata.json")["settings"]["export_stochastic"]
        computed = read_json(output / "training/model_provenance.json")["n_fpha_computed"]
        return _STOCHASTIC * bool(exported) + _HYDRO_MODELS * bool(computed)
    return []


def _digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()
