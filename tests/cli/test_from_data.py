"""Studies with no files, a user's own risk measure and stopping rule, and the island."""

import json
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cobre_cli import Study
from cobre_core import InputError
from tests.support import CONFORMANCE, OPTIMA, said


def parts_of(folder):
    read = {".json": lambda path: json.loads(path.read_text()), ".parquet": pl.read_parquet}
    return {
        path.relative_to(folder).as_posix().split(".")[0]: read.get(path.suffix, pl.read_csv)(path)
        for path in folder.rglob("*.*")
    }


def town():
    """Two days, with a load of 40 or 80 MW on each. Gas costs 10."""
    return {
        "config": {"training": {"scenario_source": {"openings": {"source": "file"}}}},
        "stages": {
            "stages": {
                "start_date": date(2030, 1, 1),
                "count": 2,
                "length": "day",
                "num_openings": 2,
            }
        },
        "system/buses": {"buses": [{"name": "Town"}]},
        "system/hydros": {"hydros": []},
        "system/thermals": {
            "thermals": [
                {"name": "Gas", "cost_per_mwh": np.int64(10), "generation": {"max_mw": 90}}
            ]
        },
        "scenarios/load_seasonal_stats": [{"bus_id": "Town", "mean_mw": 60, "std_mw": 20}],
        "scenarios/noise_openings": {
            "stage_id": [0, 0, 1, 1],
            "opening_index": [0, 1] * 2,
            "entity_index": [0] * 4,
            "value": [-1, 1.0] * 2,
        },
    }


def bound(study, **options):
    return list(study.train(**{"iterations": 3} | options))[-1].lower_bound


def test_data_give_what_their_folder_does(tmp_path):
    parts = parts_of(CONFORMANCE / "layout-0.9/stochastic")
    stem = "scenarios/inflow_seasonal_stats"
    parts[f"{stem}.csv"] = pd.DataFrame(parts.pop(stem).to_dict(as_series=False)).set_index(
        "hydro_id"
    )
    study = Study.from_data(parts, output=tmp_path / "out", threads=1)
    assert list(study.train())[-1].lower_bound == pytest.approx(OPTIMA["stochastic"], rel=1e-7)
    assert study.simulate(scenarios=2).path == tmp_path / "out"


@pytest.mark.parametrize(
    ("name", "part", "words"),
    [
        ("system/buses", {"buses": [{"nmae": "Town"}]}, "system/buses.json: .*nmae"),
        ("system/buses", {"buses": [{"name": {1}}]}, "system/buses.json: .*no form for a set"),
        ("system/buses.json", {"buses": []}, "given twice"),
        ("system/buses", pl.DataFrame({"name": ["Town"]}), "system/buses.json: .*missing"),
        ("penalties", {"bus": {"excess_cost": float("nan")}}, "penalties.json"),
        ("scenarios/load_seasonal_stats", {"bus_id": [7], "mean_mw": [1]}, "refers to bus 7"),
        ("scenarios/load_seasonal_stats", {"bus_id": [0, 1], "mean_mw": [1]}, "cannot be read"),
        ("config", {"base": "nowhere"}, "its base, nowhere, is no case"),
    ],
)
def test_data_are_checked_as_a_folder_is(name, part, words):
    with pytest.raises(InputError, match=words):
        Study.from_data(town() | {name: part})


def test_a_misspelt_name_is_told():
    study = Study.from_data(town() | {"constraints/thermal_bound": pl.DataFrame({"a": [1]})})
    assert "constraints/thermal_bounds" in study.warnings[0].suggestion


class Worst:
    def adjusted_probabilities(self, mass, costs):
        return np.eye(len(mass))[costs.argmax(axis=1)]


class Best:
    def adjusted_probabilities(self, mass, costs):
        return Worst().adjusted_probabilities(mass, -costs)


def test_a_users_risk_measure_weighs_the_outcomes_and_marks_the_policy(tmp_path):
    study = Study.from_data(town(), output=tmp_path, risk_measure=Worst())
    assert bound(study) == pytest.approx(2 * 24 * 80 * 10)
    assert study.validate()["guarantees"]["sampled_assessment"] == "at_least"
    study.run(iterations=4, resume=True, scenarios=2)
    assert "different data" not in said(study)
    (neutral := Study.from_data(town(), output=tmp_path)).simulate(scenarios=1)
    assert "different data" in said(neutral)
    assert bound(neutral) == pytest.approx(2 * 24 * 60 * 10)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (Best().adjusted_probabilities, "is not coherent"),
        (lambda mass, costs: mass, "gave the shape"),
        (lambda mass, costs: 0 * costs, "does not sum to 1"),
        (None, "has no method"),
    ],
)
def test_a_risk_measure_that_would_spoil_the_cuts_is_refused(method, words):
    (measure := Worst()).adjusted_probabilities = method
    with pytest.raises(InputError, match=f"Worst .*{words}"):
        Study.from_data(town(), risk_measure=measure)


def test_a_users_stopping_rule_ends_training():
    class Second:
        def is_met(self, history):
            return history.convergence[-1]["iteration"] == 2

    training = Study.from_data(town()).run(stopping_rule=Second()).summary()["training"]
    assert (training["iterations"], training["stopping_reason"]) == (2, "Second")


@pytest.mark.slow
def test_the_islands_report_shows_its_grid_its_pile_and_its_prices(case):
    study = case("island").study()
    results = study.run(iterations=8, scenarios=20)
    found, page = results.overview(), results.report().read_text()
    assert not study.warnings
    assert max(line["full_direct"] for line in found["lines"][:5]) > 0
    assert [store["unit"] for store in found["stores"] if store["kind"] == "stock"] == ["t"]
    (gas,) = found["node_prices"]
    assert gas["price"]["p10"][6] < gas["price"]["p90"][6]
    assert all(title in page for title in ("Each stock", "Uncertain prices", "Water values"))
