"""Stretches of the history that can stand in for the whole study."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.timeline import Stage
from cobre_stochastic.errors import HISTORY, failure
from cobre_stochastic.inflow_model import InflowModel
from cobre_stochastic.record import SeasonalRecord, years_of


def discover_windows(
    record: SeasonalRecord | None,
    stages: Sequence[Stage],
    model: InflowModel,
    years: Sequence[int] | None,
    asked_by: str,
) -> tuple[list[int], Floats]:
    """The starting years whose record is whole, and their inflows, `[window, slot, plant]`.

    The slots are the periods before the study, then the stages.
    """
    if record is None:
        message = f"{asked_by} needs this file, which is missing."
        raise failure(
            "MissingScenarioSource", HISTORY, message, "Add it, or choose another scheme."
        )
    calendar, before = record.calendar, list(model.layout.before)
    periods = [calendar.period_of(stage) for stage in stages]
    if model.layout.starts_mid_season:
        before[0] = periods[0]
    found = {}
    for year in years_of(record.history):
        if years is None or year in years:
            shift = year - stages[0].start.year
            values = [record.value(calendar.shifted(p, shift)) for p in (*before[::-1], *periods)]
            if np.isfinite(values).all():
                found[year] = values
    if not found:
        message = (
            f"{asked_by} finds no starting year from which every plant has {len(stages)} stages "
            f"and the {len(before)} periods before them."
        )
        raise failure(
            "InsufficientData", HISTORY, message, "Fill the gaps, or widen historical_years."
        )
    return list(found), np.array(list(found.values()))
