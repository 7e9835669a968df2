"""The `policy_gap` rule's looks at the policy, which a share of training's solves pays for.

Look k may err with a chance of 5% / (k (k + 1)), so all of them together err under 5% of the time.
Each has paths of its own, and is given up as soon as it cannot succeed.
"""

from __future__ import annotations

from cobre_core.policy import History, Row
from cobre_core.settings import PolicyGapRule
from cobre_sddp.evaluation.assessment import Assessment, assess_exactly, assess_paths
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.parallel.team import Team
from cobre_stochastic.seeds import derive_forward_seed
from cobre_stochastic.tree import tree_size

CHECKS = "policy_gap_checks"
_SHARE_OF_SOLVES = 0.15
_LEAST_PATHS, _FIRST_PATHS = 32, 8
_SPACING = 1.1
_CHANCE = 0.05


def look_if_due(graph: PolicyGraph, team: Team, history: History) -> None:
    """Add a row to `CHECKS`, if the case has the rule and enough solves have been saved up."""
    settings, rows = graph.system.settings, history.convergence
    percents = [rule.percent for rule in settings.stopping_rules if isinstance(rule, PolicyGapRule)]
    if not percents:
        return
    checks, lower = history.tables.setdefault(CHECKS, []), rows[-1]["lower_bound"]
    if rows[-1]["upper_bound_kind"] == "exact":
        gap = rows[-1]["upper_bound_mean"] - lower
        checks[:] = [_row(len(rows), lower, gap, 0.0, 0, 0, True)]
        return
    saved = _SHARE_OF_SOLVES * sum(row["lp_solves"] for row in rows[:-1])
    saved -= (1 + _SHARE_OF_SOLVES) * sum(check["solves"] for check in checks)
    per_path, whole_tree = _solves(graph)
    if saved < min(_LEAST_PATHS * per_path, whole_tree) or (
        checks and len(rows) < _SPACING * checks[-1]["iteration"]
    ):
        return

    with graph.meter.during("assessment"):
        if whole_tree <= saved:
            found, solves, complete = assess_exactly(graph, team), whole_tree, True
        else:
            found, paths = Assessment(exact=False), int(saved / per_path)
            seed = int(derive_forward_seed(settings.tree_seed, len(rows), 0, 2**32 - 1)[0])
            while (done := len(found.gaps)) < paths and (
                not done or found.gap < max(percents) / 100 * abs(lower)
            ):
                assess_paths(
                    graph, team, found, min(max(3 * done, _FIRST_PATHS), paths - done), seed
                )
            solves, complete = done * per_path, done == paths
    margin = found.margin(_CHANCE / ((len(checks) + 1) * (len(checks) + 2)))
    checks.append(
        _row(
            len(rows),
            found.lower_bound,
            found.gap,
            margin,
            len(found.gaps) * (not found.exact),
            solves,
            complete,
        )
    )


def _row(
    iteration: int,
    lower: float,
    gap: float,
    margin: float,
    paths: int,
    solves: float,
    complete: bool,
) -> Row:
    return {
        "iteration": iteration,
        "lower_bound": lower,
        "gap": gap,
        "upper_end": gap + margin,
        "paths": paths,
        "solves": solves,
        "complete": complete,
    }


def _solves(graph: PolicyGraph) -> tuple[float, float]:
    """About what one path takes, and what the whole tree does."""
    by_stage = {node.stage.t: len(graph.successors(node.position)) + 1.0 for node in graph.parents}
    if (first := graph.system.cycle_start) is None:
        size = min(tree_size(graph.system.graph, graph.context.node_openings), 10**15)
        return 1 + sum(by_stage.values()), 2.0 * size
    lap = graph.system.itinerary(len(graph.stages)).discount_factors
    laps = 1 / (1 - lap[-1] / lap[first])
    return sum(solves * (laps if t >= first else 1) for t, solves in by_stage.items()), float("inf")
