"""`stages.json` to stages and a calendar."""

from __future__ import annotations

from collections import Counter
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from cobre_core.timeline import AT_THE_MEAN, Calendar, RiskMeasure, Season, Stage
from cobre_io.findings import Findings
from cobre_io.schema import stages as schema

FILE = "stages.json"
_IMPLAUSIBLE_RATE = 1.0


def resolve_timeline(
    file: schema.Stages, findings: Findings
) -> tuple[tuple[Stage, ...], Calendar] | None:
    """The stages in order and their calendar, or None if they have errors."""
    entries = sorted(file.stages, key=lambda stage: stage.id)
    _check_order(entries, file.pre_study_stages, findings)
    calendar = _calendar(file, findings)
    rates = _discount_rates(file.policy_graph, entries, findings)
    if findings.has_errors(FILE):
        return None
    nodes = file.policy_graph.nodes or ()
    drawn = {node.stage_id for node in nodes if node.scenario_id is None} if nodes else set(rates)
    stages = tuple(
        _stage(entry, rates[entry.id], calendar, entry.id in drawn, findings) for entry in entries
    )
    return None if findings.has_errors(FILE) else (stages, calendar)


def with_negative_ids_before(file: schema.Stages) -> schema.Stages:
    """The stages whose ids are negative, as pre-study stages, if there are others."""
    own = [stage for stage in file.stages if stage.id >= 0] or file.stages
    before = [
        *file.pre_study_stages,
        *(stage for stage in file.stages if stage.id < 0 <= own[0].id),
    ]
    return replace(file, stages=own, pre_study_stages=before)


def _check_order(
    stages: list[schema.Stage], pre_study: list[schema.PreStudyStage], findings: Findings
) -> None:
    for id_, count in Counter(stage.id for stage in [*stages, *pre_study]).items():
        if count > 1:
            findings.error("DuplicateId", FILE, f"stage id {id_} is used twice.", "Renumber one.")
    for stage in [*stages, *pre_study]:
        if not date(1100, 1, 1) < stage.start_date < stage.end_date < date(9000, 1, 1):
            message = f"stage {stage.id} runs from {stage.start_date} to {stage.end_date}."
            suggestion = "Put end_date after start_date, both between the years 1100 and 9000."
            findings.error("InvalidValue", FILE, message, suggestion)
    for before, after in pairwise(stages):
        if after.end_date <= before.start_date and after.id != before.id:
            message = f"stage {after.id} starts on {after.start_date}, not after stage {before.id}."
            findings.error("InvalidValue", FILE, message, "Number the stages in order of time.")
        elif after.start_date < before.end_date:
            about = (
                f"stage {after.id} starts on {after.start_date}, "
                f"and stage {before.id} ends on {before.end_date}"
            )
            findings.warn(
                "ModelQuality", FILE, "these stages overlap, and are taken in order of id", about
            )
        elif after.start_date != before.end_date:
            message = "these stages do not start on the end_date of the stage before"
            findings.warn("ModelQuality", FILE, message, f"stage {after.id}")


def _calendar(file: schema.Stages, findings: Findings) -> Calendar:
    given = file.season_definitions
    if given is None:
        return Calendar(declared=any(stage.season_id is not None for stage in file.stages))
    entries = sorted(given.seasons, key=lambda season: season.id)
    starts = sorted({(season.month_start, season.day_start or 1) for season in entries})
    seasons = []
    for entry in entries:
        first, last = (entry.month_start, entry.day_start or 1), (entry.month_start, 31)
        if given.cycle_type == "monthly":
            first = (entry.month_start, 1)
        elif entry.month_end or entry.day_end:
            last = (entry.month_end or entry.month_start, entry.day_end or 31)
        else:
            month, day = starts[(starts.index(first) + 1) % len(starts)]
            eve = date(2024, month, 1) + timedelta(days=day - 2)
            last = (eve.month, eve.day)
        seasons.append(Season(entry.id, first, last))
    for id_, count in Counter(season.id for season in seasons).items():
        if count > 1:
            findings.error("DuplicateId", FILE, f"season id {id_} is used twice.", "Renumber one.")
    if given.cycle_type == "weekly":
        if len(seasons) not in (52, 53):
            message = f"a weekly cycle has 52 seasons, one for each ISO week, not {len(seasons)}."
            findings.error("InvalidValue", FILE, message, "List them all, or use a custom cycle.")
    elif len({(season.first, season.last) for season in seasons}) < len(seasons):
        message = "two seasons cover the same days."
        findings.error("DuplicateId", FILE, message, "Give each its own month_start or days.")
    return Calendar(tuple(seasons), given.cycle_type)


def month_shares(stage: Stage) -> dict[int, float]:
    """The share of its days in each month."""
    days = np.datetime64(stage.start) + np.arange(stage.days)
    counts = np.bincount(days.astype("datetime64[M]").astype(int) % 12)
    return {month + 1: count / len(days) for month, count in enumerate(counts.tolist()) if count}


