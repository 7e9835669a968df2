"""Markov chains: shared cuts, cycles of nodes, data by node, and chains fitted to prices."""

import numpy as np
import pytest

from cobre_cli import Study
from cobre_core import InputError
from tests.support import hydro, said, solved, thermal

BOUNDS = "constraints/thermal_bounds"


def with_nodes(made, stages, steps, prices, **graph):
    """`stages` and `prices` of Gas are by node id, and `steps` by pair of them."""
    with made.edit("stages.json") as file:
        file["policy_graph"] |= graph | {
            "nodes": [{"id": n, "stage_id": t} for n, t in enumerate(stages)],
            "transitions": [
                {"source_id": a, "target_id": b, "probability": p} for (a, b), p in steps.items()
            ],
        }
    rows = [
        {"thermal_id": "Gas", "stage_id": t, "node_id": n, "cost_per_mwh": price}
        for n, (t, price) in enumerate(zip(stages, prices))
    ]
    made.put_table(BOUNDS, rows)
    return made


def lake(small, stages, **more):
    """It holds 500 MWh, and each stage takes 1,200."""
    plants = {"hydros": [hydro("Lake", 1.8, [0] * stages)], "thermals": [thermal("Gas", 1, 100)]}
    return small([50] * stages, **plants, **more)


def forked(small):
    """After node 1, at 60, gas is dearer on average; after node 2, at 50, it is cheaper."""
    steps = {(0, 1): 0.5, (0, 2): 0.5, (1, 3): 0.25, (1, 4): 0.75, (2, 3): 0.75, (2, 4): 0.25}
    return with_nodes(lake(small, 3), [0, 1, 1, 2, 2], steps, [30, 60, 50, 20, 100])


FORKED = 1200 * (30 + 55 + 60) - 500 * (80 + 50) / 2


def test_one_visit_gives_every_sibling_its_own_cut(small):
    made = forked(small)
    for strategy, values in (("siblings", [[80], [40]]), ("none", None)):
        study = made.study({"training.method.extra_cuts": strategy})
        study.run(iterations=1)
        slopes = [
            (-0.0036 * cuts.coefficients[:, 0]).round(6).tolist()
            for cuts in study.policy.stages[1:3]
        ]
        assert slopes == values if values else [] in slopes
    assert made.bound() == pytest.approx(FORKED)


def test_each_node_has_its_water_values_its_prices_and_is_a_boundary(small):
    results = solved(made := forked(small), scenarios=20).results
    rows = results.read("water_values").filter(stage_id=1, level_percent=0, name="system")
    assert dict(zip(rows["node_id"], rows["value_per_mwh"].round(6))) == {None: 60, 1: 80, 2: 40}
    nodes = results.read("paths").filter(stage_id=2)["node_id"].to_list()
    for node, price in ((3, 20), (4, 100)):
        found = results.explain("A", 2, scenario=nodes.index(node))
        assert found["blocks"][0]["parts"][0]["cost_per_mwh"] == pytest.approx(price)
    (gas,) = results.overview()["node_prices"]
    assert gas["price"]["mean"][2] == pytest.approx(20 + 80 * nodes.count(4) / 20)
    short, source = lake(small, 2), {"path": str(made.output)}
    ending = {"policy.boundary": source | {"source_node": 1}}
    assert short.bound(ending) == pytest.approx(2400 + 700 * 80)
    with pytest.raises(InputError, match="or give source_node"):
        short.study({"policy.boundary": source})


def test_a_what_if_scales_the_nodes_prices_and_is_told_from_its_base(small):
    base = forked(small)
    for change, cost in (
        ({"file": "system/thermals", "scale": {"cost_per_mwh": 2}}, 2 * FORKED),
        ({"file": BOUNDS, "where": {"node_id": 0}, "set": {"cost_per_mwh": 40}}, FORKED + 12_000),
    ):
        study = Study.from_data({"config": {"base": base.path, "changes": [change]}}, threads=1)
        assert list(study.train(iterations=5))[-1].lower_bound == pytest.approx(cost)
        assert "cost_per_mwh by node" in [row["field"] for row in study.validate()["effects"]]
        assert "moves no" not in said(study)
    base.study().run(iterations=1)
    assert not study.system.warnings
    study.simulate(scenarios=1, policy=base.output)
    assert "trained on different data" in said(study)


def test_a_nodes_cell_beats_the_stages_and_its_blocks(small):
    made = small([50], hours=(10, 14), thermals=[thermal("Gas", 1, 100), thermal("Oil", 500, 100)])
    with made.edit("stages.json") as file:
        shares = enumerate((0.5, 0.25, 0.25))
        nodes = [{"id": n, "stage_id": 0, "initial_probability": p} for n, p in shares]
        file["policy_graph"]["nodes"] = nodes
    columns = ("node_id", "block_id", "cost_per_mwh", "max_generation_mw")
    rows = [
        (None, None, 10, None),
        (None, 0, 20, 40),
        (1, None, 30, None),
        (1, 1, 40, None),
        (2, 1, 50, None),
    ]
    made.put_table(
        BOUNDS, [{"thermal_id": 0, "stage_id": 0, **dict(zip(columns, r))} for r in rows]
    )
    gas = np.array([[20, 10], [30, 40], [20, 50]]) @ [400, 700]
    assert made.bound(iterations=1) == pytest.approx(gas @ [0.5, 0.25, 0.25] + 100 * 500)
    change = {"file": BOUNDS, "where": {"node_id": [1, 2]}, "remove": True}
    moved = Study.from_data({"config": {"base": made.path, "changes": [change]}}).validate()[
        "effects"
    ]
    assert {row["subject"] for row in moved} == {"thermal 0 (Gas)", "case"}


