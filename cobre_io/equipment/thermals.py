"""Thermal plants, and the calendar of their LNG commitments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from cobre_core.equipment.thermals import BEFORE_THE_STUDY, LaterDeliveries, Thermals
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.timeline import Stage, Window
from cobre_io import limits
from cobre_io.resolve.conditions import Conditions
from cobre_io.resolve.context import Context, Registry, Rows, round_off
from cobre_io.schema import base
from cobre_io.schema.base import Equipment, Id, NonNegative, Number, PowerRange, Record
from cobre_io.schema.conditions import PastCommitment
from cobre_io.schema.tables import table

_INSTANT_HOURS = 1e-6


class Anticipation(Record):
    lead_stages: Annotated[int, Meta(ge=1, le=limits.LAGS)] | None = None
    lead_time_hours: NonNegative | None = None


class Thermal(Equipment, kw_only=True):
    bus_id: Id
    cost_per_mwh: Number
    generation: PowerRange
    anticipated_config: Anticipation | None = None


class File(Record):
    """Thermal plants."""

    thermals: base.Registry[Thermal]


TABLES = {
    "constraints/thermal_bounds": table(
        "thermal_id stage_id block_id? node_id?",
        "min_generation_mw? max_generation_mw? ~cost_per_mwh?",
    ),
}


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    thermals, buses, conditions = case.of["thermal"], case.of["bus"], case.conditions
    bounds = case.rows("constraints/thermal_bounds", thermals, "thermal_id")
    in_service, stages = case.in_service(thermals), len(case.stages)
    floor, cap = case.bounded(
        thermals,
        thermals.values(lambda thermal: thermal.generation.min_mw),
        thermals.values(lambda thermal: thermal.generation.max_mw),
        ("min_generation_mw", "max_generation_mw"),
        bounds,
        in_service,
    )
    lead, lead_hours = _leads(case, thermals)
    given = _past_commitments(case, thermals, lead, lead_hours)[len(case.cut.earlier) :]
    if case.cut.later:
        conditions = replace(conditions, thermal_windows=(), deliveries=[])
    windows = [*(stage.window for stage in case.stages), *conditions.thermal_windows]
    decided_at = _deciding_stages(windows, stages, lead, lead_hours)
    undated, given = np.nan_to_num(given[stages:]), given[: len(windows)]
    is_unknown = (decided_at == BEFORE_THE_STUDY) & np.isnan(given)
    for i in np.flatnonzero(is_unknown.any(axis=0) & (not case.has_state)).tolist():
        message = "what these LNG plants committed before horizon.start_date is taken at its least"
        case.findings.warn("DefaultUsed", "config.json", message, thermals.label(i))
    resolved = Thermals(
        *thermals.identity,
        bus=case.refer(thermals, lambda thermal: thermal.bus_id, buses),
        in_service=in_service,
        min_mw=floor,
        max_mw=cap,
        cost_per_mwh=case.by_block(
            thermals.values(lambda e: e.cost_per_mwh), bounds, "cost_per_mwh"
        ),
        lead_stages=_furthest_ahead(decided_at, stages, lead),
        past_commitment_mw=_within_bounds(
            case, thermals, given[:stages], is_unknown[:stages], (floor, cap), in_service, bounds
        ),
        decided_at=decided_at,
        lead_time_hours=lead_hours,
        later=_later_deliveries(case, thermals, decided_at[stages:], given[stages:], conditions),
        undated_commitment_mw=undated,
    )
    return {"thermals": resolved}


def with_later_deliveries(
    thermals: Thermals, stages: Sequence[Stage], offered: LaterDeliveries
) -> Thermals:
    """The plants of a case with no calendar after its end, once they are offered one."""
    windows, count = [*(stage.window for stage in stages), *offered.windows], len(stages)
    lead = thermals.lead_stages * (thermals.lead_time_hours == 0)
    decided_at = _deciding_stages(windows, count, lead, thermals.lead_time_hours)
    given = np.pad(thermals.undated_commitment_mw, ((0, len(offered.windows)), (0, 0)))
    floor, cap = (
        np.where(decided_at[count:] == BEFORE_THE_STUDY, given[: len(offered.windows)], limit)
        for limit in (offered.min_mw, offered.max_mw)
    )
    return replace(
        thermals,
        decided_at=decided_at,
        lead_stages=_furthest_ahead(decided_at, count, lead),
        later=replace(offered, min_mw=floor, max_mw=cap),
    )


def _furthest_ahead(decided_at: Ints, stages: int, lead: Ints) -> Ints:
    delivery = np.arange(len(decided_at))[:, None]
    # A given delivery is in the state from the start, or if after the study, at its end.
    later = (decided_at == BEFORE_THE_STUDY) & (delivery >= stages)
    return np.asarray(np.maximum(lead, (delivery - np.where(later, stages - 1, decided_at)).max(0)))


def _leads(case: Context, thermals: Registry[Thermal]) -> tuple[Ints, Floats]:
    """In stages and in hours; zero where a plant gives none."""
    stages, hours = np.zeros(len(thermals), dtype=np.int64), np.zeros(len(thermals))
    for i, thermal in enumerate(thermals.entries):
        if (config := thermal.anticipated_config) is None:
            continue
        if (config.lead_stages is None) == (config.lead_time_hours is None):
            message, fix = "needs one lead.", "Give lead_stages or lead_time_hours, not both."
            case.refuse("SchemaError", thermals, i, message, fix)
        stages[i], hours[i] = config.lead_stages or 0, config.lead_time_hours or 0.0
    return stages, hours


def _deciding_stages(windows: list[Window], stages: int, lead: Ints, lead_hours: Floats) -> Ints:
    """See `Thermals.decided_at`. An instant on a boundary belongs to the earlier stage."""
    clock = np.cumsum([0, *(window.hours for window in windows)])
    delivery = np.arange(len(windows))[:, None]
    by_hours = np.searchsorted(clock, clock[1:, None] - lead_hours - _INSTANT_HOURS) - 1
    deciding = np.where(lead > 0, np.maximum(delivery - lead, BEFORE_THE_STUDY), by_hours)
    return np.where(deciding < stages, deciding, delivery)


def _past_commitments(
    case: Context, thermals: Registry[Thermal], lead: Ints, lead_hours: Floats
) -> Floats:
    """`[delivery, thermal]` over the whole study, and as far past it as a lead in stages reaches;
    NaN where nothing is due from before it."""
    conditions, whole = case.conditions, case.cut.whole
    file, stages = conditions.file, len(whole)
    windows = [*(stage.window for stage in whole), *conditions.thermal_windows]
    decided_at = _deciding_stages(windows, stages, lead, lead_hours)
    beyond = np.arange(len(windows), max(len(windows), lead.max(initial=0)))[:, None] < lead
    due = np.vstack([decided_at == BEFORE_THE_STUDY, beyond])
    committed = np.full(due.shape, np.nan)
    for entry in conditions.initial.past_anticipated_commitments:
        i = case.find(thermals, entry.thermal_id, file, "a past commitment")
        for m, value in (
            _values_by_delivery(case, thermals, i, entry, windows, file).items() if i >= 0 else ()
        ):
            if m < len(due) and due[m, i] and np.isnan(committed[m, i]):
                committed[m, i] = value
            elif m < len(due) and due[m, i]:
                start = windows[min(m, len(windows) - 1)].start
                message = f"has two commitments for the stage from {start}."
                case.refuse("DuplicateRow", thermals, i, message, "Keep one.", file)
            elif m < stages or not entry.start_date or entry.start_date >= whole[-1].end:
                message = f"has a past commitment beyond its lead, of {due[:, i].sum()} stage(s)."
                fix = "Give one for each stage that is decided before the study, and no other."
                case.refuse("InvalidValue", thermals, i, message, fix, file)
                break
    lacking = (due & np.isnan(committed))[: len(windows)].any(axis=0) & (not case.has_state)
    for i in np.flatnonzero(lacking).tolist():
        message = "these LNG plants lack past commitments, which are taken as zero"
        case.findings.warn("DefaultUsed", file, message, thermals.label(i))
    return committed if case.has_state else np.where(due, np.nan_to_num(committed), np.nan)


def _values_by_delivery(
    case: Context,
    thermals: Registry[Thermal],
    i: int,
    entry: PastCommitment,
    windows: list[Window],
    file: str,
) -> dict[int, float]:
    start, end, value = entry.start_date, entry.end_date, entry.value_mw
    if entry.values_mw is not None and (start, end, value) == (None, None, None):
        return dict(enumerate(entry.values_mw))
    if entry.values_mw is None and start and end and value is not None:
        covered = [
            m for m, window in enumerate(windows) if start < window.end and window.start < end
        ]
        if covered and start <= windows[covered[0]].start and end >= windows[covered[-1]].end:
            return dict.fromkeys(covered, value)
        message = f"has a commitment from {start} to {end}, which is not a run of whole stages."
        case.refuse("InvalidValue", thermals, i, message, "Use the stages' own dates.", file)
    else:
        suggestion = "Give values_mw alone, or start_date, end_date and value_mw."
        case.refuse("SchemaError", thermals, i, "has a malformed commitment.", suggestion, file)
    return {}


def _later_deliveries(
    case: Context,
    thermals: Registry[Thermal],
    decided_at: Ints,
    given: Floats,
    conditions: Conditions,
) -> LaterDeliveries | None:
    file, windows = conditions.deliveries_file, conditions.thermal_windows
    terms = np.full((3, *decided_at.shape), np.nan)
    decides = (decided_at >= 0) & (decided_at < len(case.stages))
    for entry in conditions.deliveries:
        i, m = (
            case.find(thermals, entry.thermal_id, file, "a delivery"),
            entry.post_study_stage_index,
        )
        if i < 0:
            continue
        if not 0 <= m < len(windows) or not np.isnan(terms[0, m, i]) or entry.min_mw > entry.max_mw:
            message = (
                f"has bounds for post-study stage {m} (from 0) that repeat, cross or fit no stage."
            )
            fix = f"Give each of the {len(windows)} stages once, with min_mw at most max_mw."
            case.refuse("InvalidValue", thermals, i, message, fix, file)
        elif not decides[m, i]:
            message = "the study does not decide every delivery that is bounded here, for"
            if not case.goes_on:
                case.findings.warn("NoEffect", file, message, thermals.label(i))
        else:
            terms[:, m, i] = entry.min_mw, entry.max_mw, entry.cost_per_mwh
    for m, i in (
        np.argwhere(decides & np.isnan(terms[0])) if not case.findings.has_errors(file) else ()
    ):
        message = (
            f"has no cost and limits for its delivery from {windows[m].start}, "
            f"which stage {case.stage_ids[decided_at[m, i]]} decides."
        )
        case.refuse("MissingData", thermals, i, message, "Add its post-study bounds.", file)
    for i in np.flatnonzero((given < 0).any(axis=0)).tolist():
        case.refuse(
            "InvalidValue",
            thermals,
            i,
            "has a negative commitment.",
            "Correct it.",
            conditions.file,
        )
    if not (decides | (decided_at == BEFORE_THE_STUDY)).any():
        return None
    floor, cap, cost = np.nan_to_num(terms)
    fixed, years = (
        np.nan_to_num(given),
        np.array([window.hours for window in windows]) / 24 / 365.25,
    )
    return LaterDeliveries(
        windows, (1 + conditions.annual_rate) ** -years, floor + fixed, cap + fixed, cost
    )


def _within_bounds(
    case: Context,
    thermals: Registry[Thermal],
    committed: Floats,
    is_unknown: Bools,
    limits: tuple[Floats, Floats],
    in_service: Bools,
    bounds: Rows | None,
) -> Floats:
    file = case.conditions.file
    share = (case.hours / case.hours.sum(axis=1, keepdims=True))[:, :, None] * in_service[:, None]
    low, high = ((share * np.where(share > 0, bound, 0.0)).sum(axis=1) for bound in limits)
    for i in np.flatnonzero(
        np.isinf(high).any(axis=0) & thermals.flags(lambda own: own.anticipated_config)
    ):
        message = "is committed ahead, and so needs a finite max_mw."
        case.refuse("InvalidValue", thermals, i, message, "Give its capacity.")
    committed = case.rounded(thermals, "a commitment", committed, low, high, file)
    outside = (committed > high + round_off(high)) | (committed < low - round_off(low))
    for t, i in np.argwhere(outside) if not case.findings.has_errors(file) else ():
        overridden = bounds is not None and ((bounds.entity == i) & (bounds.stage == t)).any()
        source = bounds.table.file if bounds and overridden else thermals.file
        above = committed[t, i] > high[t, i]
        limit = f"caps it at {high[t, i]:.10g}" if above else f"holds it above {low[t, i]:.10g}"
        message = (
            f"is committed to {committed[t, i]:.10g} MW at stage {case.stage_ids[t]}, "
            f"but {source} {limit} MW there."
        )
        fix = "Lower the commitment or raise the cap." if above else "Raise it or lower the floor."
        case.refuse("Contradiction", thermals, i, message, fix, file)
    return np.where(is_unknown, low, np.nan_to_num(np.clip(committed, low, high)))
