"""The `costs` table: a row for the stage, then one for each block."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.tables import SIMULATION_TABLES
from cobre_core.timeline import Stage
from cobre_sddp.model.builder import Solution
from cobre_sddp.model.linear import Linear

_TOTALS = ("total_cost", "immediate_cost", "future_cost", "hydro_violation_cost", "pumping_cost")
_CHARGED = [c.name for c in SIMULATION_TABLES["costs"] if c.unit == "$" and c.name not in _TOTALS]
_HYDRO_VIOLATIONS = (
    "outflow_violation_below_cost",
    "outflow_violation_above_cost",
    "turbined_violation_cost",
    "generation_violation_cost",
    "evaporation_violation_cost",
    "withdrawal_violation_cost",
)


class CostTable:
    """Reads one stage's costs. A charge with no block axis is in the stage row alone."""

    def __init__(self, charges: list[tuple[str, Linear]], blocks: int) -> None:
        self._blocks = blocks
        self._charges = [
            (name, cost.sent_to(np.zeros(cost.shape[-1], dtype=np.int64), 1))
            for name, cost in charges
        ]

    def read(
        self,
        value: Solution,
        stage: Stage,
        future: Floats,
        pumping: Floats | None,
    ) -> dict[str, Any]:
        """The table's columns, `[scenario, row, 1]`."""
        zeros = np.zeros((len(future), 1 + self._blocks, 1))
        table = {name: zeros.copy() for name in (*_CHARGED, "future_cost", "pumping_cost")}
        spent = [(name, value(cost)) for name, cost in self._charges]
        if pumping is not None:
            spent.append(("pumping_cost", sum(pumping[..., [i]] for i in range(pumping.shape[2]))))  # type: ignore[arg-type]
        for name, cost in spent:
            if cost.ndim == 3:
                table[name][:, 1:] += cost
            table[name][:, 0] += sum(cost.swapaxes(0, 1)) if cost.ndim == 3 else cost
        table["future_cost"][:, 0, 0] = future
        immediate = sum((table[name] for name in _CHARGED), zeros)
        return table | {
            "block_id": np.array([-1, *stage.block_ids])[:, None],
            "immediate_cost": immediate,
            "total_cost": immediate + stage.discount * table["future_cost"],
            "hydro_violation_cost": sum(table[name] for name in _HYDRO_VIOLATIONS),
        }
