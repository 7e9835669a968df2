"""`cobre price`: exact on small pairs, and honest about when it is not."""

import json
import signal
import subprocess
from itertools import product

import numpy as np
import pytest

from cobre_cli import Results, Study, price
from cobre_core import InputError
from cobre_sddp import Reading, Standard, judge
from tests.sddp.extensive import Plant, tree_optimum
from tests.support import COBRE, cobre, hydro, thermal, with_planes

FUELS = [(10, 20), (35, 20), (60, 20), (200, 500)]
RISK, NOISE = (0.4, 0.5), [-1.2, 0.1, 1.1]
MEANS = np.array([[12.0, 4], [10, 6], [14, 5], [9, 7], [11, 3]])


def study(small, stages, start_hm3, risk=RISK):
    plants = [
        hydro("Top", start_hm3[0], MEANS[:stages, 0], 12, 40, 1.0, downstream_id=1),
        hydro("Foot", start_hm3[1], MEANS[:stages, 1], 4, 45, 0.6),
    ]
    fuels = [thermal(f"T{i}", *each) for i, each in enumerate(FUELS)]
    measure = {"cvar": dict(zip(("alpha", "lambda"), risk))} if risk else "expectation"
    made = small(
        [83] * stages, rate=0.5, stage={"risk_measure": measure}, hydros=plants, thermals=fuels
    )
    with made.edit("stages.json") as file:
        for stage in file["stages"][1:]:
            stage["num_openings"] = 3
    with made.edit("penalties.json") as file:
        file["hydro"] = {"spillage_cost": 0, "turbined_cost": 0}
    made.by_stage("inflow", "hydro_id", "m3s", MEANS[:stages].T, spread=0.5)
    made.put_noise([np.zeros((1, 2))] + [np.outer(NOISE, [1, 1])] * (stages - 1))
    return made


def exact_price(start_hm3):
    """The cost of a little more load in the first stage of the whole tree."""
    paths = [(), *(p for depth in range(1, 5) for p in product(range(3), repeat=depth))]
    inflows = [MEANS[len(p)] * (1 + 0.5 * NOISE[p[-1]] if p else 1) for p in paths]
    children = {
        n: {paths.index((*p, k)): 1 / 3 for k in range(3)}
        for n, p in enumerate(paths)
        if len(p) < 4
    }
    plants = [Plant(start_hm3[0], 12, 40, [(0, 1.0)], 1), Plant(start_hm3[1], 4, 45, [(0, 0.6)])]
    less, more = (
        tree_optimum(plants, FUELS, 83, 24, 0.5, RISK, inflows, children, mw) for mw in (0, 1e-3)
    )
    return (more - less) / 24e-3


def test_each_week_gets_its_exact_price_from_one_policy(small):
    """The long study starts full, so its own paths never reach the states that matter. The second
    week has lost its CVaR."""
    long, done = study(small, 5, (12, 4)), 0
    for start_hm3, risk in (((2.9, 0.5), RISK), ((4.6, 1.0), None)):
        found = price(long.path, study(small, 2, start_hm3, risk).path, threads=1)
        (bus,), expected = found["prices"], exact_price(start_hm3)
        assert expected not in [pytest.approx(cost, abs=0.1) for cost, _ in FUELS]
        assert (bus["bus"], found["verdict"]) == ("A", "settled")
        assert [bus["low"], bus["price"], bus["high"]] == pytest.approx([expected] * 3, rel=1e-5)
        metadata = json.loads((long.output / "training/metadata.json").read_text())
        assert metadata["resumed_after_iteration"] == done
        done = found["iterations"]
    results = Results(found["output"])
    first = results.read("buses").filter(stage_id=0)
    assert first["spot_price"].to_list() == pytest.approx([expected] * len(first), rel=1e-5)
    assert results.read("price_trace")["price"][-1] == bus["price"]
    assert results.verify() and "Minutes of training" in results.report().read_text()


def test_an_earlier_policy_stands_for_the_later_stages_and_brings_its_doubts(small, tmp_path):
    long, short = study(small, 5, (12, 4)).path, study(small, 2, (2.9, 0.5)).path
    cut = {"horizon.end_date": "2030-01-04"}

    def after(name, **options):
        price(long, short, output=tmp_path / name, threads=1, **options)
        more = {"last_month": tmp_path / name, "output": tmp_path / "next", "threads": 1}
        return price(long, short, overrides=cut, **more)

    found = after("settled")
    assert found["verdict"] == "settled" and "policy.boundary.path" in found["simplifications"]
    assert found["prices"][0]["price"] == pytest.approx(exact_price((2.9, 0.5)), rel=1e-5)
    found = after("hurried", minutes=1e-6)
    assert found["verdict"] == "unsettled" and "the long study ends on" in found["reason"]
    with pytest.raises(InputError, match="stages after the first year, and there are none"):
        price(long, short, last_month=tmp_path / "settled", threads=1)


def test_a_month_that_rests_on_an_earlier_one_cannot_stand_for_another(case, tmp_path):
    pair, hurry = case("pair").path, {"minutes": 1e-6, "threads": 1}
    studies = pair / "long", pair / "short"
    price(*studies, output=tmp_path / "a", **hurry)
    found = price(*studies, output=tmp_path / "b", last_month=tmp_path / "a", **hurry)
    stages = json.loads((pair / "long/stages.json").read_text())["stages"]
    assert found["simplifications"]["horizon.end_date"] == stages[11]["end_date"]
    with pytest.raises(InputError, match="has no cuts of its own"):
        price(*studies, output=tmp_path / "c", last_month=tmp_path / "b", **hurry)


