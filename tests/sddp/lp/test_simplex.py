"""The simplex against scipy's HiGHS, which shares no code with our presolve or cut handling."""

from itertools import islice

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from cobre_cli.examples.generator import generate_case
from cobre_core import SolverError
from cobre_core.graph import START
from cobre_core.settings import Retries
from cobre_io import load_case
from cobre_sddp import PolicyGraph, Training
from cobre_sddp.graph.nodes import nearest_neighbours
from cobre_sddp.lp import highs
from cobre_sddp.lp.ladder import LADDER, Ladder, SolverChoice
from cobre_sddp.lp.program import UNSOLVED, Program, Sequences
from cobre_sddp.lp.simplex import Simplex
from cobre_stochastic import build_context

INPUTS, INSTANCES, CUTS = 3, 6, 16


def random_sequence(seed):
    """Odd seeds have small whole numbers, and so ties; every third has unreachable right sides."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 14), rng.integers(4, 30)

    def numbers(low, high, *shape):
        values = rng.uniform(low, high, shape)
        return values.round() if seed % 2 else values

    body = numbers(-3, 3, rows, columns) * (rng.random((rows, columns)) < 0.35)
    body[:, -1], body[-1] = 2 * body[:, -2], body[0]
    lower = numbers(-4, 1, columns)
    upper, cost = lower + numbers(0, 7, columns), numbers(-4, 4, columns)
    inside = body @ rng.uniform(lower, upper)
    endless = (rng.random(columns) < 0.25) & (np.arange(columns) >= 2)
    upper[endless & (cost >= 0)], lower[endless & (cost < 0)] = np.inf, -np.inf
    row_lower = inside - rng.choice([0, 0, 2, np.inf], rows)
    row_upper = inside + rng.choice([0, 0, 2, np.inf], rows)
    program = Program(
        sparse.csr_array(np.hstack([numbers(-1, 1, rows, INPUTS) * [0, 1, 1], body])),
        row_lower,
        row_upper,
        np.append([1, -np.inf, -np.inf], lower),
        np.append([1, np.inf, np.inf], upper),
        np.append(numbers(0, 2, INPUTS), cost),
        INPUTS,
        INPUTS + np.arange(2),
        discount=0.9,
    )
    inputs = rng.normal(size=(1, INSTANCES, INPUTS)) * (8 if seed % 3 == 0 else 0.3)
    inputs[:, 0], inputs[..., 0] = 0, 1
    order = rng.permutation(INSTANCES)[None]
    return program, Sequences(
        inputs,
        numbers(-5, 9, 1, INSTANCES, CUTS),
        np.full((1, INSTANCES), -3.0),
        numbers(-3, 3, 2, CUTS),
        order,
        np.ones(CUTS),
    )


def whole_lp(program, sequences, case, inputs=None):
    """Matrix, row bounds, column bounds and costs, with every cut as a row."""
    heights = sequences.heights[0, case]
    cuts = np.zeros((len(heights), len(program.cost) + 1))
    cuts[:, program.outgoing], cuts[:, -1] = -sequences.slopes.T, sequences.on_future
    lower, upper = (
        np.append(program.lower, sequences.floors[0, case]),
        np.append(program.upper, np.inf),
    )
    given = sequences.inputs[0, case] if inputs is None else inputs
    lower[: program.inputs] = upper[: program.inputs] = given
    rows = sparse.hstack([program.matrix, np.zeros((len(program.row_lower), 1))])
    return (
        sparse.vstack([rows, cuts]),
        np.append(program.row_lower, heights),
        np.append(program.row_upper, np.full(len(heights), np.inf)),
        lower,
        upper,
        np.append(program.cost, program.discount),
    )


def reference(program, sequences, case, inputs=None):
    *rows, lower, upper, cost = whole_lp(program, sequences, case, inputs)
    return milp(cost, constraints=LinearConstraint(*rows), bounds=Bounds(lower, upper)).fun


@pytest.mark.parametrize("first_seed", range(0, 300, 50))
def test_random_lps_agree_with_highs(first_seed):
    seen = {"feasible": 0, "infeasible": 0}
    for seed in range(first_seed, first_seed + 50):
        program, sequences = random_sequence(seed)
        answers, _ = Simplex(program).solve(sequences, [None], True, 2)
        for case in range(INSTANCES):
            optimum = reference(program, sequences, case)
            seen["infeasible" if optimum is None else "feasible"] += 1
            assert (answers.attempts[0, case] == UNSOLVED) == (optimum is None), seed
            if optimum is None:
                continue
            x = answers.columns[0, case]
            assert answers.objective[0, case] == pytest.approx(optimum, abs=1e-6), seed
            assert program.cost @ x + 0.9 * answers.state[0, case, -1] == pytest.approx(
                optimum, abs=1e-6
            )
            assert (program.matrix @ x >= program.row_lower - 1e-6).all()
            assert (program.matrix @ x <= program.row_upper + 1e-6).all()
            step = np.array([0, 0.1, -0.05])
            moved = reference(program, sequences, case, sequences.inputs[0, case] + step)
            assert moved is None or moved >= optimum + answers.gradient[0, case] @ step - 1e-6
    assert min(seen.values()) > 20


def near_parallel_cuts(seed, plants=60, cuts=24):
    """Rivers of five reservoirs, under cuts that agree on two water values and all but ignore
    the rest, as those of a converged policy do."""
    rng = np.random.default_rng(seed)
    capacity = 10 ** rng.uniform(2, 4.5, plants)
    upstream = np.eye(plants, k=-1) * (np.arange(plants) % 5 > 0)[:, None]
    water = capacity * rng.uniform(0.3, 1, plants)
    # The columns are one, the storages, the releases, and fuel.
    balances = np.column_stack([-water, np.eye(plants), np.eye(plants) - upstream, 0 * water])
    demand = np.r_[np.zeros(plants + 1), rng.uniform(0.1, 1, plants), 1]
    program = Program(
        sparse.csr_array(np.vstack([balances, demand])),
        np.append(np.zeros(plants), capacity.sum() / 10),
        np.append(np.zeros(plants), np.inf),
        np.r_[1, np.zeros(2 * plants + 1)],
        np.r_[1, capacity, np.full(plants + 1, np.inf)],
        np.r_[np.zeros(plants + 1), rng.uniform(0, 1e-6, plants), 0.01],
        1,
        np.arange(1, plants + 1),
    )
    slopes = -(10 ** rng.uniform(-9, -6, (plants, cuts)))
    slopes[:2] -= 32
    heights = 3e6 - capacity / 2 @ (slopes - slopes[:, :1]) + rng.uniform(0, 1e-4, cuts)
    first = np.zeros((1, 1), dtype=int)
    return program, Sequences(
        np.ones((1, 1, 1)), heights[None, None], 0.0 * first, slopes, first, np.ones(len(heights))
    )


@pytest.mark.parametrize("solver", [Simplex, highs.Highs])
def test_each_solver_copes_with_near_parallel_cuts(solver):
    for seed in range(40):
        program, sequences = near_parallel_cuts(seed)
        answers, _ = solver(program).solve(sequences, [None], False, 2)
        optimum = reference(program, sequences, 0)
        assert answers.objective[0, 0] == pytest.approx(optimum, rel=1e-9), seed


def trained_first_stage(folder, hydros):
    generate_case(folder, hydros=hydros, stages=4, openings=8)
    system = load_case(folder)
    graph = PolicyGraph(system, build_context(system), "native")
    list(islice(Training(graph).run(), 4))
    (branch,) = graph.successors(START).branches
    state = graph.initial_state("backward")
    instances = branch.instances(state.carried, state.past_m3s)
    sequences = branch.stage.sequences(branch.pool, instances, branch.order[None].copy())
    return branch.stage, sequences


@pytest.mark.slow
def test_a_basis_of_over_512_rows_reaches_the_optimum(tmp_path):
    first, sequences = trained_first_stage(tmp_path, 600)
    answers, _, taken = first.solver.solve(sequences, [None])
    for case, objective in enumerate(answers.objective[0]):
        # At this size, scipy's fixed tolerances leave its answer 1e-6 out.
        cold = highs.load(*whole_lp(first.model.program, sequences, case), highs.SETTINGS[1])
        assert highs.run(cold)
        assert objective == pytest.approx(cold.getObjectiveValue(), rel=1e-8)
    assert taken.highs_solves == 0


def test_a_large_system_agrees_with_highs_under_real_cuts(tmp_path):
    first, sequences = trained_first_stage(tmp_path, 60)
    ours, theirs = (
        solver.solve(sequences, [None])[0]
        for solver in (first.solver, Ladder(first.model.program, SolverChoice("highs")))
    )
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    assert not ours.attempts.any() and ours.cut_weights.any()


def test_each_opening_is_followed_by_the_nearest_that_is_left():
    places = np.array([3.0, 9, 0, 4, 6])
    assert nearest_neighbours(places[:, None], np.zeros(5)).tolist() == [0, 3, 4, 1, 2]


def test_a_shortfall_never_turbines_backwards():
    # With 2 of water against a floor of 5, and power at a loss, q = -3 would pay if allowed.
    matrix = sparse.csr_array([[0.0, 1, 1, 1], [-2.0, 1, 1, 0]])
    program = Program(
        matrix,
        np.array([5.0, 0]),
        np.array([np.inf, 0]),
        np.array([1.0, 0, 0, 0]),
        np.array([1, 9, np.inf, np.inf]),
        np.array([0, 4.0, 0, 10]),
        1,
        np.zeros(0, dtype=int),
        floors_on_sums=np.array([[0, 1, 2, 3]]),
    )
    sequences = Sequences(
        np.ones((1, 1, 1)),
        np.zeros((1, 1, 0)),
        np.zeros((1, 1)),
        np.zeros((0, 0)),
        np.zeros((1, 1), dtype=int),
        np.zeros(0),
    )
    answers, _ = Simplex(program).solve(sequences, [None], True, 0)
    assert answers.columns[0, 0].tolist() == pytest.approx([1, 0, 2, 3])
    assert answers.objective[0, 0] == pytest.approx(30)


@pytest.mark.parametrize(("most_short", "cost", "retries"), [(np.inf, 5e-3, 0), (0.0, 0.0, 1)])
def test_a_tiny_shortfall_pays_its_penalty_or_else_passes_as_round_off(most_short, cost, retries):
    need, none = np.array([1 + 5e-8]), np.zeros(0, dtype=int)
    matrix, upper = sparse.csr_array([[0.0, 1, 1]]), np.array([1, 1, most_short])
    program = Program(matrix, need, need, np.eye(3)[0], upper, np.array([0, 0, 1e5]), 1, none)
    empty = np.zeros((1, 1, 0)), np.zeros((1, 1)), np.zeros((0, 0))
    sequences = Sequences(np.ones((1, 1, 1)), *empty, np.zeros((1, 1), dtype=int), np.zeros(0))
    answers, _ = Simplex(program).solve(sequences, [None], False, 2)
    assert (answers.objective[0, 0], answers.attempts[0, 0]) == (pytest.approx(cost), retries)


def test_a_tiny_change_at_a_penalty_needs_no_retry():
    zero, none = np.zeros(1), np.zeros(0, dtype=int)
    matrix, upper = sparse.csr_array([[0.0, -1, 1]]), np.array([1, 1, np.inf])
    program = Program(matrix, zero, zero, np.eye(3)[0], upper, np.array([0, 0, 1e5]), 2, none)
    empty = np.zeros((1, 2, 0)), np.zeros((1, 2)), np.zeros((0, 0))
    sequences = Sequences(
        np.array([[[1, 1e-6], [1, 1.05e-6]]]), *empty, np.array([[0, 1]]), np.zeros(0)
    )
    answers, _ = Simplex(program).solve(sequences, [None], True, 2)
    assert answers.objective[0].tolist() == pytest.approx([0.1, 0.105])
    assert answers.columns[0, :, 2].tolist() == pytest.approx([1e-6, 1.05e-6])
    assert not answers.attempts.any()


def crippled_ladder(monkeypatch, failing, retries):
    """A ladder on which the first `failing` attempts have no pivots, or no optimum."""
    program, sequences = random_sequence(4)
    one = Sequences(
        sequences.inputs[:, :1].copy(),
        sequences.heights[:, :1].copy(),
        sequences.floors[:, :1].copy(),
        sequences.slopes,
        np.zeros((1, 1), dtype=int),
        sequences.on_future,
    )
    ladder = Ladder(program, SolverChoice("native", retries))
    ladder.first.most_pivots[:failing] = 0
    left, run = iter(range(failing - 3)), highs.run
    monkeypatch.setattr(highs, "run", lambda solver: next(left, None) is None and run(solver))
    answers, _, statistics = ladder.solve(one, [None])
    return (
        answers,
        vars(statistics),
        np.array([statistics.reached.get(rung, 0) for rung in LADDER]),
        reference(program, one, 0),
    )


@pytest.mark.parametrize("failing", range(1, 6))
def test_each_rung_of_the_ladder_gives_the_optimum(monkeypatch, failing):
    answers, counts, reached, optimum = crippled_ladder(monkeypatch, failing, Retries())
    assert answers.objective[0, 0] == pytest.approx(optimum, abs=1e-6)
    assert reached.tolist() == [1] * failing + [0] * (5 - failing)
    assert (counts["lp_retries"], counts["retry_attempts"], counts["highs_solves"]) == (
        1,
        failing,
        failing > 2,
    )


@pytest.mark.parametrize("retries", [Retries(max_attempts=2), Retries(time_budget_seconds=0)])
def test_the_settings_end_the_ladder(monkeypatch, retries):
    answers, counts, reached, _ = crippled_ladder(monkeypatch, 3, retries)
    assert answers.attempts[0, 0] == UNSOLVED
    assert (counts["lp_failures"], reached.tolist()) == (1, [1, 1, 0, 0, 0])


def test_earlier_solves_do_not_use_up_the_time_budget(monkeypatch):
    lp, spent_seconds = whole_lp(*near_parallel_cuts(0), 0), 0
    while spent_seconds <= 1:
        highs.run(solver := highs.load(*lp))
        spent_seconds = solver.getRunTime()
    answers, _, _, optimum = crippled_ladder(monkeypatch, 3, Retries(time_budget_seconds=1))
    assert answers.objective[0, 0] == pytest.approx(optimum, abs=1e-6)


def test_config_governs_retries_and_the_histogram_counts_them(case, monkeypatch):
    build = Simplex.__init__

    def without_pivots(self, *arguments):
        build(self, *arguments)
        self.most_pivots[:] = 0

    monkeypatch.setattr(Simplex, "__init__", without_pivots)
    study = case("cascade").study()
    list(study.train(iterations=2))
    assert set(study.results.read("solver/retry_histogram")["retry_level"]) == {0, 1, 2}
    with pytest.raises(SolverError, match="is feasible, but no rung"):
        case("cascade").bound({"training.solver.retry_max_attempts": 2})


def test_a_scaled_cut_keeps_its_weight_through_the_ladder():
    """Minimise x + future, with x in [0, 1] and future >= 5 - x / 2 written at a 1024th."""
    one, scale = np.ones(2), 2.0**-10
    free = sparse.csr_array([[0.0, 1.0]]), np.zeros(1), np.ones(1)
    ladder = Ladder(
        Program(*free, np.array([1.0, 0]), one, np.array([0, 1.0]), 1, np.array([1])),
        SolverChoice(),
    )
    ladder.first.most_pivots[:] = 0
    heights, slopes = np.full((1, 1, 8), -np.inf), np.zeros((1, 8))
    heights[0, 0, 0], slopes[0, 0] = 5 * scale, -scale / 2
    order = np.zeros((1, 1), dtype=np.int64)
    sequences = Sequences(
        np.ones((1, 1, 1)), heights, np.zeros((1, 1)), slopes, order, np.full(8, scale)
    )
    answers, _, taken = ladder.solve(sequences, [None])
    assert (taken.highs_solves, answers.objective[0, 0]) == (1, pytest.approx(5))
    assert answers.cut_weights[0, 0, 0] == pytest.approx(1 / scale)


def test_a_very_wide_state_follows_a_slope_under_the_dual_tolerance():
    """`x <= 6e7`, and the future costs `1 - 5e-11 x`."""
    bounds = np.array([1.0, 0.0]), np.array([1.0, 8e7])
    row = sparse.csr_array([[0.0, 1.0]]), np.array([-np.inf]), np.array([6e7])
    program = Program(*row, *bounds, np.zeros(2), 1, np.array([1]))
    slopes, heights = np.zeros((1, 8)), np.full((1, 1, 8), -np.inf)
    slopes[0, 0], heights[0, 0, 0] = -5e-11, 1.0
    lone = np.zeros((1, 1))
    sequences = Sequences(np.ones((1, 1, 1)), heights, lone, slopes, lone.astype(int), np.ones(8))
    answers, _ = Simplex(program).solve(sequences, [None], True, 0)
    assert answers.attempts[0, 0] == 0 and answers.objective[0, 0] == pytest.approx(0.997)
    assert [answers.state[0, 0, 0], answers.columns[0, 0, 1]] == pytest.approx([6e7] * 2)
