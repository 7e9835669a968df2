import json
import shutil

import numpy as np
import polars as pl
import pytest

from cobre_io import load_case

MODELS = "system/hydro_production_models.json"
CONVERSION = 9.81e-3 * 0.91


def exact_mw(storage, turbined, spilled=0.0):
    """São Bento, from its entry in the regional case."""
    forebay = np.interp(storage, [400, 1100, 1900, 2600], [585, 596, 603, 607])
    return CONVERSION * turbined * (forebay - 510 - 0.002 * (turbined + spilled) - 1.2)


def planes_of(regional, config=None, **top):
    with regional.edit(MODELS) as file:
        file["production_models"][0]["stage_ranges"][0]["fpha_config"] = {
            "source": "computed",
            **(config or {}),
        }
        file |= top
    return load_case(regional.path).production.planes[0].gamma


def test_planes_follow_the_exact_function(case):
    planes = planes_of(
        case("regional"), {"volume_discretization_points": 9, "turbine_discretization_points": 9}
    )
    storage, turbined, spilled = (
        np.random.default_rng(0).uniform([400, 150, 0], [2600, 300, 200], (200, 3)).T
    )
    fitted = (np.column_stack([np.ones(200), storage, turbined, spilled]) @ planes.T).min(axis=1)
    assert fitted == pytest.approx(exact_mw(storage, turbined, spilled), rel=0.12)
    assert (planes[:, 1:3] >= 0).all() and (planes[:, 3] <= 0).all() and planes[:, 3].min() < 0


def test_planes_follow_a_specific_productivity_that_changes_by_stage(case):
    regional = case("regional")
    with regional.edit("system/hydros.json") as file:
        del file["hydros"][0]["efficiency"]
        file["hydros"][0]["specific_productivity_mw_per_m3s_per_m"] = 0.008
    row = {"hydro_id": [0], "stage_id": [1], "specific_productivity_mw_per_m3s_per_m": [0.004]}
    stem = "system/hydro_energy_productivity"
    regional.put_table(stem, pl.concat([regional.table(stem), pl.DataFrame(row)], how="diagonal"))
    first, second, third = (own.gamma for own in load_case(regional.path).production.planes[:3])
    assert second == pytest.approx(first / 2) and third == pytest.approx(first)


def test_a_run_of_river_plant_with_a_flat_tailrace_has_one_exact_plane(case):
    regional = case("regional")
    with regional.edit("system/hydros.json") as file:
        file["hydros"][0] |= {
            "reservoir": {"min_storage_hm3": 1100, "max_storage_hm3": 1100},
            "tailrace": {
                "type": "piecewise",
                "points": [
                    {"outflow_m3s": 0, "height_m": 516},
                    {"outflow_m3s": 9, "height_m": 516},
                ],
            },
            "hydraulic_losses": {"type": "factor", "value": 0.05},
        }
    assert planes_of(regional) == pytest.approx(np.array([[0, 0, CONVERSION * 80 * 0.95, 0]]))


def test_windows_and_reductions(case):
    full = len(planes_of(case("regional")))
    for reduction in (
        {"method": "angle", "tolerance_deg": 5},
        {"method": "distance", "tolerance_pct": 0.2, "n_samples": 50},
    ):
        assert 1 < len(planes_of(case("regional"), fpha_plane_reduction=reduction)) < full
    assert len(planes_of(case("regional"), {"max_planes_per_hydro": 3})) == 3
    narrow = planes_of(
        case("regional"), {"fitting_window": {"volume_min_hm3": 400, "volume_max_percentile": 0.02}}
    )
    assert (narrow @ [1, 420, 100, 0]).min() == pytest.approx(exact_mw(420, 100), rel=0.01)


