"""Ponds: how much water a small reservoir can move between blocks that have no order."""

from __future__ import annotations

import numpy as np

from cobre_sddp.model.builder import StageBuilder
from cobre_sddp.model.linear import Linear


def add_pond_limits(lp: StageBuilder, change_hm3: Linear) -> None:
    """What the blocks draw from storage is at most the useful volume, so many times a day."""
    hydros = lp.system.hydros
    if hydros.cycles_per_day is None or lp.stage.chronological or lp.blocks == 1:
        return
    is_pond = np.isfinite(hydros.cycles_per_day) & hydros.in_service[lp.t]
    drawn = lp.columns("pond drawdown", hydros, np.zeros(change_hm3.shape), np.inf, is_pond)
    lp.rows("pond drawdown", hydros, drawn + change_hm3, lower=0, where=is_pond)
    cycles = np.nan_to_num(hydros.cycles_per_day) * lp.hours.sum() / 24
    most_hm3 = cycles * hydros.useful_volume_hm3
    if lp.t == 0:
        most_hm3 += np.maximum(hydros.initial_storage_hm3 - hydros.full_storage_hm3, 0.0)
    lp.rows("daily cycles", hydros, drawn.sum(), upper=most_hm3, where=is_pond)
