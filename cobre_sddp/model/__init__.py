"""The stage problem. Each kind of equipment adds its columns and rows, and reads its results."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from cobre_core.equipment import KINDS, OWNER_OF
from cobre_core.frozen import Floats, Ints
from cobre_core.policy import StateVariable
from cobre_core.system import System
from cobre_core.tables import PENALTIES
from cobre_sddp.lp.program import Program
from cobre_sddp.model import constraints
from cobre_sddp.model.builder import Carried, Derivation, Given, Group, Reader, StageBuilder
from cobre_sddp.model.linear import ONE, Linear
from cobre_sddp.model.moving_limits import MovingLimits

_MODULES = [
    import_module(f"{__name__}.{kind.field}")
    for kind in sorted(KINDS.values(), key=lambda kind: kind.order)
]


@dataclass(frozen=True, eq=False)
class StageModel:
    """One stage's LP, and the meaning of its parts.

    The *carried* state is that of each kind of equipment in turn, the storages first. The LP
    decides the `decided` ones; the others end the stage at their value in `carried_constant`.
    """

    program: Program
    decided: Ints
    carried_constant: Floats
    load_factor: Floats
    costs: list[tuple[str, Linear]]
    readers: dict[str, Reader]
    column_groups: list[Group]
    row_groups: list[Group]
    derived: list[tuple[Ints, Derivation]]
    loads: Ints
    lacking: Ints
    """The inputs that say how far each inflow is below zero, if the case lifts it."""
    priced_rows: Ints
    """Those whose shadow prices a reader needs."""

    @cached_property
    def penalties(self) -> Any:
        """The matrix that gives each of `PENALTIES` from the columns."""
        prices = np.zeros((len(PENALTIES), len(self.program.cost)))
        for name, cost in self.costs:
            if name in PENALTIES:
                np.add.at(prices[list(PENALTIES).index(name)], cost.columns, cost.coefficients)
        return sparse.csr_array(prices)

    def inputs(
        self, carried: Floats, inflow_m3s: Floats, load_mw: Floats, availability: Floats
    ) -> Floats:
        """The input columns' values, for each instance in the leading axes of `inflow_m3s`."""
        by_block = load_mw[..., None, :] * self.load_factor
        flat = by_block.reshape(*load_mw.shape[:-1], -1)
        inputs, start = np.ones((*inflow_m3s.shape[:-1], self.program.inputs)), 1
        for part in (carried, inflow_m3s, flat, availability):
            inputs[..., start : (start := start + part.shape[-1])] = part
        for columns, derivation in self.derived:
            inputs[..., columns] = derivation(inflow_m3s, by_block)
        return inputs

    def split_inputs(self, inputs: Floats, hydros: int) -> tuple[Floats, Floats]:
        """Of inputs, or of a gradient in them: the carried state's part, and the inflows'."""
        end = 1 + len(self.carried_constant)
        return inputs[..., 1:end], inputs[..., end : end + hydros]


def build_stage(
    system: System,
    t: int,
    cost_unit: float,
    productivity: Floats | None = None,
    *,
    keeps_fixed: bool = False,
) -> StageModel:
    """The model of a stage, with costs in multiples of `cost_unit`. One that `keeps_fixed`
    variables as columns can name their limits when it is infeasible."""
    lp, hydros = StageBuilder(system, t), system.hydros
    for slots in _carried(system):
        of = system.of(OWNER_OF[slots.kind])
        lp.state[slots.kind] = lp.inputs(slots.name, of, slots.entity.shape, entity=slots.entity)
    inflow = lp.inputs("inflow", hydros, (len(hydros),))
    load = lp.inputs("load", system.buses, (lp.blocks, len(system.buses)))
    availability = lp.inputs("available share", system.sources, (len(system.sources),), upper=1.0)
    lacking = lp.inputs(
        "negative inflow", hydros, (len(hydros) * bool(system.settings.inflow_lift),)
    )
    lp.derive(lacking, lambda inflow_m3s, _: np.maximum(-inflow_m3s, 0.0))
    moving = MovingLimits(lp)
    lp.keeps_fixed = keeps_fixed
    lp.given = Given(inflow, load, availability, lacking)
    if productivity is not None:
        lp.productivity = productivity
    for module in _MODULES:
        module.add(lp)
    constraints.add_constraints(lp, moving, load)

    outgoing = Linear.join(list(lp.state.values()))
    columns, constant = outgoing.columns[:, 0], outgoing.coefficients[:, 0]
    decided = np.flatnonzero(columns != ONE)
    return StageModel(
        lp.program(columns[decided], cost_unit),
        decided,
        constant,
        system.buses.load_factor[lp.now],
        lp.costs,
        lp.readers,
        lp.column_groups,
        lp.row_groups,
        lp.derived,
        load.columns.ravel(),
        lacking.columns[:, 0],
        lp.priced_rows,
    )


def carried_variables(system: System) -> list[StateVariable]:
    """The identity of each coordinate of the carried state."""
    return [
        StateVariable(slots.kind, *slot)
        for slots in _carried(system)
        for slot in zip(
            system.of(OWNER_OF[slots.kind]).ids[slots.entity].tolist(), slots.offset.tolist()
        )
    ]


def initial_carried(system: System) -> Floats:
    """The carried state when the study starts."""
    return np.concatenate([slots.initial for slots in _carried(system)])


@lru_cache(maxsize=2)
def _carried(system: System) -> Carried:
    return [
        slots
        for module in (*_MODULES, constraints)
        if hasattr(module, "state")
        for slots in module.state(system)
    ]


def choose_cost_unit(system: System) -> float:
    """A power of two near the cost of one MW for one stage, so that tolerances mean something."""
    prices = np.abs(
        np.concatenate(
            [
                system.thermals.cost_per_mwh[:, 0].ravel(),
                system.contracts.price_per_mwh[:, 0].ravel(),
            ]
        )
    )
    if not prices.any():
        prices = np.append(system.buses.deficit_cost.ravel() / 20, 1.0)
    hours = np.median([sum(stage.block_hours) for stage in system.stages])
    return float(2 ** np.round(np.log2(np.median(prices[prices > 0]) * hours)))