def test_tailrace_families_follow_the_level_downstream(case):
    regional = case("regional")
    level = {"hydro_id": [1], "volume_hm3": [90], "height_m": [505], "area_km2": [1]}
    regional.put_table(
        "system/hydro_geometry",
        pl.concat([regional.table("system/hydro_geometry"), pl.DataFrame(level)]),
    )
    curves = {
        "hydro_id": 0,
        "family_id": [1, 2],
        "segment_id": 1,
        "downstream_reference_level_m": [500.0, 520],
        "outflow_min_m3s": 0.0,
        "outflow_max_m3s": 5000.0,
    }
    regional.put_table(
        "system/tailrace_curves",
        curves | {f"coefficient_{n}": 0.0 for n in range(1, 5)} | {"coefficient_0": [510.0, 530]},
    )
    forebay = np.interp(400 + 0.65 * 2200, [1100, 1900], [596, 603])
    assert load_case(regional.path).production.productivity_mw_per_m3s[0, 0] == pytest.approx(
        CONVERSION * (forebay - 515 - 1.2)
    )


def test_the_seven_computed_tags(case):
    regional, rho = case("regional"), exact_mw(1830, 330) / 330
    expected = {
        "equivalent_productivity": rho,
        "accumulated_productivity": rho + 0.45 + 0.6,
        "reference_volume": 1830,
        "reference_turbine": 330,
        "min_storage": 400,
        "max_storage": 2600,
        "specific_productivity": CONVERSION,
    }
    for tag, value in expected.items():
        with regional.edit("system/scalar_parameters.json") as file:
            file["scalar_parameters"][0]["computed_spec"]["tag"] = tag
        assert load_case(regional.path).constraints.terms[0][0].coefficient == pytest.approx(value)


def test_exported_planes_load_back_with_the_same_result(case):
    regional = case("regional")
    computed = regional.bound({"exports.fpha_deviation_points": True}, iterations=3)
    points = pl.read_parquet(regional.output / "hydro_models/fpha_deviation_points.parquet")
    (report,) = json.loads((regional.output / "hydro_models/fpha_deviation.json").read_text())
    exact = np.minimum(
        exact_mw(points["storage_hm3"].to_numpy(), points["turbined_m3s"].to_numpy()), 271
    )
    assert report["max_deviation_mw"] == pytest.approx(
        np.abs(points["fitted_mw"].to_numpy() - exact).max()
    )
    shutil.copy(regional.output / "hydro_models/fpha_hyperplanes.parquet", regional.path / "system")
    planes_of(regional, {"source": "precomputed"})
    assert regional.bound(iterations=3) == computed


def first_plant(changed):
    study = changed.study()
    list(study.train(iterations=2))
    return study.simulate(scenarios=2).read("hydros").filter(hydro_id=0)


def test_a_plant_without_turbines_only_spills(case):
    regional = case("regional")
    with regional.edit("system/hydros.json") as file:
        file["hydros"][0]["generation"]["max_turbined_m3s"] = 0
    plant = first_plant(regional)
    assert plant["generation_mw"].max() == 0 < plant["spillage_m3s"].max()


def test_given_planes_without_geometry_have_null_energy(case):
    given = case("fpha")
    given.remove("system/hydro_energy_productivity")
    plant = first_plant(given)
    assert plant["stored_energy_final_mwh"].is_null().all() and plant["generation_mw"].max() > 0


def test_linearized_head_follows_the_initial_storage_in_simulation(case):
    regional = case("regional")
    with regional.edit(MODELS) as file:
        file["production_models"][0]["stage_ranges"] = [
            {"start_stage_id": 0, "model": "linearized_head", "productivity_mw_per_m3s": 0.8}
        ]
    plant = first_plant(regional).filter(pl.col("turbined_m3s") > 1)
    gain = 7 / 800 / (exact_mw(1830, 330) / 330 / CONVERSION)
    assert (plant["generation_mw"] / plant["turbined_m3s"]).to_numpy() == pytest.approx(
        0.8 * (1 + gain * (plant["storage_initial_hm3"].to_numpy() - 1830))
    )