@pytest.mark.parametrize(
    ("stem", "row", "words"),
    [
        (BOUNDS, {"stage_id": 1, "node_id": 3, "cost_per_mwh": 1}, "that node is of stage 2"),
        (BOUNDS, {"stage_id": 1, "node_id": 9, "cost_per_mwh": 1}, "is not in stages.json"),
        (BOUNDS, {"stage_id": 1, "node_id": 1, "min_generation_mw": 101}, "in one of its nodes"),
        (
            "constraints/hydro_bounds",
            {"stage_id": 1, "node_id": 2, "max_storage_hm3": 0},
            "node 2 that fix",
        ),
    ],
)
def test_a_bad_row_of_a_node_is_refused(small, stem, row, words):
    made = forked(small)
    made.put_table(stem, [{"thermal_id" if stem == BOUNDS else "hydro_id": 0} | row])
    with pytest.raises(InputError, match=words):
        made.study()


def test_an_lng_plant_has_no_data_by_node(small):
    with (made := forked(small)).edit("system/thermals.json") as file:
        file["thermals"][0]["anticipated_config"] = {"lead_stages": 1}
    with pytest.raises(InputError, match="committed before the node of its delivery is known"):
        made.study()


@pytest.mark.parametrize("back_to", [0, 1])
def test_a_cycle_of_nodes_costs_what_its_equations_say(small, back_to):
    """Water waits for a dear node, or for good if the discount makes waiting not worth it."""
    odds, prices = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([20.0, 100.0])
    made, first = lake(small, 2 + back_to, hours=(24 * 365,), rate=0.5), back_to
    stages = [0] * back_to + [back_to] * 2 + [back_to + 1] * 2
    steps = {(0, 1): 0.5, (0, 2): 0.5} if back_to else {}
    for (a, b), p in np.ndenumerate(odds):
        steps |= {(first + a, first + 2 + b): p, (first + 2 + a, first + b): p}
    with_nodes(made, stages, steps, [0] * back_to + [20, 100] * 2, type="cyclic")
    with made.edit("stages.json") as file:
        for node in file["policy_graph"]["nodes"][: 0 if back_to else 2]:
            node["initial_probability"] = 0.5
    discount, worth = 1.5 ** (-365 / 365.25), prices
    for _ in range(200):
        worth = np.maximum(prices, discount * odds @ worth)
    costs = np.linalg.solve(np.eye(2) - discount * odds, 50 * 8760 * prices) - 500 * worth
    selection = {"training.cut_selection.selection": {"method": "level1"}, "simulation.years": 7}
    study = solved(made, selection, scenarios=3, iterations=30)
    lower = study.results.summary()["training"]["lower_bound"]
    assert lower == pytest.approx(discount**back_to * costs.mean(), rel=1e-7)
    assert study.results.read("paths")["node_id"].n_unique() == len(stages)
    assert study.assess(paths=8, write=False)["gap"] == pytest.approx(0, abs=1e-6 * lower)


def with_paths(made, paths, count):
    with made.edit("stages.json") as file:
        file["policy_graph"]["nodes_per_stage"] = count
    rows = [
        {"thermal_id": "Gas", "stage_id": t, "path_id": s, "price": price}
        for (s, t), price in np.ndenumerate(paths)
    ]
    made.put_table("scenarios/thermal_price_paths", rows)
    return made


def test_a_chain_that_made_the_paths_is_found_again(small):
    paths = [(30, 60, 20)] + [(30, 60, 100)] * 3 + [(30, 50, 20)] * 3 + [(30, 50, 100)]
    noise = np.array([[0, 1, -2], [0, -1, 2]])
    study = with_paths(lake(small, 3), np.vstack([paths + own for own in noise]), 2).study()
    assert study.system.graph.probability.tolist() == [0.5, 0.5, 0.75, 0.25, 0.25, 0.75]
    assert list(study.train())[-1].lower_bound == pytest.approx(FORKED)
    assert "16 price paths are few for 2 nodes" in said(study)


@pytest.mark.parametrize("count", [1, 4])
def test_a_fitted_chain_keeps_each_stages_mean_price(small, count):
    paths = np.random.default_rng(count).lognormal(4, 0.4, (60, 3))
    made = with_paths(small([50] * 3, thermals=[thermal("Gas", 1, 100)]), paths, count)
    assert len(made.study().system.graph) == 3 * count
    assert made.bound(iterations=8) == pytest.approx(1200 * paths.mean(axis=0).sum())
    later = made.bound({"horizon.start_date": "2030-01-02"}, iterations=8)
    assert later == pytest.approx(1200 * paths.mean(axis=0)[1:].sum())
    made.put_table(stem := "scenarios/thermal_price_paths", made.table(stem)[1:])
    with pytest.raises(InputError, match=r"\(Gas\) has no price in scenario 0 at stage 0"):
        made.study()
