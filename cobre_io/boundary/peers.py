"""A policy of Cobre 0.18 or novomodelo as a boundary. Their converters write official cuts so."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from cobre_core.boundary import BoundaryCuts, Slot, boundary_problem, misfit
from cobre_core.policy import StateVariable
from cobre_core.system import System
from cobre_core.timeline import Window
from cobre_io import limits
from cobre_io.boundary.flat import Record, opened
from cobre_io.boundary.source import Source, choose_pool

MANIFEST = "manifest.bin"

# Field numbers, by table.
_FORMAT, _SEASONS = 0, 19
_CYCLE = 0
_DIMENSION, _CUTS, _SLOTS, _COST_SCALE, _NODE, _STAGE, _DATE = 1, 4, 7, 8, 9, 10, 11
_INTERCEPT, _COEFFICIENTS, _ACTIVE = 4, 5, 6
_TYPE, _ENTITY, _SUBINDEX, _REFERENCE_DATE, _START, _END = 0, 1, 2, 6, 7, 8

_KINDS = dict(enumerate(("storage", "inflow_lag", "commitment", "in_transit")))
_CYCLES = dict(enumerate(("monthly", "weekly", "custom")))
_MOST_MONEY = 1e30


def read_peer(folder: Path, system: System, stage_id: int | None) -> Source:
    """The active cuts of one pool."""
    with opened(folder / MANIFEST) as manifest:
        if (version := manifest.number(_FORMAT, "u32")) not in (3, 4):
            message = f"{folder / MANIFEST} has format {version}, and this release reads 3 and 4."
            raise misfit(message, "Write it with Cobre 0.18 or novomodelo 0.23.")
        seasons = manifest.record(_SEASONS)
        cycle = _CYCLES.get(seasons.number(_CYCLE, "u8", 255)) if seasons else None
    files, pools = sorted((folder / "cuts").glob("*.bin")), []
    for file in files:
        with opened(file) as pool:
            pools.append((pool.number(_STAGE, "i32"), pool.day(_DATE)))
    if not files:
        raise misfit(f"{folder / 'cuts'} has no .bin file.", "Copy the whole policy folder.")
    end = system.stages[-1].end
    chosen = choose_pool(pools, stage_id, end, [file.name for file in files])

    with opened(files[chosen]) as pool:
        if pool.number(_NODE, "i32", -1) == -1:
            message = f"the cuts of {files[chosen]} are shared by several nodes."
            raise misfit(message, "End on a stage in which that policy has one node.")
        cuts = _cuts(pool, pool.number(_COST_SCALE, "f64") if version == 4 else 1.0)
    if not len(cuts.intercept):
        raise misfit(f"{files[chosen]} has no active cut.", "Use a policy that values that date.")
    if cuts.lags and cycle not in (None, system.calendar.cycle_type):
        message = (
            f"the lags of {folder / MANIFEST} are of a {cycle} cycle, and this study's seasons "
            f"are {system.calendar.cycle_type}."
        )
        raise misfit(message, "Give this study the same season_definitions.")
    warnings = []
    if (theirs := pools[chosen][1]) not in (None, end):
        message = f"source_stage {stage_id} ends on {theirs}, and this study on {end}."
        warnings.append(boundary_problem("PolicyMismatch", message, "Remove source_stage."))
    return Source(cuts, *pools[chosen], warnings=tuple(warnings))


def _cuts(pool: Record, money_per_unit: float) -> BoundaryCuts:
    dimension, count = pool.number(_DIMENSION, "u32"), pool.count(_CUTS)
    if pool.count(_SLOTS) != dimension or dimension > limits.BOUNDARY_VARIABLES:
        raise ValueError(f"it has {dimension:,} variables, and describes {pool.count(_SLOTS):,}")
    if 8 * (dimension + 1) * count > pool.file_bytes:
        raise ValueError(f"it is too short for {count:,} cuts of {dimension:,} terms")
    if not 0 < money_per_unit < _MOST_MONEY:
        raise ValueError(f"its cost scale is {money_per_unit:g}")
    slots = tuple(map(_slot, pool.records(_SLOTS)))
    if len({(s.variable, s.window) for s in slots}) < len(slots):
        raise ValueError("it describes a variable twice")

    intercept, coefficients, kept = np.empty(count), np.empty((count, dimension)), 0
    for cut in pool.records(_CUTS):
        if len(terms := cut.floats(_COEFFICIENTS)) != dimension:
            raise ValueError(f"a cut has {len(terms):,} terms, and not {dimension:,}")
        intercept[kept], coefficients[kept] = cut.number(_INTERCEPT, "f64"), terms
        kept += bool(cut.number(_ACTIVE, "u8"))
    for values in (intercept[:kept], coefficients[:kept]):
        if not max(values.max(initial=0), -values.min(initial=0)) < _MOST_MONEY / money_per_unit:
            raise ValueError("a cut has a term that is no sum of money")
        values *= money_per_unit
    return BoundaryCuts(slots, intercept[:kept], coefficients[:kept], needs_record=True)


def _slot(slot: Record) -> Slot:
    kind, offset = _KINDS.get(slot.number(_TYPE, "i8")), slot.number(_SUBINDEX, "u32")
    if kind is None or (kind == "inflow_lag" and not 1 <= offset <= limits.LAGS):
        raise ValueError("it has a variable of an unknown type, or an impossible lag")
    variable = StateVariable(kind, slot.number(_ENTITY, "i32"), offset * (kind != "storage"))
    if kind in ("storage", "inflow_lag"):
        return Slot(variable, first_day=slot.day(_REFERENCE_DATE))
    start, end = slot.day(_START), slot.day(_END)
    if start and end and start >= end:
        raise ValueError(f"it has a variable from {start} back to {end}")
    return Slot(variable, Window.between(start, end) if start and end else None)
