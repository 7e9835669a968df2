"""What novomodelo takes in its layout. It reaches each of these optima."""

import numpy as np
import pytest

from cobre_core import InputError
from cobre_io import load_case
from tests.support import SOLVERS, hydro, said, solved, thermal

PLAIN = """load-past-the-horizon inflows-past-the-horizon schedule-past-the-horizon
no-limit-on-outflow no-limit-on-a-line negative-minimum-outflow null-scenario-source
zero-interval-when-off zero-scenarios-when-off negative-stage-id capital-expectation"""
OPTIMA = dict.fromkeys(PLAIN.split(), 10_046_195.46) | {
    "bounds-in-two-rows": 15_002_892.83,
    "overlapping-ranges": 11_040_363.01,
    "no-limit-in-a-constraint": 13_194_310.99,
    "export-of-an-import": 10_381_129.10,
    "null-parameter-keys": 13_219_677.54,
    "negative-net-load": 7_016_906.99,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum_is_the_peers(case, name):
    assert case(f"faults/seams/{name}").bound() == pytest.approx(OPTIMA[name], rel=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["unit-groups", "stage-volumes"])
def test_no_limit_is_as_one_that_cannot_bind(case, name, solver):
    def with_caps(cap):
        made = case(name, "0.23")
        for file in ("lines", "thermals", "energy_contracts", "pumping_stations", "hydros"):
            if (made.path / f"system/{file}.json").exists():
                with made.edit(f"system/{file}.json") as document:
                    for entry in next(own for own in document.values() if type(own) is list):
                        lift(entry, cap)
        return made

    def lift(entry, cap):
        if entry.get("anticipated_config") or entry.get("type") == "export":
            return
        for own in (entry, *entry.get("unit_groups", ())):
            for holder in (own, *(value for value in own.values() if type(value) is dict)):
                keys = "direct_mw reverse_mw max_mw max_m3s max_outflow_m3s max_generation_mw"
                holder |= dict.fromkeys(holder.keys() & keys.split(), cap)

    none = solved(with_caps(1e20), scenarios=2, lp_solver=solver).results.summary()
    assert none["training"]["lower_bound"] == pytest.approx(with_caps(1e6).bound(), rel=1e-6)
    assert np.isfinite(none["simulation"]["cost"]["mean"])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_lake_may_have_no_limits(small, solver):
    lake = hydro("Lake", 0, [300, 0], most_hm3=1e20, most_m3s=1e20)
    lake["generation"] |= {"max_generation_mw": 1e30, "min_generation_mw": -1}
    made = small([100, 250], hydros=[lake], thermals=[thermal("Gas", 10, 1e20)])
    assert made.bound(lp_solver=solver) == pytest.approx(50 * 24 * 10)


def test_rows_that_set_one_column_twice_still_clash(small):
    made = small([10], thermals=[thermal("Gas", 10, 100)])
    rows = [{"thermal_id": 0, "stage_id": 0, "max_generation_mw": mw} for mw in (1.0, 2.0)]
    made.put_table("constraints/thermal_bounds", rows)
    with pytest.raises(InputError, match="row 1 and row 2 are both for"):
        load_case(made.path)


def test_a_rounding_error_is_clipped_with_a_note(small):
    def with_floor(mw):
        made = small([500], thermals=[thermal("Gas", 10, 440)])
        row = {"thermal_id": 0, "stage_id": 0, "min_generation_mw": mw}
        made.put_table("constraints/thermal_bounds", [row])
        return made.study()

    study = with_floor(440.000418)
    assert study.system.thermals.min_mw.item() == 440
    assert "thermal 0 (Gas), 440.000418 to 440" in said(study)
    with pytest.raises(InputError, match=r"440\.1 above"):
        with_floor(440.1)
