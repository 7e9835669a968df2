"""Follows paths under the risk-adjusted probabilities, and measures the cuts along them.

At each state every outcome is solved. The *residual* is their risk-adjusted cost, less what the
cuts say of it. Stage costs telescope, so a path's discounted residuals add up to what the policy
costs beyond the lower bound (Liu and Shapiro, 2019).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.graph import START
from cobre_core.tables import PENALTIES
from cobre_sddp.graph.expansion import expand
from cobre_sddp.graph.origins import Origins
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Cases, Detail, StageProblem
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team

Choice = Callable[[int, Ints, Floats], tuple[Ints, Ints, Ints]]
"""Given a step, some states' paths and their `[state, outcome]` probabilities: for each state
that follows, its parent among those, its outcome and its path."""


@dataclass(eq=False)
class Step:
    """The states at the end of one step, in order of parent. Sums are in money.

    `following` is the risk-adjusted cost of all the outcomes after each; `future` if none does.
    """

    paths: Ints
    parent: Ints
    nodes: Ints
    costs: Floats
    penalties: Floats
    future: Floats
    following: Floats


def walk(graph: PolicyGraph, team: Team, choose: Choice) -> Iterator[Step]:
    """From the start, which is the first step given, for as long as `choose` goes on."""
    nothing, carried, past = np.zeros(1), *graph.initial_state()
    here = Step(
        np.zeros(1, np.int64),
        np.zeros(1, np.int64),
        np.array([START]),
        nothing,
        nothing,
        nothing,
        nothing,
    )
    step = 0
    while here.nodes[0] < len(graph.parents):
        parent, nodes, openings, paths = _branch(
            graph, team, here, carried, past, partial(choose, step)
        )
        yield here
        if not len(parent):
            return
        stage = graph.nodes[nodes[0]].stage
        draws = graph.context.draws(stage.t, nodes, openings)
        cases = Cases(
            *(
                a.swapaxes(0, 1)
                for a in stage.under(draws, carried[None, parent], past[None, parent])
            )
        )
        with team.together():
            parts = team.deal(
                partial(_operate, graph, stage, nodes, paths, cases), len(nodes), stage.columns
            )
        found = team.gather(parts, (len(nodes), 2 + len(PENALTIES) + len(stage.lower)))
        costs, future, penalties, decided = np.split(found, [1, 2, 2 + len(PENALTIES)], axis=1)
        here = Step(paths, parent, nodes, costs[:, 0], penalties, future[:, 0], future[:, 0])
        carried, past, step = stage.carried(decided), stage.past(cases.lags[:, 0]), step + 1
    yield here


def _branch(
    graph: PolicyGraph,
    team: Team,
    here: Step,
    carried: Floats,
    past: Floats,
    choose: Callable[[Ints, Floats], tuple[Ints, Ints, Ints]],
) -> Ints:
    """Set `here.following`. Returns the parent, node, opening and path of each next state."""
    groups = [np.flatnonzero(here.nodes == node) for node in np.unique(here.nodes)]
    origins = [
        Origins(
            graph.successors(int(here.nodes[own[0]])),
            carried[own],
            past[own],
            partial(_name, here.paths[own]),
        )
        for own in groups
    ]
    here.following, chosen = np.empty(len(here.nodes)), []
    for own, expansion in zip(groups, expand(team, origins)):
        expansion.require()
        successors = expansion.origins.successors
        weights = successors.weights(expansion.costs)
        here.following[own] = (weights * expansion.costs).sum(axis=1) * graph.cost_unit
        parent, outcome, paths = choose(here.paths[own], weights)
        nodes = np.array([node.position for node in successors.nodes])[outcome]
        chosen.append(np.array([own[parent], nodes, successors.openings[outcome], paths]))
    joined = np.hstack(chosen)
    return np.asarray(joined[:, np.argsort(joined[0], kind="stable")])


def _name(paths: Ints, i: int) -> str:
    return f"assessed path {paths[i]}"


def _operate(
    graph: PolicyGraph, stage: StageProblem, nodes: Ints, paths: Ints, cases: Cases, run: Run
) -> Floats:
    """Each from a cold start, so that ties are broken as a simulation breaks them."""
    own = list(run)
    some, names = Cases(cases.inputs[own], cases.lags[own]), [_name(paths, i) for i in own]
    answers, _ = graph.operate(nodes[own], some, names, detail=Detail.COLUMNS)
    future = answers.state[:, 0, -1] * graph.cost_unit
    cost = answers.objective[:, 0] * graph.cost_unit - stage.stage.discount * future
    penalties = (stage.model.penalties @ answers.columns[:, 0].T).T
    return np.column_stack([cost, future, penalties, stage.project(answers.state[:, 0])])
