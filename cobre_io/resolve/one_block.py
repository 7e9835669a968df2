"""`horizon.blocks_until`: later stages have one block, with the means of their own by hours."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from cobre_core.constraints import ConstraintRows
from cobre_core.equipment import KINDS
from cobre_core.frozen import Floats
from cobre_core.system import System
from cobre_io.findings import Findings

_FILE = "config.json"


def with_one_block(system: System, first: int, findings: Findings) -> System:
    """From the stage at a position on. The block keeps the first one's id."""
    later, constraints = system.stages[first:], system.constraints
    if not any(len(stage.block_ids) > 1 for stage in later):
        if system.settings.horizon.blocks_until:
            findings.warn("NoEffect", _FILE, "no stage after horizon.blocks_until has two blocks")
        return system
    for i in constraints.needing_blocks(first):
        message = f"horizon.blocks_until: {constraints.label(i)} has no meaning in a single block."
        suggestion = "It names a block, follows the load, or is charged by row. Keep its blocks."
        findings.error("Contradiction", _FILE, message, suggestion)
    if findings.has_errors():
        return system
    shares = np.zeros((len(later), max(len(stage.block_ids) for stage in system.stages)))
    for own, stage in zip(shares, later):
        own[: len(stage.block_ids)] = stage.hours / stage.hours.sum()

    def merged(values: Floats, axis: int = 1) -> Floats:
        """Block 0 gets the mean."""
        result = np.moveaxis(np.array(values), axis, 1)
        weights = shares.reshape(*shares.shape, *[1] * (values.ndim - 2))
        result[first:, 0] = (np.where(weights > 0, result[first:], 0.0) * weights).sum(axis=1)
        return np.moveaxis(result, 1, axis)

    def merged_fields(record: Any) -> Any:
        changes = {}
        for name, value in ((each.name, getattr(record, each.name)) for each in fields(record)):
            if is_dataclass(value):
                changes[name] = merged_fields(value)
            elif isinstance(value, np.ndarray) and value.ndim > 2:
                changes[name] = merged(value, value.ndim - 2)
        return replace(record, **changes)

    equipment = {kind.field: merged_fields(system.of(kind)) for kind in KINDS.values()}
    sources, factor = system.sources, equipment["sources"].block_factor
    available_mw = np.array(equipment["sources"].available_mw)
    mean_mw = merged(sources.available_mw * sources.block_factor)
    np.divide(mean_mw[first:], factor[first:], out=available_mw[first:], where=factor[first:] > 0)
    equipment["sources"] = replace(equipment["sources"], available_mw=available_mw)
    terms = tuple(
        tuple(
            replace(t, coefficient=merged(t.coefficient)) if t.coefficient.ndim > 1 else t
            for t in own
        )
        for own in constraints.terms
    )
    rows = (*constraints.rows[:first], *map(_merged_rows, constraints.rows[first:], shares))
    constants = {i: merged(own) for i, own in constraints.constants.items()}
    stages = [
        replace(stage, block_ids=stage.block_ids[:1], block_hours=(sum(stage.block_hours),))
        for stage in later
    ]
    return replace(
        system,
        stages=(*system.stages[:first], *stages),
        constraints=replace(constraints, terms=terms, rows=rows, constants=constants),
        others={name: equipment.pop(name) for name in system.others},
        **equipment,
    )


def _merged_rows(rows: ConstraintRows, shares: Floats) -> ConstraintRows:
    """A limit that some block lacks is none."""
    found: list[tuple[float, ...]] = []
    for i in dict.fromkeys(rows.constraint.tolist()):
        whole, own = ((rows.constraint == i) & side for side in (rows.block < 0, rows.block >= 0))
        found += [(i, -1, *limits) for limits in zip(rows.lower[whole], rows.upper[whole])]
        lower, upper = np.full((2, np.count_nonzero(shares)), [[-np.inf], [np.inf]])
        np.maximum.at(lower, rows.block[own], rows.lower[own])
        np.minimum.at(upper, rows.block[own], rows.upper[own])
        limits = np.array([lower, upper]) @ shares[shares > 0]
        found += [(i, 0, *limits)] * bool(np.isfinite(limits).any())
    return ConstraintRows.of(found)
