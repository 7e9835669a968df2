"""Generic constraints."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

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
