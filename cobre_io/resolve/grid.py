"""Buses and lines."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from cobre_core.entities import Buses, Lines
from cobre_core.frozen import Floats
from cobre_io.resolve.context import Context, Registry
from cobre_io.schema import equipment as schema
from cobre_io.schema.scenarios import ExchangeFactors, LoadFactors


def resolve_buses(
    case: Context, buses: Registry[schema.Bus], penalties: schema.BusPenalties
) -> Buses:
    """Buses, with their deficit steps and load shapes."""
    steps = [bus.deficit_segments or penalties.deficit_segments for bus in buses.entries]
    depth, cost = np.zeros((2, max(map(len, steps), default=1), len(buses)))
    for i, segments in enumerate(steps):
        file = buses.file if buses.entries[i].deficit_segments else "penalties.json"
        depth[: len(segments), i] = [np.inf if s.depth_mw is None else s.depth_mw for s in segments]
        cost[: len(segments), i] = [segment.cost for segment in segments]
        if (
            np.isinf(depth[: len(segments) - 1, i]).any()
            or (np.diff(cost[: len(segments), i]) < 0).any()
        ):
            message = "has deficit segments out of order."
            suggestion = "List them by rising cost, and leave only the last without depth_mw."
            case.refuse("InvalidValue", buses, i, message, suggestion, file)
    file = "scenarios/load_factors.json"
    factors = case.folder.json(file, LoadFactors)
    overrides = case.rows("constraints/penalty_overrides_bus", buses, "bus_id")
    excess = np.full(len(buses), penalties.excess_cost)
    return Buses(
        *buses.identity,
        deficit_depth_mw=depth,
        deficit_cost=cost,
        excess_cost=case.by_stage(excess, overrides, "excess_cost"),
        load_factor=case.block_factors(
            file, factors.load_factors if factors else (), buses, "bus_id"
        ),
        depth_by_block_mw=_depths_by_block(case, buses, depth, list(map(len, steps))),
    )


def _depths_by_block(
    case: Context, buses: Registry[schema.Bus], declared: Floats, counts: list[int]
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
            np.isnan(given).tolist() != [False] * (counts[i] - 1) + [True]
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


def resolve_lines(
    case: Context, lines: Registry[schema.Line], buses: Registry[schema.Bus], exchange_cost: float
) -> Lines:
    """Lines, with their capacity in each block."""
    for i in np.flatnonzero(lines.flags(lambda line: line.source_bus_id == line.target_bus_id)):
        case.refuse("InvalidValue", lines, i, "joins a bus to itself.", "Correct one of its ends.")
    bounds = case.rows("constraints/line_bounds", lines, "line_id")
    overrides = case.rows("constraints/penalty_overrides_line", lines, "line_id")
    file = "constraints/exchange_factors.json"
    factors = case.folder.json(file, ExchangeFactors)
    entries = factors.exchange_factors if factors else ()
    return Lines(
        *lines.identity,
        source=case.refer(lines, lambda line: line.source_bus_id, buses),
        target=case.refer(lines, lambda line: line.target_bus_id, buses),
        in_service=case.in_service(lines),
        direct_mw=case.by_block(lines.values(lambda e: e.capacity.direct_mw), bounds, "direct_mw")
        * case.block_factors(file, entries, lines, "line_id", "direct_factor"),
        reverse_mw=case.by_block(
            lines.values(lambda e: e.capacity.reverse_mw), bounds, "reverse_mw"
        )
        * case.block_factors(file, entries, lines, "line_id", "reverse_factor"),
        loss_share=lines.values(lambda line: line.losses_percent, 0.0) / 100,
        exchange_cost=case.by_stage(
            lines.values(lambda line: line.exchange_cost, exchange_cost), overrides, "exchange_cost"
        ),
    )
