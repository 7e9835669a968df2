"""Hydro plants."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cobre_core.columns import STATE, WHEN, columns
from cobre_core.entities import Entities
from cobre_core.events import Columns
from cobre_core.fingerprints import unless
from cobre_core.frozen import Bools, Floats, Frozen, Ints
from cobre_core.kind import Kind, Level, Range
from cobre_core.timeline import Window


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
    `earlier_hours` are the lengths of the stages that released it, if another run did.
    """

    hours: Floats
    later: tuple[Window, ...]
    initial_hm3: Floats
    past: tuple[tuple[int, Window, float], ...] = field(compare=False)
    earlier_hours: tuple[float, ...] | None = field(default=None, metadata=unless(None))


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
    cycles_per_day: Floats | None = field(default=None, metadata=unless(None))
    """NaN for a plant that gives none."""

    @property
    def useful_volume_hm3(self) -> Floats:
        """From dead storage to full."""
        return self.full_storage_hm3 - self.dead_storage_hm3

    @property
    def drains_to(self) -> Floats:
        """`[from, to]`: one for each plant that a plant's water passes, its own included."""
        passes, below = np.eye(len(self)), self.downstream.copy()
        while (going := np.flatnonzero(below >= 0)).size:
            passes[going, below[going]] = 1.0
            below[going] = self.downstream[below[going]]
        return passes


def _ranges(own: Hydros) -> list[Range]:
    return [
        ("storage", own.min_storage_hm3[:, None], own.max_storage_hm3[:, None]),
        ("turbined", own.min_turbined_m3s, own.max_turbined_m3s),
        ("outflow", own.min_outflow_m3s, own.max_outflow_m3s),
        ("generation", own.min_generation_mw, own.max_generation_mw),
    ]


def _notices(own: Hydros, table: Columns) -> Iterator[tuple[str, Bools]]:
    fined, spills = (table[name] > 1e-6 for name in ("fpha_violation_mw", "spillage_m3s"))
    yield (
        "storage lay under the fitting window of the FPHA planes, where they are below zero and "
        "fine a plant that stands still, at",
        fined & ~spills & (table["generation_mw"] < 1e-6),
    )
    if np.isinf(own.penalties.fpha_violation_cost).any():
        yield (
            "a flood took the FPHA planes below zero, which is charged in fpha_violation_cost, at",
            fined & spills,
        )


KIND = Kind(
    field="hydros",
    table="hydros",
    name="hydro",
    key="hydros",
    code=0,
    id_column="hydro_id",
    order=20,
    stage_variables="hydro_storage hydro_storage_initial hydro_withdrawal hydro_outflow_volume "
    "hydro_diversion_volume",
    variables="hydro_turbined hydro_spillage hydro_diversion hydro_outflow "
    "hydro_generation hydro_evaporation hydro_inflow hydro_availability",
    required=True,
    ranges=_ranges,
    state={"storage": "hm3", "in_transit": "hm3", "inflow_lag": "m3/s"},
    levels={"storage": Level("initial_storage_hm3", "full_storage_hm3", "dead_storage_hm3")},
    supply=("Hydro", "generation_mw"),
    notices=_notices,
    headline="generation_mw storage_final_hm3 stored_energy_final_mwh incremental_inflow_m3s "
    "turbined_m3s spillage_m3s water_value_per_hm3",
    columns=columns(f"""{WHEN}
        hydro_id i32 - Hydro plant
        turbined_m3s f64 m3/s Turbined flow
        spillage_m3s f64 m3/s Spilled flow
        outflow_m3s f64 m3/s Turbined plus spilled flow
        evaporation_m3s f64? m3/s Evaporation; null if the plant has no coefficients
        diverted_inflow_m3s f64? m3/s Flow diverted to the plant; null if no channel can reach it
        diverted_outflow_m3s f64? m3/s Flow diverted from the plant; null if it has no channel
        incremental_inflow_m3s f64 m3/s The plant's own natural inflow
        inflow_m3s f64 m3/s Own inflow plus upstream releases; 0 while the plant is absent
        storage_initial_hm3 f64 hm3 Storage at the start of the stage, or chronological block
        storage_final_hm3 f64 hm3 Storage at the end of the stage, or chronological block
        generation_mw f64 MW Generation
        generation_mwh f64 MWh Generation over the block
        productivity_mw_per_m3s f64? MW/(m3/s) Generation per flow; null for an idle FPHA plant
        spillage_cost f64 $ Cost of the spilled flow
        water_value_per_hm3 f64 $/hm3 Cost saved by one more hm3 at the start of the stage
        storage_binding_code i8 - Final storage is at: 0 no bound, 1 minimum, 2 maximum, 3 both
        {STATE}
        turbined_slack_m3s f64 m3/s Turbined flow below its minimum
        outflow_slack_below_m3s f64 m3/s Outflow below its minimum
        outflow_slack_above_m3s f64 m3/s Outflow above its maximum
        generation_slack_mw f64 MW Generation below its minimum
        storage_violation_below_hm3 f64 hm3 Storage below its soft floor, for the stage
        filling_target_violation_hm3 f64 hm3 Storage below its filling target, for the stage
        evaporation_violation_pos_m3s f64 m3/s Evaporation above its estimate
        evaporation_violation_neg_m3s f64 m3/s Evaporation below its estimate
        inflow_nonnegativity_slack_m3s f64 m3/s Water added at a price
        water_withdrawal_violation_pos_m3s f64 m3/s Withdrawal above its target
        water_withdrawal_violation_neg_m3s f64 m3/s Withdrawal below its target
        equivalent_productivity_mw_per_m3s f64? MW/(m3/s) Productivity at the reference point
        accumulated_productivity_mw_per_m3s f64? MW/(m3/s) The same, summed down the cascade
        incremental_inflow_energy_mw f64? MW Own inflow times accumulated productivity
        stored_energy_initial_mwh f64? MWh Initial storage above dead storage, as energy
        stored_energy_final_mwh f64? MWh Final storage above dead storage, as energy
        water_withdrawal_m3s f64 m3/s Water withdrawn
        pumped_inflow_m3s f64 m3/s Flow pumped to the plant
        pumped_outflow_m3s f64 m3/s Flow pumped from the plant
        fpha_violation_mw f64 MW Generation above the FPHA planes
        tailrace_flow_m3s f64 m3/s Flow that sets the tailrace level
        tailrace_level_m f64? m Tailrace level; FPHA plants with the curves only
        net_head_m f64? m Head at the mean storage, less losses; the same plants
        integrated_equivalent_productivity_mw_per_m3s f64? MW/(m3/s) Mean over the reservoir's range
        integrated_accumulated_productivity_mw_per_m3s f64? MW/(m3/s) The same, down the cascade
        stored_energy_initial_mw f64? MW Initial stored energy over the stage's hours
        stored_energy_final_mw f64? MW Final stored energy over the stage's hours
    """),
)
