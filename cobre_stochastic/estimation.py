"""The seven paths from the inflow files of a case to each stage's standardised model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobre_core.errors import Problem, listing
from cobre_core.frozen import Floats, Frozen, Ints
from cobre_core.settings import Estimation
from cobre_core.timeline import Stage
from cobre_core.uncertainty import (
    AnnualComponent,
    Correlation,
    CorrelationGroup,
    InflowData,
    Statistics,
)
from cobre_stochastic.correlation import pearson
from cobre_stochastic.errors import HISTORY, failure
from cobre_stochastic.fitting import ParFit, fit_par, residuals
from cobre_stochastic.record import SeasonalRecord

# By the presence of history, statistics and coefficients.
_PATHS = {
    (False, False, False): "deterministic",
    (False, False, True): "deterministic",
    (False, True, False): "user_stats_white_noise",
    (False, True, True): "user_provided_no_history",
    (True, False, False): "full_estimation",
    (True, False, True): "user_ar_history_stats",
    (True, True, False): "partial_estimation",
    (True, True, True): "user_provided_all",
}
_SAMPLES_FOR_A_SEASONAL_MATRIX = 30


@dataclass(frozen=True, eq=False)
class Estimate(Frozen):
    """Each stage's model, as the input files would hold it, and how it came about."""

    path: str
    statistics: Statistics
    coefficients: Floats
    residual_std_ratio: Floats
    annual: AnnualComponent | None
    correlation: Correlation | None = None
    report: tuple[dict[str, Any], ...] = ()


def estimate(
    data: InflowData,
    stages: Sequence[Stage],
    record: SeasonalRecord | None,
    settings: Estimation,
    ids: Ints,
    names: Sequence[str],
    warnings: list[Problem],
) -> Estimate:
    """Take what the case supplies, and fit the rest to its history."""
    path = _PATHS[record is not None, data.statistics is not None, data.coefficients is not None]
    shape = (len(stages), len(ids))
    unknown_ratio, no_lags = np.full(shape, np.nan), np.zeros((*shape, 0))
    ratio = unknown_ratio if data.residual_std_ratio is None else data.residual_std_ratio
    supplied = no_lags if data.coefficients is None else data.coefficients

    def warn(kind: str, stem: str, message: str) -> None:
        warnings.append(
            Problem(kind, f"scenarios/{stem}: {message}", {"file": f"scenarios/{stem}"})
        )

    if data.annual and not path.startswith(("user_stats", "user_provided")):
        warn("NoEffect", "inflow_annual_component", f"this file is not used on the path '{path}'.")
    if record is None or path == "user_provided_all" or not len(ids):
        if data.statistics:
            return Estimate(path, data.statistics, supplied, ratio, data.annual)
        if len(ids):
            unused = " The AR coefficients have no effect." if supplied.size else ""
            warn(
                "DefaultUsed",
                "inflow_seasonal_stats",
                f"with no statistics or history, inflows are zero.{unused}",
            )
        return Estimate(path, Statistics(*np.zeros((2, *shape))), no_lags, unknown_ratio, None)

    _check_resolution(stages)
    if data.coefficients is not None:
        settings = replace(settings, max_order=0, order_selection="pacf")
    cycles = [record.calendar.cycle(record.calendar.period_of(stage)) for stage in stages]
    tables = {cycle: record.table(cycle) for cycle in dict.fromkeys(cycles)}
    fits = {cycle: fit_par(table, settings, names, cycle) for cycle, table in tables.items()}
    places = [(fits[cycle], cycle.index(stage.season_id)) for stage, cycle in zip(stages, cycles)]
    _check_coverage(stages, places, record, settings, data, names, warnings)

    def by_stage(get: Any) -> Floats:
        return np.array([get(fit)[season] for fit, season in places])

    statistics = data.statistics or Statistics(
        by_stage(lambda f: f.mean_m3s), by_stage(lambda f: f.std_m3s)
    )
    annual = None
    if settings.order_selection == "pacf_annual":
        annual = AnnualComponent(
            by_stage(lambda f: f.annual.coefficient) * (statistics.std > 0),
            by_stage(lambda f: f.annual.mean_m3s),
            by_stage(lambda f: f.annual.std_m3s),
        )
    leftovers = {}
    for cycle, fit in fits.items():
        own = None if data.coefficients is None else _by_season(supplied, stages, cycle)
        leftovers[cycle] = residuals(tables[cycle], fit, own)
    if data.coefficients is None:
        supplied = by_stage(lambda f: f.coefficients) * (statistics.std > 0)[..., None]
        ratio = by_stage(lambda f: f.residual_std_ratio)
    correlation = _correlation(stages, cycles, leftovers, ids)
    return Estimate(
        path, statistics, supplied, ratio, annual, correlation, _report(stages, places, ids)
    )