def cycle_start(graph: schema.PolicyGraph, stages: tuple[Stage, ...]) -> int | None:
    """The position of the stage that follows the last, if one does."""
    ids = [stage.id for stage in stages]
    return ids.index(_way_back(graph, ids[-1]) or 0) if graph.type == "cyclic" else None


def _way_back(graph: schema.PolicyGraph, last_id: int) -> int | None:
    stage = {node.id: node.stage_id for node in graph.nodes or ()}
    steps = [(step.source_id, step.target_id) for step in graph.transitions]
    if stage:
        steps = [(stage[a], stage[b]) for a, b in steps if a in stage and b in stage]
    return next((target for source, target in steps if source == last_id), None)


def _discount_rates(
    graph: schema.PolicyGraph, stages: list[schema.Stage], findings: Findings
) -> dict[int, float]:
    rates = {stage.id: graph.annual_discount_rate for stage in stages}
    successor = {before.id: after.id for before, after in pairwise(stages)}
    if graph.type == "cyclic" and (back := _way_back(graph, stages[-1].id)) in rates:
        successor[stages[-1].id] = back
    elif graph.type == "cyclic":
        message = (
            f"policy_graph is cyclic, but no transition leads back from stage {stages[-1].id}."
        )
        suggestion = "Add one to the stage that follows it; or, with nodes, from each of its own."
        findings.error("InvalidValue", FILE, message, suggestion)
        return rates
    for step in () if graph.nodes else graph.transitions:
        if successor.pop(step.source_id, None) != step.target_id or step.probability != 1:
            message = (
                f"the transition from stage {step.source_id} to {step.target_id}, with "
                f"probability {step.probability:g}, is not one step of a chain."
            )
            suggestion = (
                "Lead each stage once to the next, or declare policy_graph.nodes to branch."
            )
            findings.error("NotSupported", FILE, message, suggestion)
        elif step.annual_discount_rate_override is not None:
            rates[step.source_id] = step.annual_discount_rate_override
    for stage in stages:
        if stage.annual_discount_rate_override is not None:
            rates[stage.id] = stage.annual_discount_rate_override
    for id_, rate in rates.items():
        if rate >= _IMPLAUSIBLE_RATE:
            message = f"the annual_discount_rate is {rate:g}, or {rate:.0%} a year, at"
            findings.warn(
                "ModelQuality",
                FILE,
                message,
                f"stage {id_}",
                f"For {rate:g}%, write annual_discount_rate as {rate / 100:g}.",
            )
    return rates


def _stage(
    entry: schema.Stage, rate: float, calendar: Calendar, is_drawn: bool, findings: Findings
) -> Stage:
    def refuse(kind: str, message: str, suggestion: str) -> None:
        findings.error(kind, FILE, f"stage {entry.id} {message}", suggestion, stage_id=entry.id)

    blocks = sorted(entry.blocks, key=lambda block: block.id)
    if len({block.id for block in blocks}) < len(blocks):
        refuse("DuplicateId", "has two blocks with one id.", "Give each block its own id.")
    counts = {entry.num_scenarios, entry.num_openings} - {None}
    if len(counts) > 1 or (is_drawn and not counts):
        refuse(
            "SchemaError",
            "needs one number of openings.",
            "Give num_scenarios or num_openings, once.",
        )
    days = (entry.end_date - entry.start_date).days
    if abs(sum(block.hours for block in blocks) - 24 * days) > 0.05 * 24 * days:
        message = "the block hours of these stages are over 5% from their length by the calendar"
        findings.warn("ModelQuality", FILE, message, f"stage {entry.id}")
    if entry.state_variables and not entry.state_variables.storage:
        message = "storage always stays in the state; state_variables.storage has no effect at"
        findings.warn("NoEffect", FILE, message, f"stage {entry.id}")
    season = entry.season_id
    if calendar.weekly and len(calendar.seasons) == 53 and season == calendar.seasons[52].id:
        season = calendar.seasons[51].id
    if season is None:
        season = calendar.season_of(entry.start_date, entry.end_date)
    if season is None:
        refuse("InvalidReference", "starts in no season.", "Give it a season_id, or add a season.")
    elif season not in [known.id for known in calendar.seasons]:
        message = f"has season_id {season}, which is not a defined season (rule 27)."
        refuse("BusinessRuleViolation", message, "Add it to season_definitions, or correct it.")
    cvar = None if isinstance(entry.risk_measure, str) else entry.risk_measure.cvar
    return Stage(
        id=entry.id,
        start=entry.start_date,
        end=entry.end_date,
        season_id=season or 0,
        block_ids=tuple(block.id for block in blocks),
        block_hours=tuple(block.hours for block in blocks),
        openings=entry.num_scenarios or entry.num_openings or 1,
        chronological=entry.block_mode == "chronological",
        risk=RiskMeasure(cvar.alpha, cvar.weight) if cvar else RiskMeasure(),
        discount=(1 + rate) ** (-days / 365.25),
        sampling_method=entry.sampling_method if counts else AT_THE_MEAN,
    )
