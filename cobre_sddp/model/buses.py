"""The power balance of each bus."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_sddp.model.builder import Solution, StageBuilder
from cobre_sddp.model.linear import Linear


def add(lp: StageBuilder) -> None:
    """The power balance, closed by deficit and excess. It comes after all that supplies power."""
    buses, hours, load_mw = lp.system.buses, lp.hours, lp.given.load_mw
    zeros = np.zeros(load_mw.shape)
    depths = buses.deficit_depth_mw[:, None]
    if buses.depth_by_block_mw is not None:
        depths = buses.depth_by_block_mw[lp.t, :, : lp.blocks]
    steps = lp.columns("deficit", buses, zeros, depths)
    share, given = buses.deficit_share[:, None], lp.system.uncertainty
    has_surplus = np.False_ if given.has_surplus is None else given.has_surplus[lp.t]
    lp.rows(
        "deficit step",
        buses,
        steps - load_mw * (share * ~has_surplus),
        upper=0,
        where=(share > 0) & np.isinf(depths),
    )
    excess = lp.columns("excess", buses, zeros, np.inf)
    deficit = steps.sum()
    lp.charge("deficit_cost", (steps * (buses.deficit_cost[:, None] * hours)).sum())
    lp.charge("excess_cost", excess * (buses.excess_cost[lp.t] * hours))
    lp.rows("power balance", buses, sum(lp.injections, deficit - excess - load_mw), 0, 0)
    if lp.is_meshed:
        _keep_local(lp, deficit, excess, has_surplus)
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


def _keep_local(lp: StageBuilder, deficit: Linear, excess: Linear, has_surplus: Any) -> None:
    """A bus sheds no more than it takes, and dumps no more than it makes. In a mesh, anything more
    would be a plant or a load that is not there, used to steer the flows."""
    buses, load_mw = lp.system.buses, lp.given.load_mw
    own = sum(lp.local_injections, 0 * load_mw)
    made, taken = (Linear(own.columns, (way * own.coefficients).clip(min=0)) for way in (1, -1))
    lp.rows("load that can be shed", buses, deficit - load_mw * ~has_surplus - taken, upper=0)
    lp.rows("power that can be dumped", buses, excess + load_mw * has_surplus - made, upper=0)
