"""Stocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.equipment.stocks import KIND, Stocks
from cobre_core.system import System
from cobre_sddp.model.builder import Carried, Slots, Solution, StageBuilder


def state(system: System) -> Carried:
    """The levels, as the study starts."""
    each = np.arange(len(stocks := system.of(KIND)))
    return [Slots("level", "initial level", each, 0 * each, stocks.initial)]


def add(lp: StageBuilder) -> None:
    """One balance for the whole stage. It comes after the thermal plants."""
    stocks: Stocks = lp.system.of(KIND)
    if not len(stocks):
        return
    t, initial = lp.t, lp.state["level"]
    cap = np.minimum(stocks.max_level[t], stocks.ceiling)
    final = lp.columns("level", stocks, stocks.min_level[t], cap)
    bought = lp.columns("purchase", stocks, 0, stocks.max_purchase[t])
    discarded = lp.columns("discard", stocks, 0, np.inf, np.isfinite(stocks.discard_cost))
    cost = bought * stocks.purchase_price[t] + discarded * np.nan_to_num(stocks.discard_cost)
    lp.charge("stock_cost", cost)
    used, (thermal, stock) = 0 * initial, np.nonzero(stocks.per_mwh)
    if len(thermal):
        energy_mwh = (lp.variables["thermal_generation"][:, thermal] * lp.hours).sum()
        used = (energy_mwh * stocks.per_mwh[thermal, stock]).sent_to(stock, len(stocks))
    balance = final - initial - stocks.delivery[t] - bought + used + discarded
    lp.rows("stock balance", stocks, balance, 0, 0)
    lp.state["level"] = final
    lp.variables |= {"stock_level": final, "stock_use": used, "stock_purchase": bought}
    reported = {
        "level_initial": initial,
        "level_final": final,
        "purchased": bought,
        "used": used,
        "discarded": discarded,
        "stock_cost": cost,
    }

    def read(value: Solution) -> dict[str, Any]:
        return {name: value(own)[:, None] for name, own in reported.items()} | {
            "stock_id": stocks.ids,
            "delivered": stocks.delivery[t],
            "marginal_value": 0.0 - value.marginal(initial)[:, None],
        }

    lp.readers["stocks"] = read