def test_a_short_study_keeps_the_water_that_the_long_one_cannot_do_without(small):
    """With no deficit to fall back on, the last day needs 30 MW of the lake's 50 MW-days."""
    fuels = [thermal("Gas", 10, 60), thermal("Oil", 90, 40)]
    long, short = (
        small(load, hydros=[hydro("Lake", 50 * 0.0864, [0] * len(load))], thermals=fuels)
        for load in ([0, 50, 130], [130])
    )
    cap = {"id": 0, "name": "none", "expression": "bus_deficit(0)", "slack": {"enabled": False}}
    long.put("constraints/generic_constraints.json", {"constraints": [cap]})
    rows = {"constraint_id": 0, "stage_id": range(3), "bound_upper": 0.0}
    long.put_table("constraints/generic_constraint_bounds", rows)
    hard = {"modeling.inflow_non_negativity.method": "none"}
    found = price(long.path, short.path, overrides=hard, short_overrides=hard, threads=1)
    assert found["prices"][0]["price"] == pytest.approx(1000)
    deficit = Results(found["output"]).read("buses")["deficit_mw"][0]
    assert deficit == pytest.approx(10, abs=1e-3)


def test_a_policy_that_price_did_not_make_is_not_replaced(small):
    long, short = study(small, 5, (12, 4)), study(small, 2, (3, 1))
    long.bound({"horizon.end_date": "2030-01-04"}, 2)
    before = (long.output / "policy/metadata.json").read_bytes()
    with pytest.raises(InputError, match="would replace"):
        price(long.path, short.path, threads=1)
    assert (long.output / "policy/metadata.json").read_bytes() == before
    with pytest.raises(InputError, match="has no stage that ends then"):
        price(short.path, long.path, threads=1)


STANDARD = Standard(10.0, 50.0, 24, 24, True)


@pytest.mark.parametrize(
    ("prices", "costs", "values", "changes", "reason"),
    [
        ([10, 10, 10], [70, 80, 90], [5, 5, 5], {}, "future cost has risen"),
        ([10, 10, 10], [88, 90, 92], [5, 5, 5], {"see_the_risk": False}, "nominal paths"),
        ([300, 300, 300], [90, 91, 92], [300, 400, 500], {}, "value of water"),
        ([250, 280, 300], [90, 91, 92], [300, 300, 300], {}, "price at North"),
        ([300, 300, 300], [90, 90, 90], [300, 300, 300], {"least_iterations": 40}, "40 iterations"),
        ([290, 310, 300], [90, 91, 92], [300, 305, 310], {}, None),
        ([1, 4, 2], [90, 91, 92], [1, 4, 2], {}, None),
    ],
)
def test_the_verdict_looks_behind_the_price(prices, costs, values, changes, reason):
    early = Reading(8, [1.0], 1.0, 1.0)
    readings = map(Reading, (16, 24, 32), ([each] for each in prices), costs, values)
    verdict = judge([early, *readings], ["North"], STANDARD._replace(**changes))
    assert verdict.is_settled == (reason is None)
    assert (reason or "since iteration 16") in verdict.reason
    assert all(abs(each - prices[-1]) <= verdict.margin[0] for each in prices)


@pytest.mark.slow
def test_a_large_study_is_simplified_and_a_plain_run_gives_its_price(tmp_path):
    long = with_planes(tmp_path / "long")
    ends = [s["end_date"] for s in json.loads((long / "stages.json").read_text())["stages"]]
    short, rules = {"horizon.end_date": ends[0]}, [{"type": "iteration_limit", "limit": 4}]
    options = {"short_overrides": short, "output": tmp_path / "out", "threads": 1}
    price(long, long, overrides={"training.stopping_rules": rules}, **options)
    found = price(long, long, minutes=1e-6, **options)
    assert (found["verdict"], found["iterations"]) == ("unsettled", 4)
    assert found["short_settings"]["policy.boundary.cuts"] == "averaged"
    assert "stratified" in found["simplifications"].values()
    short["policy.boundary.path"] = found["long_output"]
    plain = Study.load(long, overrides=short, output=tmp_path / "plain", threads=1)
    bound = list(plain.train(iterations=1))[-1].lower_bound
    assert bound == pytest.approx(Results(tmp_path / "out").summary()["training"]["lower_bound"])
    assert "PolicyUnsettled" in [warning.kind for warning in plain.warnings]


@pytest.mark.slow
def test_a_stopped_run_goes_on_to_the_same_prices_on_any_workers(case, tmp_path):
    pair = case("pair").path
    rules = 'training.stopping_rules=[{"type":"iteration_limit","limit":8}]'
    command = ["price", pair / "long", pair / "short", "--set", rules, "--output"]
    code, events, _ = cobre(*command, tmp_path / "ranks", ranks=2)
    whole = events[-1]["data"]
    assert (code, whole["verdict"]) == (0, "unsettled")
    assert [bus["bus"] for bus in whole["prices"]] == ["Highlands", "Coast"]
    assert [e["prices"] for e in events if e["type"] == "progress"][-1] == whole["trace"][-2][
        "prices"
    ]

    words = [*COBRE, *map(str, command), str(tmp_path / "stopped"), "--threads", "1", "-q"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            if json.loads(line)["type"] == "progress":
                process.send_signal(signal.SIGINT)
                break
        result = json.loads(process.stdout.read().splitlines()[-1])
    assert (process.returncode, result["data"]["verdict"]) == (5, "unsettled")
    _, events, _ = cobre(*command, tmp_path / "stopped", "--threads", 2)
    again = events[-1]["data"]
    assert (again["prices"], again["lower_bound"]) == (whole["prices"], whole["lower_bound"])
