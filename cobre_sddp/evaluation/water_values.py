"""Water values as people read them: what a MWh is worth as a stage ends, against the level kept.

The system's curve has every reservoir at the same share of its useful volume. A reservoir's has
the others, and the rest of the state, where training's later paths left them on average. Past
inflows are at their means.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from cobre_core.events import Columns
from cobre_core.frozen import Floats
from cobre_core.tables import WATER_VALUES_TABLE
from cobre_sddp.cuts.pool import CutPool
from cobre_sddp.evaluation.visited import Visited
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import StageProblem

_LEVELS = np.arange(11) / 10
# At a kink, the value is that of more water; when full, of the last.
_PROBES = np.where(_LEVELS < 1, _LEVELS + 1e-7, 1 - 1e-7)
_NEAR = 0.05


def water_values(graph: PolicyGraph, visited: Visited) -> Columns:
    """The table. A stage with several sets of cuts has each node's rows, after their mean."""
    pools: dict[int, dict[CutPool, float]] = defaultdict(dict)
    parts: dict[str, list[Any]] = {column.name: [] for column in WATER_VALUES_TABLE}
    for node, chance in zip(graph.nodes, graph.system.graph.visit_probability.tolist()):
        pools[node.stage.t].setdefault(node.pool, chance)
    for stage, states in zip(graph.stages, visited.decided()):
        curves = _Curves(stage, states, graph.initial_carried)
        for node_id, values in curves.by_node(pools[stage.t]) if curves.energy_mwh.any() else ():
            rows: dict[str, Any] = {**curves.keys, "node_id": node_id, "value_per_mwh": values}
            for name, own in rows.items():
                parts[name].append(np.broadcast_to(own, values.shape).ravel())
    return {name: np.concatenate(own) if own else np.zeros(0, int) for name, own in parts.items()}


class _Curves:
    """Those of one stage: the system's, and then each reservoir's."""

    def __init__(self, stage: StageProblem, states: Floats, initial_carried: Floats) -> None:
        system, hydros, self._stage = stage.system, stage.system.hydros, stage
        mwh_per_hm3 = np.nan_to_num(system.production.stored_mwh_per_hm3[stage.t])
        useful_hm3 = hydros.useful_volume_hm3
        plants = stage.model.decided[stage.model.decided < len(hydros)]
        self._places = np.flatnonzero((mwh_per_hm3 * useful_hm3)[plants] > 0)
        plants = plants[self._places]
        self._empty_hm3, self._useful_hm3 = hydros.dead_storage_hm3[plants], useful_hm3[plants]
        self.energy_mwh = own_mwh = self._useful_hm3 * mwh_per_hm3[plants]
        usual = initial_carried[stage.model.decided]
        self._usual = states[len(states) // 2 :].mean(axis=0) if len(states) else usual
        is_visited: Any = np.nan
        if len(states) and len(plants):
            fills = (states[:, self._places] - self._empty_hm3) / self._useful_hm3
            fills = np.column_stack([fills @ own_mwh / own_mwh.sum(), fills])[..., None]
            is_visited = (fills.min(0) - _NEAR <= _LEVELS) & (fills.max(0) + _NEAR >= _LEVELS)
        self.keys: dict[str, Any] = {
            "stage_id": stage.stage.id,
            "end_date": np.datetime64(stage.stage.end),
            "hydro_id": np.append(np.nan, hydros.ids[plants])[:, None],
            "name": np.array(["system", *(hydros.names[i] for i in plants)], object)[:, None],
            "level_percent": (100 * _LEVELS).round(),
            "stored_energy_mwh": np.outer(np.append(own_mwh.sum(), own_mwh), _LEVELS),
            "is_visited": is_visited,
        }

    def by_node(self, chances: dict[CutPool, float]) -> Iterator[tuple[float, Floats]]:
        """Ids, NaN for all the nodes, and `[curve, level]` values."""
        values = list(map(self._values, chances))
        if len(values) == 1:
            yield np.nan, values[0]
            return
        yield np.nan, np.average(values, axis=0, weights=list(chances.values()))
        yield from zip((pool.node_id or 0 for pool in chances), values)

    def _values(self, pool: CutPool) -> Floats:
        stage, context, cuts = self._stage, self._stage.context, pool.on_future > 0
        means = context.estimate.statistics.mean[: stage.t + 1]
        lags = stage.lags_in(np.vstack([context.inflow.initial_m3s, means])[None])
        heights = pool.heights(lags[None])[0, 0] + self._usual @ pool.slopes
        # The floor under the future cost is one more cut, with no slope.
        heights = np.append(stage.future_floor, heights[cuts] / pool.on_future[cuts])
        slopes = np.pad(pool.slopes[self._places][:, cuts] / pool.on_future[cuts], ((0, 0), (1, 0)))
        each, worth = np.arange(len(slopes)), np.empty((1 + len(slopes), len(_PROBES)))
        for k, probe in enumerate(_PROBES):
            more_hm3 = self._empty_hm3 + probe * self._useful_hm3 - self._usual[self._places]
            rises = more_hm3[:, None] * slopes
            worth[0, k] = self._useful_hm3 @ slopes[:, (heights + rises.sum(axis=0)).argmax()]
            rises += heights
            worth[1:, k] = self._useful_hm3 * slopes[each, rises.argmax(axis=1)]
        energy_mwh = np.append(self.energy_mwh.sum(), self.energy_mwh)
        return np.asarray(0.0 - worth * stage.cost_unit / energy_mwh[:, None])
