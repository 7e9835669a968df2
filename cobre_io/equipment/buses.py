"""Buses, with their deficit steps and load shapes."""

from collections import defaultdict
from typing import Any

import numpy as np

from cobre_core.equipment.buses import Buses
from cobre_core.frozen import Floats
from cobre_io import limits
from cobre_io.resolve.context import Context, Registry
from cobre_io.schema import base
from cobre_io.schema.base import (
    Entity,
    Record,
)
from cobre_io.schema.penalties import DeficitSegments
from cobre_io.schema.scenarios import LoadFactors
from cobre_io.schema.tables import table


class Bus(Entity, kw_only=True):
    deficit_segments: DeficitSegments | None = None


class File(Record):
    """The nodes of the grid."""

    buses: base.Registry[Bus]


TABLES = {
    "constraints/penalty_overrides_bus": table("bus_id stage_id node_id?", "excess_cost?"),
    "constraints/penalty_overrides_bus_deficit": table(
        "bus_id stage_id block_id? segment_index node_id?", "depth_mw?"
    ),
}


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    buses, penalties = case.of["bus"], case.penalties.bus
    steps = [
        penalties.deficit_segments if bus.deficit_segments is None else bus.deficit_segments
        for bus in buses.entries
    ]
    depth, share, cost = np.zeros((3, max([1, *map(len, steps)]), len(buses)))
    for i, segments in enumerate(steps):
        file = buses.file if buses.entries[i].deficit_segments else "penalties.json"
        depth[: len(segments), i] = [np.inf if s.depth_mw is None else s.depth_mw for s in segments]
        depth[:, i] = limits.with_none_infinite(depth[:, i])
        cost[: len(segments), i] = [segment.cost for segment in segments]
        share[: len(segments), i] = [segment.depth_fraction or 0.0 for segment in segments]
        if any(s.depth_fraction and s.depth_mw is not None for s in segments):
            message, suggestion = (
                "has a deficit segment with two depths.",
                "Give depth_mw or depth_fraction.",
            )
            case.refuse("Contradiction", buses, i, message, suggestion, file)
        endless = np.isinf(depth[: len(segments), i]) & (share[: len(segments), i] == 0)
        if endless[:-1].any() or (np.diff(cost[: len(segments), i]) < 0).any():
            message = "has deficit segments out of order."
            suggestion = "List them by rising cost, and leave only the last without a depth."
            case.refuse("InvalidValue", buses, i, message, suggestion, file)
    if all(bus.deficit_segments is not None for bus in buses.entries):
        case.folder.on_default["bus.deficit_segments"] = set()
    file = "scenarios/load_factors.json"
    factors = case.folder.json(file, LoadFactors)
    overrides = case.rows("constraints/penalty_overrides_bus", buses, "bus_id")
    excess = np.full(len(buses), penalties.excess_cost)
    resolved = Buses(
        *buses.identity,
        deficit_depth_mw=depth,
        deficit_cost=cost,
        excess_cost=case.by_stage(excess, overrides, "excess_cost"),
        load_factor=case.block_factors(
            file, factors.load_factors if factors else (), buses, "bus_id"
        ),
        deficit_share=share,
        depth_by_block_mw=_depths_by_block(case, buses, depth, list(map(len, steps))),
    )
    return {"buses": resolved}


def _depths_by_block(
    case: Context, buses: Registry[Bus], declared: Floats, counts: list[int]
) -> Floats | None:
    rows = case.rows("constraints/penalty_overrides_bus_deficit", buses, "bus_id")
    if rows is None or not len(rows.table):
        return None
    depths = np.tile(declared[:, None], (len(case.stages), 1, len(case.hours[0]), 1))
    members = defaultdict(list)
    for row, key in enumerate(zip(rows.block.tolist(), rows.stage.tolist(), rows.entity.tolist())):
        members[key].append(row)
    # A stage's rows have a block of -1, and so come before those that beat them.
    for (k, t, i), own in sorted(members.items()):
        given = rows.table["depth_mw"][own]
        if rows.table["segment_index"][own].tolist() != list(range(counts[i])) or (
            np.isfinite(given).tolist() != [True] * (counts[i] - 1) + [False]
        ):
            message = (
                f"does not have its {counts[i]} deficit segments at {rows.table.place(own[0])}."
            )
            fix = "List every segment from 0, and leave only the last depth_mw empty."
            case.refuse("InvalidValue", buses, i, message, fix, rows.table.file)
        else:
            blocks = slice(None) if k < 0 else slice(k, k + 1)
            depths[t, : counts[i], blocks, i] = np.append(given[:-1], np.inf)[:, None]
    return depths
