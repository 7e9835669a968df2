"""`training.method`: every choice of strategies solves the same problem."""

import json
import shutil
from itertools import pairwise

import numpy as np
import pytest

from cobre_core import InputError
from tests.sddp.extensive import Plant, tree_optimum
from tests.support import DATA, OPTIMA, OPTIMA_023, Small, hydro, said, thermal

TEXTBOOK = {
    "forward_paths": "nominal",
    "trial_points": "visited",
    "outcomes": "solve_all",
    "extra_cuts": "none",
    "inner_passes": "none",
}
OTHERS = dict(zip(TEXTBOOK, ["risk_weighted", "pulled", "dual_bounds", "midpoints", "trunk"]))
METHODS = {
    "textbook": "textbook",
    **{name: TEXTBOOK | {key: name} for key, name in OTHERS.items()},
    "partitions": TEXTBOOK | {"outcomes": "partitions"},
    "all": OTHERS,
}
EXACT = [(name, "0.9", best) for name, best in OPTIMA.items()]
EXACT += [(name, "0.23", best) for name, best in OPTIMA_023.items()]
HOURS, RISK, OPENINGS = 240, (0.4, 0.5), 6


def bounds_until(best, study, tolerance, **options):
    """Training ends three iterations after it comes so near to the optimum."""
    bounds = []
    for row in study.train(**options):
        bounds.append(row.lower_bound)
        if len(bounds) > 3 and bounds[-4] >= best - tolerance * abs(best):
            break
    return np.array(bounds)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "layout", "best"), EXACT, ids=[f"{n}-{v}" for n, v, _ in EXACT])
def test_each_strategy_reaches_each_exact_optimum(case, name, layout, best):
    made = case(name, layout)
    for label, method in METHODS.items():
        study = made.study({"training.method": method})
        study.validate()
        if label != "all" and "training.method has no use" in said(study):
            continue
        bounds = bounds_until(best, study, 1e-7)
        assert bounds[-1] == pytest.approx(best, rel=1e-6), label
        assert bounds[-1] <= best + 1e-8 * abs(best), label


def large_case(path, seed, openings=(1, OPENINGS, OPENINGS)):
    """Twenty-four reservoirs under two planes each, in pairs, and 230 thermals."""
    rng, count = np.random.default_rng(seed), 24
    size, rho = rng.uniform(10, 40, count), rng.choice([0.5, 1.0], count)
    plants = [
        Plant(0.4 * v, v, 2 * v, [(0.0, r), (0.3 * r * v, 0.7 * r)], None if i % 2 else i + 1)
        for i, (v, r) in enumerate(zip(size.tolist(), rho.tolist()))
    ]
    load = 2 * float(size @ rho)
    fuels = [(cost, load / 250) for cost in rng.choice([40.0, 150.0, 400.0], 230).tolist()]
    made = Small(
        path,
        [[load] * 3],
        (HOURS,),
        stage={"risk_measure": {"cvar": dict(zip(("alpha", "lambda"), RISK))}},
        hydros=[
            hydro(f"H{i}", p.start_hm3, [0] * 3, p.most_hm3, p.most_m3s, rho[i])
            | {"downstream_id": p.downstream}
            for i, p in enumerate(plants)
        ],
        thermals=[thermal(f"T{i}", *fuel) for i, fuel in enumerate(fuels)],
    )
    made.put_planes([plant.planes for plant in plants])
    with made.edit("stages.json") as file:
        for stage, own in zip(file["stages"], openings):
            stage["num_openings"] = own
    noise = [rng.uniform(-1, 1, (n, 1)) + rng.uniform(-1, 1, (n, count)) for n in openings]
    made.by_stage("inflow", "hydro_id", "m3s", [[0.5 * v] * 3 for v in size], 0.4)
    made.put_noise(noise)
    ids = [[100 * t + k for k in range(n)] for t, n in enumerate(openings)]
    inflows = dict(zip(np.concatenate(ids).tolist(), 0.5 * size * (1 + 0.4 * np.vstack(noise))))
    children = {n: dict.fromkeys(b, 1 / len(b)) for a, b in pairwise(ids) for n in a}
    fuels.append((1000, None))
    return made, tree_optimum(plants, fuels, load, HOURS, 0, RISK, inflows, children)


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 2))])
def test_a_large_case_reaches_its_optimum_by_the_strategies_that_auto_picks(tmp_path, seed):
    made, best = large_case(tmp_path / "case", seed)
    study = made.study()
    bounds = bounds_until(best, study, 1e-4, iterations=400, forward_passes=4)
    assert study.results.summary()["training"]["method"] == OTHERS | {"inner_passes": "none"}
    assert best * (1 - 1e-4) <= bounds[-1] <= best * (1 + 1e-7)
    first = study.results.read("convergence").row(0, named=True)
    # Four paths and two nominal ones; two rounds of two outcomes at each trial point; the bound.
    assert (first["lp_solves"], first["cuts_added"]) == (6 * 3 + 2 * 4 * 4 + 1, 2 * (4 + 4))


