"""The simulation tables reduced to what the charts show, a few scenarios at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import polars as pl

from cobre_io.output.results import Results

_SCENARIOS_AT_ONCE = 50
VIOLATIONS = {
    "deficit_cost": ("Load not served", None),
    "outflow_violation_below_cost": ("Outflow below its minimum", "outflow_slack_below_m3s"),
    "outflow_violation_above_cost": ("Outflow above its maximum", "outflow_slack_above_m3s"),
    "turbined_violation_cost": ("Turbined flow below its minimum", "turbined_slack_m3s"),
    "generation_violation_cost": ("Generation below its minimum", "generation_slack_mw"),
    "withdrawal_violation_cost": (
        "Withdrawal off its target",
        "water_withdrawal_violation_neg_m3s",
    ),
    "evaporation_violation_cost": ("Evaporation off its estimate", "evaporation_violation_neg_m3s"),
    "inflow_penalty_cost": ("Water added by the inflow slack", "inflow_nonnegativity_slack_m3s"),
    "storage_violation_cost": ("Storage below its minimum", "storage_violation_below_hm3"),
    "filling_target_cost": ("Filling behind its target", "filling_target_violation_hm3"),
    "generic_violation_cost": ("Generic constraints", None),
}
_PATH = ["scenario_id", "stage_id"]


class Aggregates:
    """Small frames by scenario, stage and bus. Powers are means over a stage's hours."""

    def __init__(self, results: Results, manifest: dict[str, Any]) -> None:
        self._results, self.study, self.count = (
            results,
            manifest["study"],
            manifest["num_scenarios"],
        )
        self._scenario_ids = [scenario["scenario_id"] for scenario in manifest["scenarios"]]
        self._shares = pl.LazyFrame(
            [
                (
                    stage["id"],
                    block,
                    hours / sum(stage["block_hours"]),
                    block == stage["block_ids"][-1],
                )
                for stage in self.study["stages"]
                for block, hours in zip(stage["block_ids"], stage["block_hours"])
            ],
            schema={
                "stage_id": pl.Int32,
                "block_id": pl.Int32,
                "share": pl.Float64,
                "is_last": pl.Boolean,
            },
            orient="row",
        )
        self.buses = self._by_stage(
            "buses", [*_PATH, "bus_id"], "spot_price", "load_mw", "deficit_mw"
        )
        self.hydros = None
        if "hydros" in results.tables:
            plants = self.study["hydros"]
            bus = (
                pl.col("hydro_id").replace_strict(plants["ids"], plants["bus_ids"]).alias("bus_id")
            )
            stored = (pl.col("stored_energy_final_mwh") * pl.col("is_last")).sum() / 1e3
            means = map(_mean, ("generation_mw", "incremental_inflow_energy_mw"))
            columns = [
                *means,
                stored.alias("stored_gwh"),
                pl.col("stored_energy_final_mwh").is_null().any().alias("unknown"),
            ]
            self.hydros = self._reduce("hydros", lambda f: f.group_by(*_PATH, bus).agg(columns))

    def _reduce(self, table: str, reduce: Callable[[pl.LazyFrame], pl.LazyFrame]) -> pl.DataFrame:
        parts = []
        for start in range(0, self.count, _SCENARIOS_AT_ONCE):
            frame = self._results.scan(
                table, self._scenario_ids[start : start + _SCENARIOS_AT_ONCE]
            )
            parts.append(
                reduce(frame.join(self._shares, on=["stage_id", "block_id"], how="left")).collect()
            )
        return pl.concat(parts)

    def _by_stage(self, table: str, keys: list[str], *columns: str) -> pl.DataFrame:
        return self._reduce(table, lambda frame: frame.group_by(keys).agg(map(_mean, columns)))

    def _expected(self, frame: pl.DataFrame, column: str) -> list[float]:
        return (
            frame.group_by("stage_id").agg(pl.col(column).sum()).sort("stage_id")[column]
            / self.count
        ).to_list()

    def mix_mw(self) -> dict[str, list[float]]:
        """The mean supply of each kind, and the load, by stage."""
        mix = {} if self.hydros is None else {"Hydro": self._expected(self.hydros, "generation_mw")}
        for name, table in (("Non-controllable", "non_controllables"), ("Thermal", "thermals")):
            if table in self._results.tables:
                mix[name] = self._expected(
                    self._by_stage(table, ["stage_id"], "generation_mw"), "generation_mw"
                )
        if imports := self.study["import_contract_ids"]:
            bought = self._reduce(
                "contracts",
                lambda f: (
                    f.filter(pl.col("contract_id").is_in(imports))
                    .group_by("stage_id")
                    .agg(_mean("power_mw"))
                ),
            )
            mix["Imports"] = self._expected(bought, "power_mw")
        return mix | {
            name: self._expected(self.buses, column)
            for name, column in (("Deficit", "deficit_mw"), ("Load", "load_mw"))
        }

    def deficit_risk(self) -> pl.DataFrame:
        """The share of scenarios with a deficit, by stage and bus."""
        return (
            self.buses.group_by("stage_id", "bus_id")
            .agg(risk=(pl.col("deficit_mw") > 1e-6).mean())
            .sort("stage_id")
        )

    def violations(self) -> list[tuple[str, float, float, list[str]]]:
        """Dearest first: what, its mean discounted cost, its share of scenarios, and where."""
        discounted = [(pl.col(name) * pl.col("discount_factor")).sum() for name in VIOLATIONS]
        costs = self._reduce(
            "costs",
            lambda f: (
                f.filter(pl.col("block_id").is_null()).group_by("scenario_id").agg(discounted)
            ),
        )
        amounts = {
            "deficit_cost": ("buses", self.buses.select("bus_id", "deficit_mw")),
        }
        if "violations/generic" in self._results.tables:
            amounts["generic_violation_cost"] = (
                "constraints",
                self._reduce(
                    "violations/generic",
                    lambda f: f.group_by("constraint_id").agg(pl.col("slack_cost").sum()),
                ),
            )
        if self.hydros is not None:
            slacks = {name: slack for name, (_, slack) in VIOLATIONS.items() if slack}
            by_plant = self._by_stage("hydros", ["hydro_id"], *slacks.values())
            amounts |= {
                name: ("hydros", by_plant.select("hydro_id", slack))
                for name, slack in slacks.items()
            }
        rows = [
            (
                title,
                costs[name].sum() / self.count,
                (costs[name] > 1).sum() / self.count,
                self._largest(*amounts[name]),
            )
            for name, (title, _) in VIOLATIONS.items()
            if (costs[name] > 1).any()
        ]
        return sorted(rows, key=lambda row: -row[1])

    def _largest(self, kind: str, amounts: pl.DataFrame) -> list[str]:
        key, amount = amounts.columns
        totals = (
            amounts.group_by(key).sum().filter(pl.col(amount) > 1e-6).sort(amount, descending=True)
        )
        names = dict(zip(self.study[kind]["ids"], self.study[kind]["names"]))
        return [names[id_] for id_ in totals[key].head(3)]


def _mean(column: str) -> pl.Expr:
    return (pl.col(column) * pl.col("share")).sum()


def percentiles(frame: pl.DataFrame, column: str) -> pl.DataFrame:
    """By stage, over scenarios: the 10th, 25th, 50th, 75th and 90th percentiles, and the mean."""
    levels = [
        pl.col(column).quantile(p / 100, "linear").alias(f"p{p}") for p in (10, 25, 50, 75, 90)
    ]
    totals = frame.group_by(_PATH).agg(pl.col(column).sum())
    return totals.group_by("stage_id").agg(*levels, mean=pl.col(column).mean()).sort("stage_id")
