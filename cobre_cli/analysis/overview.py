"""The figures of a report, as plain lists. Scenarios count by their probability."""

from __future__ import annotations

from typing import Any

import numpy as np
import orjson
import polars as pl

from cobre_cli.analysis.operation import BUS, COSTS, HYDRO, LINE, Operation
from cobre_cli.analysis.run import Run
from cobre_core.equipment import KINDS
from cobre_core.frozen import Floats
from cobre_core.tables import PENALTIES

_SLACKS = {
    "outflow_violation_below_cost": ["outflow_slack_below_m3s"],
    "outflow_violation_above_cost": ["outflow_slack_above_m3s"],
    "turbined_violation_cost": ["turbined_slack_m3s"],
    "generation_violation_cost": ["generation_slack_mw"],
    "withdrawal_violation_cost": [f"water_withdrawal_violation_{s}_m3s" for s in ("neg", "pos")],
    "evaporation_violation_cost": [f"evaporation_violation_{s}_m3s" for s in ("neg", "pos")],
    "inflow_penalty_cost": ["inflow_nonnegativity_slack_m3s"],
    "storage_violation_cost": ["storage_violation_below_hm3"],
    "filling_target_cost": ["filling_target_violation_hm3"],
    "fpha_violation_cost": ["fpha_violation_mw"],
}
_RESERVOIR = ("storage_final_hm3", "spillage_m3s", "water_value_per_hm3")
_NOTHING, _ROUND_OFF_COST, _MOST_NAMED, _AT_CAPACITY = 1e-6, 1.0, 15, 3


def overview(run: Run) -> dict[str, Any]:
    """A series has a value for each stage; a spread has one for the mean and each percentile."""
    operation = Operation(run)
    discounted = operation.discounted(list(range(len(run.stages))))
    mix, balances = _supply(operation)
    stored, unknown = operation.stored_gwh
    with_plants = set(run.entities(HYDRO).bus_ids)
    at, deficit = operation.at_buses, operation.at_buses["deficit_mw"] > _NOTHING
    prices, energy = _each(run.spread(at["spot_price"])), _each(run.spread(stored))
    found = {
        "name": run.study["name"],
        "currency": run.currency,
        "dates": [stage["start"] for stage in run.stages],
        "end_dates": [stage["end"] for stage in run.stages],
        "costs": _costs(operation, discounted),
        "mix_mw": mix,
        "buses": [
            {
                "name": name,
                "has_load": bool(at["load_mw"][..., i].any()),
                "price": prices[i],
                "stored_gwh": energy[i] if id_ in with_plants else None,
                "deficit_risk": run.mean(deficit[..., i]).tolist(),
                "balance_mw": {label: values[:, i].tolist() for label, values in balances.items()},
            }
            for i, (id_, name) in enumerate(zip(*operation.buses[:2]))
        ],
        "productivity_unknown": unknown,
        "lines": _lines(operation),
        **_water(operation),
        "constraints": _constraints(operation),
        "node_prices": _node_prices(run),
    }
    return dict(orjson.loads(orjson.dumps(found, option=orjson.OPT_SERIALIZE_NUMPY)))


def _each(spread: dict[str, Floats]) -> list[dict[str, Any]]:
    count = spread["mean"].shape[1]
    return [{key: values[:, i].tolist() for key, values in spread.items()} for i in range(count)]


def _costs(operation: Operation, discounted: dict[str, Floats]) -> list[dict[str, Any]]:
    run = operation.run
    paid = [name for name, cost in discounted.items() if (np.abs(cost) > _ROUND_OFF_COST).any()]
    where = {
        "deficit_cost": _largest(
            operation.buses.names, run.mean(operation.at_buses["deficit_mw"]), run
        )
    }
    if HYDRO.table in run.tables:
        owner = {
            c: name for name in paid for c in _SLACKS.get(name, ()) if c in run.columns(HYDRO.table)
        }
        amounts: dict[str, Any] = {}
        for column, cube in run.cubes(HYDRO.table, list(owner)):
            amounts[owner[column]] = amounts.get(owner[column], 0) + run.mean(cube)
        where |= {
            name: _largest(run.entities(HYDRO).names, own, run) for name, own in amounts.items()
        }
    rows = [
        {
            "name": COSTS[name],
            "is_penalty": name in PENALTIES,
            "mean": float(run.mean(discounted[name])),
            "probability": float(run.mean(np.abs(discounted[name]) > _ROUND_OFF_COST)),
            "largest_at": where.get(name, []),
        }
        for name in paid
    ]
    if end := run.manifest["cost"].get("terminal_mean"):
        rows.append(
            {
                "name": "terminal value",
                "is_penalty": False,
                "mean": end,
                "probability": 1.0,
                "largest_at": [],
            }
        )
    return sorted(rows, key=lambda row: -abs(row["mean"]))


