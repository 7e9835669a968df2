"""Stocks, and the plants that use them."""

from operator import attrgetter
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from cobre_core.equipment.stocks import Stocks
from cobre_core.frozen import Bools, Floats
from cobre_io.resolve.context import Context, Registry
from cobre_io.schema import base
from cobre_io.schema.base import Cap, Id, NonNegative, Record
from cobre_io.schema.tables import table

# How many times what a study can use, or is given, a stock with no max_level has room for.
_SPARE_ROOM = 64


class Use(Record):
    thermal_id: Id
    per_mwh: NonNegative


class Stock(Record, kw_only=True):
    id: Id
    name: str
    initial: NonNegative
    uses: base.Registry[Use]
    unit: Annotated[str, Meta(min_length=1, max_length=20)] = "unit"
    min_level: NonNegative = 0.0
    max_level: Cap | None = None
    delivery: NonNegative = 0.0
    purchase_price: NonNegative | None = None
    max_purchase: Cap | None = None
    discard_cost: NonNegative | None = None
    final_value: NonNegative = 0.0


class File(Record):
    """Fuel piles, gas contracts and emission caps."""

    stocks: base.Registry[Stock]


TABLES = {
    "constraints/stock_bounds": table(
        "stock_id stage_id node_id?",
        "min_level? max_level? delivery? max_purchase? purchase_price?",
    )
}
_LEVELS = ("min_level", "max_level")
_BY_STAGE = dict.fromkeys(("min_level", "delivery", "purchase_price"), np.nan) | dict.fromkeys(
    ("max_level", "max_purchase"), np.inf
)


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    stocks: Registry[Stock] = case.of["stock"]
    bounds = case.rows("constraints/stock_bounds", stocks, "stock_id")
    values: dict[str, Any] = {
        name: case.by_stage(stocks.values(attrgetter(name), default), bounds, name)
        for name, default in _BY_STAGE.items()
    }
    always = np.ones(values["min_level"].shape, dtype=bool)
    floor, cap = map(values.__getitem__, _LEVELS)
    values["min_level"] = case.floor_under_cap(stocks, floor, cap, _LEVELS, bounds, always)
    is_priced = np.isfinite(values["purchase_price"])
    is_limited = np.isfinite(values["max_purchase"]).any(axis=0)
    for i in np.flatnonzero(is_limited & ~is_priced.any(axis=0) & ~_priced_by_node(case, stocks)):
        message = "with no purchase_price nothing is bought, so max_purchase has no effect on"
        case.findings.warn("NoEffect", stocks.file, message, stocks.label(i))
    values["max_purchase"] = np.where(is_priced, values["max_purchase"], 0.0)
    values["purchase_price"] = np.nan_to_num(values["purchase_price"])
    for name in ("initial", "discard_cost", "final_value"):
        values[name] = stocks.values(attrgetter(name))
    values["per_mwh"] = _uses(case, stocks)
    values["ceiling"] = _ceilings(case, stocks, values)
    units = tuple(stock.unit for stock in stocks.entries)
    return {"stocks": Stocks(*stocks.identity, units, **values)}


def _priced_by_node(case: Context, stocks: Registry[Stock]) -> Bools:
    whole = case.whole_table("constraints/stock_bounds")
    return np.isin(stocks.ids, whole["stock_id"][whole["purchase_price"] >= 0] if whole else [])


def _uses(case: Context, stocks: Registry[Stock]) -> Floats:
    thermals = case.of["thermal"]
    per_mwh = np.full((len(thermals), len(stocks)), np.nan)
    for i, stock in enumerate(stocks.entries):
        if not stock.uses:
            case.findings.warn("ModelQuality", stocks.file, "no plant uses", stocks.label(i))
        for use in stock.uses:
            if (j := case.find(thermals, use.thermal_id, stocks.file, stocks.label(i))) < 0:
                continue
            if not np.isnan(per_mwh[j, i]):
                message = f"lists {thermals.label(j)} twice among its uses."
                case.refuse("DuplicateId", stocks, i, message, "Keep one of the two.")
            per_mwh[j, i] = use.per_mwh
    return np.nan_to_num(per_mwh)


def _ceilings(case: Context, stocks: Registry[Stock], values: dict[str, Any]) -> Floats:
    """Refuses a stock that could grow without end."""
    most, is_open = values["max_purchase"], np.isinf(values["max_level"])
    cheapest = np.where(np.isinf(most), values["purchase_price"], np.inf).min(axis=0)
    for i in np.flatnonzero(is_open[-1] & (values["final_value"] > cheapest)):
        message = "can be bought without limit for less than its final_value."
        case.refuse("Contradiction", stocks, i, message, "Give max_level or max_purchase.")
    capacity_mw = case.of["thermal"].values(lambda thermal: thermal.generation.max_mw)
    use = case.hours.sum() * np.nan_to_num(capacity_mw, posinf=1e5) @ values["per_mwh"]
    given = (values["delivery"] + np.where(np.isinf(most), 0.0, most)).sum(axis=0)
    size = values["initial"] + use + given + values["min_level"].max(axis=0)
    spare = _SPARE_ROOM * 2 ** np.ceil(np.log2(np.where(size > 0, size, 1.0)))
    return np.asarray(np.where(is_open, spare, values["max_level"]).max(axis=0))
