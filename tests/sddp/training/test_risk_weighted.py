"""Paths drawn by the risk-adjusted probabilities."""

import json

import numpy as np
import pytest

from cobre_io.output.policy_store import load_policy
from cobre_stochastic import build_context
from cobre_stochastic.tilted import TiltedSampler
from tests.sddp.graph.test_graphs import EXTERNAL, random_graph
from tests.support import cobre, hydro, thermal, untimed

RISK = {"risk_measure": {"cvar": {"alpha": 0.25, "lambda": 0.6}}, "num_openings": 4}
STAGES, NOISE = 4, [1.0, -1.5, 0.5, 0.0]
NOMINAL = {"training.method.forward_paths": "nominal"}


@pytest.fixture
def river(small):
    """No storage, so a stage costs 24 x 10 x (100 - inflow). Inflows are 50 + 10 x noise."""
    plant = hydro("Run", 0, [50] * STAGES, 0)
    made = small([100] * STAGES, stage=RISK, hydros=[plant], thermals=[thermal("Gas", 10, 200)])
    made.by_stage("inflow", "hydro_id", "m3s", [[50] * STAGES], 0.2)
    made.put_noise([np.array(NOISE)[:, None]] * STAGES)
    return made


def trained(made, changes=None):
    """The study, and the inflows of its later paths."""
    study = made.study(changes)
    list(study.train(iterations=16, forward_passes=100))
    visited = load_policy(made.output / "policy", to_resume=True).visited
    return study, np.concatenate([each.inflow_m3s[:, -STAGES:, 0] for each in visited[10:]])


def test_paths_have_the_adjusted_probabilities_and_costs_have_the_true_ones(river):
    study, inflows = trained(river)
    # The driest of four openings is the whole tail: 0.4 / 4 + 0.6.
    for inflow, share in ((35, 0.7), (50, 0.1), (55, 0.1), (60, 0.1)):
        assert np.isclose(inflows, inflow).mean(axis=0) == pytest.approx([share] * STAGES, abs=0.06)
    rows, mean = study.results.read("convergence"), STAGES * 240 * 50
    assert rows["lower_bound"][-1] == pytest.approx(STAGES * 240 * (0.4 * 50 + 0.6 * 65))
    assert rows["upper_bound_mean"].mean() == pytest.approx(mean, rel=0.02)
    simulated = study.simulate(scenarios=200).summary()["simulation"]["cost"]["mean"]
    assert simulated == pytest.approx(mean, rel=0.02)


def test_from_the_first_iteration_each_stage_has_its_exact_share_of_droughts(river):
    list(river.study().train(iterations=1, forward_passes=10))
    (first,) = load_policy(river.output / "policy", to_resume=True).visited
    inflows = np.sort(first.inflow_m3s[:, -STAGES:, 0], axis=0)
    assert pytest.approx(np.tile([35] * 7 + [50, 55, 60], (STAGES, 1))) == inflows.T


def test_an_outcome_that_pure_cvar_gives_no_weight_is_still_visited(river):
    with river.edit("stages.json") as file:
        for stage in file["stages"]:
            stage["risk_measure"]["cvar"]["lambda"] = 1
    # A quarter of its own quarter, beside the driest one's whole weight.
    assert np.isclose(trained(river)[1], 60).mean() == pytest.approx(1 / 19, abs=0.015)


def test_until_it_learns_a_graph_keeps_its_own_probabilities(tmp_path):
    system = random_graph(tmp_path / "case", 1, [1, 3, 2, 2])[0].study(EXTERNAL).system
    sampler = TiltedSampler(build_context(system), system.settings.training_source, 2000)
    children, probability = system.graph.children(0)
    drawn = sampler.sample(1, np.arange(2000)).nodes[:, 1]
    assert (drawn[:, None] == children).mean(axis=0) == pytest.approx(probability, abs=0.03)


@pytest.mark.slow
def test_fresh_draws_stay_fresh_and_lean_toward_droughts(river):
    fresh = {"training.scenario_source": {"seed": 1, "inflow": {"scheme": "out_of_sample"}}}
    _, inflows = trained(river, fresh)
    assert len(np.unique(inflows)) == inflows.size
    # The mean of the lowest quarter of 20 normal draws is -1.21, and it has 0.6 of the weight.
    assert inflows.mean() == pytest.approx(50 - 0.6 * 12.1, abs=0.8)
    assert trained(river, fresh | NOMINAL)[1].mean() == pytest.approx(50, abs=0.8)


def test_given_paths_stay_whole_and_the_dry_one_comes_more_often(river):
    rows = [
        {"stage_id": t, "scenario_id": k, "hydro_id": 0, "value_m3s": 50 + 10 * value + t}
        for t in range(STAGES)
        for k, value in enumerate(NOISE)
    ]
    river.put_table("scenarios/external_inflow_scenarios", rows)
    _, inflows = trained(river, EXTERNAL | {"training.scenario_source.seed": 1})
    assert np.diff(inflows, axis=1) == pytest.approx(1)
    assert np.isclose(inflows[:, 0], 35).mean() == pytest.approx(0.7, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "fresh", "graph"])
def test_the_bits_are_the_same_on_any_workers_and_after_a_resume(case, tmp_path, kind):
    made = random_graph(tmp_path / "graph", 1)[0] if kind == "graph" else case("cvar")
    fresh = {"training.scenario_source": {"seed": 1, "inflow": {"scheme": "out_of_sample"}}}
    changes = {"chain": {}, "fresh": fresh, "graph": EXTERNAL}[kind]
    whole, broken = (made.study(changes, output=tmp_path / str(n), threads=n) for n in (1, 3))
    list(whole.train(iterations=6, forward_passes=5))
    list(broken.train(iterations=3, forward_passes=5))
    flags = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    flags += ["--iterations", 6, "--forward-passes", 5, "--resume", "--output", tmp_path / "3"]
    code, lines, _ = cobre("train", made.path, *flags, ranks=2)
    assert (code, lines[-1]["data"]["method"]["forward_paths"]) == (0, "risk_weighted")
    first, second = (
        (
            untimed(study.results.read("convergence")).rows(),
            sorted(path.name for path in study.results.path.glob("policy/*.parquet")),
        )
        for study in (whole, broken)
    )
    assert first == second
