"""Wind, solar and other sources that cannot be dispatched."""

from __future__ import annotations

from dataclasses import dataclass

from cobre_core.columns import STATE, WHEN, columns
from cobre_core.entities import Entities
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.kind import Kind, Range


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


def _ranges(own: Sources) -> list[Range]:
    return [("generation", 0 * own.available_mw, own.available_mw * own.block_factor)]


KIND = Kind(
    field="sources",
    table="non_controllables",
    name="source",
    key="non_controllable_sources",
    code=7,
    code_name="non_controllable",
    id_column="non_controllable_id",
    order=40,
    variables="non_controllable_generation non_controllable_curtailment",
    ranges=_ranges,
    supply=("Non-controllable", "generation_mw"),
    headline="generation_mw curtailment_mw",
    columns=columns(f"""{WHEN}
        non_controllable_id i32 - Non-controllable source
        generation_mw f64 MW Generation
        generation_mwh f64 MWh Generation over the block
        available_mw f64 MW Power available
        curtailment_mw f64 MW Available power not used
        curtailment_mwh f64 MWh Curtailment over the block
        curtailment_cost f64 $ Curtailed energy times its price
        {STATE}
    """),
)
