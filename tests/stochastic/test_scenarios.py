import shutil
from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr

from cobre_core import InflowData, ScenarioSource, Stage, Statistics
from cobre_stochastic import (
    Sampler,
    StochasticError,
    build_context,
    derive_opening_seed,
    inflow_context,
    spectral_factor,
    standard_normals,
)
from cobre_stochastic.residuals import Lognormal
from tests.support import month_starts

FRESH = ScenarioSource(seed=3, inflow="out_of_sample")


def months(count, **options):
    return [
        Stage(t, *span, season_id=t % 12, **options)
        for t, span in enumerate(pairwise(month_starts(2030, 1, count)))
    ]


@pytest.mark.parametrize("method", ["saa", "lhs", "qmc_sobol", "qmc_halton"])
def test_generated_inflows_have_the_stated_moments(method):
    mean, std = 100 + 5.0 * (np.arange(24)[:, None] % 12), 10 + (np.arange(24)[:, None] % 12.0)
    context = inflow_context(
        months(24, sampling_method=method),
        InflowData(Statistics(mean, std), coefficients=np.full((24, 1, 1), 0.7)),
    )
    inflow = Sampler(context, FRESH, 2048).sample(1, range(2048)).inflow_m3s[:, 12:, 0]
    assert inflow.mean(axis=0) == pytest.approx(mean[12:, 0], abs=1.8)
    assert inflow.std(axis=0) == pytest.approx(std[12:, 0], rel=0.08)
    assert np.diag(np.corrcoef(inflow.T), 1) == pytest.approx(0.7, abs=0.06)


@pytest.mark.parametrize("method", ["lhs", "qmc_sobol"])
def test_designs_put_one_point_in_each_stratum(method):
    strata = np.sort((ndtr(standard_normals(method, 32, 5, seed=1)) * 32).astype(int), axis=0)
    assert (strata == np.arange(32)[:, None]).all()


def test_halton_points_fill_the_strata_of_their_bases():
    uniform = ndtr(standard_normals("qmc_halton", 36, 2, seed=1))
    assert np.histogram2d(*uniform.T, bins=(4, 9), range=[(0, 1), (0, 1)])[0].max() == 1


def test_profiles_follow_their_schedule(case):
    correlated = case("stochastic")
    correlated.remove("scenarios/noise_openings")

    def profile(rho):
        entities = [{"type": "inflow", "id": 2}, {"type": "inflow", "id": 0}]
        return {
            "correlation_groups": [
                {"name": "g", "entities": entities, "matrix": [[1, rho], [rho, 1]]}
            ]
        }

    correlated.put(
        "scenarios/correlation.json",
        {
            "method": "spectral",
            "profiles": {"default": profile(0.8), "dry": profile(-0.5)},
            "schedule": [{"stage_id": 1, "profile_name": "dry"}],
        },
    )
    with correlated.edit("stages.json") as file:
        for stage in file["stages"]:
            stage["num_scenarios"] = 1500
    context = build_context(correlated.study().system)
    fresh = Sampler(context, FRESH, 1500).sample(1, range(1500)).inflow_m3s
    for t, rho in enumerate([0.8, -0.5]):
        for draws in (context.openings[t], fresh[:, t]):
            assert np.corrcoef(draws.T)[0] == pytest.approx([1, 0, rho], abs=0.08)


def test_seeds_and_classes_are_independent(case):
    regional = case("regional")
    everything = ScenarioSource(5, "out_of_sample", "out_of_sample", "out_of_sample")
    one, other = (
        build_context(regional.study({"training.tree_seed": seed}).system) for seed in (1, 2)
    )
    paths = Sampler(one, everything, 500).sample(1, range(500))
    assert not np.array_equal(one.openings[0], other.openings[0])
    assert np.array_equal(
        paths.inflow_m3s[7:9], Sampler(other, everything, 500).sample(1, [7, 8]).inflow_m3s
    )
    assert not np.array_equal(
        paths.inflow_m3s[7],
        Sampler(one, replace(everything, seed=6), 500).sample(1, [7]).inflow_m3s[0],
    )
    classes = np.corrcoef(
        [paths.inflow_m3s[:, 0, 0], paths.load_mw[:, 0, 1], paths.availability[:, 0, 0]]
    )
    assert classes == pytest.approx(np.eye(3), abs=0.15)


