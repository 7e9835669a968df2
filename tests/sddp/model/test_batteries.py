"""Batteries and deficit shares, by hand."""

import pytest

from tests.support import SOLVERS, said, solved, thermal

BATTERY = {
    "name": "Store",
    "capacity_mwh": 120,
    "max_charge_mw": 30,
    "max_discharge_mw": 30,
    "charge_efficiency": 0.9,
    "discharge_efficiency": 0.8,
    "cycle_cost_per_mwh": 2,
}
# A full battery takes 120 / 0.9 MWh at 10, and spares 120 * 0.8 MWh at 100, less its wear.
SAVING = 120 * 0.8 * (100 - 2) - 120 / 0.9 * 10


def town(small, *load, **more):
    return small(list(load), thermals=[thermal("Coal", 10, 100), thermal("Oil", 100, 100)], **more)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("mode", "factors", "saving"),
    [
        ("parallel", (0.5, 1.5), SAVING),
        ("parallel", (1.5, 0.5), SAVING),
        ("chronological", (0.5, 1.5), SAVING),
        ("chronological", (1.5, 0.5), 0),
    ],
)
def test_the_saving_within_a_stage(small, solver, mode, factors, saving):
    made = town(small, 100, hours=(12, 12), stage={"block_mode": mode}, batteries=[BATTERY])
    made.shape_load(factors)
    assert 12 * (1500 + 5000) - made.bound(lp_solver=solver) == pytest.approx(saving, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_saving_between_stages(small, solver):
    study = solved(town(small, 50, 150, batteries=[BATTERY]), lp_solver=solver)
    assert 24 * 6500 - study.results.summary()["training"]["lower_bound"] == pytest.approx(SAVING)
    assert study.results.read("batteries")["soc_final_mwh"].to_list() == pytest.approx([120, 0])


def test_a_constraint_and_a_boundary_reach_the_battery(small):
    whole = town(small, 50, 150, batteries=[BATTERY])
    rule = {"id": 0, "name": "Half", "expression": "battery_energy(0)", "slack": {"enabled": False}}
    whole.put("constraints/generic_constraints.json", {"constraints": [rule]})
    whole.put_table(
        "constraints/generic_constraint_bounds",
        [{"constraint_id": 0, "stage_id": 0, "bound_upper": 60.0}],
    )
    assert whole.bound() == pytest.approx(24 * 6500 - SAVING / 2)
    short = town(small, 50, batteries=[BATTERY])
    assert short.bound({"policy.boundary": {"path": str(whole.output)}}) == pytest.approx(
        24 * 6500 - SAVING
    )


def test_burning_energy_is_pointed_out(small):
    must_run = thermal("Nuclear", 1, 60, generation={"min_mw": 60, "max_mw": 60})
    made = small([50], thermals=[must_run], batteries=[BATTERY | {"cycle_cost_per_mwh": 0}])
    assert "burn energy that would otherwise be excess, at: battery 0 (Store)" in said(solved(made))
    assert "burn" not in said(solved(town(small, 50, 150, batteries=[BATTERY])))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("depth", [{"depth_fraction": 0.05}, {"depth_mw": 15}])
def test_a_share_of_the_load_is_that_depth(small, solver, depth):
    buses = [{"name": "A", "deficit_segments": [depth | {"cost": 500}, {"cost": 900}]}]
    made = town(small, 300, buses=buses)
    assert made.bound(lp_solver=solver) == pytest.approx(24 * (11_000 + 15 * 500 + 85 * 900))


def test_a_bus_with_no_deficit_makes_no_power(small):
    line = {
        "name": "L",
        "source_bus_id": 1,
        "target_bus_id": 0,
        "capacity": {"direct_mw": 50, "reverse_mw": 0},
    }
    buses = [
        {"name": "A", "deficit_segments": [{"cost": 5000}]},
        {"name": "B", "deficit_segments": []},
    ]
    assert small([10], [0], buses=buses, lines=[line]).bound() == pytest.approx(24 * 10 * 5000)
