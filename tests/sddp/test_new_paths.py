"""Paths from outside the tree, limits of zero, and dispatches that only an LP allows."""

import re

import pytest

from cobre_core import SolverError
from cobre_sddp.lp.highs import SCALED, Highs
from tests.support import hydro, said, solved, thermal


@pytest.fixture
def reported(case):
    return lambda name: case(f"faults/reported/{name}")


def test_a_new_path_comes_as_near_to_a_feasibility_cut_as_it_can(reported):
    results = reported("floor-on-a-new-path").study().run()
    assert results.read("hydros").filter(hydro_id=0)["storage_final_hm3"][-1] >= 167.531 - 1e-6
    assert results.explain(0, 2, scenario=0)["accounted"]


def test_a_fresh_path_that_fails_does_not_end_training(reported):
    assert reported("floor-with-fresh-paths").bound() == pytest.approx(387_171_591, rel=0.02)


def test_a_limit_of_zero_is_named(reported):
    with pytest.raises(SolverError, match=r"H0\): spill\w+ <= 0"):
        reported("zero-limit-unnamed").bound()


def test_a_plant_that_is_out_for_a_stage_is_named(small):
    lake = hydro("Lake", 100, [50], spillage={"max_spillage_m3s": 10})
    made = small([100], hydros=[lake])
    made.put_table(
        "constraints/hydro_bounds", [{"hydro_id": 0, "stage_id": 0, "max_turbined_m3s": 0}]
    )
    with pytest.raises(SolverError, match=r"Lake\): turbined flow <= 0"):
        made.bound()


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("fpha-below-window", r"fitting_window.*H0\) at 94"),
        ("line-burns-surplus", r"both ways.*L0"),
    ],
)
def test_a_dispatch_that_the_equipment_cannot_have_is_named(reported, name, warning):
    study = solved(reported(name))
    assert re.search(warning, said(study)) and "flood" not in said(study)


def test_scenarios_can_be_the_openings(small):
    made = small([0, 100], hydros=[hydro("Lake", 0, [0, 0])], thermals=[thermal("Gas", 10, 100)])
    inflows = [(0, 0, 0.0), (1, 0, 0.0), (1, 1, 10.0), (1, 2, 260.0)]
    rows = [{"hydro_id": 0, "stage_id": t, "scenario_id": s, "value_m3s": q} for t, s, q in inflows]
    made.put_table("scenarios/external_inflow_scenarios", rows)
    source = {"seed": 1, "inflow": {"scheme": "external"}}
    assert "its bound is not theirs" in said(made.study({"training.scenario_source": source}))
    source |= {"openings": {"source": "external"}}
    bound = made.bound({"training.scenario_source": source})
    assert bound == pytest.approx((100 + 90 + 0) / 3 * 24 * 10)


def test_heavy_penalties_name_the_plant_and_the_limit(small):
    def valley(least_m3s):
        plant = hydro("Weir", 0, [10], outflow={"min_outflow_m3s": least_m3s})
        made = small([50], hydros=[plant], thermals=[thermal("Gas", 10, 100)])
        prices = {"outflow_violation_below_cost": 100, "inflow_nonnegativity_cost": 1e6}
        made.put("penalties.json", {"hydro": prices | {"water_withdrawal_violation_cost": 1e6}})
        return made

    fined, free, trained = solved(valley(30)), solved(valley(0)), valley(30).study()
    trained.run()
    for study in (fined, trained):
        assert "hydro 0 (Weir) pays $48,000.00 for outflow below its minimum" in said(study)
    assert said(free) == ""
    (row,) = free.results.compare(fined.results)["penalties"]
    assert (row["at"], row["difference"]) == ("hydro 0 (Weir)", pytest.approx(20 * 24 * 100))


def test_a_default_price_that_the_payer_does_not_have_is_not_blamed(small):
    own = {"outflow": {"min_outflow_m3s": 30}, "penalties": {"outflow_violation_below_cost": 1}}
    plants = [hydro("Weir", 0, [10], **own), hydro("Lake", 0, [10])]
    assert "defaults were paid" not in said(solved(small([5], hydros=plants)))


def test_the_scaled_simplex_ends_the_ladder(small, monkeypatch):
    record = Highs._record

    def only_if_scaled(self, *answer):
        return SCALED.items() <= self._settings.items() and record(self, *answer)

    monkeypatch.setattr(Highs, "_record", only_if_scaled)
    made = small([50], thermals=[thermal("Gas", 10, 100)])
    assert made.bound(lp_solver="highs", iterations=1) == pytest.approx(50 * 24 * 10)
