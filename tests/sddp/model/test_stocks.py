"""Stocks, ponds and the value of what is left, by hand."""

import polars as pl
import pytest

from cobre_cli import Study
from cobre_core import InputError, SolverError
from tests.support import SOLVERS, hydro, said, solved, thermal


def town(small, *load, scale=1.0, **stock):
    """Coal at 10 has a pile for 1,000 MWh. Oil costs 50, and 100 beyond 60 MW."""
    plants = [thermal("Coal", 10, 100), thermal("Oil", 50, 60), thermal("Peak", 100, 100)]
    uses = [{"thermal_id": "Coal", "per_mwh": 0.5 * scale}]
    pile = {"name": "Pile", "initial": 500 * scale, "uses": uses} | stock
    return small(list(load), thermals=plants, stocks=[pile])


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_pile_is_kept_for_the_costliest_stage_in_any_unit(small, solver, scale):
    results = solved(town(small, 50, 150, scale=scale), lp_solver=solver).results
    without = 24 * (50 * 50 + 60 * 50 + 90 * 100)
    assert results.summary()["training"]["lower_bound"] == pytest.approx(without - 1000 * 90)
    rows = results.read("stocks")
    assert (rows["level_final"] / scale).to_list() == pytest.approx([500, 0], abs=1e-6)
    assert (rows["marginal_value"] * scale).to_list() == pytest.approx([180, 180])


@pytest.mark.parametrize(
    ("stock", "cost"),
    [
        ({}, 60_000 - 1000 * 40),
        ({"min_level": 100}, 60_000 - 800 * 40),
        ({"delivery": 50}, 60_000 - 1100 * 40),
        ({"purchase_price": 30}, 12_000 + 100 * 30),
        ({"purchase_price": 30, "max_purchase": 40}, 60_000 - 1080 * 40 + 40 * 30),
        ({"final_value": 90}, 60_000 - 500 * 90),
        ({"delivery": 400, "max_level": 100, "discard_cost": 7}, 12_000 + 200 * 7),
    ],
)
def test_each_term_of_one_stage(small, stock, cost):
    results = solved(town(small, 50, **stock), iterations=1).results
    assert results.summary()["training"]["lower_bound"] == pytest.approx(cost)
    assert results.summary()["simulation"]["cost"]["mean"] == pytest.approx(cost)


def test_a_delivery_with_nowhere_to_go_is_prepared_for_or_explained(small):
    made = town(small, 50, 10, max_level=500)
    with made.edit("system/thermals.json") as file:
        file["thermals"][0]["cost_per_mwh"] = 60
    made.put_table("constraints/stock_bounds", [{"stock_id": 0, "stage_id": 1, "delivery": 300}])
    assert made.bound() == pytest.approx(24 * 60 * 50 + 600 * 10)
    with pytest.raises(SolverError, match=r"stock 0 \(Pile\): stock balance"):
        town(small, 10, delivery=3000, max_level=500).bound()


def test_a_stock_is_explained_exported_and_carried_to_other_studies(small, tmp_path):
    whole = town(small, 50, 150, unit="t")
    results = solved(whole).results
    (block,) = results.explain("A", 1, scenario=0)["blocks"]
    assert block["parts"][0]["name"] == "Peak"
    results.export(tmp_path / "csv", tables=["stocks"])
    rows = pl.read_csv(tmp_path / "csv/stocks.csv").filter(quantity="marginal_value")
    assert rows.select("unit", pl.col("mean").round(6)).rows() == [("$/t", 180)] * 2
    short = town(small, 50, final_value=1).study({"policy.boundary": {"path": str(whole.output)}})
    assert list(short.train())[-1].lower_bound == pytest.approx(258_000)
    assert "its cuts take the place of final_value" in said(short)
    rest = {"initial_state": {"path": "output"}, "horizon": {"start_date": "2030-01-02"}}
    with whole.edit("system/stocks.json") as file:
        file["stocks"][0]["initial"] = 0
    assert whole.bound(rest, output=tmp_path / "rest") == pytest.approx(258_000 - 60_000)


def test_explain_gives_the_stock_its_part_of_a_price(small):
    results = solved(town(small, 50, final_value=30, initial=900), iterations=1).results
    parts = results.explain("A", 0, scenario=0)["blocks"][0]["parts"]
    assert [(p["name"], round(p["price"], 4)) for p in parts] == [("Pile", 15), ("Coal", 10)]
    assert parts[0]["value_per_unit"] == pytest.approx(30)


def test_what_ifs_reach_a_stock(small):
    base = town(small, 50)
    for change, cost in (
        ({"file": "system/stocks", "scale": {"initial": 0.5}}, 60_000 - 500 * 40),
        ({"file": "system/thermals", "where": {"name": "Coal"}, "remove": True}, 60_000),
    ):
        study = Study.from_data({"config": {"base": base.path, "changes": [change]}})
        assert list(study.train(iterations=1))[-1].lower_bound == pytest.approx(cost)
        assert any(row["subject"] == "stock 0 (Pile)" for row in study.validate()["effects"])
    added = {"file": "system/thermals", "add": [thermal("New", 99, 1)]}
    assert "also moves" not in said(
        Study.from_data({"config": {"base": base.path, "changes": [added]}})
    )


@pytest.mark.parametrize(
    ("stock", "words"),
    [
        ({"purchase_price": 1, "final_value": 2}, "bought without limit for less than"),
        ({"min_level": 9, "max_level": 8}, "min_level 9 above max_level 8"),
        ({"uses": [{"thermal_id": 0, "per_mwh": 1}] * 2}, r"thermal 0 \(Coal\) twice"),
        ({"uses": [{"thermal_id": 9, "per_mwh": 1}]}, "refers to thermal 9"),
    ],
)
def test_a_bad_stock_is_refused(small, stock, words):
    with pytest.raises(InputError, match=words):
        town(small, 50, **stock).study()


