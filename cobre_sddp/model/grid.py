"""Buses and lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_sddp.model.builder import Solution, StageBuilder, operative_state
from cobre_sddp.model.linear import Linear


def add_lines(lp: StageBuilder) -> None:
    """Flow each way, in MW as it leaves."""
    lines, hours = lp.system.lines, lp.hours
    if not len(lines):
        return
    serving = lines.in_service[lp.t]
    direct = lp.columns("direct flow", lines, 0, lines.direct_mw[lp.now], serving)
    reverse = lp.columns("reverse flow", lines, 0, lines.reverse_mw[lp.now], serving)
    lp.supply(lines.target, direct * (1 - lines.loss_share) - reverse)
    lp.supply(lines.source, reverse * (1 - lines.loss_share) - direct)
    cost = lp.charge("exchange_cost", (direct + reverse) * (lines.exchange_cost[lp.t] * hours))
    lp.variables |= {
        "line_direct": direct,
        "line_reverse": reverse,
        "line_exchange": direct - reverse,
    }

    def read(value: Solution) -> dict[str, Any]:
        there, back = value(direct), value(reverse)
        losses = (there + back) * lines.loss_share
        capacity = np.where(back > there, lines.reverse_mw[lp.now], lines.direct_mw[lp.now])
        capacity = np.where(capacity > 0, capacity, lines.reverse_mw[lp.now])
        return {
            "line_id": lines.ids,
            "direct_flow_mw": there,
            "reverse_flow_mw": back,
            "net_flow_mw": there - back,
            "net_flow_mwh": (there - back) * hours,
            "losses_mw": losses,
            "losses_mwh": losses * hours,
            "exchange_cost": value(cost),
            "operative_state_code": operative_state(serving, np.maximum(there, back), capacity),
        }

    lp.readers["exchanges"] = read


def add_buses(lp: StageBuilder, load_mw: Linear) -> None:
    """The power balance, closed by deficit and excess. Call it after all that supplies power."""
    buses, hours = lp.system.buses, lp.hours
    zeros = np.zeros(load_mw.shape)
    depths = buses.deficit_depth_mw[:, None]
    if buses.depth_by_block_mw is not None:
        depths = buses.depth_by_block_mw[lp.t, :, : lp.blocks]
    steps = lp.columns("deficit", buses, zeros, depths)
    excess = lp.columns("excess", buses, zeros, np.inf)
    deficit = steps.sum()
    lp.charge("deficit_cost", (steps * (buses.deficit_cost[:, None] * hours)).sum())
    lp.charge("excess_cost", excess * (buses.excess_cost[lp.t] * hours))
    lp.rows("power balance", buses, sum(lp.injections, deficit - excess - load_mw), 0, 0)
    lp.variables |= {"bus_deficit": deficit, "bus_excess": excess}

    def read(value: Solution) -> dict[str, Any]:
        powers = {"load": value(load_mw), "deficit": value(deficit), "excess": value(excess)}
        return {
            "bus_id": buses.ids,
            **{f"{name}_mw": power for name, power in powers.items()},
            **{f"{name}_mwh": power * hours for name, power in powers.items()},
            "spot_price": value.marginal(load_mw) / hours,
        }

    lp.readers["buses"] = read
