"""Water that leaves a reservoir other than by its dam."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Bools, Ints
from cobre_sddp.model.builder import StageBuilder
from cobre_sddp.model.hydros.results import Reported
from cobre_sddp.model.linear import Linear


def add_evaporation(
    lp: StageBuilder, present: Bools, mean_storage: Linear, period: Ints, reported: Reported
) -> Linear:
    """Evaporation by block, in m3/s."""
    hydros, price, t = lp.system.hydros, lp.system.hydros.penalties, lp.t
    base, slope = hydros.evaporation_m3s[t] * present, hydros.evaporation_m3s_per_hm3[t] * present
    evaporating = np.broadcast_to(hydros.evaporates & present, mean_storage.shape)
    at_full = np.maximum(base + slope * hydros.full_storage_hm3, 0.0)
    more = lp.columns("extra evaporation", hydros, 0, np.inf, evaporating)
    less = lp.columns("forgone evaporation", hydros, 0, at_full, evaporating)
    cost = (
        more * price.evaporation_violation_pos_cost[t]
        + less * price.evaporation_violation_neg_cost[t]
    )
    lp.charge("evaporation_violation_cost", cost[period] * lp.hours)
    reported |= {"evaporation_violation_pos_m3s": more, "evaporation_violation_neg_m3s": less}
    return (mean_storage * slope + base + more - less)[period]


def add_withdrawal(lp: StageBuilder, receiver: Ints, reported: Reported) -> Linear:
    """Withdrawal, in m3/s. An absent plant's falls to its `receiver`."""
    hydros, price, t = lp.system.hydros, lp.system.hydros.penalties, lp.t
    target = np.bincount(
        receiver[receiver >= 0], hydros.withdrawal_m3s[t, receiver >= 0], len(hydros)
    )
    under = lp.columns("withdrawal shortfall", hydros, 0, np.maximum(target, 0.0))
    over = lp.columns("extra withdrawal", hydros, 0, np.where(target > 0, np.inf, -target))
    cost = (
        under * price.water_withdrawal_violation_neg_cost[t]
        + over * price.water_withdrawal_violation_pos_cost[t]
    )
    lp.charge("withdrawal_violation_cost", cost * lp.hours)
    reported |= {
        "water_withdrawal_violation_pos_m3s": over,
        "water_withdrawal_violation_neg_m3s": under,
    }
    return over - under + target
