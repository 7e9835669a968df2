"""The quantities that planners look at, each by scenario and stage."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cobre_cli.analysis.run import Run
from cobre_core.equipment import KINDS
from cobre_core.frozen import Floats
from cobre_core.kind import Kind
from cobre_core.tables import PENALTIES, SIMULATION_TABLES

BUS, HYDRO, LINE = (KINDS[name] for name in ("bus", "hydro", "line"))
_SUMS = ("total_cost", "immediate_cost", "future_cost", "hydro_violation_cost", "pumping_cost")
_ORDINARY = {"fpha_turbined_cost": "turbining", "thermal_cost": "fuel"}
COSTS = {
    c.name: (PENALTIES | _ORDINARY).get(c.name, c.name.removesuffix("_cost"))
    for c in SIMULATION_TABLES["costs"]
    if c.unit == "$" and c.name not in _SUMS
}
"""The columns that add up to a stage's cost, in words."""


class Operation:
    """Reads each quantity once. Powers are means over a stage's hours."""

    def __init__(self, run: Run) -> None:
        self.run, self.buses = run, run.entities(BUS)
        self.at_buses = dict(run.cubes("buses", BUS.headline.split()))

    @cached_property
    def costs(self) -> dict[str, Floats]:
        """`[scenario, stage]`, by column."""
        names = [name for name in (*COSTS, "discount_factor") if name in self.run.columns("costs")]
        return {name: cube[..., 0] for name, cube in self.run.cubes("costs", names)}

    def discounted(self, stages: Sequence[int]) -> dict[str, Floats]:
        """`[scenario]`, by column: the cost of some stages, as at the first of them."""
        factor = self.costs["discount_factor"][:, stages]
        return {
            name: (cost[:, stages] * factor / factor[:, :1]).sum(axis=1)
            for name, cost in self.costs.items()
            if name in COSTS
        }

    def cube(self, kind: Kind, column: str) -> Floats:
        """`[scenario, stage, entity]`."""
        if kind.table not in self.run.tables:
            return np.zeros((len(self.run.scenarios), len(self.run.stages), 0))
        return dict(self.run.cubes(kind.table, [column]))[column]

    def by_bus(self, kind: Kind, values: Floats) -> Floats:
        """Sums of the last axis by the bus of each entity."""
        bus_ids = np.array(self.run.entities(kind).bus_ids)
        return values @ (bus_ids[:, None] == self.buses.ids)

    @cached_property
    def stored_gwh(self) -> tuple[Floats, bool]:
        """`[scenario, stage, bus]`, and whether a plant of unknown productivity is left out."""
        energy = self.cube(HYDRO, "stored_energy_final_mwh")
        unknown = bool(np.isnan(energy).any())
        return self.by_bus(HYDRO, np.nan_to_num(energy, copy=False)) / 1e3, unknown

    def supplies(self) -> list[tuple[str, Kind, str, Floats]]:
        """Each source of power: its label, its kind, its column, and which entities count."""
        found: list[Any] = []
        for kind in (kind for kind in KINDS.values() if kind.table in self.run.tables):
            ids = self.run.entities(kind).ids
            if kind.supply:
                found.append((kind.supply[0], kind, kind.supply[1], np.ones(len(ids))))
            elif kind.name == "contract" and (imports := self.run.study["import_contract_ids"]):
                found.append(("Imports", kind, "power_mw", np.isin(ids, imports) * 1.0))
        return found
