"""Who pays a stage's penalties, and for which limit."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.tables import PENALTIES
from cobre_sddp.model import StageModel
from cobre_sddp.model.linear import ONE

Payer = tuple[str, str]
"""A column of `PENALTIES`, and an entity's label."""
_ROUND_OFF = 1e-6


def paid(model: StageModel, columns: Floats) -> list[dict[Payer, float]]:
    """In money, by instance of the `[instance, column]` solutions."""
    found: list[dict[Payer, float]] = [{} for _ in columns]
    groups, kinds, prices = model.column_groups, list(PENALTIES), model.penalties.tocoo()
    starts = np.cumsum([1, *(len(group.entity) for group in groups)])
    is_paid = (columns[:, prices.col] > _ROUND_OFF).any(axis=0) & (prices.col != ONE)
    for k, j, price in zip(prices.row[is_paid], prices.col[is_paid], prices.data[is_paid]):
        g = int(starts.searchsorted(j, "right")) - 1
        payer = kinds[k], groups[g].of.label(groups[g].entity[j - starts[g]])
        for i in np.flatnonzero(columns[:, j] > _ROUND_OFF).tolist():
            found[i][payer] = found[i].get(payer, 0.0) + float(price * columns[i, j])
    return found
