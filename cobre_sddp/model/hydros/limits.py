"""The soft limits of hydro plants, each with a slack at its own penalty."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Floats
from cobre_sddp.model.builder import StageBuilder
from cobre_sddp.model.hydros.results import Reported
from cobre_sddp.model.hydros.turbines import Turbines
from cobre_sddp.model.linear import Linear


def add_outflow_limits(lp: StageBuilder, turbines: Turbines, reported: Reported) -> None:
    """The floor and the cap on turbined plus spilled flow."""
    hydros, price = lp.system.hydros, lp.system.hydros.penalties
    turbined, spilled = turbines.turbined, turbines.spilled
    floor, cap = hydros.min_outflow_m3s[lp.now], hydros.max_outflow_m3s[lp.now]

    short = lp.columns("minimum outflow slack", hydros, 0, np.inf, floor > 0)
    lp.charge(
        "outflow_violation_below_cost",
        short * (price.outflow_violation_below_cost[lp.t] * lp.hours),
    )
    lp.floor_on_sum("minimum outflow", hydros, turbined, spilled, short, floor)

    over = lp.columns("maximum outflow slack", hydros, 0, np.inf, cap < np.inf)
    lp.charge(
        "outflow_violation_above_cost", over * (price.outflow_violation_above_cost[lp.t] * lp.hours)
    )
    lp.rows("maximum outflow", hydros, turbined + spilled - over, upper=cap, where=cap < np.inf)
    reported |= {"outflow_slack_below_m3s": short, "outflow_slack_above_m3s": over}


def add_turbine_floors(lp: StageBuilder, turbines: Turbines, reported: Reported) -> None:
    """The floors on turbined flow and on generation."""
    price = lp.system.hydros.penalties
    reported["turbined_slack_m3s"] = short = _shortfall(
        lp, "minimum turbined flow", "min_turbined_m3s", turbines.turbined, turbines.cell_turbined
    )
    lp.charge(
        "turbined_violation_cost", short * (price.turbined_violation_below_cost[lp.t] * lp.hours)
    )
    reported["generation_slack_mw"] = short = _shortfall(
        lp, "minimum generation", "min_generation_mw", turbines.generation, turbines.cell_generation
    )
    lp.charge(
        "generation_violation_cost",
        short * (price.generation_violation_below_cost[lp.t] * lp.hours),
    )


def _shortfall(lp: StageBuilder, name: str, limit: str, whole: Linear, by_cell: Linear) -> Linear:
    """A cell's shortfall counts toward its plant's floor, so that it is paid once."""
    hydros, running = lp.system.hydros, lp.system.hydros.in_service[lp.t]
    floor: Floats = getattr(hydros, limit)[lp.now] * running
    short = lp.columns(f"{name} slack", hydros, 0, np.inf, floor > 0)
    if cells := hydros.cells:
        own = getattr(cells, limit)[lp.now] * running[cells.plant]
        part = lp.columns(f"{name} slack of units", hydros, 0, np.inf, own > 0, entity=cells.plant)
        lp.rows(
            f"{name} of units", hydros, by_cell + part, lower=own, where=own > 0, entity=cells.plant
        )
        short = short + part.sent_to(cells.plant, len(hydros))
    lp.rows(name, hydros, whole + short, lower=floor, where=floor > 0)
    return short


def add_storage_limits(lp: StageBuilder, storage: Linear, reported: Reported) -> None:
    """The targets of a plant that fills, and its floor once it runs."""
    hydros, price, t = lp.system.hydros, lp.system.hydros.penalties, lp.t
    soft_floor = hydros.min_storage_hm3[t] * (hydros.has_filling & hydros.in_service[t])
    for name, column, category, floor, cost in (
        (
            "filling target",
            "filling_target_violation_hm3",
            "filling_target_cost",
            hydros.filling_target_hm3[t],
            price.filling_target_violation_cost,
        ),
        (
            "minimum storage",
            "storage_violation_below_hm3",
            "storage_violation_cost",
            soft_floor,
            price.storage_violation_below_cost,
        ),
    ):
        reported[column] = short = lp.columns(f"{name} slack", hydros, 0, np.inf, floor > 0)
        lp.rows(name, hydros, storage + short, lower=floor, where=floor > 0)
        lp.charge(category, short * cost[t])
