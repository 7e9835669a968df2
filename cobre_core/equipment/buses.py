"""Buses: where power balances, and where load goes unserved."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cobre_core.columns import WHEN, columns
from cobre_core.entities import Entities
from cobre_core.fingerprints import unless
from cobre_core.frozen import Floats
from cobre_core.kind import Kind


@dataclass(frozen=True, eq=False)
class Buses(Entities):
    """Nodes of the grid. Deficit arrays are `[segment, bus]`, padded with zero depth."""

    deficit_depth_mw: Floats
    deficit_cost: Floats
    excess_cost: Floats
    load_factor: Floats
    depth_by_block_mw: Floats | None = field(default=None, metadata=unless(None))
    """`[stage, segment, block, bus]`, where overrides change `deficit_depth_mw`."""
    deficit_share: Floats = field(default_factory=lambda: np.zeros(0), metadata=unless(0))
    """Of the load, for a segment whose depth is given so; else zero."""


KIND = Kind(
    field="buses",
    table="buses",
    name="bus",
    key="buses",
    code=2,
    id_column="bus_id",
    order=99,
    variables="bus_deficit bus_excess bus_load_value",
    required=True,
    is_on_a_bus=False,
    headline="spot_price load_mw deficit_mw excess_mw",
    columns=columns(f"""{WHEN}
        bus_id i32 - Bus
        load_mw f64 MW Load, served or not
        load_mwh f64 MWh Load over the block
        deficit_mw f64 MW Load not served
        deficit_mwh f64 MWh Deficit over the block
        excess_mw f64 MW Power in excess of load
        excess_mwh f64 MWh Excess over the block
        spot_price f64 $/MWh Cost of one more MWh of load
    """),
)
