"""Non-controllable sources."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_sddp.model.builder import Solution, StageBuilder, operative_state


def add(lp: StageBuilder) -> None:
    """Generation up to what is available, or all of it from a source that cannot be curtailed."""
    sources, hours = lp.system.sources, lp.hours
    if not len(sources):
        return
    serving, random = sources.in_service[lp.t], lp.system.uncertainty.has_availability
    most = np.where(random, sources.max_generation_mw, sources.available_mw[lp.now])
    most = most * sources.block_factor[lp.now] * serving
    available = lp.given.available_share * (most * random) + most * ~random
    chosen = lp.columns("generation", sources, 0, most, sources.curtailable)
    lp.rows(
        "availability", sources, chosen - available, upper=0, where=sources.curtailable & random
    )
    generation = chosen + available * ~sources.curtailable
    curtailment, price = available - generation, sources.curtailment_cost[lp.t] * hours
    lp.supply(sources.bus, generation)
    lp.charge("curtailment_cost", generation * -price)
    lp.variables |= {
        "non_controllable_generation": generation,
        "non_controllable_curtailment": curtailment,
    }

    def read(value: Solution) -> dict[str, Any]:
        power, limit = value(generation), value(available)
        unused = np.maximum(limit - power, 0.0)
        return {
            "non_controllable_id": sources.ids,
            "generation_mw": power,
            "generation_mwh": power * hours,
            "available_mw": limit,
            "curtailment_mw": unused,
            "curtailment_mwh": unused * hours,
            "curtailment_cost": unused * price,
            "operative_state_code": operative_state(serving, power, limit),
        }

    lp.readers["non_controllables"] = read
