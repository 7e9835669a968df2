"""The inflow inputs: statistics, coefficients, history and the lags before the study."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.errors import listing
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.timeline import Calendar
from cobre_core.uncertainty import AnnualComponent, Days, InflowData, Observations, Statistics
from cobre_io import limits
from cobre_io.files.table import Table
from cobre_io.resolve.conditions import Conditions
from cobre_io.resolve.context import Context, Registry, Rows
from cobre_io.schema.stages import PreStudyStage


def complete_columns(
    case: Context, rows: Rows, of: Registry[Any], *columns: str, needed: Bools | None = None
) -> list[Floats]:
    """Columns as `[stage, entity]`, from a table that must have a row for each."""
    arrays = [case.by_stage(np.full(len(of), np.nan), rows, column) for column in columns]
    if (blank := np.isnan(rows.table[columns[-1]])).all() and len(blank):
        case.folder.default(f"{rows.table.file}: {columns[-1]}", 0.0)
    for row in np.flatnonzero(blank & ~blank.all())[:100].tolist():
        message = f"has no {columns[-1]} at {rows.table.place(row)}."
        case.refuse(
            "InvalidValue",
            of,
            rows.entity[row],
            message,
            "Give it; zero if the value is known.",
            rows.table.file,
        )
    missing = np.isnan(arrays[0]) & (True if needed is None else needed)
    if not case.findings.has_errors(rows.table.file):
        for i in np.flatnonzero(missing.any(axis=0)):
            message = f"has no row for stage {listing(case.stage_ids[missing[:, i]])}."
            case.refuse("MissingRow", of, i, message, "Add a row for every stage.", rows.table.file)
    return [np.nan_to_num(array) for array in arrays]


def study_rows(case: Context, stem: str, of: Registry[Any], key: str) -> Rows | None:
    """A table's rows, less any of stages outside the study."""
    table = case.folder.table(stem)
    return case.rows(None if table is None else _within_study(case, table), of, key)


def _within_study(case: Context, table: Table) -> Table:
    ids = table["stage_id"]
    outside = (ids < min(case.all_stage_ids[0], 0)) | (ids > case.all_stage_ids[-1])
    for id_ in np.unique(ids[outside]):
        message = "rows of stages outside the study have no effect"
        case.findings.warn("NoEffect", table.file, message, f"stage {id_:g}")
    return table.where(~outside)


def resolve_inflows(
    case: Context,
    plants: Registry[Any],
    calendar: Calendar,
    pre_study: list[PreStudyStage],
    conditions: Conditions,
) -> InflowData:
    """Everything that the case says about inflows."""
    history = _history(case, plants)
    skipped = _lags_of_earlier_stages(case, calendar, calendar.declared or history is not None)
    statistics, before = _statistics(case, plants, pre_study, skipped)
    past_m3s = _past_inflows(case, plants, calendar, conditions)
    unknown = np.full((max(skipped.values(), default=0), len(plants)), np.nan)
    for stage in pre_study:
        if stage.season_id not in (None, calendar.season_of(stage.start_date, stage.end_date)):
            message = "season_id is not that of the dates, which are what count, in pre-study stage"
            case.findings.warn("NoEffect", "stages.json", message, str(stage.id))
    coefficients, ratio = _coefficients(case, plants)
    annual = None
    if rows := study_rows(case, "scenarios/inflow_annual_component", plants, "hydro_id"):
        zeros = np.zeros(len(plants))
        names = ("annual_coefficient", "annual_mean_m3s", "annual_std_m3s")
        annual = AnnualComponent(*(case.by_stage(zeros, rows, name) for name in names))
        ratio = np.where(np.isnan(ratio), case.by_stage(ratio, rows, "residual_std_ratio"), ratio)
    if np.isfinite(ratio).any():
        suggestion = "Remove the column: the ratio then follows from the coefficients."
        case.layout.refuse_if_gone(
            case.findings, "scenarios/inflow_ar_coefficients", "residual_std_ratio", suggestion
        )
    return InflowData(
        statistics=statistics,
        pre_study=before,
        coefficients=coefficients,
        residual_std_ratio=ratio,
        annual=annual,
        history=history,
        past_m3s=np.vstack([unknown, past_m3s]),
        recent=_recent(case, plants, conditions),
    )


