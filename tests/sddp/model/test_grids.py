"""DC power flow and the prices of constraints, by hand."""

import doctest

import polars as pl
import pytest

from cobre_cli.wording.price import passages
from cobre_sddp.model import loops
from tests.support import SOLVERS, solved, thermal


def line(a, b, mw=1000, reactance=1.0):
    ends = {"name": "ABC"[a] + "ABC"[b], "source_bus_id": a, "target_bus_id": b}
    return ends | {"capacity": {"direct_mw": mw, "reverse_mw": mw}, "reactance": reactance}


def triangle(small, *lines, load=150, most_at_b=500):
    """Of what A sends to C two thirds go straight there, and of what B sends, one third by A."""
    plants = [thermal("Cheap", 10, 500), thermal("Costly", 40, most_at_b, bus=1)]
    return small([0], [0], [load], thermals=plants, lines=list(lines))


MESH = (line(0, 1), line(1, 2), line(0, 2, 80))


@pytest.mark.parametrize("solver", SOLVERS)
def test_congestion_sets_a_price_above_every_cost(small, solver):
    results = solved(triangle(small, *MESH), iterations=1, lp_solver=solver).results
    assert results.read("exchanges")["net_flow_mw"].to_list() == pytest.approx([10, 70, 80])
    assert results.read("buses")["spot_price"].to_list() == pytest.approx([10, 40, 70])
    found = results.explain("C", 0, scenario=0)
    assert [(p["name"], round(p["power_mw"], 6)) for p in found["marginal"]] == [
        ("Costly", 2),
        ("Cheap", -1),
    ]
    (full,) = found["blocks"][0]["full_lines"]
    assert (full["name"], full["congestion_price"]) == ("AC", pytest.approx(90))
    assert any("would save $90.00/h" in str(passage) for passage in passages(found))


@pytest.mark.parametrize(
    ("lines", "cheap_mw"),
    [
        ((line(1, 0), line(1, 2), line(2, 0, 80)), 90),
        ((line(0, 1, reactance=None), *MESH[1:]), 150),
        ((line(0, 1), line(1, 2), line(0, 2, 0)), 150),
        ((line(0, 1), line(1, 2), line(0, 2, 80) | {"entry_stage_id": 1}), 150),
        ((line(0, 2, 30), line(2, 0, reactance=3.0), line(1, 2)), 40),
    ],
    ids=["turned", "a link", "an outage", "not yet built", "parallel"],
)
def test_only_closed_lines_with_a_reactance_make_a_loop(small, lines, cheap_mw):
    cost = 24 * (10 * cheap_mw + 40 * (150 - cheap_mw))
    assert triangle(small, *lines).bound(iterations=1) == pytest.approx(cost)


def test_no_bus_sheds_or_dumps_power_to_steer_the_flows(small):
    """A deficit at B would serve two MW at C for one; a sink at B would let A send more."""
    alone = triangle(small, *MESH, most_at_b=0)
    assert alone.bound(iterations=1) == pytest.approx(24 * (120 * 10 + 30 * 1000))
    narrow = triangle(small, line(0, 1), line(1, 2, 20), line(0, 2), most_at_b=0)
    assert narrow.bound(iterations=1) == pytest.approx(24 * (60 * 10 + 90 * 1000))


def test_the_example_of_loops():
    assert tuple(doctest.testmod(loops)) == (0, 1)


def limited(small, *rules, hours=(6, 18)):
    """100 MW of load; Coal at 10 has 80 MW, and Oil costs 50. Rules are a text and a penalty."""
    made = small([100], hours=hours, thermals=[thermal("Coal", 10, 80), thermal("Oil", 50, 200)])
    listed = [
        {"id": i, "name": f"R{i}", "expression": text}
        | {"slack": {"enabled": bool(penalty), "penalty": penalty}}
        for i, (text, penalty) in enumerate(rules)
    ]
    made.put("constraints/generic_constraints.json", {"constraints": listed})
    rows = [{"constraint_id": i, "stage_id": 0} for i in range(len(rules))]
    made.put_table("constraints/generic_constraint_bounds", rows)
    return made


COAL, OIL = "thermal_generation(0)", "thermal_generation(1)"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("rules", "values", "prices"),
    [
        ([(f"{COAL} <= 60", None), (f"{OIL} <= 90", None)], [60, 40], [40, 0]),
        ([(f"2 * {OIL} >= 70", None)], [70], [20]),
        ([(f"{COAL} <= 60", 15)], [80], [15]),
        ([(f"{COAL} <= 60", None), (f"{OIL} >= 40", None)], [60, 40], [0, 0]),
        ([(f"{COAL} <= 80", None)], [80], [0]),
        ([(f"{COAL} == 60", None)], [60], [40]),
        ([(f"{OIL} == 20", None)], [20], [0]),
        ([(f"0.000001 * {COAL} <= 0.00006", None)], [6e-5], [4e7]),
        ([(f"{COAL} <= 0.5 * bus_load_value(0)", None)], [50], [40]),
    ],
)
def test_a_shadow_price_is_what_relaxing_saves(small, solver, rules, values, prices):
    rows = solved(limited(small, *rules), iterations=1, lp_solver=solver).results.read(
        "constraints"
    )
    for block in (0, 1):
        assert rows.filter(block_id=block)["value"].to_list() == pytest.approx(values)
        assert rows.filter(block_id=block)["shadow_price"].to_list() == pytest.approx(prices)


def test_a_row_of_a_whole_stage_is_priced_by_its_hours_and_exported(small, tmp_path):
    stock = {"name": "Permits", "initial": 5000, "uses": [{"thermal_id": 0, "per_mwh": 1}]}
    made = small(
        [100, 100], thermals=[thermal("Coal", 10, 80), thermal("Oil", 50, 200)], stocks=[stock]
    )
    rule = {"id": 0, "name": "Cap", "expression": "stock_use(0) + 100", "slack": {"enabled": False}}
    made.put("constraints/generic_constraints.json", {"constraints": [rule]})
    row = {"constraint_id": 0, "stage_id": 1, "bound_upper": 700}
    made.put_table("constraints/generic_constraint_bounds", [row])
    solved(made).results.export(tmp_path / "csv")
    means = pl.read_csv(tmp_path / "csv/constraints.csv")["mean"].to_list()
    assert means == [None, pytest.approx(700), None, pytest.approx(40 / 24)]