def _largest(names: list[str], by_stage: Floats, run: Run) -> list[str]:
    totals = run.hours @ by_stage
    return [names[i] for i in np.argsort(-totals, kind="stable")[:3] if totals[i] > _NOTHING]


def _supply(operation: Operation) -> tuple[dict[str, Any], dict[str, Floats]]:
    """The system's mean supply by source; and each bus's, if the output says where plants are."""
    run, mix, balances = operation.run, {}, {}
    at = {name: run.mean(cube) for name, cube in operation.at_buses.items()}
    placed = all(run.entities(kind).bus_ids for _, kind, *_ in operation.supplies())
    for label, kind, column, counts in operation.supplies():
        power = run.mean(operation.cube(kind, column)) * counts
        mix[label] = power.sum(axis=1).tolist()
        if placed:
            balances[label] = (
                _hydro_by_bus(operation) if kind is HYDRO else operation.by_bus(kind, power)
            )
    mix |= {
        "Deficit": at["deficit_mw"].sum(axis=1).tolist(),
        "Load": at["load_mw"].sum(axis=1).tolist(),
    }
    if not placed or ("hydro_bus_generation" not in run.tables and HYDRO.table in run.tables):
        return mix, {}
    used = at["excess_mw"].copy()
    for name, column in (("pumping station", "power_consumption_mw"), ("contract", "power_mw")):
        if (kind := KINDS[name]).table in run.tables:
            bought = run.study["import_contract_ids"] if name == "contract" else []
            draws = ~np.isin(run.entities(kind).ids, bought)
            used += operation.by_bus(kind, run.mean(operation.cube(kind, column)) * draws)
    balances["Deficit"] = at["deficit_mw"]
    balances["Lines, net"] = at["load_mw"] + used - sum(balances.values())
    return mix, balances | {"Pumping, exports and excess": -used, "Load": at["load_mw"]}


def _weighted(
    run: Run, table: str, keys: list[str], *values: pl.Expr, **more: pl.Expr
) -> list[pl.DataFrame]:
    """Sums by `keys`, for a few scenarios at a time. `values` may read `weight`, and `more`."""
    parts = []
    for start in range(0, len(run.scenarios), 100):
        some, weights = run.scenarios[start : start + 100], run.weights[start : start + 100]
        weight = pl.col("scenario_id").replace_strict(some, weights, return_dtype=pl.Float64)
        with run.reading(table):
            frame = run.results.scan(table, some).with_columns(weight=weight, **more)
            parts.append(frame.group_by(keys).agg(values).collect())
    return parts


def _hydro_by_bus(operation: Operation) -> Floats:
    run, total = operation.run, np.zeros(operation.at_buses["load_mw"].shape[1:])
    if "hydro_bus_generation" in run.tables:
        energy = (pl.col("generation_mwh") * pl.col("weight")).sum()
        rows = pl.concat(_weighted(run, "hydro_bus_generation", ["stage_id", "bus_id"], energy))
        stage = np.searchsorted([s["id"] for s in run.stages], rows["stage_id"])
        bus = np.searchsorted(run.entities(BUS).ids, rows["bus_id"])
        np.add.at(total, (stage, bus), rows["generation_mwh"].to_numpy())
    return total / run.hours[:, None]