def _lags_of_earlier_stages(case: Context, calendar: Calendar, by_season: bool) -> dict[int, int]:
    """By the id of each stage before the window: how many seasons, or stages, back it lies."""
    stages = [case.stages[0], *case.cut.earlier[::-1]]
    steps = [calendar.period_of(stage) if by_season else stage for stage in stages]
    back = {step: lag for lag, step in enumerate(dict.fromkeys(steps))}
    return {stage.id: back[step] for stage, step in zip(stages[1:], steps[1:])}


def _statistics(
    case: Context, plants: Registry[Any], pre_study: list[PreStudyStage], skipped: dict[int, int]
) -> tuple[Statistics | None, Statistics | None]:
    table = case.folder.table("scenarios/inflow_seasonal_stats")
    if table is None:
        return None, None
    ids = table["stage_id"]
    lag = np.where((ids < 0) & (ids >= -limits.LAGS) & ~np.isin(ids, case.all_stage_ids), -ids, 0)
    for back, stage in enumerate(sorted(pre_study, key=lambda s: s.start_date, reverse=True)):
        lag[ids == stage.id] = back + 1
    lag[lag > 0] += max(skipped.values(), default=0)
    for stage_id, back in skipped.items():
        lag[ids == stage_id] = back
    early = table.where(lag > 0)
    columns = {name: values for name, values in early.columns.items() if name != "stage_id"}
    before = np.full((2, int(lag.max(initial=0)), len(plants)), np.nan)
    located = case.rows(
        Table(early.file, {**columns, "lag": lag[lag > 0]}, early.places), plants, "hydro_id"
    )
    rows = case.rows(_within_study(case, table.where(lag == 0)), plants, "hydro_id")
    assert located is not None
    assert rows is not None
    at = (located.table["lag"].astype(int) - 1, located.entity)
    before[0][at], before[1][at] = located.table["mean_m3s"], located.table["std_m3s"]
    return Statistics(*complete_columns(case, rows, plants, "mean_m3s", "std_m3s")), Statistics(
        *before
    )


def _coefficients(case: Context, plants: Registry[Any]) -> tuple[Floats | None, Floats]:
    ratio = np.full((len(case.stages), len(plants)), np.nan)
    rows = study_rows(case, "scenarios/inflow_ar_coefficients", plants, "hydro_id")
    if rows is None:
        return None, ratio
    table, at = rows.table, (rows.stage, rows.entity)
    lag, given = table["lag"].astype(np.int64), table["residual_std_ratio"]
    order = np.zeros(ratio.shape, dtype=np.int64)
    np.add.at(order, at, 1)
    np.fmax.at(ratio, at, given)
    misnumbered = (lag < 1) | (lag > np.minimum(order[at], limits.LAGS))
    for bad, fault, fix in (
        (
            misnumbered,
            "has a missing or impossible lag",
            f"Number them 1, 2, ... up to {limits.LAGS}.",
        ),
        (
            given < ratio[at],
            "has differing residual_std_ratio values",
            "Repeat one value on each lag.",
        ),
        ((given == 0) | (given > 1), "has a residual_std_ratio outside (0, 1]", "Correct it."),
    ):
        for i, t in np.unique(np.column_stack(at[::-1])[bad], axis=0):
            message = f"{fault} at stage {case.stage_ids[t]}."
            case.refuse("InvalidParParameters", plants, i, message, fix, table.file)
    coefficients = np.zeros((*ratio.shape, min(order.max(initial=0), limits.LAGS)))
    sound = ~misnumbered
    coefficients[rows.stage[sound], rows.entity[sound], lag[sound] - 1] = table["coefficient"][
        sound
    ]
    return coefficients, ratio


