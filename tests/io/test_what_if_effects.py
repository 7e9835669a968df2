"""A change takes effect, or is named. The figures come with the cases, or are by hand."""

import json
import random

import numpy as np
import polars as pl
import pytest

from cobre_cli import Study
from cobre_core import InputError
from cobre_io import load_case
from cobre_io.inputs import differing, digest_inputs
from tests.io.test_what_if import what_if
from tests.support import hydro, said, thermal

THERMALS, HYDROS, BOUNDS = (
    "system/thermals.json",
    "system/hydros.json",
    "constraints/thermal_bounds",
)


def changed(base, *changes):
    count = len(list(base.path.parent.iterdir()))
    return what_if(base.path.parent / f"what-if {count}", base.path, changes=changes)


def differences(a, b):
    found = differing(*(digest_inputs(load_case(path)) for path in (a, b)))
    return [row for row in found if row["subject"] != "files"]


@pytest.mark.parametrize(
    ("name", "optimum", "warning"),
    [
        ("strain/change-overridden/case", 28.28e6, "thermal_bounds"),
        ("strain/scale-of-empty-cells/case", 25.64e6, "empty cells"),
        ("strain/dry-later-stages/case", 32.90e6, None),
        ("strain/dry-plant-by-name/case", 37.48e6, None),
        ("strain/where-id-or-name/case", 29.29e6, None),
        ("strain/fewer-turbines/case", 31.97e6, "productivity"),
        ("reported/what-if-overridden/study", 15_647_342, "T0"),
        ("reported/what-if-dry-month/study", 30_129_332, None),
        ("reported/what-if-initial-storage/study", 28_208_771, None),
    ],
)
def test_the_optimum_is_that_by_hand(case, name, optimum, warning):
    folder, own = name.rsplit("/", 1)
    study = Study.load(case(f"faults/{folder}").path / own, threads=1)
    tolerance = 5e3 if folder.startswith("strain") else 1
    assert list(study.train())[-1].lower_bound == pytest.approx(optimum, abs=tolerance)
    effects = " ".join(each.message for each in study.warnings if each.kind == "ChangeEffect")
    assert warning in effects if warning else not effects


@pytest.mark.parametrize(
    ("name", "moved"),
    [
        ("where-by-name", [("hydro 0 (Serra)", "initial_storage_hm3", 37.874)]),
        ("storage-beside-past-inflows", [("hydro 0 (Serra)", "initial_storage_hm3", 47.469)]),
        ("add-without-an-id", [("thermal 4 (Biomass)", None, True)]),
        ("remove-a-plant-with-rows", [("thermal 1 (Coal)", None, False)]),
    ],
)
def test_an_ordinary_change_moves_just_what_it_says(case, name, moved):
    effects = Study.load(case(f"faults/strain/{name}").path / "case").validate()["effects"]
    assert [(row["subject"], row["field"], row["b"]) for row in effects] == moved


def test_every_value_of_a_where_must_pick_something(case):
    with pytest.raises(InputError, match=r"Deisel.*Did you mean 'Diesel'"):
        load_case(case("faults/strain/typo-in-a-list").path / "case")
    change = {"file": "load", "where": {"stage_id": [1, 77]}, "scale": 2}
    assert "nothing by: stage_id 77" in said(Study.load(changed(case("tutorial"), change)))


def test_what_moves_nothing_or_more_is_named(small):
    base = small([9], hydros=[hydro("Lake", 5, [1])])
    base.put("initial_conditions.json", {"storage": []})
    for change, warning in (
        ({"set": {"reservoir.max_storage_hm3": 100}}, "moves no number"),
        ({"set": {"hydraulic_losses": {"type": "factor", "value": 0.1}}}, "uses, in: hydro 0"),
        ({"set": {"reservoir.min_storage_hm3": 2}}, "also moves: initial_storage_hm3 of hydro 0"),
    ):
        assert warning in said(Study.load(changed(base, {"file": HYDROS} | change)))


def test_a_table_that_has_its_own_change_is_not_changed_twice(small):
    base = small([9, 9, 9], thermals=[thermal("Gas", 10, 50)])
    base.put_table(BOUNDS, {"thermal_id": [0, 0], "stage_id": [0, 1], "cost_per_mwh": [20, 30]})
    doubled = {"scale": {"cost_per_mwh": 2}}
    own = {"file": BOUNDS, "where": {"stage_id": 0}} | doubled
    system = load_case(changed(base, {"file": THERMALS} | doubled, own))
    assert system.thermals.cost_per_mwh.ravel().tolist() == [40, 60, 20]


