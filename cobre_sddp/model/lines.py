"""Lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_sddp.model.builder import Solution, StageBuilder, operative_state
from cobre_sddp.model.loops import add_loops


def add(lp: StageBuilder) -> None:
    """Flow each way, in MW as it leaves."""
    lines, hours = lp.system.lines, lp.hours
    if not len(lines):
        return
    serving = lines.in_service[lp.t]
    direct = lp.columns("direct flow", lines, 0, lines.direct_mw[lp.now], serving)
    reverse = lp.columns("reverse flow", lines, 0, lines.reverse_mw[lp.now], serving)
    lp.supply(lines.target, direct * (1 - lines.loss_share) - reverse, is_local=False)
    lp.supply(lines.source, reverse * (1 - lines.loss_share) - direct, is_local=False)
    add_loops(lp, direct - reverse)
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
