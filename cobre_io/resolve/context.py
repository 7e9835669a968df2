"""What every resolver needs: entities by id, table rows by position, and overrides applied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from cobre_core.errors import listing
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.uncertainty import InflowData
from cobre_io import limits
from cobre_io.files.folder import CaseFolder
from cobre_io.files.node_rows import at_nodes
from cobre_io.files.table import Table
from cobre_io.findings import Findings
from cobre_io.layout import Layout
from cobre_io.resolve.horizon import Cut
from cobre_io.schema.penalties import Penalties

if TYPE_CHECKING:
    from cobre_io.resolve.conditions import Conditions
    from cobre_io.resolve.external import External

E = TypeVar("E")
# What is left of a number that was stored in single precision, or with six digits.
ROUNDING = 1e-5
# In the 0.23 layout, the tables that may have rows for stages outside the study.
_MAY_RUN_OVER = ("/penalty_overrides", "/generic_constraint_b", "/fpha_", "/hydro_energy")


def round_off(value: Floats | float) -> Any:
    """How far a number may miss a bound by round-off alone."""
    return 1e-8 + 1e-9 * np.abs(np.where(np.isfinite(value), value, 0.0))


class Registry(Generic[E]):
    """The entities of one file, in order of id."""

    def __init__(self, kind: str, file: str, entries: Sequence[Any], findings: Findings) -> None:
        self.kind, self.file = kind, file
        by_id: dict[int, Any] = {}
        for entry in entries:
            first = by_id.setdefault(entry.id, entry)
            if first is not entry:
                message = f"{kind} id {entry.id} is used twice ({first.name} and {entry.name})."
                findings.error("DuplicateId", file, message, "Give each its own id.", id=entry.id)
        self.entries: list[E] = [by_id[id_] for id_ in sorted(by_id)]
        self.ids = np.array(sorted(by_id), dtype=np.int64)
        self.names = tuple(by_id[id_].name for id_ in sorted(by_id))
        self.position = {id_: i for i, id_ in enumerate(sorted(by_id))}
        # References to entries lost to an earlier error are not errors of their own.
        self.complete = not findings.has_errors(file)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def identity(self) -> tuple[str, Ints, tuple[str, ...]]:
        """The leading fields of an `Entities`."""
        return self.kind, self.ids, self.names

    def label(self, position: Any) -> str:
        """'thermal 7 (LINHARES)'."""
        return f"{self.kind} {self.ids[position]} ({self.names[position]})"

    def label_of(self, id_: int) -> str:
        """The same, by an id that may be no entity's."""
        return self.label(self.position[id_]) if id_ in self.position else f"{self.kind} {id_}"

    def values(self, get: Callable[[E], Any], default: float = np.nan) -> Floats:
        """One number of each entity."""
        numbers = [get(entry) for entry in self.entries]
        values = np.array([default if number is None else number for number in numbers], float)
        return np.asarray(limits.with_none_infinite(values))

    def flags(self, get: Callable[[E], Any]) -> Bools:
        """One truth value of each entity."""
        return np.array([bool(get(entry)) for entry in self.entries], bool)


@dataclass(frozen=True)
class Rows:
    """Table rows with the positions of their entity, stage and block (-1 where null)."""

    table: Table
    entity: Ints
    stage: Ints
    block: Ints