def test_a_replayed_year_is_the_record_also_where_the_deviation_is_zero(case):
    regional = case("regional")
    history = regional.table("scenarios/inflow_history").with_columns(pl.col("date").str.to_date())
    capped = (
        (pl.col("hydro_id") == 1)
        & (pl.col("date").dt.month() == 3)
        & (pl.col("date").dt.year() != 2001)
    )
    history = history.with_columns(value_m3s=pl.when(capped).then(50.0).otherwise("value_m3s"))
    regional.put_table("scenarios/inflow_history", history)
    source = {"seed": 1, "inflow": {"scheme": "historical"}, "historical_years": [2001, 2029]}
    study = regional.study({"simulation.scenario_source": source})
    assert build_context(study.system).inflow.sigma_m3s[2, 1] == 0
    assert any("skipped: 2029" in warning.message for warning in study.warnings)
    list(study.train(iterations=1))
    results = study.simulate(scenarios=1)
    recorded = history.filter(pl.col("date").is_between(date(2001, 1, 1), date(2002, 12, 1))).sort(
        "date", "hydro_id"
    )
    assert (
        results.read("hydros").filter(block_id=0)["incremental_inflow_m3s"].to_list()
        == recorded["value_m3s"].to_list()
    )
    assert (
        results.read("inflow_lags").filter(stage_id=0, lag_index=1)["inflow_m3s"].to_list()
        == history.filter(date=date(2000, 12, 1))["value_m3s"].to_list()
    )


def test_external_scenarios_come_back_exactly_and_once_each(case):
    regional, values = case("regional"), {}
    for name, key, column, count in (
        ("inflow", "hydro_id", "value_m3s", 5),
        ("load", "bus_id", "value_mw", 2),
        ("ncs", "ncs_id", "value", 1),
    ):
        values[name] = np.random.default_rng(count).random((3, 24, count))
        scenario, stage, entity = np.indices(values[name].shape).reshape(3, -1)
        regional.put_table(
            f"scenarios/external_{name}_scenarios",
            {"scenario_id": scenario, "stage_id": stage, key: entity, column: values[name].ravel()},
        )
    system = regional.study(
        {
            "training.scenario_source": {"seed": 1}
            | {name: {"scheme": "external"} for name in values}
        }
    ).system
    paths = Sampler(build_context(system), system.settings.training_source, 3).sample(4, range(3))
    for name, drawn in zip(values, (paths.inflow_m3s, paths.load_mw, paths.availability)):
        assert sorted(drawn.tolist()) == sorted(values[name].tolist())


def test_historical_residuals_rebuild_recorded_inflows(case):
    regional = case("regional")
    with regional.edit("stages.json") as file:
        file["stages"][0] |= {"sampling_method": "historical_residuals", "num_scenarios": 99}
    context = build_context(regional.study({"estimation.max_order": 0}).system)
    inflow = context.inflow.evaluate(0, np.zeros((0, 5)), context.openings[0][:, :5])
    januaries = (
        regional.table("scenarios/inflow_history")["value_m3s"]
        .to_numpy()
        .reshape(5, 40, 12)[:, :, 0]
        .T
    )
    assert len(inflow) == 39
    assert np.abs(inflow[:, None] - januaries).max(axis=2).min(axis=1) == pytest.approx(0, abs=1e-9)
    assert len(np.unique(inflow, axis=0)) == 39
    assert context.openings[0][:, 5:].std(axis=0) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("statistics", "coefficients", "history", "path"),
    [
        (0, 0, 0, "deterministic"),
        (0, 1, 0, "deterministic"),
        (1, 0, 0, "user_stats_white_noise"),
        (1, 1, 0, "user_provided_no_history"),
        (0, 0, 1, "full_estimation"),
        (0, 1, 1, "user_ar_history_stats"),
        (1, 0, 1, "partial_estimation"),
        (1, 1, 1, "user_provided_all"),
    ],
)
def test_the_seven_paths(case, statistics, coefficients, history, path):
    regional = case("regional")
    january = regional.table("scenarios/inflow_history")["value_m3s"][:480:12].mean()
    keys = dict(zip(("hydro_id", "stage_id"), np.indices((5, 24)).reshape(2, -1)))
    if statistics:
        regional.put_table(
            "scenarios/inflow_seasonal_stats", keys | {"mean_m3s": 77.0, "std_m3s": 7.0}
        )
    if coefficients:
        regional.put_table(
            "scenarios/inflow_ar_coefficients", keys | {"lag": 1, "coefficient": 0.123}
        )
    if not history:
        regional.remove("scenarios/inflow_history")
    context = build_context(regional.study().system)
    assert context.provenance["estimation_path"] == path
    assert context.estimate.statistics.mean[0, 0] == pytest.approx(
        77 if statistics else january * history
    )
    assert (0.123 in context.estimate.coefficients) == (coefficients and path != "deterministic")
    assert bool(context.correlation.profiles) == (history and path != "user_provided_all")


