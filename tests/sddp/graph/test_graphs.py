"""Policy graphs, against their whole tree as one LP that is written here from the model's text."""

import json

import numpy as np
import pytest

from cobre_core import InputError, SolverError
from cobre_sddp.strategies import inner_passes, presets
from tests.sddp.extensive import Plant, tree_optimum
from tests.support import OPTIMA_023, Small, cobre, hydro, said, thermal

HOURS, LOAD, FUEL = 240, 90, ((30, 20), (80, 25), (200, 30), (1000, None))
MOST_HM3, RHO, START_HM3 = (60, 25), (0.8, 0.5), (35, 10)
EXTERNAL = {"training.scenario_source": {"inflow": {"scheme": "external"}}}
ENUMERATED = EXTERNAL | {
    "training.selection": {"method": "enumerated"},
    "training.forward_passes": None,
}


SIMULATED_WHOLE = {"simulation": {"enabled": True, "selection": {"method": "enumerated"}}}


def random_graph(path, seed, widths=None):
    """Two reservoirs in a cascade; odd seeds are risk-averse, and nodes may share children."""
    rng, risk = np.random.default_rng(seed), (0.4, 0.6) if seed % 2 else (1.0, 0.0)
    widths = widths or [1, *rng.integers(1, 4, 3).tolist()]
    plants = [hydro(f"H{i}", START_HM3[i], [0] * 4, MOST_HM3[i], 70, RHO[i]) for i in (0, 1)]
    plants[0]["downstream_id"] = 1
    made = Small(
        path,
        [[LOAD] * 4],
        (HOURS,),
        0.1,
        {"risk_measure": {"cvar": {"alpha": risk[0], "lambda": risk[1]}}},
        hydros=plants,
        thermals=[thermal(f"T{cost}", cost, most) for cost, most in FUEL[:-1]],
    )
    made.remove("scenarios/inflow_seasonal_stats")
    inflows = {
        100 * t + n: rng.uniform(0, 60, 2).round(2) for t in range(4) for n in range(widths[t])
    }
    children = {}
    for t in range(3):
        odds = rng.uniform(0.1, 1, (widths[t], widths[t + 1])) * (
            rng.random(widths[t : t + 2]) < 0.6
        )
        for k in range(max(odds.shape)):
            odds[k % widths[t], k % widths[t + 1]] += 0.2
        for n, row in enumerate(odds / odds.sum(axis=1, keepdims=True)):
            children[100 * t + n] = {100 * t + 100 + m: p for m, p in enumerate(row.tolist()) if p}
    with made.edit("stages.json") as file:
        for stage in file["stages"]:
            del stage["num_openings"]
        file["policy_graph"] |= {
            "nodes": [{"id": n, "stage_id": n // 100, "scenario_id": n % 100} for n in inflows],
            "transitions": [
                {"source_id": n, "target_id": m, "probability": p}
                for n, own in children.items()
                for m, p in own.items()
            ],
        }
    rows = [
        {"stage_id": n // 100, "scenario_id": n % 100, "hydro_id": i, "value_m3s": value}
        for n, own in inflows.items()
        for i, value in enumerate(own.tolist())
    ]
    made.put_table("scenarios/external_inflow_scenarios", rows)
    own = [Plant(START_HM3[i], MOST_HM3[i], 70, [(0, RHO[i])], (1, None)[i]) for i in (0, 1)]
    return made, tree_optimum(own, FUEL, LOAD, HOURS, 0.1, risk, inflows, children)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_random_graph_reaches_the_optimum_of_its_tree(tmp_path, seed):
    made, optimum = random_graph(tmp_path / "case", seed)
    assert made.bound(EXTERNAL, 150) == pytest.approx(optimum, rel=1e-6)
    rules = [{"type": "gap", "relative_tolerance": 1e-5}, {"type": "iteration_limit", "limit": 99}]
    rows = list(made.study(ENUMERATED | {"training.stopping_rules": rules}).train())
    assert len(rows) < 99
    assert [rows[-1].lower_bound, rows[-1].upper_bound_mean] == pytest.approx([optimum] * 2, 1e-6)
    assert all(r.lower_bound - 1e-3 <= optimum <= r.upper_bound_mean + 1e-3 for r in rows)


@pytest.mark.parametrize("seed", range(4))
def test_trunk_passes_before_a_wide_fan_keep_the_bound_true(tmp_path, seed):
    made, optimum = random_graph(tmp_path / "case", seed, [1, 1, 1, 40])
    rules = [{"type": "gap", "relative_tolerance": 1e-5}, {"type": "iteration_limit", "limit": 9}]
    rows = list(made.study(ENUMERATED | {"training.stopping_rules": rules}).train())
    assert rows[0].cuts_added > 3
    assert [rows[-1].lower_bound, rows[-1].upper_bound_mean] == pytest.approx([optimum] * 2, 1e-6)
    assert all(r.lower_bound - 1e-3 <= optimum <= r.upper_bound_mean + 1e-3 for r in rows)


def test_leaves_that_start_from_a_sibling_cost_what_the_tree_does(tmp_path, monkeypatch):
    monkeypatch.setattr(presets, "_LARGE_ENTITY_BLOCKS", 1)
    made, optimum = random_graph(tmp_path / "case", 0, [1, 1, 1, 40])
    study = made.study(ENUMERATED | SIMULATED_WHOLE)
    list(study.train(iterations=9))
    whole = study.simulate()
    assert whole.summary()["simulation"]["cost"]["mean"] == pytest.approx(optimum, rel=1e-6)
    before = whole.read("hydros")
    assert study.simulate(only=[31]).read("hydros").equals(before)


def test_a_rough_fan_is_told_and_lies_near_the_whole_one(tmp_path, case):
    made, optimum = random_graph(tmp_path / "case", 0, [1, 1, 1, 40])
    study = made.study(ENUMERATED | SIMULATED_WHOLE | {"modeling.rough_fan": True})
    assert list(study.train(iterations=9))[-1].lower_bound == pytest.approx(optimum, rel=0.03)
    count = study.simulate().summary()["simulation"]["num_scenarios"]
    assert count <= 10 and f"keeps {count} of the fan's 40 nodes" in said(study)
    chain = case("cvar").study({"modeling.rough_fan": True})
    chain.validate()
    assert "rough_fan needs a trunk" in said(chain)


@pytest.mark.parametrize("solver", ["native", "highs"])
def test_trunk_passes_count_the_terminal_cuts(case, monkeypatch, solver):
    monkeypatch.setattr(inner_passes, "_LEAVES_PER_PASS", 1)
    monkeypatch.setattr(inner_passes, "_MOST_TREES", 100)
    fan = case("mix-decomp", "0.23")
    rows = list(fan.study({"training.method.inner_passes": "trunk"}, lp_solver=solver).train())
    assert rows[0].cuts_added > 2 * len(
        json.loads((fan.path / "stages.json").read_text())["stages"]
    )
    assert rows[-1].lower_bound == pytest.approx(OPTIMA_023["mix-decomp"], rel=1e-6)


@pytest.mark.slow
def test_trunk_passes_give_the_same_bits_on_ranks_and_after_a_resume(tmp_path):
    made, _ = random_graph(tmp_path / "case", 1, [1, 1, 1, 40])
    settings = [f"--set={key}={json.dumps(value)}" for key, value in ENUMERATED.items()]
    found = []
    for ranks, stops in ((None, [3]), (3, [3]), (None, [1, 3])):
        out = tmp_path / f"{ranks}-{stops[0]}"
        for k, stop in enumerate(stops):
            more = ["--iterations", stop, "--threads", 2, *["--resume"] * k]
            assert cobre("train", made.path, "--output", out, *settings, *more, ranks=ranks)[0] == 0
        found.append(sorted(path.name for path in out.glob("policy/*.parquet")))
    assert found[0] == found[1] == found[2]


def spoil_cycle(graph):
    graph["transitions"].append({"source_id": 130, "target_id": 110, "probability": 1})


def spoil_reach(graph):
    graph["nodes"].append({"id": 139, "stage_id": 3, "scenario_id": 0})


def spoil_column(graph):
    graph["nodes"][2]["scenario_id"] = 7


def spoil_sum(graph):
    graph["transitions"][2]["probability"] = 0.5


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (spoil_cycle, "cycle: .*node 130"),
        (spoil_reach, "node 139.*unreachable"),
        (spoil_column, "node 111"),
        (spoil_sum, "from node 110 sum to 1.2343"),
    ],
)
def test_a_bad_graph_is_refused_by_node(case, spoil, words):
    broken = case("recombining", "0.23")
    with broken.edit("stages.json") as file:
        spoil(file["policy_graph"])
    with pytest.raises(InputError, match=words):
        broken.study()


def test_a_tree_too_large_to_enumerate_is_refused_with_its_size(case):
    with pytest.raises(InputError, match=r"(?s)limit.*200,000|200,000.*limit"):
        case("tutorial").study({"simulation": {"selection": {"method": "enumerated"}}})


def test_an_infeasible_node_is_named(case):
    dry, stem = case("recombining", "0.23"), "scenarios/external_inflow_scenarios"
    rows = dry.table(stem).to_dicts()
    for row in rows:
        if (row["stage_id"], row["scenario_id"], row["hydro_id"]) == (2, 2, 0):
            row["value_m3s"] = -5000.0
    dry.put_table(stem, rows)
    with pytest.raises(SolverError, match=r"(?s)node 122.*H0|H0.*node 122"):
        dry.bound()


@pytest.mark.slow
def test_a_fan_gives_the_same_bits_on_threads_and_ranks(case, tmp_path):
    fan, found = case("mix-decomp", "0.23"), []
    for ranks, threads in ((None, 1), (None, 2), (3, 1)):
        out = tmp_path / f"{ranks}-{threads}"
        assert cobre("run", fan.path, "--output", out, "--threads", threads, ranks=ranks)[0] == 0
        files = json.loads((out / "simulation/_manifest.json").read_text())["files"]
        found.append((files, sorted(path.name for path in out.glob("policy/*.parquet"))))
    assert found[0] == found[1] == found[2]


def test_the_weekly_template_closes_its_gap(case):
    study = case("weekly").study()
    last = list(study.train())[-1]
    cost = study.simulate().summary()["simulation"]["cost"]
    assert (cost["exact"], cost["mean"]) == (True, pytest.approx(last.lower_bound, rel=1e-4))
    assert said(study) == ""