class Context:
    """A case being resolved, once its stages are known. They are those of the `cut`'s window,
    and what the files say of any other is left out.

    Resolvers of equipment may read the first attributes below; that of hydros sets the last two.
    """

    of: dict[str, Registry[Any]]
    has_state: bool
    """Whether another run gives the initial state, so that the case need not."""
    penalties: Penalties
    conditions: Conditions
    inflow: InflowData
    external: dict[str, External]
    computed: dict[str, Floats]
    availability_mw: Floats

    def __init__(self, folder: CaseFolder, cut: Cut, layout: Layout) -> None:
        self.layout, self.cut, stages = layout, cut, cut.stages
        self.node_ids: Sequence[int] = ()
        """Those whose rows count, beside the rows that have no node."""
        self.fitted_tables: dict[str, Table] = {}
        self.all_stage_ids = [stage.id for stage in cut.whole]
        self.left_out = {stage.id for stage in (*cut.earlier, *cut.later)}
        self.folder, self.findings, self.stages = folder, folder.findings, stages
        self.stage_ids = np.array([stage.id for stage in stages])
        self.stage_position = {stage.id: t for t, stage in enumerate(stages)}
        counts = np.array([len(stage.block_ids) for stage in stages])
        self.has_block = np.arange(counts.max()) < counts[:, None]
        self.hours = np.zeros(self.has_block.shape)
        self.hours[self.has_block] = np.concatenate([stage.hours for stage in stages])

    @property
    def goes_on(self) -> bool:
        """Whether it is the rest of a study, whose past is that of another run."""
        return self.has_state and bool(self.cut.earlier)

    def refuse(
        self,
        kind: str,
        of: Registry[Any],
        at: Any,
        message: str,
        suggestion: str,
        file: str | None = None,
    ) -> None:
        """Record an error about the entity at a position."""
        self.findings.error(
            kind,
            file or of.file,
            f"{of.label(at)} {message}",
            suggestion,
            entity=of.kind,
            id=int(of.ids[at]),
            name=of.names[at],
        )

    def find(self, to: Registry[Any], id_: int, file: str, who: str) -> int:
        """The position of an id, or -1 with an error."""
        if id_ not in to.position and to.complete:
            message = f"{who} refers to {to.kind} {id_}, which is not in {to.file}."
            suggestion = f"Use one of its ids ({listing(to.ids, 10)}), or add the {to.kind}."
            self.findings.error("InvalidReference", file, message, suggestion, id=id_)
        return to.position.get(id_, -1)

    def find_stage(self, id_: int, file: str, who: str) -> int:
        """The position of a stage id; or -1, with an error unless it is outside the window."""
        is_outside = not self.all_stage_ids[0] <= id_ <= self.all_stage_ids[-1]
        if is_outside and self.layout.from_023 and any(part in file for part in _MAY_RUN_OVER):
            message = "rows of stages outside the study have no effect"
            self.findings.warn("NoEffect", file, message, f"stage {id_}")
        elif id_ not in self.stage_position and id_ not in self.left_out:
            message = f"{who} refers to stage {id_}, which is not in stages.json."
            suggestion = f"Use a stage from {self.all_stage_ids[0]} to {self.all_stage_ids[-1]}."
            self.findings.error("InvalidReference", file, message, suggestion, stage_id=id_)
        return self.stage_position.get(id_, -1)

    def find_block(self, stage: int, id_: int, file: str, who: str) -> int:
        """The position of a block id in a stage, or -1 with an error."""
        ids = self.stages[stage].block_ids
        if id_ in ids:
            return ids.index(id_)
        message = f"{who} refers to block {id_}, which stage {self.stage_ids[stage]} lacks."
        self.findings.error("InvalidReference", file, message, f"Use one of: {listing(ids)}.")
        return -1

    def refer(self, of: Registry[E], get: Callable[[E], int | None], to: Registry[Any]) -> Ints:
        """The positions that each entity refers to."""
        ids = [get(entry) for entry in of.entries]
        found = [
            -1 if id_ is None else self.find(to, id_, of.file, of.label(i))
            for i, id_ in enumerate(ids)
        ]
        return np.array(found, dtype=np.int64)

    def in_service(self, of: Registry[Any]) -> Bools:
        """`[stage, entity]`."""
        entry = of.values(lambda e: e.entry_stage_id, -np.inf)
        exit_ = of.values(lambda e: e.exit_stage_id, np.inf)
        for i in np.flatnonzero(entry >= exit_):
            message = f"exits at stage {exit_[i]:g}, no later than it enters ({entry[i]:g})."
            self.refuse("InvalidValue", of, i, message, "Put exit_stage_id after entry_stage_id.")
        first, last = self.all_stage_ids[0], self.all_stage_ids[-1]
        # A converter puts a plant of later years just past the end.
        for key, idle, what in (
            ("entry_stage_id", entry > last + 2, "is after the last stage, so these never enter"),
            (
                "exit_stage_id",
                exit_ <= first,
                "is no later than the first stage, so these never run",
            ),
            (
                "exit_stage_id",
                (exit_ > max(last + 1, 1900)) & (exit_ < 2200),
                "looks like a year, and is no stage, for",
            ),
        ):
            for i in np.flatnonzero(idle):
                about = f"{of.label(i)} at {getattr(of.entries[i], key)}"
                self.findings.warn(
                    "ModelQuality",
                    of.file,
                    f"{key} {what}",
                    about,
                    f"Stage ids run from {first} to {last}.",
                )
        for position, own in enumerate(of.entries):
            starts = own.operational_start_date
            if starts and starts >= self.stages[0].end and own.entry_stage_id is None:
                message = "operational_start_date delays nothing, so these run from the first stage"
                about, suggestion = (
                    f"{of.label(position)} of {starts}",
                    "Give each an entry_stage_id.",
                )
                self.findings.warn("NoEffect", of.file, message, about, suggestion)
        return (entry <= self.stage_ids[:, None]) & (self.stage_ids[:, None] < exit_)

    def whole_table(self, stem: str) -> Table | None:
        """With the rows of every node, fitted ones too."""
        return self.fitted_tables.get(stem) or self.folder.table(stem)

    def rows(self, source: str | Table | None, of: Registry[Any], key: str) -> Rows | None:
        """Locate a table's rows. Those that refer to nothing are reported and left out."""
        table = self.whole_table(source) if isinstance(source, str) else source
        if table and isinstance(source, str) and "node_id" in table.columns:
            table = at_nodes(table, self.folder.keys_of(source), self.node_ids)
        if table is None:
            return None
        file = table.file
        entity = _lookup(table[key], lambda id_, row: self.find(of, id_, file, table.place(row)))
        known = entity >= 0

        def who(row: int) -> str:
            return table.place(row) + (f", of {of.label(entity[row])}," if entity[row] >= 0 else "")

        stage, block = np.full((2, len(table)), -1)
        if "stage_id" in table.columns:
            stage = _lookup(
                table["stage_id"], lambda id_, row: self.find_stage(id_, file, who(row))
            )
            known &= (stage >= 0) | np.isnan(table["stage_id"])
        if "block_id" in table.columns:
            for row in np.flatnonzero(known & ~np.isnan(table["block_id"])).tolist():
                block[row] = self.find_block(
                    stage[row], int(table["block_id"][row]), file, who(row)
                )
                known[row] = block[row] >= 0
        return Rows(table.where(known), entity[known], stage[known], block[known])

    def by_stage(self, base: Floats, rows: Rows | None, column: str) -> Floats:
        """`[stage, entity]`: a stage's own row, else the row with no stage, else `base`."""
        values = np.array(np.broadcast_to(base, (len(self.stages), base.shape[-1])))
        if rows is not None:
            given = rows.table[column]
            present = ~np.isnan(given)
            if (by_block := np.flatnonzero(present & (rows.block >= 0))).size:
                message = f"{rows.table.place(by_block[0])}: {column} cannot be set by block."
                self.findings.error("InvalidValue", rows.table.file, message, "Empty its block_id.")
            default, own = present & (rows.stage < 0), present & (rows.stage >= 0)
            values[:, rows.entity[default]] = given[default]
            values[rows.stage[own], rows.entity[own]] = given[own]
        return values

    def by_block(self, base: Floats, rows: Rows | None, column: str) -> Floats:
        """`[stage, block, entity]`: a block's own row, else its stage's, else `base`."""
        shape = (*self.has_block.shape, base.shape[-1])
        if rows is None or np.isnan(rows.table[column]).all():
            return np.broadcast_to(base, shape)
        values, given = np.array(np.broadcast_to(base, shape)), rows.table[column]
        # A negative minimum cannot bind.
        given = np.maximum(given, 0.0) if column.startswith("min_") else given
        whole, own = ~np.isnan(given) & (rows.block < 0), ~np.isnan(given) & (rows.block >= 0)
        values[rows.stage[whole], :, rows.entity[whole]] = given[whole, None]
        values[rows.stage[own], rows.block[own], rows.entity[own]] = given[own]
        return values

    def block_factors(
        self, file: str, entries: Sequence[Any], of: Registry[Any], key: str, name: str = "factor"
    ) -> Floats:
        """`[stage, block, entity]` from a file of block factors; 1 where it gives none."""
        factors = np.full((*self.has_block.shape, len(of)), np.nan)
        for entry in entries:
            i = self.find(of, getattr(entry, key), file, f"the entry of stage {entry.stage_id}")
            t = self.find_stage(entry.stage_id, file, of.label(i)) if i >= 0 else -1
            for item in entry.block_factors if t >= 0 else ():
                k = self.find_block(t, item.block_id, file, of.label(i))
                if k >= 0 and not np.isnan(factors[t, k, i]):
                    message = f"has two factors for stage {entry.stage_id}, block {item.block_id}."
                    self.refuse("DuplicateRow", of, i, message, "Keep one of the two.", file)
                factors[t, k, i] = getattr(item, name)
        return np.nan_to_num(factors, nan=1.0)

    def rounded(
        self, of: Registry[Any], what: str, values: Floats, low: Any, high: Any, file: str
    ) -> Floats:
        """Values by entity, with those that miss a limit by a rounding error put on it."""
        within = np.clip(values, low, high)
        miss = np.abs(values - within)
        near = (miss > 0) & (miss <= ROUNDING * np.abs(within))
        for at in map(tuple, np.argwhere(near & (miss > round_off(within)))[:1000]):
            about = f"{what} of {of.label(at[-1])}, {values[at]:.10g} to {within[at]:.10g}"
            self.findings.warn("Rounded", file, "these are rounded to their limits", about)
        return np.where(near, within, values) if near.any() else values

    def floor_under_cap(
        self,
        of: Registry[Any],
        floor: Floats,
        cap: Floats,
        names: tuple[str, str],
        rows: Rows | None,
        active: Bools,
    ) -> Floats:
        """Refuse a floor above its cap while `active`; return floors free of round-off."""
        if (floor > cap).any():
            floor = self.rounded(
                of, names[0], floor, None, cap, rows.table.file if rows else of.file
            )
        crossed = floor > cap + round_off(cap)
        if floor.ndim == 3:
            crossed &= self.has_block[:, :, None] & active[:, None, :]
        else:
            crossed &= active
        for i in np.flatnonzero(crossed.any(axis=tuple(range(floor.ndim - 1)))):
            at = (*np.argwhere(crossed[..., i])[0], i)
            file = of.file
            if rows is not None:
                here = (rows.entity == i) & (rows.stage == at[0])
                if any(np.isfinite(rows.table[name][here]).any() for name in names):
                    file = rows.table.file
            message = (
                f"has {names[0]} {floor[at]:.10g} above {names[1]} {cap[at]:.10g} "
                f"at stage {self.stage_ids[at[0]]}{', in one of its nodes' * bool(self.node_ids)}."
            )
            self.refuse("Contradiction", of, i, message, "Lower the floor or raise the cap.", file)
        return np.minimum(floor, cap) if (floor > cap).any() else floor

    def bounded(
        self,
        of: Registry[Any],
        floor: Floats,
        cap: Floats,
        names: tuple[str, str],
        rows: Rows | None,
        active: Bools,
    ) -> tuple[Floats, Floats]:
        """A floor and a cap by block, overridden and checked."""
        floor, cap = self.by_block(floor, rows, names[0]), self.by_block(cap, rows, names[1])
        return self.floor_under_cap(of, floor, cap, names, rows, active), cap


def _lookup(ids: Floats, find: Callable[[int, int], int]) -> Ints:
    """Positions of a column of ids, calling `find(id, first row)` once for each distinct one."""
    distinct, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
    found = [-1 if np.isnan(id_) else find(int(id_), row) for id_, row in zip(distinct, first)]
    return np.array(found, dtype=np.int64)[inverse]
