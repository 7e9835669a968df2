"""What the files say, checked from the files."""

import csv
import errno
import json
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from cobre_cli import Results
from cobre_core import InputError, OutputError
from tests.support import DATA, OPTIMA, Case

TYPES = {
    "int8": "i8",
    "int32": "i32",
    "int64": "i64",
    "uint32": "u32",
    "uint64": "u64",
    "double": "f64",
}
WHEN = ["scenario_id", "stage_id", "block_id"]


@pytest.fixture(scope="module", params=["parallel", "chronological"])
def run(request, tmp_path_factory):
    regional = Case("regional", tmp_path_factory.mktemp("run") / "case")
    with regional.edit("stages.json") as file:
        for stage in file["stages"]:
            stage["block_mode"] = request.param
    with regional.edit("system/hydros.json") as file:
        file["hydros"][1] |= {"exit_stage_id": 20, "name": "=HYPERLINK(1)"}
        file["hydros"][3]["outflow"] = {"min_outflow_m3s": 90, "max_outflow_m3s": 120}
    study = regional.study()
    list(study.train(iterations=4))
    return study.simulate(scenarios=6), request.param, regional


def test_every_table_has_its_specified_columns(run):
    for table, specified in json.loads((DATA / "output_columns.json").read_text()).items():
        folder = run[0].path / table
        schema = pq.read_schema(
            next(folder.rglob("data.parquet")) if folder.is_dir() else f"{folder}.parquet"
        )
        written = [f"{f.name}:{TYPES.get(str(f.type), f.type)}{'?' * f.nullable}" for f in schema]
        assert written[: len(specified.split())] == specified.split(), table


def hours(results):
    return (
        results.read("buses")
        .filter(bus_id=0)
        .select(*WHEN, hours=pl.col("load_mwh") / pl.col("load_mw"))
    )


def test_water_balances_and_storage_carries_over(run):
    results, mode, _ = run
    hydros = results.read("hydros").join(hours(results), on=WHEN).fill_null(0).sort(WHEN)
    gains = pl.sum_horizontal(
        "inflow_m3s", "inflow_nonnegativity_slack_m3s", "diverted_inflow_m3s", "pumped_inflow_m3s"
    )
    losses = pl.sum_horizontal(
        "outflow_m3s",
        "evaporation_m3s",
        "diverted_outflow_m3s",
        "pumped_outflow_m3s",
        "water_withdrawal_m3s",
    )
    periods = hydros.group_by(
        "hydro_id", *WHEN[: 3 if mode == "chronological" else 2], maintain_order=True
    ).agg(
        pl.col("storage_initial_hm3", "storage_final_hm3").first(),
        change=((gains - losses) * 0.0036 * pl.col("hours")).sum(),
    )
    assert (
        periods["storage_final_hm3"] - periods["storage_initial_hm3"] - periods["change"]
    ).abs().max() < 1e-6
    carried = pl.col("storage_final_hm3").shift().over("scenario_id", "hydro_id") - pl.col(
        "storage_initial_hm3"
    )
    assert periods.select(carried.abs().max()).item() < 1e-9
    upstream, below = (hydros.filter(pl.col("stage_id") < 20, hydro_id=i) for i in (0, 1))
    assert below["inflow_m3s"].to_numpy() == pytest.approx(
        (upstream["outflow_m3s"] + below["incremental_inflow_m3s"]).to_numpy()
    )


def test_power_balances_at_each_bus(run):
    results = run[0]
    entities = pl.read_csv(results.path / "training/dictionaries/entities.csv")

    def at_bus(table, key, code, power):
        buses = entities.filter(entity_type_code=code)
        return results.read(table).select(
            *WHEN, bus=pl.col(key).replace_strict(buses["entity_id"], buses["bus_id"]), mw=power
        )

    direct, reverse = pl.col("direct_flow_mw"), pl.col("reverse_flow_mw")
    terms = pl.concat(
        [
            at_bus("hydros", "hydro_id", 0, "generation_mw"),
            at_bus("thermals", "thermal_id", 1, "generation_mw"),
            at_bus(
                "buses", "bus_id", 2, pl.col("deficit_mw") - pl.col("excess_mw") - pl.col("load_mw")
            ),
            at_bus("pumping_stations", "pumping_station_id", 4, -pl.col("power_consumption_mw")),
            at_bus(
                "contracts", "contract_id", 5, pl.col("power_mw") * pl.col("price_per_mwh").sign()
            ),
            at_bus("non_controllables", "non_controllable_id", 7, "generation_mw"),
            results.read("exchanges").select(*WHEN, bus=0, mw=0.975 * reverse - direct),
            results.read("exchanges").select(*WHEN, bus=1, mw=0.975 * direct - reverse),
        ],
        how="vertical_relaxed",
    )
    assert terms.group_by(*WHEN, "bus").sum()["mw"].abs().max() < 1e-5


