"""The `policy_gap` rule's checks of the policy, which a share of training's solves pays for.

Check k may err with a chance of 5% / (k (k + 1)), so all together err under 5% of the time. Each
has paths of its own, and is given up as soon as it cannot succeed.
"""

from __future__ import annotations

from cobre_core.policy import History
from cobre_core.stopping import POLICY_GAP_CHECKS, PolicyGapRule
from cobre_sddp.evaluation.assessment import (
    Assessment,
    assess_exactly,
    assess_paths,
    solves_to_assess,
)
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_stochastic.seeds import derive_forward_seed

_SHARE_OF_SOLVES = 0.15
_LEAST_PATHS, _FIRST_PATHS = 32, 8
_SPACING = 1.1
_CHANCE = 0.05


def check_if_due(graph: PolicyGraph, history: History) -> None:
    """Add a row of checks, if the case has the rule and enough solves have been saved up."""
    settings, rows = graph.system.settings, history.convergence
    percents = [rule.percent for rule in settings.stopping_rules if isinstance(rule, PolicyGapRule)]
    if not percents:
        return
    checks, lower = history.tables.setdefault(POLICY_GAP_CHECKS, []), rows[-1]["lower_bound"]

    def note(
        lower: float, gap: float, margin: float, paths: int, solves: float, complete: bool
    ) -> None:
        figures = {"iteration": len(rows), "lower_bound": lower, "gap": gap, "paths": paths}
        checks.append(figures | {"upper_end": gap + margin, "solves": solves, "complete": complete})

    if rows[-1]["upper_bound_kind"] == "exact":
        checks.clear()
        return note(lower, rows[-1]["upper_bound_mean"] - lower, 0.0, 0, 0, True)
    saved = _SHARE_OF_SOLVES * sum(row["lp_solves"] for row in rows[:-1])
    saved -= (1 + _SHARE_OF_SOLVES) * sum(check["solves"] for check in checks)
    if checks and len(rows) < _SPACING * checks[-1]["iteration"]:
        return
    per_path, whole_tree = solves_to_assess(graph)
    if whole_tree <= saved:
        found = assess_exactly(graph)
        return note(found.lower_bound, found.gap, 0.0, 0, whole_tree, True)
    if saved < _LEAST_PATHS * per_path or not graph.guarantees.can_show_convergence(exact=False):
        return
    found, paths = Assessment(exact=False), int(saved / per_path)
    seed = int(derive_forward_seed(settings.tree_seed, len(rows), 0, 2**32 - 1)[0])
    while (done := len(found.gaps)) < paths and (
        not done or found.gap < max(percents) / 100 * abs(lower)
    ):
        assess_paths(graph, found, min(max(3 * done, _FIRST_PATHS), paths - done), seed)
    margin = found.margin(_CHANCE / ((len(checks) + 1) * (len(checks) + 2)))
    note(found.lower_bound, found.gap, margin, done, done * per_path, done == paths)
