"""The equipment of a system, each kind as arrays over its entities in order of id.

Every override is already applied. Shapes are `[entity]`, `[stage, entity]` or
`[stage, block, entity]`; the block axis is as long as the stage with the most blocks.
References to other entities are positions, not ids, and -1 is none.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cobre_core.curves import Curves
from cobre_core.fingerprints import unless
from cobre_core.frozen import Bools, Floats, Frozen, Ints
from cobre_core.timeline import Window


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
    depth_by_block_mw: Floats | None = field(default=None, metadata=unless(None))
    """`[stage, segment, block, bus]`, where overrides change `deficit_depth_mw`."""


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


BEFORE_THE_STUDY = -1


@dataclass(frozen=True, eq=False)
class LaterDeliveries(Frozen):
    """LNG delivered after the study, `[window, thermal]`.

    A commitment made before the study has it as both limits, and no cost. `discount` brings the
    next window's costs to this one.
    """

    windows: tuple[Window, ...]
    discount: Floats
    min_mw: Floats
    max_mw: Floats
    cost_per_mwh: Floats


@dataclass(frozen=True, eq=False)
class Thermals(Entities):
    """Thermal plants. `past_commitment_mw[i]` is due at stage `i`.

    A *delivery* is a stage, or a window of `later`. `decided_at[delivery, thermal]` is the stage
    that commits it, or `BEFORE_THE_STUDY`; where nothing does, it is the delivery's own place.
    `lead_stages` is the furthest ahead that a plant is ever committed.
    """

    bus: Ints
    in_service: Bools
    min_mw: Floats
    max_mw: Floats
    cost_per_mwh: Floats
    lead_stages: Ints
    past_commitment_mw: Floats
    decided_at: Ints = field(compare=False)
    lead_time_hours: Floats = field(metadata=unless(0))
    later: LaterDeliveries | None = field(metadata=unless(None))
    undated_commitment_mw: Floats = field(compare=False)
    """By stages past the last: commitments made before the study that no window holds."""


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
    fpha_violation_cost: Floats = field(metadata=unless(np.inf))
    """Infinite where planes are hard."""


@dataclass(frozen=True, eq=False)
class Cells(Frozen):
    """The parts, one on each bus, of the plants that have several. Limits are by stage and block.

    `share` is a cell's part of its plant's declared turbines.
    """

    plant: Ints
    bus: Ints
    share: Floats
    min_turbined_m3s: Floats
    max_turbined_m3s: Floats
    min_generation_mw: Floats
    max_generation_mw: Floats


@dataclass(frozen=True, eq=False)
class Travel(Frozen):
    """Releases that take `hours[hydro]` to reach the plant below.

    A *period* is a stage, or one of the `later` windows. `initial_hm3[period, hydro]` is due at a
    plant from releases before the study; `past` has those, as windows and flows by plant.
    """

    hours: Floats
    later: tuple[Window, ...]
    initial_hm3: Floats
    past: tuple[tuple[int, Window, float], ...] = field(compare=False)


@dataclass(frozen=True, eq=False)
class Influences(Frozen):
    """`factor` times a flow of `source` joins the tailrace of `plant`."""

    plant: Ints
    source: Ints
    factor: Floats


@dataclass(frozen=True, eq=False)
class TailraceFlow(Frozen):
    """What raises each plant's tailrace: its own outflow, others', and local inflows."""

    own_factor: Floats
    outflows: Influences
    inflows: Influences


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
    min_spillage_m3s: Floats = field(metadata=unless(0))
    max_spillage_m3s: Floats = field(metadata=unless(np.inf))
    min_diversion_m3s: Floats = field(metadata=unless(0))
    diverts_away: Bools = field(metadata=unless(False))
    """Plants with no channel, whose diverted water leaves the system."""
    travel: Travel | None = field(metadata=unless(None))
    tailrace_flow: TailraceFlow | None = field(metadata=unless(None))
    cells: Cells | None = field(default=None, metadata=unless(None))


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
class Heads(Frozen):
    """The water levels of FPHA plants, for reports. Numbers of `curves` are -1 where unknown.

    The tailrace is `share` of the way from one curve to another, each `[stage, hydro]`.
    """

    curves: Curves
    forebay: Ints
    lower_tailrace: Ints
    upper_tailrace: Ints
    share: Floats
    loss_share: Floats
    loss_m: Floats


@dataclass(frozen=True, eq=False)
class Production(Frozen):
    """How water becomes power, `[stage, hydro]`. An unknown productivity is NaN.

    `head_gain_per_hm3` is the relative change of productivity with storage about
    `reference_volume_hm3`; it is non-zero only for `linearized_head` plants. An *integrated*
    productivity is a mean over the reservoir's range. `stored_mw_per_m3s` values stored water.
    """

    productivity_mw_per_m3s: Floats
    accumulated_mw_per_m3s: Floats
    uses_planes: Bools
    planes: tuple[Planes, ...]
    reference_volume_hm3: Floats
    head_gain_per_hm3: Floats
    fits: tuple[PlaneFit, ...] = field(compare=False)
    integrated_mw_per_m3s: Floats = field(compare=False)
    integrated_accumulated_mw_per_m3s: Floats = field(compare=False)
    stored_mw_per_m3s: Floats = field(compare=False)
    heads: Heads = field(compare=False)


@dataclass(frozen=True)
class Term:
    """`coefficient[stage] * variable(entity, block)`; `block` is an id, or None for the row's.

    A coefficient that varies by block is `[stage, block]`. `cell` picks one part of a plant.
    """

    variable: str
    entity: int
    block_id: int | None
    coefficient: Floats
    cell: int | None = field(default=None, metadata=unless(None))
    bus_id: int | None = field(default=None, compare=False)
    entity_id: int = field(default=0, compare=False)


@dataclass(frozen=True, eq=False)
class LoadRule:
    """How a constraint's rows follow the load: `shift` comes off the limits that it `moves`
    (lower, upper), and a row holds only where `active`. Each is a `Formula`, or a number."""

    constraint: int
    shift: Any
    moves: tuple[bool, bool]
    active: Any


@dataclass(frozen=True, eq=False)
class DataRead:
    """A constraint reads `value[stage, block]`, a datum of the case."""

    constraint: int
    kind: str
    entity_id: int
    block_id: int | None
    value: Floats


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
    per_unit: Bools = field(metadata=unless(False))
    """Whether the penalty is for each row, and not for each of its hours."""
    load_rules: tuple[LoadRule, ...] = field(metadata=unless(()))
    has_condition: Bools = field(compare=False)
    reads: tuple[DataRead, ...] = field(compare=False)
