"""Duals in place of solves."""

import numpy as np
import polars as pl
import pytest

from cobre_cli import Study
from cobre_cli.examples.generator import generate_case
from cobre_io import load_case
from cobre_io.output.policy_store import load_policy
from cobre_sddp import PolicyGraph
from cobre_sddp.cuts.duals import Duals
from cobre_sddp.graph.dual_cache import DualCache
from cobre_sddp.graph.expansion import expand
from cobre_sddp.graph.states import Purpose, States
from cobre_sddp.strategies.extra_cuts import midpoints
from cobre_stochastic import build_context
from tests.support import SOLVERS, cobre, hydro, thermal, with_planes

EVERY_SOLVE = {"training.method": "textbook"}
IN_PARTS = {"training.method.outcomes": "partitions"}


@pytest.fixture
def rivers(small):
    """Two reservoirs, treated as a large system is."""
    plants = [hydro("A", 4, [40] * 3, 10), hydro("B", 2, [30] * 3, 6, rho=0.6)]
    fuels = [thermal("Gas", 50, 20), thermal("Oil", 200, 20)]
    made = small([100] * 3, stage={"num_openings": 16}, hydros=plants, thermals=fuels)
    made.by_stage("inflow", "hydro_id", "m3s", [[40] * 3, [30] * 3], spread=0.25)
    with made.edit("stages.json") as file:
        for stage in file["stages"]:
            stage["risk_measure"] = {"cvar": {"alpha": 0.2, "lambda": 0.5}}
    with made.edit("config.json") as file:
        file["training"]["method"] = {
            "forward_paths": "nominal",
            "outcomes": "dual_bounds",
            "extra_cuts": "midpoints",
        }
    return made


def whole_tree(made):
    enumerated = {"training.selection": {"method": "enumerated"}, "training.forward_passes": None}
    last = list(made.study(enumerated | EVERY_SOLVE).train(iterations=25))[-1]
    assert last.upper_bound_mean == pytest.approx(last.lower_bound, rel=1e-7)
    return last.lower_bound


@pytest.mark.parametrize("openings", [6, 70])
@pytest.mark.parametrize("solver", SOLVERS)
def test_duals_bound_every_state_and_are_exact_at_their_own(tmp_path, solver, openings):
    generate_case(tmp_path, hydros=12, stages=3, openings=openings)
    list(Study.load(tmp_path, threads=1).train(iterations=2))
    system = load_case(tmp_path)
    graphs = [PolicyGraph(system, build_context(system), s) for s in (solver, "highs")]
    stage, rng = graphs[0].stages[0], np.random.default_rng(0)
    carried = stage.carried(rng.uniform(stage.lower, stage.upper, (6, len(stage.lower))))
    past = graphs[0].initial_state("backward").past_m3s[:, -stage.depth :] * rng.uniform(
        0.5, 1.5, (6, 1, 1)
    )

    def states(graph, count):
        graph.install(load_policy(tmp_path / "output/policy"))
        where = Purpose("backward", ""), np.arange(count)
        return States(0, graph.successors(0), carried[:count], past[:count], *where)

    (true,) = expand([states(graphs[1], 6)])
    (solved,) = expand([states(graphs[0], 2)], keep_duals=True)
    bounds = DualCache(states(graphs[0], 6), solved.duals).bound().costs
    assert solved.duals.cut_weights.any()
    (between,) = midpoints(graphs[0], solved)
    assert between.states.carried[0] == pytest.approx(0.75 * carried[0] + 0.25 * carried[1])
    assert bounds[:2] == pytest.approx(true.costs[:2], rel=1e-7)
    assert (bounds <= true.costs * (1 + 1e-7)).all() and (bounds < 0.999 * true.costs).any()


def test_each_bound_among_many_outcomes_has_the_slopes_of_its_plane():
    """Under a cost of x squared, the tangent at each outcome's own x is the highest there."""
    x = np.random.default_rng(0).permutation(100).astype(float)
    order = np.random.default_rng(1).permutation(100)
    at, no_cuts = x[order], np.zeros((100, 1), dtype=np.int64)
    duals = Duals(-(at**2), 2 * at[:, None], no_cuts, 0.0 * no_cuts, order)
    found = duals.bounds(x[None, :, None], np.zeros((1, 100, 1)))
    assert found.objective[0].tolist() == (x**2).tolist()
    assert found.gradient[0, :, 0].tolist() == (2 * x).tolist()


