"""A meshed grid, a pond, a stock, a terminal value and a Markov chain of data, all at once.

The optimum is that of the whole tree as one LP, written here with bus angles.
"""

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.support import SOLVERS, Small, cobre, hydro, thermal

HOURS, FACTORS, LOAD_MW, RATE = (12, 36), (1.4, 0.8), (20, 0, 110), 0.3
LINES = ((0, 1, 0.1, 200), (1, 2, 0.2, 200), (2, 0, 0.15, 65))
MOST_HM3, START_HM3, RHO, CYCLES = (12, 0.2), (6, 0.1), (0.7, 0.4), 0.75
PILE = {"initial": 900, "max_level": 2000, "delivery": 300, "max_purchase": 500, "final_value": 9}
STEPS = ((1000, 120), (2500, 30))
WIDTHS = (1, 3, 2, 2)


def drawn(seed):
    """By node: its data, and its children's probabilities. Some nodes share only some children."""
    rng, nodes = np.random.default_rng(seed), {}
    for t, width in enumerate(WIDTHS):
        for n in range(width):
            odds = rng.uniform(0.1, 1, (*WIDTHS, 0)[t + 1])
            odds[: (t, n) == (1, 0)] = 0
            nodes[10 * t + n] = {
                "inflow": rng.uniform(5, 50, 2).round(1).tolist(),
                "gas": rng.uniform(40, 200),
                "coal_mw": rng.choice([0.0, 40.0, 80.0]),
                "coal_price": rng.uniform(20, 150),
                "line_mw": rng.choice([0.0, 65.0, 90.0]),
                "top_hm3": rng.choice([9.0, 12.0]),
                "burn_mw": rng.choice([70.0, np.inf]),
                "children": {10 * t + 10 + m: p for m, p in enumerate(odds / odds.sum()) if p},
            }
    return nodes