@pytest.mark.slow
def test_a_large_fan_reaches_its_optimum_by_passes_along_its_trunk(tmp_path):
    made, best = large_case(tmp_path / "case", 3, (1, 1, 30))
    study = made.study(
        {"training.selection": {"method": "enumerated"}, "training.forward_passes": None}
    )
    rows = list(study.train(iterations=35))
    assert study.policy.method["inner_passes"] == "trunk" and rows[0].cuts_added > 2
    assert rows[-1].lower_bound == pytest.approx(best, rel=1e-4)
    assert all(r.lower_bound <= best * (1 + 1e-7) and best <= r.upper_bound_mean for r in rows)


def test_the_textbook_makes_one_cut_for_each_path_and_stage_from_every_opening(tmp_path):
    made, _ = large_case(tmp_path / "case", 0)
    study = made.study({"training.method": "textbook", "exports.states": True})
    assert study.validate()["method"] == TEXTBOOK
    for row in study.train(iterations=2, forward_passes=5):
        assert (row.cuts_added, row.lp_solves) == (5 * 2, 5 * 3 + 5 * 2 * OPENINGS + 1)
    assert study.policy.method == TEXTBOOK


def test_one_key_may_be_set_over_a_preset(case):
    made = case("cvar")
    with made.edit("config.json") as file:
        file["training"]["method"] = "textbook"
    chosen = made.study({"training.method.extra_cuts": "midpoints"}).validate()["method"]
    assert chosen == TEXTBOOK | {"extra_cuts": "midpoints"}


def test_without_reuse_duals_no_strategy_reuses_them(tmp_path):
    made, _ = large_case(tmp_path / "case", 0)
    without = {"training.reuse_duals": False, "training.forward_passes": 4}
    kept = {key: OTHERS[key] for key in ("forward_paths", "trial_points")}
    assert made.study(without).validate()["method"] == TEXTBOOK | kept
    with pytest.raises(InputError, match=r"reuse_duals is false, and .* midpoints"):
        made.study(without | {"training.method.extra_cuts": "midpoints"})


def test_a_strategy_that_cannot_act_is_named(case):
    study = case("par").study({"training.method": OTHERS})
    study.validate()
    assert "no use for forward_paths 'risk_weighted'" in said(study) and "trunk" in said(study)


def test_a_resume_under_another_method_says_so(case):
    made = case("cvar")
    made.bound(iterations=2)
    study = made.study({"training.method": "textbook"})
    list(study.train(iterations=3, resume=True))
    assert "method or cut selection differ" in said(study)


def test_a_checkpoint_of_format_2_resumes(case):
    """Three iterations of `cvar`, as the release without methods wrote them."""
    same = case("cvar")
    shutil.copytree(DATA / "policy-format-2", same.output / "policy")
    assert "method" not in json.loads((same.output / "policy/metadata.json").read_text())
    study = same.study()
    rows = list(study.train(resume=True))
    assert (rows[0].iteration, "Mismatch" in said(study)) == (4, False)
    assert rows[-1].lower_bound == pytest.approx(OPTIMA["cvar"], rel=1e-6)
