"""The cost after the last stage: a boundary's cuts, or what the case says its water is worth; and
the final value of its stocks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cobre_core.equipment.stocks import KIND as STOCK
from cobre_core.frozen import Floats
from cobre_core.policy import StageCuts
from cobre_sddp.graph.boundary import Boundary
from cobre_sddp.graph.stage import StageProblem


def terminal_cuts(last: StageProblem, boundary: Boundary | None) -> StageCuts | None:
    """Over the last stage's variables; None where nothing has a value."""
    stocks, variables = last.system.of(STOCK), last.variables
    worth = stocks.final_value * ~np.isin(stocks.ids, boundary.valued_stock_ids if boundary else [])
    if boundary:
        cuts = boundary.cuts(last.stage.id, variables)
    elif last.system.settings.terminal_value or worth.any():
        intercept, slopes = _water_cuts(last)
        made, active = np.zeros(len(intercept), dtype=np.int64), np.ones(len(intercept), dtype=bool)
        cuts = StageCuts(last.stage.id, variables, made, intercept, slopes, active)
    else:
        return None
    if not worth.any():
        return cuts
    constant, slopes = last.in_state("level", worth)
    return replace(
        cuts,
        intercept=cuts.intercept - constant * ~cuts.is_limit,
        coefficients=cuts.coefficients - np.outer(~cuts.is_limit, slopes),
    )


def least_cost(last: StageProblem, cuts: StageCuts) -> float:
    """A floor under cuts that read no lags, in cost units: each is least at a corner of the box."""
    slopes = cuts.coefficients[:, : len(last.lower)]
    lowest = cuts.intercept + np.minimum(slopes * last.lower, slopes * last.upper).sum(axis=1)
    return float(lowest.max() / last.cost_unit)


def _water_cuts(last: StageProblem) -> tuple[Floats, Floats]:
    """Values fall, so the worth of the stored energy is the least of the steps' lines. Past the
    last step it is flat."""
    system, steps = last.system, last.system.settings.terminal_value
    mwh_per_hm3 = np.nan_to_num(system.production.stored_mwh_per_hm3[-1])
    empty_mwh, slopes = last.in_state("storage", mwh_per_hm3)
    empty_mwh -= mwh_per_hm3 @ system.hydros.dead_storage_hm3
    starts_mwh = np.array([0.0, *(step.stored_energy_mwh for step in steps)])
    values = np.array([*(step.value_per_mwh for step in steps), 0.0])
    is_reached = starts_mwh <= max(empty_mwh + slopes[: len(last.upper)] @ last.upper, 0.0)
    starts_mwh, values = starts_mwh[is_reached], values[is_reached]
    below = np.append(0.0, (values[:-1] * np.diff(starts_mwh)).cumsum())
    return 0.0 - below - values * (empty_mwh - starts_mwh), 0.0 - np.outer(values, slopes)
