"""`compare`, `export` and the report's figures, against sums over the Parquet tables."""

import csv
import json

import numpy as np
import openpyxl
import polars as pl
import pytest

from cobre_cli import Results
from cobre_core import InputError
from cobre_io.output import spreadsheets
from tests.support import Case, cobre, solved, thermal

NAME, COUNT = "=SUM(A1);x", 12
T_95 = 2.201  # From a table of Student's law, for 11 degrees of freedom.


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    cases = [Case("regional", folder / name) for name in "ab"]
    for each, cost in zip(cases, (45, 60)):
        with each.edit("system/thermals.json") as file:
            file["thermals"][0] |= {"name": NAME, "cost_per_mwh": cost}
    return [solved(each, scenarios=COUNT, iterations=4).results for each in cases]


def path_costs(results, stages=99):
    rows = results.read("costs").filter(pl.col("block_id").is_null(), pl.col("stage_id") < stages)
    return (
        (rows["immediate_cost"] * rows["discount_factor"]).to_numpy().reshape(COUNT, -1).sum(axis=1)
    )


def timed(results, table):
    buses = results.read("buses").filter(bus_id=0, scenario_id=0)
    hours = buses.select("stage_id", "block_id", hours=pl.col("load_mwh") / pl.col("load_mw"))
    return results.read(table).join(hours, on=["stage_id", "block_id"])


def mean_of(column):
    return (pl.col(column) * pl.col("hours")).sum() / pl.col("hours").sum()


@pytest.mark.slow
def test_paired_figures_are_those_of_the_tables(runs):
    code, lines, text = cobre("compare", *(run.path for run in runs), "--report")
    found, change = lines[-1]["data"], path_costs(runs[1]) - path_costs(runs[0])
    assert (code, found["cost"]["paired"], "path by path" in text) == (0, True, True)
    assert found["cost"]["difference"] == pytest.approx(change.mean())
    assert found["cost"]["half_width"] == pytest.approx(
        T_95 * change.std(ddof=1) / COUNT**0.5, rel=1e-4
    )
    coast = next(row for row in found["prices"] if row["name"] == "Coast")
    prices = [
        timed(run, "buses").filter(bus_id=1).select(mean_of("spot_price")).item() for run in runs
    ]
    assert [coast["a"], coast["b"]] == pytest.approx(prices)
    fuel = next(row for row in found["generation"] if row["name"] == "Thermal")
    by_plant = timed(runs[1], "thermals").group_by("thermal_id").agg(mean_of("generation_mw"))
    assert fuel["b"] == pytest.approx(by_plant["generation_mw"].sum())
    assert {"subject": f"thermal 0 ({NAME})", "field": "cost_per_mwh", "a": 45, "b": 60} in found[
        "inputs"
    ]
    assert len(found["inputs"]) == 2
    assert "Inputs that differ" in (runs[1].path / "compare.html").read_text(encoding="utf-8")


def test_another_seed_is_noise_and_a_known_gap_is_weighed(runs, case):
    other = case("regional")
    study = solved(other, {"simulation.scenario_source": {"seed": 9}}, COUNT, 4)
    study.assess(paths=10)
    cost = runs[0].compare(study.results)["cost"]
    margin = (
        T_95 * (sum(path_costs(r).var(ddof=1) for r in (runs[0], study.results)) / COUNT) ** 0.5
    )
    assert (cost["paired"], cost["within_noise"], cost["within_policy_gaps"]) == (False, True, True)
    assert cost["policy_gaps_are_floors"] == [False, True]
    assert cost["half_width"] == pytest.approx(margin, rel=1e-4)


def test_other_horizons_and_plants_are_compared_where_they_overlap(small):
    a = solved(small([40, 40, 40], thermals=[thermal("Gas", 70, 50)])).results
    b = solved(small([40, 40], thermals=[thermal("Coal", 10, 10), thermal("Gas", 70, 50)])).results
    found = a.compare(b)
    assert (found["overlap"]["stages"], found["overlap"]["only_in_b"]) == (2, ["thermal Coal"])
    assert found["cost"]["difference"] == pytest.approx(-48 * 10 * 60)
    assert [(row["name"], row["difference"]) for row in found["plants"]] == [
        ("Gas", pytest.approx(-10))
    ]
    with pytest.raises(InputError, match="share no stage"):
        a.compare(solved(small([40], hours=(48,))).results)