def test_costs_add_up(run):
    results = run[0]
    costs = results.read("costs")
    stage, blocks = costs.filter(pl.col("block_id").is_null()), costs.drop_nulls("block_id")
    parts = [
        c for c in costs.columns[7:] if c not in ("hydro_violation_cost", "pumping_cost", "node_id")
    ]
    assert costs.select(pl.sum_horizontal(parts)).to_series().to_numpy() == pytest.approx(
        costs["immediate_cost"].to_numpy()
    )
    stage_only = stage["storage_violation_cost"] + stage["filling_target_cost"]
    assert (stage["immediate_cost"] - stage_only).sum() == pytest.approx(
        blocks["immediate_cost"].sum()
    )
    for column, table, own in (
        ("thermal_cost", "thermals", "generation_cost"),
        ("contract_cost", "contracts", "total_cost"),
        ("exchange_cost", "exchanges", "exchange_cost"),
        ("pumping_cost", "pumping_stations", "pumping_cost"),
        ("generic_violation_cost", "violations/generic", "slack_cost"),
    ):
        assert stage[column].sum() == pytest.approx(results.read(table)[own].sum(), abs=1)
    totals = stage.group_by("scenario_id").agg(
        cost=(pl.col("immediate_cost") * pl.col("discount_factor")).sum()
    )["cost"]
    summary = results.summary()["simulation"]["cost"]
    assert (summary["mean"], summary["std"], summary["cvar"]) == pytest.approx(
        (totals.mean(), totals.std(), totals.max())
    )
    assert summary["ci95"][1] == pytest.approx(
        totals.mean() + 1.96 * totals.std() / 6**0.5, rel=1e-4
    )


def test_names_stay_text_in_spreadsheets(run):
    with (run[0].path / "training/dictionaries/entities.csv").open(encoding="utf-8") as file:
        assert [row["name"] for row in csv.DictReader(file)][:2] == ["São Bento", "'=HYPERLINK(1)"]


def test_every_reader_gets_scenario_ids_past_ten_thousand(run, tmp_path):
    folder = shutil.copytree(run[0].path / "simulation/hydros", tmp_path / "hydros")
    (folder / "scenario_id=0005").rename(folder / "scenario_id=12345")
    query = (
        "select distinct scenario_id "
        f"from read_parquet('{folder}/*/*.parquet', hive_partitioning = true)"
    )
    for ids in (
        pl.read_parquet(f"{folder}/")["scenario_id"],
        pd.read_parquet(folder)["scenario_id"],
        duckdb.sql(query).df()["scenario_id"],
    ):
        assert sorted(set(map(int, ids))) == [0, 1, 2, 3, 4, 12345]


def deterministic(case, load_step=0.0, storage_step=0.0):
    changed = case("cascade")
    with changed.edit("stages.json") as file:
        file["policy_graph"]["annual_discount_rate"] = 0.2
    with changed.edit("initial_conditions.json") as file:
        file["storage"][0]["value_hm3"] += storage_step
    load = changed.table("scenarios/load_seasonal_stats")
    here = (pl.col("bus_id") == 1) & (pl.col("stage_id") == 0)
    changed.put_table(
        "scenarios/load_seasonal_stats", load.with_columns(pl.col("mean_mw") + here * load_step)
    )
    return changed.bound(), changed


def test_prices_match_finite_differences_and_the_cost_is_the_bound(case):
    bound, changed = deterministic(case)
    results = changed.study().simulate(scenarios=1)
    assert results.summary()["simulation"]["cost"]["mean"] == pytest.approx(bound, rel=1e-8)
    assert results.read("costs")["total_cost"][0] == pytest.approx(bound, rel=1e-8)
    bus = results.read("buses").filter(stage_id=0, bus_id=1)
    priced = (bus["spot_price"] * bus["load_mwh"] / bus["load_mw"]).sum()
    assert priced == pytest.approx(
        (deterministic(case, load_step=0.01)[0] - bound) / 0.01, rel=1e-4
    )
    water_value = results.read("hydros")["water_value_per_hm3"][0]
    assert (
        0
        < water_value
        == pytest.approx((bound - deterministic(case, storage_step=0.01)[0]) / 0.01, rel=1e-4)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in OPTIMA if name != "cascade"])
def test_both_solvers_simulate_a_first_stage_to_the_same_cost(case, name):
    same = case(name)
    same.bound(iterations=3)
    totals = [
        same.study(lp_solver=solver).simulate(scenarios=2).read("costs")["total_cost"][0]
        for solver in ("native", "highs")
    ]
    assert totals[0] == pytest.approx(totals[1], rel=1e-7)


