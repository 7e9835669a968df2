"""Import and export contracts."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_sddp.model.builder import Solution, StageBuilder, operative_state


def add(lp: StageBuilder) -> None:
    """Power bought or sold, in MW."""
    contracts, hours = lp.system.contracts, lp.hours
    if not len(contracts):
        return
    serving, cap = contracts.in_service[lp.t], contracts.max_mw[lp.now]
    power = lp.columns("power", contracts, contracts.min_mw[lp.now], cap, serving)
    lp.supply(contracts.bus, power * np.where(contracts.is_import, 1.0, -1.0))
    cost = lp.charge("contract_cost", power * (contracts.price_per_mwh[lp.now] * hours))
    lp.variables |= {"contract_import": power, "contract_export": power}

    def read(value: Solution) -> dict[str, Any]:
        traded = value(power)
        return {
            "contract_id": contracts.ids,
            "power_mw": traded,
            "energy_mwh": traded * hours,
            "price_per_mwh": contracts.price_per_mwh[lp.now],
            "total_cost": value(cost),
            "operative_state_code": operative_state(serving, traded, cap),
        }

    lp.readers["contracts"] = read
