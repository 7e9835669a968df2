"""Thermal plants, and the commitments of those that burn LNG."""

from __future__ import annotations

from dataclasses import dataclass, field

from cobre_core.columns import STATE, WHEN, columns
from cobre_core.entities import Entities
from cobre_core.fingerprints import unless
from cobre_core.frozen import Bools, Floats, Frozen, Ints
from cobre_core.kind import Kind, Price, Range
from cobre_core.timeline import Window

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


def _ranges(own: Thermals) -> list[Range]:
    return [("generation", own.min_mw, own.max_mw)]


KIND = Kind(
    field="thermals",
    table="thermals",
    name="thermal",
    key="thermals",
    code=1,
    id_column="thermal_id",
    order=30,
    variables="thermal_generation",
    stage_variables="anticipated_decision",
    required=True,
    ranges=_ranges,
    price=Price("cost_per_mwh", "constraints/thermal_bounds", "$/MWh"),
    state={"commitment": "MW"},
    supply=("Thermal", "generation_mw"),
    headline="generation_mw generation_cost",
    columns=columns(f"""{WHEN}
        thermal_id i32 - Thermal plant
        generation_mw f64 MW Generation
        generation_mwh f64 MWh Generation over the block
        generation_cost f64 $ Fuel; for an LNG plant, the commitment decided, shared by hours
        is_gnl bool - Whether the plant is committed ahead (LNG)
        gnl_committed_mw f64? MW Commitment due in this stage
        gnl_decision_mw f64? MW Commitment decided in this stage
        {STATE}
    """),
)
