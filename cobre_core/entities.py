"""The equipment of a system, each kind as arrays over its entities in order of id.

Every override is already applied. Shapes are `[entity]`, `[stage, entity]` or
`[stage, block, entity]`; the block axis is as long as the stage with the most blocks.
References to other entities are positions, not ids, and -1 is none.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from cobre_core.frozen import Bools, Floats, Frozen, Ints


@dataclass(frozen=True, eq=False)
class Entities(Frozen):
    """Ids and names of one kind of entity."""

    kind: str
    ids: Ints
    names: tuple[str, ...] = field(compare=False)

    def __len__(self) -> int:
        return len(self.ids)

    def label(self, position: int) -> str:
        """How a message names the entity: 'thermal 7 (LINHARES)'."""
        return f"{self.kind} {self.ids[position]} ({self.names[position]})"


@dataclass(frozen=True, eq=False)
class Buses(Entities):
    """Nodes of the grid. Deficit arrays are `[segment, bus]`, padded with zero depth."""

    deficit_depth_mw: Floats
    deficit_cost: Floats
    excess_cost: Floats
    load_factor: Floats


@dataclass(frozen=True, eq=False)
class Lines(Entities):
    """Transmission lines."""

    source: Ints
    target: Ints
    in_service: Bools
    direct_mw: Floats
    reverse_mw: Floats
    loss_share: Floats
    exchange_cost: Floats


@dataclass(frozen=True, eq=False)
class Thermals(Entities):
    """Thermal plants. `past_commitment_mw[i]` is due at stage `i`; a lead of 0 is no LNG plant."""

    bus: Ints
    in_service: Bools
    min_mw: Floats
    max_mw: Floats
    cost_per_mwh: Floats
    lead_stages: Ints
    past_commitment_mw: Floats


@dataclass(frozen=True, eq=False)
class Sources(Entities):
    """Non-controllable sources. `available_mw` applies to those without statistics."""

    bus: Ints
    in_service: Bools
    max_generation_mw: Floats
    available_mw: Floats
    block_factor: Floats
    curtailable: Bools
    curtailment_cost: Floats


@dataclass(frozen=True, eq=False)
class Contracts(Entities):
    """Imports and exports at a price."""

    bus: Ints
    in_service: Bools
    is_import: Bools
    min_mw: Floats
    max_mw: Floats
    price_per_mwh: Floats


@dataclass(frozen=True, eq=False)
class Pumps(Entities):
    """Pumping stations."""

    bus: Ints
    in_service: Bools
    source: Ints
    destination: Ints
    consumption_mw_per_m3s: Floats
    min_m3s: Floats
    max_m3s: Floats


@dataclass(frozen=True, eq=False)
class HydroPenalties(Frozen):
    """Prices on hydro variables, each `[stage, hydro]`."""

    spillage_cost: Floats
    turbined_cost: Floats
    diversion_cost: Floats
    storage_violation_below_cost: Floats
    filling_target_violation_cost: Floats
    turbined_violation_below_cost: Floats
    outflow_violation_below_cost: Floats
    outflow_violation_above_cost: Floats
    generation_violation_below_cost: Floats
    evaporation_violation_pos_cost: Floats
    evaporation_violation_neg_cost: Floats
    water_withdrawal_violation_pos_cost: Floats
    water_withdrawal_violation_neg_cost: Floats
    inflow_nonnegativity_cost: Floats


@dataclass(frozen=True, eq=False)
class Hydros(Entities):
    """Hydro plants.

    Evaporation is `evaporation_m3s + evaporation_m3s_per_hm3 * mean storage`.
    `filling_target_hm3` is the storage that a filling plant should have reached.
    """

    bus: Ints
    downstream: Ints
    diverts_to: Ints
    in_service: Bools
    filling: Bools
    has_filling: Bools
    initial_storage_hm3: Floats
    dead_storage_hm3: Floats
    full_storage_hm3: Floats
    min_storage_hm3: Floats
    max_storage_hm3: Floats
    filling_target_hm3: Floats
    min_turbined_m3s: Floats
    max_turbined_m3s: Floats
    min_outflow_m3s: Floats
    max_outflow_m3s: Floats
    min_generation_mw: Floats
    max_generation_mw: Floats
    max_diversion_m3s: Floats
    withdrawal_m3s: Floats
    evaporates: Bools
    evaporation_m3s: Floats
    evaporation_m3s_per_hm3: Floats
    penalties: HydroPenalties


@dataclass(frozen=True, eq=False)
class Planes(Frozen):
    """One stage's FPHA planes: `generation <= gamma . (1, storage, turbined, spilled)`."""

    hydro: Ints
    gamma: Floats


@dataclass(frozen=True)
class PlaneFit:
    """How far one computed set of planes lies from the exact production function."""

    hydro_id: int
    stage_ids: tuple[int, ...]
    planes: int
    mean_deviation_share: float
    max_deviation_mw: float
    points: Floats = field(compare=False, repr=False)
    """Rows of storage, turbined flow, exact generation and fitted generation."""


@dataclass(frozen=True, eq=False)
class Production(Frozen):
    """How water becomes power, `[stage, hydro]`. An unknown productivity is NaN.

    `head_gain_per_hm3` is the relative change of productivity with storage about
    `reference_volume_hm3`; it is non-zero only for `linearized_head` plants.
    """

    productivity_mw_per_m3s: Floats
    accumulated_mw_per_m3s: Floats
    uses_planes: Bools
    planes: tuple[Planes, ...]
    reference_volume_hm3: Floats
    head_gain_per_hm3: Floats
    fits: tuple[PlaneFit, ...] = field(compare=False)


@dataclass(frozen=True)
class Term:
    """`coefficient[stage] * variable(entity, block)`; `block` is an id, or None for the row's."""

    variable: str
    entity: int
    block_id: int | None
    coefficient: Floats


@dataclass(frozen=True, eq=False)
class ConstraintRows(Frozen):
    """One stage's generic constraint rows. A `block` of -1 is a row for the whole stage."""

    constraint: Ints
    block: Ints
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class GenericConstraints(Entities):
    """User constraints. `penalty` is NaN for a hard one."""

    terms: tuple[tuple[Term, ...], ...]
    penalty: Floats
    rows: tuple[ConstraintRows, ...]