def test_a_default_price_takes_effect_through_those_that_override_it(small):
    base = small([9, 9], hydros=[hydro(n, 5, [1, 1], penalties={"spillage_cost": 3}) for n in "XY"])
    row = {"hydro_id": 1, "stage_id": 1, "spillage_cost": 4}
    base.put_table("constraints/penalty_overrides_hydro", [row])
    study = Study.load(changed(base, {"file": "penalties.json", "set": {"hydro.spillage_cost": 7}}))
    assert (study.system.hydros.penalties.spillage_cost == 7).all()
    assert "penalty_overrides_hydro" in said(study)


def test_a_chain_of_bases_has_a_stated_limit(case, tmp_path):
    folder = case("tutorial").path
    for n in range(101):
        folder = what_if(tmp_path / str(n), folder)
    assert len(load_case(tmp_path / "39").origin.bases) == 40
    with pytest.raises(InputError, match="limit of 100"):
        load_case(folder)


def scale_rows(made, stem, picked, factor, *columns):
    if list(made.path.glob(f"{stem}.*")):
        rows = made.table(stem)
        own = pl.col(name for name in columns if name in rows.columns)
        made.put_table(stem, rows.with_columns(own * pl.when(picked).then(factor).otherwise(1.0)))


def costlier_fuel(made, plant, factor):
    with made.edit(THERMALS) as file:
        (own := file["thermals"][plant])["cost_per_mwh"] *= factor
    scale_rows(made, BOUNDS, pl.col("thermal_id") == own["id"], factor, "cost_per_mwh")
    return {"file": THERMALS, "where": {"name": own["name"]}, "scale": {"cost_per_mwh": factor}}


def more_turbines(made, plant, factor):
    with made.edit(HYDROS) as file:
        own, key = file["hydros"][plant], "max_generation_mw"
        for holder in (own["generation"], *own.get("unit_groups", ())):
            holder[key] *= factor
    for stem in ("hydro_bounds", "hydro_unit_group_bounds"):
        scale_rows(made, f"constraints/{stem}", pl.col("hydro_id") == own["id"], factor, key)
    return {"file": HYDROS, "where": {"id": own["id"]}, "scale": {f"generation.{key}": factor}}


def wetter_stage(made, stage, factor):
    stem = "scenarios/inflow_seasonal_stats"
    scale_rows(made, stem, pl.col("stage_id") == stage, factor, "mean_m3s", "std_m3s")
    return {"file": "inflows", "where": {"stage_id": stage}, "scale": factor}


def fuller_lake(made, plant, factor):
    old = (made.path / "initial_conditions.json").exists()
    name, key = ("initial", "value_hm3") if old else ("boundary", "storage_hm3")
    with made.edit(file := f"{name}_conditions.json") as document:
        (own := document["storage" if old else "hydros"][plant])[key] *= factor**0.02
    names = {h["id"]: h["name"] for h in json.loads((made.path / HYDROS).read_text())["hydros"]}
    return {"file": file, "where": {"hydro_id": names[own["hydro_id"]]}, "set": {key: own[key]}}


@pytest.mark.parametrize(
    ("name", "layout"), [("par", "0.9"), ("par", "0.18"), ("unit-groups", "0.23")]
)
@pytest.mark.parametrize("seed", range(4))
def test_any_what_if_equals_its_changes_written_in(case, name, layout, seed):
    base, by_hand, draw = case(name, layout), case(name, layout), random.Random(seed)
    for made in (base, by_hand):
        made.put_table(BOUNDS, {"thermal_id": [0, 1], "stage_id": [1, 0], "cost_per_mwh": [70, 90]})
    edits = draw.choices([costlier_fuel, more_turbines, wetter_stage, fuller_lake], k=4)
    changes = [edit(by_hand, draw.randrange(2), 1 + draw.randrange(1, 5) / 4) for edit in edits]
    assert differences(base.path, by_hand.path)
    assert differences(changed(base, *changes), by_hand.path) == []


@pytest.mark.parametrize("layout", ["0.9", "0.18"])
def test_a_plant_that_is_removed_takes_its_noise_with_it(case, layout):
    base = case("par", layout)
    before = load_case(base.path)
    after = load_case(changed(base, {"file": HYDROS, "where": {"id": 0}, "remove": True}))
    assert np.array_equal(after.uncertainty.openings[1], before.uncertainty.openings[1][:, 1:])
    assert np.array_equal(after.hydros.initial_storage_hm3, before.hydros.initial_storage_hm3[1:])
