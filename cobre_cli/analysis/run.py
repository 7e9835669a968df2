"""A finished simulation, with its tables reduced to arrays by scenario, stage and entity."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cobre_core.columns import Column
from cobre_core.equipment import CONSTRAINTS, KINDS
from cobre_core.errors import InputError, OutputError, Problem, listing
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.kind import Owner
from cobre_core.tables import SIMULATION_TABLES
from cobre_io.files.names import normal_name
from cobre_io.findings import one_of
from cobre_io.output.files import read_json
from cobre_io.output.manifest import MANIFEST
from cobre_io.output.results import Results

KIND_OF_TABLE = {kind.table: kind for kind in KINDS.values()}
ENTITY_OF_TABLE: dict[str, Owner] = {
    **KIND_OF_TABLE,
    "markets": KINDS["bus"],
    "constraints": CONSTRAINTS,
}
PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
_ROWS_AT_ONCE, _CELLS_AT_ONCE = 1_000_000, 50_000_000


def refusal(message: str, suggestion: str) -> InputError:
    """A question that cannot be answered as it was put."""
    return InputError(Problem("UsageError", message, {}, suggestion))


class Named(NamedTuple):
    """Entities of one kind. An older output knows the buses of hydros alone."""

    ids: list[int]
    names: list[str]
    bus_ids: Sequence[int] = ()


class Run:
    """`weights` are the scenarios' probabilities. With `exact`, they are all that there are."""

    def __init__(self, results: Results) -> None:
        self.results, self.folder = results, results.path / "simulation"
        if not (self.folder / MANIFEST).is_file():
            raise refusal(f"{results.path} holds no simulation.", "Run `cobre simulate` first.")
        self.manifest = manifest = read_json(self.folder / MANIFEST)
        self.study, self.tables = manifest["study"], results.tables
        self.currency: str = manifest.get("currency", "$")
        self.stages: list[dict[str, Any]] = self.study["stages"]
        self.scenarios = [scenario["scenario_id"] for scenario in manifest["scenarios"]]
        if not self.scenarios:
            raise refusal(f"{self.folder} holds no scenario.", "Simulate again.")
        self.exact = bool(manifest["cost"].get("exact"))
        weights = np.array([s["probability"] if self.exact else 1 for s in manifest["scenarios"]])
        self.weights: Floats = weights / weights.sum()
        self.hours: Floats = np.array([sum(stage["block_hours"]) for stage in self.stages])

    def entities(self, kind: Owner) -> Named:
        """Those of a kind, by rising id."""
        if kind.key in self.study:
            return Named(**self.study[kind.key])
        names, code = {}, KINDS[kind.name].code
        if (path := self.results.path / "training/dictionaries/entities.csv").is_file():
            with path.open(encoding="utf-8", newline="") as file:
                rows = [row for row in csv.reader(file) if row[0] == str(code)]
            names = {int(row[1]): row[2].removeprefix("'") for row in rows}
        ids = []
        if kind.table in self.tables:
            ids = (
                self.read(kind.table, self.scenarios[:1])[kind.id_column].unique().sort().to_list()
            )
        return Named(ids, [names.get(id_, f"{kind.name} {id_}") for id_ in ids])

    def find(self, kind: Owner, wanted: int | str) -> int:
        """The id of an entity, given by its name or its id."""
        ids, names, _ = self.entities(kind)
        text = str(wanted)
        by_id = [id_ for id_ in ids if str(id_) == text.strip()]
        exactly = [id_ for id_, name in zip(ids, names) if name == wanted]
        loosely = [id_ for id_, name in zip(ids, names) if normal_name(name) == normal_name(text)]
        found = by_id if isinstance(wanted, int) else sorted({*by_id, *(exactly or loosely)})
        if len(found) > 1 and not by_id:
            raise refusal(f"'{text}' names {kind.name} {listing(found)}.", "Give an id.")
        if not found:
            raise refusal(f"there is no {kind.name} '{text}'.", one_of(text, names))
        return (by_id or found)[0]

    def check_scenarios(self, numbers: Sequence[int]) -> None:
        """Refuse any that was not simulated."""
        if absent := sorted(set(numbers) - set(self.scenarios)):
            known = f"Use {self.scenarios[0]} to {self.scenarios[-1]}."
            raise refusal(f"there is no scenario {listing(absent)}.", known)

    def unit(self, column: Column) -> str:
        """With the run's own currency."""
        return column.unit.replace("$", self.currency)

    def columns(self, table: str) -> dict[str, Column]:
        """Those that this output has."""
        with self.reading(table):
            known = self.results.scan(table, self.scenarios[:1]).collect_schema()
        return {c.name: c for c in SIMULATION_TABLES[table] if c.name in known}

    @contextmanager
    def reading(self, part: str) -> Iterator[None]:
        """Turn a damaged file into an error that names its folder."""
        try:
            yield
        except (OSError, pl.exceptions.PolarsError) as error:
            message = f"cannot read {self.folder / part}: {str(error).splitlines()[0]}"
            suggestion = "`cobre summary --verify` names the files that are damaged."
            raise OutputError(Problem("IoError", message, {}, suggestion)) from None

    def read(self, table: str, scenarios: Sequence[int], *columns: str) -> pl.DataFrame:
        """Some scenarios of a table, with all of its columns or some."""
        with self.reading(table):
            return self.results.scan(table, scenarios).select(columns or pl.all()).collect()

    def cubes(self, table: str, names: Sequence[str]) -> Iterator[tuple[str, Floats]]:
        """Each column as `[scenario, stage, entity]`, a few at a time. See `block_weights`.

        A constraint has the mean over the hours in which it holds, or NaN.
        """
        kind, declared = ENTITY_OF_TABLE.get(table), self.columns(table)
        ids = np.array(self.entities(kind).ids if kind else [0])
        size = max(_CELLS_AT_ONCE // (len(self.scenarios) * len(self.stages) * len(ids)), 1)
        for start in range(0, len(names), size):
            columns = [declared[name] for name in names[start : start + size]]
            yield from self._reduce(table, kind, ids, columns, "block_id" in declared).items()

    def _reduce(
        self, table: str, kind: Owner | None, ids: Ints, columns: list[Column], has_blocks: bool
    ) -> dict[str, Floats]:
        keys = ["stage_id", *["block_id"] * has_blocks, *([kind.id_column] if kind else [])]
        # Every scenario has the same rows in the same order.
        first = self.read(table, self.scenarios[:1], *keys)
        stage = np.searchsorted([s["id"] for s in self.stages], first["stage_id"].to_numpy())
        entity = np.searchsorted(ids, first[keys[-1]].to_numpy()) if kind else 0
        order = np.argsort(cell := stage * len(ids) + entity, kind="stable")
        blocks = first["block_id"].fill_null(-1).to_list() if has_blocks else [-1] * len(first)
        cubes, picks = {}, {}
        for column in columns:
            shares = [
                block_weights(column, s) if kind and has_blocks else {-1: 1.0} for s in self.stages
            ]
            weight = np.array([shares[t].get(k, 0.0) for t, k in zip(stage.tolist(), blocks)])
            if kind is CONSTRAINTS:
                weight = np.where(np.array(blocks) < 0, 1.0, weight)
                weight /= np.bincount(cell, weight)[cell]
            used = order[weight[order] > 0]
            picks[column.name] = used, weight[used], *np.unique(cell[used], return_index=True)
            cubes[column.name] = np.full((len(self.scenarios), len(self.stages), len(ids)), np.nan)
        step = max(_ROWS_AT_ONCE // max(len(first), 1), 1)
        for start in range(0, len(self.scenarios) if len(first) else 0, step):
            some = self.scenarios[start : start + step]
            frame = self.read(table, some, *picks)
            with self.reading(table):
                if len(frame) != len(some) * len(first):
                    raise OSError("its scenarios do not have the same rows.")
            for name, (used, weight, cells, starts) in picks.items():
                values = frame[name].to_numpy().reshape(len(some), -1)[:, used] * weight
                sums = np.add.reduceat(values, starts, axis=1)
                cubes[name].reshape(len(self.scenarios), -1)[start : start + step, cells] = sums
        return cubes

    def mean(self, values: Floats | Bools) -> Floats:
        """Over scenarios, the first axis."""
        return np.tensordot(self.weights, values, 1)

    def spread(self, values: Floats) -> dict[str, Floats]:
        """The mean and the percentiles over scenarios. Those of a tree are values that it has."""
        by_last = np.ascontiguousarray(np.moveaxis(values, 0, -1))
        if self.exact:
            order = np.argsort(by_last, axis=-1)
            reached, ranked = self.weights[order].cumsum(-1), np.take_along_axis(by_last, order, -1)
            places = [(reached < p / 100 - 1e-12).sum(-1, keepdims=True) for p in PERCENTILES]
            levels: Any = [np.take_along_axis(ranked, at, -1)[..., 0] for at in places]
        else:
            by_last = np.sort(by_last, axis=-1)
            places = np.array(PERCENTILES) / 100 * (len(values) - 1)
            below, above = (by_last[..., f(places).astype(int)] for f in (np.floor, np.ceil))
            levels = np.moveaxis(below + (above - below) * (places % 1), -1, 0)
        return {"mean": self.mean(values)} | {f"p{p}": v for p, v in zip(PERCENTILES, levels)}


def block_weights(column: Column, stage: dict[str, Any]) -> dict[int, float]:
    """How a stage's value comes from its blocks': a level at its start or its end, a sum of
    amounts, or else the mean over its hours."""
    ids, hours = stage["block_ids"], stage["block_hours"]
    if "_initial" in column.name:
        return {ids[0]: 1.0}
    if "_final" in column.name:
        return {ids[-1]: 1.0}
    if column.unit in ("MWh", "$") or column.name.endswith("volume_hm3"):
        return dict.fromkeys(ids, 1.0)
    return {id_: own / sum(hours) for id_, own in zip(ids, hours)}
