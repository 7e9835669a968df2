"""Generic constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cobre_core.entities import Entities
from cobre_core.fingerprints import unless
from cobre_core.frozen import Bools, Floats, Frozen, Ints


@dataclass(frozen=True)
class Term:
    """`coefficient[stage] * variable(entity, block)`; `block` is an id, or None for the row's.

    A coefficient that varies by block is `[stage, block]`. `cell` picks one part of a plant.
    """

    variable: str
    entity: int
    block_id: int | None
    coefficient: Floats
    cell: int | None = field(default=None, metadata=unless(None))
    bus_id: int | None = field(default=None, compare=False)
    entity_id: int = field(default=0, compare=False)


@dataclass(frozen=True, eq=False)
class LoadRule:
    """How a constraint's rows follow the load: `shift` comes off the limits that it `moves`
    (lower, upper), and a row holds only where `active`. Each is a `Formula`, or a number."""

    constraint: int
    shift: Any
    moves: tuple[bool, bool]
    active: Any


@dataclass(frozen=True, eq=False)
class DataRead:
    """A constraint reads `value[stage, block]`, a datum of the case."""

    constraint: int
    kind: str
    entity_id: int
    block_id: int | None
    value: Floats


@dataclass(frozen=True, eq=False)
class ConstraintRows(Frozen):
    """One stage's generic constraint rows. A `block` of -1 is a row for the whole stage."""

    constraint: Ints
    block: Ints
    lower: Floats
    upper: Floats

    @staticmethod
    def of(rows: Sequence[Sequence[float]]) -> ConstraintRows:
        """From rows of those four."""
        columns = np.array(rows).reshape(-1, 4).T
        return ConstraintRows(*columns[:2].astype(np.int64), *columns[2:])


@dataclass(frozen=True, eq=False)
class WorstBreaches(Frozen):
    """Each `constraint` is charged only for what its breach adds to the year's worst, which is at
    `most` so much. A year ends with each stage that `closes_year`. The first's is `so_far`."""

    constraint: Ints
    most: Floats
    closes_year: Bools
    so_far: Floats = field(metadata=unless(0))


@dataclass(frozen=True, eq=False)
class GenericConstraints(Entities):
    """User constraints. `penalty` is NaN for a hard one."""

    terms: tuple[tuple[Term, ...], ...]
    penalty: Floats
    rows: tuple[ConstraintRows, ...]
    per_unit: Bools = field(metadata=unless(False))
    """Whether the penalty is for each row, and not for each of its hours."""
    load_rules: tuple[LoadRule, ...] = field(metadata=unless(()))
    has_condition: Bools = field(compare=False)
    reads: tuple[DataRead, ...] = field(compare=False)
    worst_breaches: WorstBreaches | None = field(default=None, metadata=unless(None))
    constants: Mapping[int, Floats] = field(default_factory=dict, compare=False)
    """By constraint, `[stage, block]`: the part of its expression that went into its limits."""

    def needing_blocks(self, first: int) -> list[int]:
        """Those with rows from a stage on that name a block, follow the load, or cost by block."""
        later = [(i, k) for rows in self.rows[first:] for i, k in zip(rows.constraint, rows.block)]
        naming = {i for i, own in enumerate(self.terms) for t in own if t.block_id is not None}
        naming |= {rule.constraint for rule in self.load_rules} | {r.constraint for r in self.reads}
        return sorted({int(i) for i, k in later if i in naming or (k >= 0 and self.per_unit[i])})

    def is_storage_floor(self, i: int) -> bool:
        """Whether one is a soft lower limit on storages, with a row for a whole stage at most."""
        on_storage = all(
            term.variable == "hydro_storage"
            and term.block_id is None
            and term.coefficient.ndim == 1
            for term in self.terms[i]
        )
        is_floor = all(
            (rows.upper == np.inf)[own].all() and (rows.block[own] < 0).all() and own.sum() < 2
            for rows in self.rows
            for own in [rows.constraint == i]
        )
        follows_load = any(rule.constraint == i for rule in self.load_rules)
        return bool(self.per_unit[i] and on_storage and is_floor and not follows_load)