def test_every_constraint_variable_is_its_output(case):
    """A soft `variable == -1000` is violated by the variable's value plus 1000."""
    shown = {
        "hydro_storage(2)": "hydros storage_final_hm3",
        "hydro_withdrawal(2)": "hydros water_withdrawal_m3s",
        "hydro_evaporation(2)": "hydros evaporation_m3s",
        "hydro_inflow(2)": "hydros inflow_m3s",
        "hydro_turbined(0)": "hydros turbined_m3s",
        "hydro_spillage(0)": "hydros spillage_m3s",
        "hydro_outflow(1)": "hydros outflow_m3s",
        "hydro_generation(0)": "hydros generation_mw",
        "hydro_diversion(3)": "hydros diverted_outflow_m3s",
        "thermal_generation(0)": "thermals generation_mw",
        "anticipated_decision(2)": "thermals gnl_decision_mw",
        "line_direct(0)": "exchanges direct_flow_mw",
        "line_reverse(0)": "exchanges reverse_flow_mw",
        "line_exchange(0)": "exchanges net_flow_mw",
        "bus_deficit(1)": "buses deficit_mw",
        "bus_excess(1)": "buses excess_mw",
        "pumping_flow(0)": "pumping_stations pumped_flow_m3s",
        "pumping_power(0)": "pumping_stations power_consumption_mw",
        "contract_import(0)": "contracts power_mw",
        "contract_export(1)": "contracts power_mw",
        "non_controllable_generation(0)": "non_controllables generation_mw",
        "non_controllable_curtailment(0)": "non_controllables curtailment_mw",
    }
    regional, slack = case("regional"), {"enabled": True, "penalty": 1e-6}
    regional.put(
        "constraints/generic_constraints.json",
        {
            "constraints": [
                {"id": i, "name": e, "expression": e, "sense": "==", "slack": slack}
                for i, e in enumerate(shown)
            ]
        },
    )
    ids, stages = np.indices((len(shown), 24)).reshape(2, -1)
    regional.put_table(
        "constraints/generic_constraint_bounds",
        {"constraint_id": ids, "stage_id": stages, "block_id": 1, "bound": -1000.0},
    )
    regional.bound(iterations=3)
    results = regional.study().simulate(scenarios=2)
    violations = results.read("violations/generic")
    for i, (expression, where) in enumerate(shown.items()):
        table = results.read(where.split()[0])
        expected = table.filter(pl.col(table.columns[3]) == int(expression[-2]), block_id=1)[
            where.split()[1]
        ]
        assert violations.filter(constraint_id=i)["slack_value"].to_numpy() - 1000 == pytest.approx(
            expected.to_numpy(), abs=1e-5
        ), expression


def test_only_verify_and_a_smaller_rerun(case):
    same = case("stochastic")
    study = same.study()
    list(study.train(iterations=3))
    results = study.simulate(scenarios=7)
    target, notes = (
        results.path / "simulation/hydros/scenario_id=0004/data.parquet",
        results.path / "simulation/notes.txt",
    )
    original, summary = target.read_bytes(), results.summary()["simulation"]["cost"]
    listed = [
        path
        for phase in ("training", "simulation")
        for path in (results.path / phase).rglob("[!_]*.*")
    ]
    target.write_bytes(b"spoilt")
    notes.write_text("mine")
    with pytest.raises(OutputError, match=r"scenario_id=0004/data\.parquet does not match"):
        results.verify()
    study.simulate(only=[4])
    assert (target.read_bytes(), results.summary()["simulation"]["cost"], results.verify()) == (
        original,
        summary,
        len(listed) + len(list(results.path.glob("policy/*-*"))),
    )
    with pytest.raises(InputError, match="mix two runs"):
        same.study({"training.tree_seed": 1}).simulate(only=[4])
    study.simulate(scenarios=2)
    assert sorted(path.name for path in target.parent.parent.iterdir()) == [
        "scenario_id=0000",
        "scenario_id=0001",
    ]
    assert notes.read_text() == "mine"


def test_a_full_disk_is_exit_2_and_spares_what_is_finished(case, monkeypatch):
    study = case("stochastic").study()
    list(study.train(iterations=3))
    output = study.simulate(scenarios=3).path
    left, replace = iter(range(4)), Path.replace

    def until_full(path, target):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", until_full)
    for work in (lambda: study.simulate(scenarios=3), lambda: list(study.train(iterations=1))):
        with pytest.raises(OutputError, match="No space left") as caught:
            work()
        assert caught.value.exit_code == 2
    assert Results(output).verify() and (output / "simulation/_SUCCESS").exists()
    assert not [*output.rglob(".cobre-partial*"), *output.glob(".next*")]
    assert study.policy.iterations == Results(output).summary()["training"]["iterations"] == 3