def written(path, nodes, risk):
    plants = [hydro(f"H{i}", START_HM3[i], [0] * 4, MOST_HM3[i], 60, RHO[i]) for i in (0, 1)]
    plants[0]["downstream_id"], plants[1]["reservoir"]["cycles_per_day"] = 1, CYCLES
    made = Small(
        path,
        [[mw] * 4 for mw in LOAD_MW],
        HOURS,
        RATE,
        {"risk_measure": {"cvar": {"alpha": risk[0], "lambda": risk[1]}}},
        hydros=plants,
        thermals=[thermal("Coal", 5, 1, bus=1), thermal("Gas", 1, 70, bus=2)],
        lines=[
            {"name": f"L{a}", "source_bus_id": a, "target_bus_id": b, "reactance": x}
            | {"capacity": {"direct_mw": mw, "reverse_mw": mw}}
            for a, b, x, mw in LINES
        ],
        stocks=[
            {"name": "Pile", "uses": [{"thermal_id": "Coal", "per_mwh": 0.5}], "discard_cost": 2}
            | PILE
        ],
    )
    made.shape_load(FACTORS, bus=2)
    made.remove("scenarios/inflow_seasonal_stats")
    with made.edit("stages.json") as file:
        file["policy_graph"] |= {
            "nodes": [{"id": n, "stage_id": n // 10, "scenario_id": n % 10} for n in nodes],
            "transitions": [
                {"source_id": n, "target_id": m, "probability": p}
                for n, own in nodes.items()
                for m, p in own["children"].items()
            ],
        }
    with made.edit("config.json") as file:
        file["training"]["scenario_source"] = {"inflow": {"scheme": "external"}}
        file["modeling"] = {"inflow_non_negativity": {"method": "none"}}
        file["simulation"] = {"selection": {"method": "enumerated"}}
        steps = [{"stored_energy_mwh": mwh, "value_per_mwh": value} for mwh, value in STEPS]
        file["policy"] = {"terminal_value": steps}
    burn = {"id": 0, "name": "Burn", "expression": "thermal_generation(0) + thermal_generation(1)"}
    made.put(
        "constraints/generic_constraints.json",
        {"constraints": [burn | {"slack": {"enabled": False}}]},
    )

    def by_node(stem, *rows):
        listed = [
            {"stage_id": n // 10, "node_id": n} | {k: own.get(v, v) for k, v in row.items()}
            for n, own in nodes.items()
            for row in rows
        ]
        kept = [row for row in listed if np.inf not in row.values()]
        made.put_table(f"constraints/{stem}_bounds", kept)

    coal, gas = (
        {"thermal_id": 0, "max_generation_mw": "coal_mw"},
        {"thermal_id": 1, "cost_per_mwh": "gas"},
    )
    by_node("thermal", coal, gas)
    by_node("stock", {"stock_id": 0, "purchase_price": "coal_price"})
    by_node("line", {"line_id": 2, "direct_mw": "line_mw", "reverse_mw": "line_mw"})
    by_node("hydro", {"hydro_id": 0, "max_storage_hm3": "top_hm3"})
    by_node("generic_constraint", {"constraint_id": 0, "bound_upper": "burn_mw"})
    made.put_table(
        "scenarios/external_inflow_scenarios",
        [
            {"stage_id": n // 10, "scenario_id": n % 10, "hydro_id": i, "value_m3s": value}
            for n, own in nodes.items()
            for i, value in enumerate(own["inflow"])
        ],
    )
    return made


def optimum(nodes, risk):
    size, bounds, equal, at_most = 1500, [], [], []
    discount, one = (1 + RATE) ** (-2 / 365.25), np.eye(size + 1)[size]

    def variable(low=0, high=None):
        bounds.append((low, high))
        return 1.0 * (np.arange(size + 1) == len(bounds) - 1)

    def block(own, hours, factor):
        turbined, spilled = [variable(0, 60) for _ in RHO], [variable() for _ in RHO]
        coal, gas = variable(0, own["coal_mw"]), variable(0, 70)
        angle, load = [variable(None) for _ in LOAD_MW], np.multiply(LOAD_MW, (1, 1, factor))
        supply, cost = (
            [RHO[0] * turbined[0] + RHO[1] * turbined[1], coal, gas],
            5 * coal + own["gas"] * gas,
        )
        for (a, b, x, _), mw in zip(LINES, (200, 200, own["line_mw"])):
            flow = variable(-mw, mw)
            equal.extend([x * flow - angle[a] + angle[b]] * bool(mw))
            supply[a], supply[b] = supply[a] - flow, supply[b] + flow
        for power, mw in zip(supply, load):
            equal.append(power + (shed := variable(0, mw)) - mw * one)
            cost = cost + 1000 * shed
        at_most.append(coal + gas - min(own["burn_mw"], 1e3) * one)
        out = [q + s for q, s in zip(turbined, spilled)]
        gained = own["inflow"][0] * one - out[0], own["inflow"][1] * one + out[0] - out[1]
        at_most.append(-0.0036 * hours * gained[1] - (drawn := variable()))
        return hours * np.array([cost, 0.5 * coal, drawn / hours, *(0.0036 * g for g in gained)])

    def cost_from(node, stored, pile):
        own = nodes[node]
        cost, burnt, drawn, *gained = sum(block(own, *each) for each in zip(HOURS, FACTORS))
        at_most.append(drawn - CYCLES * 2 * MOST_HM3[1] * one)
        kept = [variable(0, own["top_hm3"]), variable(0, MOST_HM3[1])]
        equal.extend(after - before - more for after, before, more in zip(kept, stored, gained))
        left, bought, dumped = variable(0, 2000), variable(0, 500), variable()
        equal.append(left - pile - 300 * one - bought + burnt + dumped)
        cost = cost + own["coal_price"] * bought + 2 * dumped
        if not own["children"]:
            low, high = variable(0, 1000), variable(0, 1500)
            at_most.append(low + high - (sum(RHO) * kept[0] + RHO[1] * kept[1]) / 0.0036)
            return cost - discount * (120 * low + 30 * high + 9 * left)
        future = risk[1] * (level := variable(None))
        for child, p in own["children"].items():
            later, tail = cost_from(child, kept, left), variable()
            at_most.append(later - level - tail)
            future = future + p * ((1 - risk[1]) * later + risk[1] / risk[0] * tail)
        return cost + discount * future

    total = cost_from(0, [hm3 * one for hm3 in START_HM3], 900 * one)
    rows = [
        part
        for own in map(np.array, (at_most, equal))
        for part in (own[:, : len(bounds)], -own[:, -1])
    ]
    return linprog(total[: len(bounds)], *rows, bounds).fun + total[-1]


@pytest.mark.parametrize(("seed", "solver"), [(0, "highs"), *((n, "native") for n in range(1, 5))])
def test_it_reaches_the_optimum_and_every_view_agrees(tmp_path, seed, solver):
    nodes, risk = drawn(seed), (0.4, 0.6) if seed % 2 else (1.0, 0.0)
    best, made = optimum(nodes, risk), written(tmp_path / "case", nodes, risk)
    certify = {"upper_bound_evaluation": {"enabled": True, "initial_iteration": 25}}
    study = made.study(certify, lp_solver=solver)
    assert study.validate()["method"]["extra_cuts"] == "siblings"
    results = study.run(iterations=25, forward_passes=4)
    training = results.summary()["training"]
    assert training["lower_bound"] == pytest.approx(best, rel=1e-7)
    assert training["upper_bound_deterministic"] >= best - 1e-7 * abs(best)
    assert study.assess(write=False)["gap"] == pytest.approx(0, abs=1e-6 * abs(best))
    results = study.simulate()
    if not risk[1]:
        assert results.summary()["simulation"]["cost"]["mean"] == pytest.approx(best, rel=1e-7)
    gas = results.read("thermals").filter(thermal_id=1)
    prices = [nodes[node]["gas"] for node in gas["node_id"]]
    assert gas["generation_cost"].to_list() == pytest.approx(
        gas["generation_mwh"].to_numpy() * prices
    )
    assert results.explain("C", 2)["accounted"]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_enumerated_and_textbook_training_reach_it_too(tmp_path, solver):
    made, best = written(tmp_path / "case", drawn(7), (0.4, 0.6)), optimum(drawn(7), (0.4, 0.6))
    whole = {"training.selection": {"method": "enumerated"}, "training.forward_passes": None}
    textbook = {"training.method": "textbook", "training.forward_passes": 8}
    for overrides in (
        whole,
        whole | {"training.method.extra_cuts": "siblings", "exports.states": True},
        textbook,
    ):
        assert made.bound(overrides, lp_solver=solver) == pytest.approx(best, rel=1e-7)


@pytest.mark.slow
def test_it_gives_the_same_bits_on_ranks_and_after_a_resume(tmp_path):
    made = written(tmp_path / "case", drawn(1), (0.4, 0.6))
    selection = {"selection": {"method": "level1", "check_frequency": 2}}
    with made.edit("config.json") as file:
        file["training"] |= {"forward_passes": 3, "cut_selection": selection}
    study = made.study()
    study.run(iterations=3)
    alone = study.run(iterations=6, resume=True, scenarios=7)
    shared = ("--iterations", 6, "--scenarios", 7, "--threads", 2, "--output", tmp_path / "ranks")
    assert cobre("run", made.path, *shared, ranks=2)[0] == 0
    for table in ("stocks", "constraints", "buses", "water_values"):
        assert type(alone)(tmp_path / "ranks").read(table).equals(alone.read(table))
