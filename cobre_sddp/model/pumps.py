"""Pumping stations."""

from __future__ import annotations

from typing import Any

from cobre_core.frozen import HM3_PER_M3S_HOUR
from cobre_sddp.model.builder import Solution, StageBuilder, operative_state


def add(lp: StageBuilder) -> None:
    """Pumped flow in m3/s, which the hydro plants then route. A source must be there to give."""
    pumps, hydros, hours = lp.system.pumps, lp.system.hydros, lp.hours
    serving = (
        pumps.in_service[lp.t] & (hydros.in_service[lp.t] | hydros.filling[lp.t])[pumps.source]
    )
    flow = lp.columns("pumped flow", pumps, pumps.min_m3s[lp.now], pumps.max_m3s[lp.now], serving)
    lp.variables["pumping_flow"] = flow
    if not len(pumps):
        return
    power = flow * pumps.consumption_mw_per_m3s
    lp.supply(pumps.bus, -power)
    lp.variables |= {
        "pumping_power": power,
        "pumping_volume": (flow * (HM3_PER_M3S_HOUR * hours)).sum(),
    }

    def read(value: Solution) -> dict[str, Any]:
        pumped, drawn = value(flow), value(power)
        return {
            "pumping_station_id": pumps.ids,
            "pumped_flow_m3s": pumped,
            "pumped_volume_hm3": pumped * HM3_PER_M3S_HOUR * hours,
            "power_consumption_mw": drawn,
            "energy_consumption_mwh": drawn * hours,
            "pumping_cost": drawn * value.marginal(lp.given.load_mw)[:, :, pumps.bus],
            "operative_state_code": operative_state(serving, pumped, pumps.max_m3s[lp.now]),
        }

    lp.readers["pumping_stations"] = read