def test_few_solves_at_first_still_reach_the_optimum(rivers):
    optimum = whole_tree(rivers)
    rows = list(rivers.study().train(iterations=50, forward_passes=4))
    # Forward, back from two stages, and the bound.
    assert rows[0].lp_solves == 4 * 3 + 2 * 4 * 6 + 16 and rows[0].cuts_added == 2 * 2 * 4
    assert rows[-1].lp_solves == 4 * 3 + 2 * 4 * 16 + 16
    assert optimum * (1 - 1e-5) < rows[-1].lower_bound < optimum * (1 + 1e-8)
    (plain,) = rivers.study(EVERY_SOLVE).train(iterations=1, forward_passes=4)
    assert (plain.lp_solves, plain.cuts_added) == (rows[-1].lp_solves, 2 * 4)


def test_lognormal_inflows_begin_with_means_and_reach_the_optimum(rivers):
    with rivers.edit("config.json") as file:
        file.setdefault("modeling", {})["inflow_residual"] = {"distribution": "lognormal_3p"}
    optimum = whole_tree(rivers)
    rows = list(rivers.study().train(iterations=50, forward_passes=4))
    assert rows[0].lp_solves == 4 * 3 + 2 * 4 * 3 + 16
    assert optimum * (1 - 1e-5) < rows[-1].lower_bound < optimum * (1 + 1e-8)


def test_parts_grow_finer_until_the_optimum_is_reached(rivers):
    optimum = whole_tree(rivers)
    rows = list(rivers.study(IN_PARTS).train(iterations=50, forward_passes=4))
    assert rows[0].lp_solves == 4 * 3 + 2 * 4 * 3 + 16
    assert rows[-1].lp_solves == 4 * 3 + 2 * 4 * 16 + 16
    assert optimum * (1 - 1e-5) < rows[-1].lower_bound < optimum * (1 + 1e-8)


@pytest.mark.parametrize("method", [{}, IN_PARTS])
def test_a_floor_that_some_outcomes_cannot_reach_is_prepared_for(rivers, method):
    floor = {"hydro_id": [0], "stage_id": [2], "min_storage_hm3": [6.0]}
    rivers.put_table("constraints/hydro_bounds", floor)
    trained = list(rivers.study(method).train(iterations=50, forward_passes=4))[-1]
    assert trained.lower_bound == pytest.approx(whole_tree(rivers), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("outcomes", "solves", "extra"), [("partitions", 3, 0), ("auto", 6, 32)])
def test_a_large_system_gives_the_same_bits_on_any_workers_and_after_a_resume(
    tmp_path, outcomes, solves, extra
):
    made, policies = with_planes(tmp_path / "case"), []
    for ranks, threads, stops in ((None, 1, [2]), (3, 1, [2]), (None, 3, [1, 2])):
        out = tmp_path / f"{ranks}-{threads}"
        for k, stop in enumerate(stops):
            flags = ["--iterations", stop, "--forward-passes", 34, *["--resume"] * k]
            flags += [f"--set=training.method.outcomes={outcomes}", "--output", out]
            code = cobre("train", made, *flags, "--threads", threads, ranks=ranks)
            assert code[0] == 0
        policies.append(
            [cuts.coefficients.tobytes() for cuts in load_policy(out / "policy").stages]
        )
    assert policies[0] == policies[1] == policies[2]
    first = pl.read_parquet(out / "training/convergence.parquet").row(0, named=True)
    assert (first["lp_solves"], first["cuts_added"]) == (
        34 * (3 + 2 * solves) + 20,
        2 * (34 + extra),
    )


@pytest.mark.slow
def test_the_pieces_of_one_path_take_the_same_pivots_on_two_ranks(tmp_path):
    made, found = with_planes(tmp_path / "case"), []
    for ranks in (None, 2):
        out = tmp_path / str(ranks)
        flags = ["--iterations", 2, "--forward-passes", 1, "--threads", 1, "--output", out]
        assert cobre("train", made, *flags, ranks=ranks)[0] == 0
        pivots = pl.read_parquet(out / "training/solver/iterations.parquet")["simplex_iterations"]
        cuts = [each.coefficients.tobytes() for each in load_policy(out / "policy").stages]
        found.append((pivots.to_list(), cuts))
    assert found[0] == found[1]
