"""A horizon with no end, against the same stages written out until the rest is negligible."""

import random
import re
from datetime import date

import numpy as np
import polars as pl
import pytest

from cobre_cli import Study
from cobre_core import InputError
from tests.support import SOLVERS, cobre, hydro, said, solved, thermal

INFLOWS, HOURS, RATE, LAPS = [70, 10, 35], 24 * 120, 1.5, 30
CVAR = {"risk_measure": {"cvar": {"alpha": 0.5, "lambda": 0.5}}, "num_openings": 2}


def valley(small, inflows, back_to=None, rate=RATE, stage=None, **plant):
    made = small(
        [60] * len(inflows),
        hours=(HOURS,),
        rate=rate,
        stage=stage,
        hydros=[hydro("Lake", 150, inflows, 300, 60, **plant)],
        thermals=[thermal("Gas", 20, 15), thermal("Oil", 150, 50)],
    )
    if back_to is not None:
        step = {"source_id": len(inflows) - 1, "target_id": back_to}
        with made.edit("stages.json") as file:
            file["policy_graph"] |= {"type": "cyclic", "transitions": [step]}
    return made


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("back_to", [0, 1, 2])
def test_a_cycle_costs_what_its_laps_do(small, solver, back_to):
    written_out = valley(small, (INFLOWS + INFLOWS[back_to:] * 2 * LAPS)[: 2 * LAPS]).bound()
    found = valley(small, INFLOWS, back_to).bound(iterations=60, lp_solver=solver)
    assert found == pytest.approx(written_out, rel=1e-5)


def test_a_cycle_is_the_source_of_a_boundary_and_is_simulated_on(small):
    cycle = valley(small, INFLOWS, 0)
    study = solved(cycle, {"simulation.years": 3}, iterations=60)
    summary = study.results.summary()
    optimum = summary["training"]["lower_bound"]
    assert study.results.read("buses")["stage_id"].to_list()[:9] == list(range(9))
    assert summary["simulation"]["cost"]["mean"] == pytest.approx(optimum, rel=1e-5)
    assert study.assess(paths=20)["verdict"] == "converged"
    short = valley(small, INFLOWS[:2])
    assert short.bound({"policy.boundary": {"path": str(cycle.output)}}) == pytest.approx(
        optimum, rel=1e-5
    )


@pytest.mark.slow
def test_lags_risk_and_cut_selection_go_round_with_the_same_bits(small, tmp_path):
    cycle = valley(small, INFLOWS, 1, stage=CVAR)
    cycle.by_stage("inflow", "hydro_id", "m3s", [INFLOWS], 0.1)
    lags = [
        {"hydro_id": 0, "stage_id": t, "lag": 1, "coefficient": 0.5, "residual_std_ratio": 0.8}
        for t in range(3)
    ]
    cycle.put_table("scenarios/inflow_ar_coefficients", lags)
    options = [
        "--forward-passes",
        3,
        "--set",
        'training.cut_selection.selection={"method": "lml1"}',
    ]
    whole, parts = ([cycle.path, "--output", tmp_path / name, *options] for name in "ab")
    assert cobre("train", *whole, "--iterations", 12, "--threads", 1)[0] == 0
    assert cobre("train", *parts, "--iterations", 7, "--threads", 2)[0] == 0
    assert cobre("train", *parts, "--iterations", 12, "--resume", ranks=2)[0] == 0
    a, b = (sorted(p.name for p in tmp_path.glob(f"{name}/policy/*.parquet")) for name in "ab")
    assert a and a == b


def test_a_cycle_that_cannot_close_is_refused(small):
    with pytest.raises(InputError, match="no discount"):
        valley(small, INFLOWS, 0, rate=0).study()
    with pytest.raises(InputError, match=r"different states: hydro 0 \(Lake\)"):
        valley(small, INFLOWS, 0, exit_stage_id=2).study()


def test_the_cyclic_template_uses_its_battery(case):
    study = solved(case("cyclic"), scenarios=3, iterations=5)
    assert (study.results.read("batteries")["discharge_mw"].max() > 1, said(study)) == (True, "")


def test_a_lag_that_is_unlike_on_later_laps_is_named(case):
    warned = said(case("faults/reported/cycle-lag-statistics").study())
    assert re.search(r"cycle, lag 1 of hydro 0 \(H0\) at stage 1 .* stage 12", warned)


def test_what_leaves_inside_a_cycle_is_named(case):
    warned = said(case("faults/reported/cycle-retired-plant").study())
    assert re.search(r"every lap of the cycle.*thermal 0 \(T0\) has exit_stage_id 7", warned)


def test_a_historical_path_is_one_stretch_of_the_record(case):
    made = case("faults/reported/cycle-repeats-a-year")
    record = made.table("scenarios/inflow_history").filter(hydro_id=0).sort("date")
    expected = record.filter(pl.col("date") >= date(2013, 2, 1))["value_m3s"][:36]
    found = made.study().run(iterations=1).read("hydros").filter(hydro_id=0, scenario_id=0)
    found = found.unique("stage_id", maintain_order=True)["incremental_inflow_m3s"]
    assert found.to_list() == pytest.approx(expected.to_list())


@pytest.mark.slow
def test_a_cycle_has_cuts_for_the_dates_of_its_later_laps(case):
    both = case("faults/reported/cycle-boundary-next-year")
    Study.load(both.path / "source", threads=1).run()
    for more in ({}, {"policy.boundary.source_stage": 2}):
        study = Study.load(both.path / "study", overrides=more, threads=1)
        assert list(study.train())[-1].lower_bound == pytest.approx(271_667_764, rel=1e-6)
        assert "another time" not in said(study)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_cycle_is_its_laps_written_out_or_says_why_not(small, seed):
    draw, first = random.Random(seed), 1 + seed % 2
    flows = [draw.randrange(5, 70) for _ in range(4)]
    flows[first - 1] = flows[-1] + 9 * (seed == 3)
    route = [*range(first), *list(range(first, 4)) * 15][:30]
    service = {draw.choice(["entry_stage_id", "exit_stage_id"]): first}

    def made(stages, back_to):
        own = valley(small, [flows[t] for t in stages], back_to, rate=4)
        own.by_stage("inflow", "hydro_id", "m3s", [[flows[t] for t in stages]], 0.2)
        own.put_noise([np.array([[(-1.0) ** t]]) for t in stages])
        lag = {"hydro_id": 0, "lag": 1, "coefficient": 0.5, "residual_std_ratio": 0.8}
        rows = [lag | {"stage_id": t} for t in range(1, len(stages))]
        own.put_table("scenarios/inflow_ar_coefficients", rows)
        with own.edit("system/thermals.json") as file:
            file["thermals"][0] |= service
        return own

    cycle = made(range(4), first)
    is_same = cycle.bound(iterations=40) == pytest.approx(made(route, None).bound(), rel=1e-5)
    assert (is_same, "every lap" in said(cycle.study())) == (seed != 3, seed == 3)
