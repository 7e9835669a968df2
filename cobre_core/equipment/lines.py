"""Transmission lines."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cobre_core.columns import STATE, WHEN, columns
from cobre_core.entities import Entities
from cobre_core.events import Columns
from cobre_core.fingerprints import unless
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.kind import Kind, Range

LOOP = "loop law"
"""The name of the rows that hold Kirchhoff's voltage law."""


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
    reactance: Floats | None = field(default=None, metadata=unless(None))
    """NaN for a link whose flow can be chosen."""


def _ranges(own: Lines) -> list[Range]:
    return [("flow", 0.0 - own.reverse_mw, own.direct_mw)]


def _notices(own: Lines, table: Columns) -> Iterator[tuple[str, Bools]]:
    both = np.minimum(table["direct_flow_mw"], table["reverse_flow_mw"]) > 1e-3
    yield (
        "flow both ways in one block burns energy in losses that would otherwise be excess, on",
        both & np.isin(table["line_id"], own.ids[own.loss_share > 0]),
    )


KIND = Kind(
    field="lines",
    table="exchanges",
    name="line",
    key="lines",
    code=3,
    id_column="line_id",
    order=60,
    is_on_a_bus=False,
    variables="line_direct line_reverse line_exchange line_flow",
    ranges=_ranges,
    notices=_notices,
    headline="net_flow_mw losses_mw",
    columns=columns(f"""{WHEN}
        line_id i32 - Line
        direct_flow_mw f64 MW Flow leaving the source bus
        reverse_flow_mw f64 MW Flow leaving the target bus
        net_flow_mw f64 MW Direct less reverse flow
        net_flow_mwh f64 MWh Net flow over the block
        losses_mw f64 MW Losses, both ways
        losses_mwh f64 MWh Losses over the block
        exchange_cost f64 $ Cost of the flows
        {STATE}
    """),
)