def _lines(operation: Operation) -> list[dict[str, Any]]:
    run = operation.run
    if LINE.table not in run.tables:
        return []
    flows = _each(run.spread(operation.cube(LINE, "net_flow_mw")))
    keys, full = ["stage_id", "block_id", "line_id"], pl.col("operative_state_code") == _AT_CAPACITY
    shares = [
        (pl.col("weight") * (full & (pl.col("net_flow_mw") * sign > 0))).sum().alias(name)
        for name, sign in (("direct", 1), ("reverse", -1))
    ]
    rows = pl.concat(_weighted(run, LINE.table, keys, *shares)).group_by(keys).sum()
    hours = {(s["id"], k): h for s in run.stages for k, h in zip(s["block_ids"], s["block_hours"])}
    ids, names, _ = run.entities(LINE)
    shares_full = {id_: np.zeros(2) for id_ in ids}
    for stage_id, block_id, id_, *own in (
        rows.select(*keys, "direct", "reverse").sort(keys).iter_rows()
    ):
        shares_full[id_] += np.array(own) * hours[stage_id, block_id] / run.hours.sum()
    return [
        {
            "name": name,
            "flow_mw": flow,
            "mean_flow_mw": np.average(flow["mean"], weights=run.hours),
            "full_direct": shares_full[id_][0],
            "full_reverse": shares_full[id_][1],
        }
        for id_, name, flow in zip(ids, names, flows)
    ]


def _water(operation: Operation) -> dict[str, Any]:
    run, stores = operation.run, []
    for kind, columns in (
        (HYDRO, _RESERVOIR),
        *((KINDS[name], KINDS[name].headline.split()) for name in ("battery", "stock")),
    ):
        if kind.table in run.tables:
            spreads = {
                name: _each(run.spread(cube)) for name, cube in run.cubes(kind.table, columns)
            }
            stores += [
                {"kind": kind.name, "name": name, **{key: own[i] for key, own in spreads.items()}}
                for i, name in enumerate(run.entities(kind).names)
            ]
    for store, unit in zip(
        (s for s in stores if s["kind"] == "stock"), run.study.get("stock_units", ())
    ):
        store["unit"] = unit
    inflow = None
    if HYDRO.table in run.tables:
        energy = np.nansum(
            operation.cube(HYDRO, "incremental_inflow_energy_mw"), axis=2, keepdims=True
        )
        inflow = {
            "simulated": _each(run.spread(energy))[0],
            "history": run.study["historical_inflow_energy_mw"],
            "seasonal_mean": run.study["mean_inflow_energy_mw"],
        }
    return {"stores": stores, "inflow_energy_mw": inflow}


def _node_prices(run: Run) -> list[dict[str, Any]]:
    """The spread of each price that differs by node."""
    if not (prices := run.study.get("node_prices")):
        return []
    with run.reading("paths.parquet"):
        nodes = run.results.read("paths")["node_id"].cast(pl.String)
    return [
        {key: own[key] for key in ("kind", "name", "unit")} | {"price": _each(run.spread(cube))[0]}
        for own in prices
        for cube in [
            nodes.replace_strict(own["by_node"]).to_numpy().reshape(-1, len(run.stages), 1)
        ]
    ]


def _constraints(operation: Operation) -> list[dict[str, Any]]:
    """The generic constraints whose violations cost the most."""
    run = operation.run
    if "violations/generic" not in run.tables:
        return []
    factors = operation.costs["discount_factor"][0]
    factor = pl.col("stage_id").replace_strict(
        [s["id"] for s in run.stages], factors, return_dtype=pl.Float64
    )
    parts = _weighted(
        run,
        "violations/generic",
        ["constraint_id", "scenario_id"],
        (pl.col("slack_cost") * pl.col("factor") * pl.col("weight")).sum().alias("mean"),
        pl.col("weight").first().alias("probability"),
        factor=factor,
    )
    rows = pl.concat(parts).group_by("constraint_id").agg(pl.col("mean", "probability").sum())
    names = dict(zip(run.study["constraints"]["ids"], run.study["constraints"]["names"]))
    return [
        {"name": names[id_], "mean": mean, "probability": probability}
        for id_, mean, probability in rows.sort("mean", "constraint_id", descending=True)
        .head(_MOST_NAMED)
        .iter_rows()
    ]