@pytest.mark.slow
@pytest.mark.parametrize("selection", ["pacf", "pacf_annual"])
def test_exported_files_reproduce_the_run_bit_for_bit(case, selection):
    first, second = case("regional"), case("regional")
    tables = []
    for copy in (first, second):
        study = copy.study({"exports.stochastic": True, "estimation.order_selection": selection})
        bounds = [row.lower_bound for row in study.train(iterations=3)]
        tables.append((bounds, study.simulate(scenarios=2).read("hydros").to_dicts()))
        second.remove("scenarios/load_seasonal_stats")
        shutil.copytree(first.output / "stochastic", second.path / "scenarios", dirs_exist_ok=True)
    assert tables[0] == tables[1]


def test_each_kind_of_error_names_its_cause(case, monkeypatch):
    def refusal(work, *arguments):
        with pytest.raises(StochasticError) as caught:
            work(*arguments)
        return f"{caught.value.problems[0].kind}: {caught.value}"

    flat = Statistics(np.ones((12, 1)), np.zeros((12, 1)))
    noisy, lags = replace(flat, std=np.ones((12, 1))), np.full((12, 1, 1), 1.1)
    context, regional = inflow_context(months(12), InflowData(noisy)), case("regional")
    regional.put_table(
        "scenarios/inflow_history",
        regional.table("scenarios/inflow_history").filter(
            (pl.col("hydro_id") != 2) | (pl.col("date") > "2029")
        ),
    )
    bad_coefficients = "InvalidParParameters: scenarios/inflow_ar_coefficients"
    short_history = "InsufficientData: scenarios/inflow_history"
    found = {
        f"{bad_coefficients}: plant 0 has lags at stage 0": refusal(
            inflow_context, months(12), InflowData(flat, coefficients=lags)
        ),
        f"{bad_coefficients}: the coefficients of plant 0": refusal(
            inflow_context, months(12), InflowData(noisy, coefficients=lags)
        ),
        "InvalidCorrelation: scenarios/correlation.json": refusal(
            spectral_factor, np.array([[1, 2], [2, 1.0]])
        ),
        f"{short_history}: hydro 2 (Três Quedas) has a single observation of season": refusal(
            regional.study
        ),
        "SeedDerivationError: config.json": refusal(derive_opening_seed, 1, -1, 0),
        "UnsupportedNoiseMethod: stages.json: stage 0": refusal(
            inflow_context, months(12, sampling_method="selective"), InflowData(noisy)
        ),
        "DimensionExceedsCapacity: stages.json": refusal(
            standard_normals, "qmc_sobol", 2, 30000, 0
        ),
        "UnsupportedSamplingScheme: config.json: the load scheme": refusal(
            Sampler, context, ScenarioSource(1, load="historical"), 1
        ),
        "MissingScenarioSource: scenarios/external_inflow_scenarios": refusal(
            Sampler, context, ScenarioSource(1, "external"), 1
        ),
    }

    def diverge(_):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(np.linalg, "eigh", diverge)
    found["SpectralDecompositionFailed: scenarios/correlation.json"] = refusal(
        spectral_factor, np.eye(2)
    )
    for expected, message in found.items():
        assert message.startswith(expected)


def test_a_lognormal_tangent_near_a_mean_of_zero_stays_near_the_law():
    """Its derivative there is in the hundreds, and a cut with it is wild a deviation away."""
    law, sigma, noise = Lognormal(), np.ones(1), np.array([3.0])
    at, others = np.array([1e-3]), np.linspace(-1, 1, 21)
    line = law.inflow(0, at, sigma, noise) + law.slope(0, at, sigma, noise) * (others - at)
    assert np.abs(line - law.inflow(0, others, sigma, noise)).max() < 12
