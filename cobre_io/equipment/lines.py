"""Lines, with their capacity in each block."""

from operator import attrgetter
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from cobre_core.equipment.lines import Lines
from cobre_io.resolve.context import Context
from cobre_io.schema import base
from cobre_io.schema.base import (
    Cap,
    Equipment,
    Id,
    NonNegative,
    Number,
    Record,
)
from cobre_io.schema.scenarios import ExchangeFactors
from cobre_io.schema.tables import table


class LineCapacity(Record):
    direct_mw: Cap
    reverse_mw: Cap


class Line(Equipment, kw_only=True):
    source_bus_id: Id
    target_bus_id: Id
    capacity: LineCapacity
    losses_percent: Annotated[float, Meta(ge=0, le=100)] | None = None
    exchange_cost: NonNegative | None = None
    reactance: Number | None = None


class File(Record):
    """Transmission lines."""

    lines: base.Registry[Line]


TABLES = {
    "constraints/line_bounds": table(
        "line_id stage_id block_id? node_id?", "direct_mw? reverse_mw?"
    ),
    "constraints/penalty_overrides_line": table("line_id stage_id node_id?", "exchange_cost?"),
}


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    lines, buses, exchange_cost = case.of["line"], case.of["bus"], case.penalties.line.exchange_cost
    for i in np.flatnonzero(lines.flags(lambda line: line.source_bus_id == line.target_bus_id)):
        case.refuse("InvalidValue", lines, i, "joins a bus to itself.", "Correct one of its ends.")
    bounds = case.rows("constraints/line_bounds", lines, "line_id")
    overrides = case.rows("constraints/penalty_overrides_line", lines, "line_id")
    file = "constraints/exchange_factors.json"
    factors = case.folder.json(file, ExchangeFactors)
    entries = factors.exchange_factors if factors else ()
    capacity: dict[str, Any] = {}
    for way in ("direct", "reverse"):
        own = case.by_block(lines.values(attrgetter(f"capacity.{way}_mw")), bounds, f"{way}_mw")
        factor = case.block_factors(file, entries, lines, "line_id", f"{way}_factor")
        capacity[f"{way}_mw"] = np.where(factor > 0, own, 0.0) * factor
    reactance = lines.values(lambda line: line.reactance)
    resolved = Lines(
        *lines.identity,
        source=case.refer(lines, lambda line: line.source_bus_id, buses),
        target=case.refer(lines, lambda line: line.target_bus_id, buses),
        in_service=case.in_service(lines),
        **capacity,
        loss_share=lines.values(lambda line: line.losses_percent, 0.0) / 100,
        exchange_cost=case.by_stage(
            lines.values(lambda line: line.exchange_cost, exchange_cost), overrides, "exchange_cost"
        ),
        reactance=None if np.isnan(reactance).all() else reactance,
    )
    return {"lines": resolved}