@pytest.mark.parametrize(
    ("hm3", "cycles", "moved_mwh"),
    [(0, None, 2400), (0, 1, 0), (0.36, 1, 1000), (0.36, 0.5, 500), (0.36, 9, 2400)],
)
def test_a_pond_moves_its_volume_so_many_times_a_day(small, hm3, cycles, moved_mwh):
    """Over ten days, 20 MW of inflow meet a peak of 100 MW, and a trough that coal can serve."""
    pond = hydro("Pond", 0, [20], hm3)
    pond["reservoir"]["cycles_per_day"] = cycles
    plants = [thermal("Coal", 10, 50), thermal("Oil", 100, 100)]
    made = small([100], hours=(120, 120), hydros=[pond], thermals=plants)
    made.shape_load((1, 0.4))
    flat = 120 * (50 * 10 + 30 * 100) + 120 * 20 * 10
    assert made.bound(iterations=1) == pytest.approx(flat - 90 * moved_mwh)


def lake(small, *steps, load=(50,)):
    """It has 2,000 MWh above its dead storage, and room for 5,000. Oil costs 50."""
    plant = hydro("Lake", 4.6, [0] * len(load), 10, rho=2)
    plant["reservoir"]["min_storage_hm3"] = 1
    made = small(list(load), hydros=[plant], thermals=[thermal("Oil", 50, 100)])
    with made.edit("config.json") as file:
        listed = [{"stored_energy_mwh": mwh, "value_per_mwh": value} for mwh, value in steps]
        file["policy"] = {"terminal_value": listed}
    return made


@pytest.mark.parametrize(
    ("steps", "cost"),
    [
        ([(1500, 80), (3000, 20)], 700 * 50 - 1500 * 80),
        ([(500, 80)], -500 * 80),
        ([(1e20, 80)], 1200 * 50 - 2000 * 80),
        ([(500, 80), (1e20, 20)], -500 * 80 - 300 * 20),
    ],
)
def test_water_that_is_left_has_its_terminal_value(small, steps, cost):
    summary = solved(lake(small, *steps), iterations=1).results.summary()
    assert summary["training"]["lower_bound"] == pytest.approx(cost)
    assert summary["simulation"]["cost"]["mean"] == pytest.approx(cost)


@pytest.mark.parametrize(
    ("steps", "words"),
    [([(9, 1), (20, 2)], "Values must fall"), ([(9, 2), (9, 1)], "not above the 9 before it")],
)
def test_a_terminal_value_that_is_not_concave_is_refused(small, steps, words):
    with pytest.raises(InputError, match=words):
        lake(small, *steps).study()


def test_water_values_by_level_are_the_slopes_of_the_future_cost(small, tmp_path):
    """The last stage takes 1,200 MWh, which spare oil only from what is worth less than it."""
    made = lake(small, (1200, 80), (3200, 20), load=(50, 50))
    grid = {
        "training.selection": {
            "forward_passes": 10,
            "first_iteration_trial_storage": "storage_grid",
        }
    }
    results = made.study(grid).run(iterations=2)
    results.export(tmp_path / "csv", tables=["water_values"])
    rows = pl.read_csv(tmp_path / "csv/water_values.csv")
    assert rows["level_percent"].unique().sort().to_list() == list(range(0, 101, 10))
    for name in ("system", "Lake"):
        first, last = (rows.filter(name=name, stage_id=t)["value_per_mwh"] for t in (0, 1))
        assert last.to_list() == pytest.approx([80] * 3 + [20] * 4 + [0] * 4)
        assert first.to_list() == pytest.approx([80] * 3 + [50] * 2 + [20] * 4 + [0] * 2)
    assert "Water values" in results.report().read_text()


def test_each_reservoir_has_its_own_curve_and_the_system_their_mean(small):
    """North holds 1,000 MWh, at 30. South holds 3,000, at 90."""
    plants = [hydro("North", 1, [0, 0], 3.6), hydro("South", 1, [0, 0], 3.6, 200, rho=3, bus=1)]
    fuels = [thermal("Gas", 30, 500), thermal("Oil", 90, 500, bus=1)]
    results = small([0, 400], [0, 400], hydros=plants, thermals=fuels).study().run(iterations=2)
    rows = results.read("water_values").filter(stage_id=0, level_percent=50)
    assert rows["value_per_mwh"].to_list() == pytest.approx([75, 30, 90])
    assert rows["stored_energy_mwh"].to_list() == pytest.approx([2000, 500, 1500])


@pytest.mark.parametrize("kind", ["stocks", "batteries"])
def test_the_certified_bound_lies_above_the_optimum_from_the_start(small, kind):
    plants = [thermal("Coal", 10, 100), thermal("Oil", 50, 60), thermal("Peak", 100, 100)]
    store = {"name": "S", "initial": 1000, "uses": [{"thermal_id": 0, "per_mwh": 1}]}
    if kind == "batteries":
        plants, sizes = plants[1:], {"max_charge_mw": 0, "max_discharge_mw": 100}
        store = {"name": "S", "capacity_mwh": 1000, "initial_mwh": 1000} | sizes
    made = small([50, 50, 150], thermals=plants, **{kind: [store]})
    each = {"enabled": True, "initial_iteration": 1, "interval_iterations": 1}
    rows = list(made.study({"upper_bound_evaluation": each}).train(iterations=8))
    best = 24 * (100 * 50 + 60 * 50 + 90 * 100) - 1000 * (90 if kind == "stocks" else 100)
    upper = [row.upper_bound_deterministic or float("inf") for row in rows]
    assert min(upper) == pytest.approx(best)
