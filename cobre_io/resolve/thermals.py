"""Thermal plants and the LNG commitments made before the study."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.entities import Thermals
from cobre_core.frozen import Bools, Floats, Ints
from cobre_io.resolve.context import Context, Registry, Rows, round_off
from cobre_io.schema.equipment import Thermal
from cobre_io.schema.stages import PastCommitment

FILE = "initial_conditions.json"


def resolve_thermals(
    case: Context, thermals: Registry[Thermal], buses: Registry[Any], past: list[PastCommitment]
) -> Thermals:
    """Thermal plants."""
    bounds = case.rows("constraints/thermal_bounds", thermals, "thermal_id")
    in_service = case.in_service(thermals)
    floor, cap = case.bounded(
        thermals,
        thermals.values(lambda thermal: thermal.generation.min_mw),
        thermals.values(lambda thermal: thermal.generation.max_mw),
        ("min_generation_mw", "max_generation_mw"),
        bounds,
        in_service,
    )
    lead = _leads(case, thermals)
    committed = _past_commitments(case, thermals, lead, past)
    return Thermals(
        *thermals.identity,
        bus=case.refer(thermals, lambda thermal: thermal.bus_id, buses),
        in_service=in_service,
        min_mw=floor,
        max_mw=cap,
        cost_per_mwh=case.by_block(
            thermals.values(lambda e: e.cost_per_mwh), bounds, "cost_per_mwh"
        ),
        lead_stages=lead,
        past_commitment_mw=_within_bounds(
            case, thermals, committed, floor, cap, in_service, bounds
        ),
    )


def _leads(case: Context, thermals: Registry[Thermal]) -> Ints:
    lead = np.zeros(len(thermals), dtype=np.int64)
    for i, thermal in enumerate(thermals.entries):
        if (config := thermal.anticipated_config) is None:
            continue
        if config.lead_time_hours is not None:
            message = "has lead_time_hours, which is not supported."
            case.refuse("NotSupported", thermals, i, message, "Give lead_stages instead.")
        elif config.lead_stages is None:
            case.refuse("SchemaError", thermals, i, "has no lead_stages.", "Add it.")
        lead[i] = config.lead_stages or 0
    return lead


def _past_commitments(
    case: Context, thermals: Registry[Thermal], lead: Ints, past: list[PastCommitment]
) -> Floats:
    """`[stage, thermal]`; NaN where nothing is due from before the study."""
    due = np.arange(len(case.stages))[:, None] < lead
    committed = np.full(due.shape, np.nan)
    for entry in past:
        i = case.find(thermals, entry.thermal_id, FILE, "past_anticipated_commitments")
        if i < 0 or (lead[i] == 0 and thermals.entries[i].anticipated_config):
            continue
        values = _values_by_stage(case, thermals, i, entry)
        if any(t >= lead[i] for t in values):
            message = f"has a past commitment beyond its lead of {lead[i]} stage(s)."
            suggestion = "Give one value for each of the first lead_stages stages."
            case.refuse("InvalidValue", thermals, i, message, suggestion, FILE)
            continue
        for t, value in values.items():
            if t < len(case.stages):
                if not np.isnan(committed[t, i]):
                    message = f"has two commitments for stage {case.stage_ids[t]}."
                    case.refuse("DuplicateRow", thermals, i, message, "Keep one.", FILE)
                committed[t, i] = value
    for i in np.flatnonzero((due & np.isnan(committed)).any(axis=0)).tolist():
        message = "these LNG plants lack past commitments, which are taken as zero"
        case.findings.warn("DefaultUsed", FILE, message, thermals.label(i))
    return np.where(due, np.nan_to_num(committed), np.nan)


def _values_by_stage(
    case: Context, thermals: Registry[Thermal], i: int, entry: PastCommitment
) -> dict[int, float]:
    start, end, value = entry.start_date, entry.end_date, entry.value_mw
    if entry.values_mw is not None and (start, end, value) == (None, None, None):
        return dict(enumerate(entry.values_mw))
    if entry.values_mw is None and start and end and value is not None:
        covered = [
            t for t, stage in enumerate(case.stages) if start < stage.end and stage.start < end
        ]
        if (
            covered
            and start <= case.stages[covered[0]].start
            and end >= case.stages[covered[-1]].end
        ):
            return dict.fromkeys(covered, value)
        message = f"has a commitment from {start} to {end}, which is not a run of whole stages."
        case.refuse("InvalidValue", thermals, i, message, "Use the stages' own dates.", FILE)
    else:
        suggestion = "Give values_mw alone, or start_date, end_date and value_mw."
        case.refuse("SchemaError", thermals, i, "has a malformed commitment.", suggestion, FILE)
    return {}


def _within_bounds(
    case: Context,
    thermals: Registry[Thermal],
    committed: Floats,
    floor: Floats,
    cap: Floats,
    in_service: Bools,
    bounds: Rows | None,
) -> Floats:
    share = (case.hours / case.hours.sum(axis=1, keepdims=True))[:, :, None]
    low, high = ((share * bound).sum(axis=1) * in_service for bound in (floor, cap))
    outside = (committed > high + round_off(high)) | (committed < low - round_off(low))
    for t, i in np.argwhere(outside) if not case.findings.has_errors(FILE) else ():
        overridden = bounds is not None and ((bounds.entity == i) & (bounds.stage == t)).any()
        source = bounds.table.file if bounds and overridden else thermals.file
        above = committed[t, i] > high[t, i]
        limit = f"caps it at {high[t, i]:.10g}" if above else f"holds it above {low[t, i]:.10g}"
        message = (
            f"is committed to {committed[t, i]:.10g} MW at stage {case.stage_ids[t]}, "
            f"but {source} {limit} MW there."
        )
        fix = "Lower the commitment or raise the cap." if above else "Raise it or lower the floor."
        case.refuse("Contradiction", thermals, i, message, fix, FILE)
    return np.nan_to_num(np.clip(committed, low, high))
