"""Stocks that thermal plants use up: a coal pile, a gas contract, an emission cap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cobre_core.columns import columns
from cobre_core.entities import Entities
from cobre_core.events import Columns
from cobre_core.frozen import Bools, Floats
from cobre_core.kind import Kind, Level, Price, Range


@dataclass(frozen=True, eq=False)
class Stocks(Entities):
    """Amounts are in each stock's own `units`, and those by stage are for the whole of it.

    `per_mwh` is `[thermal, stock]`. `discard_cost` is NaN where nothing may be thrown away. A state
    needs a finite box, so no level passes its `ceiling`: the highest `max_level`, or far more than
    the study can use.
    """

    units: tuple[str, ...] = field(compare=False)
    initial: Floats
    per_mwh: Floats
    min_level: Floats
    max_level: Floats
    ceiling: Floats
    delivery: Floats
    max_purchase: Floats
    purchase_price: Floats
    discard_cost: Floats
    final_value: Floats


def _ranges(own: Stocks) -> list[Range]:
    return [("storage", own.min_level[:, None], own.max_level[:, None])]


def _notices(own: Stocks, table: Columns) -> Iterator[tuple[str, Bools]]:
    i = own.ids.searchsorted(table["stock_id"])
    is_open = np.isinf(own.max_level.max(axis=0))
    yield (
        "with no max_level, the stock grows until it meets an arbitrary limit, in",
        is_open[i] & (table["level_final"] > 0.999 * own.ceiling[i]),
    )


KIND = Kind(
    field="stocks",
    name="stock",
    key="stocks",
    code=8,
    order=80,
    table="stocks",
    id_column="stock_id",
    is_on_a_bus=False,
    variables="",
    stage_variables="stock_level stock_use stock_purchase",
    ranges=_ranges,
    state={"level": "-"},
    levels={"level": Level("initial", "ceiling")},
    price=Price("purchase_price", "constraints/stock_bounds", "$/unit"),
    costs=columns("stock_cost f64 $ What is bought for stocks, or thrown away; stage rows only"),
    notices=_notices,
    headline="level_final used purchased marginal_value",
    columns=columns("""
        stage_id i32 - Stage
        stock_id i32 - Stock
        level_initial f64 unit Level at the start of the stage, in the stock's own unit
        level_final f64 unit Level at its end
        delivered f64 unit Delivered in the stage
        purchased f64 unit Bought
        used f64 unit Used by thermal plants
        discarded f64 unit Thrown away
        stock_cost f64 $ Cost of what is bought or thrown away
        marginal_value f64 $/unit Cost saved by one more unit at the start of the stage
    """),
)