def test_a_workbook_has_means_percentiles_dates_and_text(runs, tmp_path):
    runs[0].export(target := tmp_path / "out.xlsx")
    header, *rows = openpyxl.load_workbook(target)["thermals"].iter_rows()
    cells = dict(zip((cell.value for cell in header), rows[3]))
    own = timed(runs[0], "thermals").filter(thermal_id=0, stage_id=3).group_by("scenario_id")
    power = own.agg(mean_of("generation_mw"))["generation_mw"].to_numpy()
    assert (cells["name"].value, cells["name"].data_type, cells["unit"].value) == (NAME, "s", "MW")
    assert cells["start_date"].value.month == 4
    assert [cells[key].value for key in ("mean", "p10")] == pytest.approx(
        [power.mean(), np.percentile(power, 10)]
    )
    runs[0].export(target, tables=["buses"])
    (book := openpyxl.Workbook()).save(target)
    with pytest.raises(InputError, match="not as the program left it"):
        runs[0].export(target)
    assert openpyxl.load_workbook(target).sheetnames == book.sheetnames


def test_csv_takes_decimal_commas_and_long_tables_are_split(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(spreadsheets, "SHEET_ROWS", 101)
    written = runs[0].export(tmp_path, tables=["thermals"], scenarios=[7], decimal_comma=True)
    rows = []
    for sheet in written:
        with (tmp_path / f"{sheet['sheet']}.csv").open(encoding="utf-8-sig", newline="") as file:
            rows += csv.DictReader(file, delimiter=";")
    expected = runs[0].read("thermals").filter(scenario_id=7)["generation_mw"].to_list()
    assert [float(row["generation_mw (MW)"].replace(",", ".")) for row in rows] == expected
    assert (len(written), rows[0]["name"], "." in rows[0]["generation_mw (MW)"]) == (
        3,
        f"'{NAME}",
        False,
    )


def test_scenarios_of_a_tree_count_by_their_probability(case):
    results = solved(case("weekly"), scenarios=None).results
    found = results.overview()
    last = (
        timed(results, "buses")
        .filter(stage_id=4, bus_id=1)
        .group_by("scenario_id")
        .agg(mean_of("spot_price"))
    )
    prices = last.sort("scenario_id")["spot_price"].to_numpy()
    city = found["buses"][1]
    assert city["price"]["mean"][4] == pytest.approx(prices @ [0.3, 0.5, 0.2])
    assert [city["price"][p][4] for p in ("p10", "p50", "p75")] == pytest.approx(prices[::-1])
    flows = timed(results, "exchanges").filter(stage_id=0).select(mean_of("net_flow_mw")).item()
    assert city["balance_mw"]["Lines, net"][0] == pytest.approx(0.98 * flows)
    total = results.summary()["simulation"]["cost"]["mean"]
    assert sum(row["mean"] for row in found["costs"]) == pytest.approx(total)


def test_the_report_has_the_gap_the_warnings_and_the_violated_constraints(case):
    study = solved(case("faults/files/warnings-in-report"), scenarios=2, iterations=2)
    study.assess(paths=5)
    top = study.results.report().read_text(encoding="utf-8").split("<body>")[-1].split("<h2>")[0]
    assert "load_forecast_revised.csv" in top and "by `cobre assess`" in top
    results = solved(case("generic-constraints")).results
    paid = (
        results.read("violations/generic").group_by("constraint_id").agg(pl.col("slack_cost").sum())
    )
    assert [row["mean"] for row in results.overview()["constraints"]] == pytest.approx(
        sorted(paid["slack_cost"], reverse=True)
    )


def test_an_output_without_the_newer_files_is_still_compared_exported_and_reported(
    runs, case, tmp_path
):
    old = solved(case("regional"), scenarios=COUNT, iterations=1).results.path
    manifest = json.loads((path := old / "simulation/_manifest.json").read_text())
    kept = ("name", "stages", "buses", "hydros", "constraints", "import_contract_ids")
    manifest["study"] = {k: v for k, v in manifest["study"].items() if k in kept or "inflow" in k}
    del manifest["draws"]
    path.write_text(json.dumps(manifest))
    (old / "simulation/inputs.json").unlink()
    found = Results(old).compare(runs[0])
    assert (found["cost"]["paired"], found["inputs"], found["overlap"]["only_in_a"]) == (
        True,
        None,
        ["thermal Coal"],
    )
    Results(old).export(tmp_path / "csv")
    assert "Coal" in (tmp_path / "csv/thermals.csv").read_text(encoding="utf-8")
    assert "Each reservoir" in Results(old).report().read_text(encoding="utf-8")