def _by_season(coefficients: Floats, stages: Sequence[Stage], cycle: tuple[int, ...]) -> Floats:
    first = {stage.season_id: t for t, stage in reversed(list(enumerate(stages)))}
    return np.array([coefficients[first[s]] if s in first else 0 * coefficients[0] for s in cycle])


def _check_resolution(stages: Sequence[Stage]) -> None:
    by_season = defaultdict(list)
    # The first stage may be what is left of its season.
    for stage in stages[1:] if len(stages) > 1 and stages[0].days < stages[1].days else stages:
        by_season[stage.season_id].append(stage)
    for season_id, members in by_season.items():
        shortest, *_, longest = sorted(members * 2, key=lambda stage: stage.days)
        if longest.days - shortest.days > 7:
            message = (
                f"stages {shortest.id} ({shortest.days} days) and {longest.id} ({longest.days} "
                f"days) share season {season_id} (rule 29)."
            )
            suggestion = "Give stages of different lengths their own seasons, in a custom cycle."
            raise failure("InvalidParParameters", "stages.json", message, suggestion)


def _check_coverage(
    stages: Sequence[Stage],
    places: list[tuple[ParFit, int]],
    record: SeasonalRecord,
    settings: Estimation,
    data: InflowData,
    names: Sequence[str],
    warnings: list[Problem],
) -> None:
    def warn(file: str, message: str, subjects: Sequence[object]) -> None:
        if len(subjects):
            warnings.append(
                Problem("ModelQuality", f"{file}: {message}: {listing(subjects)}.", {"file": file})
            )

    counts = {stage.season_id: fit.observations[s] for stage, (fit, s) in zip(stages, places)}
    empty = [season_id for season_id, count in counts.items() if not count.all()]
    if empty and data.statistics is None:
        message = f"{names[counts[empty[0]].argmin()]} has no observation of season {empty[0]}."
        raise failure(
            "InsufficientData", HISTORY, message, "Add them, or give inflow_seasonal_stats."
        )
    for cycle_fit in {id(fit): fit for fit, _ in places}.values():
        if not cycle_fit.observations.all() and not empty:
            warn(
                HISTORY,
                "seasons outside the study lack observations (rule 28) for",
                [names[i] for i in np.flatnonzero(~cycle_fit.observations.all(axis=0)).tolist()],
            )
    warn(HISTORY, "these seasons lack observations, and get no lags (rule 28)", empty)
    few = np.flatnonzero(
        np.min(list(counts.values()), axis=0) < (least := settings.min_observations_per_season)
    )
    warn(
        HISTORY,
        f"fewer years than min_observations_per_season ({least}) support the fit of",
        [names[i] for i in few.tolist()],
    )
    if record.calendar.declared:
        unused = [season.id for season in record.calendar.seasons if season.id not in counts]
        warn("stages.json", "no stage is in these seasons (rule 30)", unused)


def _correlation(
    stages: Sequence[Stage],
    cycles: list[tuple[int, ...]],
    leftovers: dict[tuple[int, ...], Floats],
    ids: Ints,
) -> Correlation:
    def profile(matrix: Floats) -> tuple[CorrelationGroup, ...]:
        return (CorrelationGroup("inflows", "inflow", ids, matrix),)

    profiles = {"default": profile(pearson(leftovers[cycles[0]].reshape(-1, len(ids)))[0])}
    for season_id, cycle in dict(zip((stage.season_id for stage in stages), cycles)).items():
        matrix, samples = pearson(leftovers[cycle][:, cycle.index(season_id)])
        if samples >= _SAMPLES_FOR_A_SEASONAL_MATRIX:
            profiles[f"season_{season_id:02}"] = profile(matrix)
    wanted = {stage.id: f"season_{stage.season_id:02}" for stage in stages}
    return Correlation(profiles, {id_: name for id_, name in wanted.items() if name in profiles})


def _report(
    stages: Sequence[Stage], places: list[tuple[ParFit, int]], ids: Ints
) -> tuple[dict[str, Any], ...]:
    report = []
    for season_id, (fit, s) in sorted(
        dict(zip((stage.season_id for stage in stages), places)).items()
    ):
        lowered = defaultdict(list)
        for step in fit.reductions:
            if step.season == s:
                lowered[step.plant].append(
                    {
                        "from_order": step.from_order,
                        "to_order": step.to_order,
                        "reason": step.reason,
                    }
                )
        report += [
            {
                "hydro_id": id_,
                "season_id": season_id,
                "observations": int(fit.observations[s, i]),
                "history_class": str(fit.history_class[s, i]),
                "order": int(fit.order[s, i]),
                "coefficients": fit.coefficients[s, i, : fit.order[s, i]].tolist(),
                "residual_std_ratio": float(fit.residual_std_ratio[s, i]),
                "reductions": lowered[i],
            }
            for i, id_ in enumerate(ids.tolist())
        ]
    return tuple(report)