def _observations(
    case: Context,
    plants: Registry[Any],
    file: str,
    plant: Ints,
    start: Days,
    end: Days,
    value: Floats,
) -> Observations:
    order = np.lexsort((start, plant))
    plant, start, end, value = plant[order], start[order], end[order], value[order]
    clash = start >= end
    clash[1:] |= (plant[1:] == plant[:-1]) & (start[1:] < end[:-1])
    for row in np.flatnonzero(clash)[:100]:
        message = (
            f"has an observation from {start[row]} to {end[row]} that is empty or overlaps "
            "another (rule 31)."
        )
        case.refuse("InvalidValue", plants, plant[row], message, "Correct its dates.", file)
    _, first, span = np.unique(
        start.astype(np.int64) * 2**24 + (end - start).astype(np.int64),
        return_index=True,
        return_inverse=True,
    )
    values = np.full((len(first), len(plants)), np.nan)
    values[span, plant] = value
    return Observations(start[first], end[first], values)


def _history(case: Context, plants: Registry[Any]) -> Observations | None:
    rows = case.rows("scenarios/inflow_history", plants, "hydro_id")
    if rows is None:
        return None
    start, end = rows.table.columns["date"], rows.table.columns["end_date"]
    if np.isnat(end).any():
        implied_start, implied_end = _implied_spans(start, rows.entity)
        start, end = np.where(np.isnat(end), [implied_start, implied_end], [start, end])
    return _observations(
        case, plants, rows.table.file, rows.entity, start, end, rows.table["value_m3s"]
    )


def _implied_spans(dates: Days, plant: Ints) -> tuple[Days, Days]:
    """The span that each bare date stands for, from the usual step between a plant's dates."""
    same_plant = plant[1:] == plant[:-1]
    steps = np.diff(dates).astype(np.int64)[same_plant]
    usual = int(np.median(steps)) if steps.size else 30
    if usual < 28:
        start, end = dates, dates + usual
        # A longer last step of a month or year, as with ten-day data, is no gap.
        joined = same_plant & (np.diff(dates).astype(np.int64) < 1.5 * usual)
        end[:-1] = np.where(joined, dates[1:], end[:-1])
        return start, end
    month = dates.astype("datetime64[M]")
    return month.astype(dates.dtype), (month + round(usual / 30.4)).astype(dates.dtype)


def _recent(case: Context, plants: Registry[Any], conditions: Conditions) -> Observations | None:
    file, entries = conditions.file, conditions.initial.recent_observations
    plant = np.array([case.find(plants, e.hydro_id, file, "recent_observations") for e in entries])
    if not entries or (plant < 0).any():
        return None
    start, end = (
        np.array([getattr(entry, key) for entry in entries], dtype="datetime64[D]")
        for key in ("start_date", "end_date")
    )
    for i in np.unique(plant[start >= np.datetime64(case.stages[0].start)]):
        message = "recent_observations from the study's start on have no effect, for"
        case.findings.warn("NoEffect", file, message, plants.label(i))
    return _observations(
        case, plants, file, plant, start, end, np.array([e.value_m3s for e in entries])
    )


def _past_inflows(
    case: Context, plants: Registry[Any], calendar: Calendar, conditions: Conditions
) -> Floats:
    file, initial = conditions.file, conditions.initial
    depth = max((len(entry.values_m3s) for entry in initial.past_inflows), default=0)
    past = np.full((depth, len(plants)), np.nan)
    periods = [calendar.period_of(case.cut.whole[0])]
    for _ in range(min(depth, 24)):
        periods.append(calendar.previous(periods[-1]))
    expected = [period.season_id for period in periods[1:]]
    for entry in initial.past_inflows:
        if (i := case.find(plants, entry.hydro_id, file, "past_inflows")) < 0:
            continue
        if not np.isnan(past[:, i]).all():
            case.refuse("DuplicateId", plants, i, "has past_inflows twice.", "Keep one.", file)
        if any(given != due for given, due in zip(entry.season_ids or (), expected)):
            message = f"has past_inflows of seasons {entry.season_ids}, not those before the study."
            fix = f"List them newest first: seasons {listing(expected, 12)}."
            case.refuse("Contradiction", plants, i, message, fix, file)
        past[: len(entry.values_m3s), i] = entry.values_m3s
    return past
