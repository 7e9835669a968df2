"""The backward pass: a cut at each state that the forward pass visited, last stage first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.expansion import Expansion, bound_outcomes, expand
from cobre_sddp.graph.forward import Visits
from cobre_sddp.graph.nodes import Node
from cobre_sddp.graph.origins import Origins
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.sizing import POOLED_STATES
from cobre_sddp.lp.duals import Duals
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team
from cobre_sddp.training.survey import pays_to_survey, survey
from cobre_sddp.training.trial_states import drawn_together


class Plan(NamedTuple):
    """Where to cut: at the visited states, moved by a `pull` and a `shift`, or put `on_grid`.

    With `reuse_duals`, a large system's duals stand in for some solves, and give further cuts.
    If the visits stop short of the last stage, `leaves` has what follows them, already solved.
    """

    visits: list[Visits]
    pull: float = 0.0
    shift: float = 0.0
    on_grid: bool = False
    leaves: Sequence[Expansion] = ()
    reuse_duals: bool = False


@dataclass(frozen=True, eq=False)
class _Trials:
    """The visits to one node, and the states at which their cuts are taken."""

    node: Node
    visits: Ints
    decided: Floats
    lags: Floats


def backward_pass(graph: PolicyGraph, plan: Plan, iteration: int, team: Team) -> None:
    """Give each node that has children a cut for each visit to it."""
    with graph.meter.during("backward"):
        for here, after in reversed(list(zip_longest(plan.visits, plan.visits[1:]))):
            if here.nodes[0] >= len(graph.parents):
                continue
            trials = [_trials(graph.nodes[n], here, plan) for n in _to_cut(graph, here)]
            if after is None and plan.leaves:
                made = [_tangents(graph, *pair, team) for pair in zip(trials, plan.leaves)]
            else:
                made = make_cuts(graph, trials, here, after, iteration, team, plan.reuse_duals)
            for each, cuts in zip(trials, made):
                graph.add_cuts(each.node.position, iteration, cuts)


def make_cuts(
    graph: PolicyGraph,
    trials: list[_Trials],
    here: Visits,
    after: Visits | None,
    iteration: int,
    team: Team,
    reuse_duals: bool = False,
) -> list[Floats]:
    """For each node, a row of intercept and coefficients at each of its trial states, and
    perhaps between them."""
    origins = [_origins(graph, each, here, after, iteration) for each in trials]
    made = []
    expansions = (
        _expansions(team, trials, origins, iteration) if reuse_duals else expand(team, origins)
    )
    for each, expansion in zip(trials, expansions):
        cuts, failed = _tangents(graph, each, expansion, team), expansion.unsolved
        if len(failed):
            # A moved state may be infeasible where the visited one is not.
            visited = here.decided[each.visits[failed]]
            if np.array_equal(visited, each.decided[failed]):
                expansion.require()
            again = replace(
                each, visits=each.visits[failed], decided=visited, lags=each.lags[failed]
            )
            (cuts[failed],) = make_cuts(graph, [again], here, None, iteration, team)
        elif expansion.duals is not None and _has_cuts_between(each, expansion.origins):
            cuts = np.vstack([cuts, _cuts_between(graph, each, expansion, expansion.duals, team)])
        made.append(cuts)
    return made


def _expansions(
    team: Team, trials: list[_Trials], origins: list[Origins], iteration: int
) -> list[Expansion]:
    surveyed = {
        k: survey(team, own, iteration, partial(_known_future, team, each))
        for k, (each, own) in enumerate(zip(trials, origins))
        if pays_to_survey(own)
    }
    others = [own for k, own in enumerate(origins) if k not in surveyed]
    keep_duals = any(map(_has_cuts_between, trials, origins))
    solved = iter(expand(team, others, keep_duals) if others else ())
    return [surveyed[k] if k in surveyed else next(solved) for k in range(len(origins))]


def _known_future(team: Team, trials: _Trials) -> Floats:
    pool, count = trials.node.pool, len(trials.visits)

    def highest(run: Run) -> Floats:
        return pool.highest(trials.decided[list(run)], trials.lags[list(run)])

    with team.together():
        parts = team.deal(highest, count, trials.node.stage.columns)
    return team.gather(parts, (count,))


def _has_cuts_between(trials: _Trials, origins: Origins) -> bool:
    many = trials.node.stage.has_many_reservoirs
    return many and len(trials.visits) > 1 and origins.successors.share_one_pool


def _cuts_between(
    graph: PolicyGraph, trials: _Trials, expansion: Expansion, duals: Duals, team: Team
) -> Floats:
    """Cuts halfway from the first trial states to the mean of all, which cost no solve. Among so
    many variables, the next paths come nearer to those points than to any trial state."""
    stage, origins = trials.node.stage, expansion.origins
    decided, lags = (
        (x[:POOLED_STATES] + x.mean(axis=0)) / 2 for x in (trials.decided, trials.lags)
    )
    between = Origins(
        origins.successors.undivided, stage.carried(decided), stage.past(lags), origins.name
    )
    bounded = bound_outcomes(team, between, {range(len(decided)): duals})
    return _tangents(graph, replace(trials, decided=decided, lags=lags), bounded, team)


def _tangents(graph: PolicyGraph, trials: _Trials, expansion: Expansion, team: Team) -> Floats:
    stage = trials.node.stage
    with graph.meter.timing("mpi_allreduce"):
        cuts = expansion.tangents(team, stage.model.decided, stage.lag_depth, stage.lag_plant)
    states = np.concatenate((trials.decided, trials.lags), axis=1)
    cuts[:, 0] -= np.ascontiguousarray(cuts[:, 1:] * states).sum(axis=1)
    return cuts


def _to_cut(graph: PolicyGraph, here: Visits) -> list[int]:
    """The visited nodes. With no floor known for the future, the others need a first cut too."""
    nodes, t = set(here.nodes.tolist()), graph.nodes[here.nodes[0]].stage.t
    if graph.stages[t].future_floor == -np.inf:
        own = np.flatnonzero(graph.system.graph.stage == t).tolist()
        nodes.update(n for n in own if not graph.pools[n].on_future.any())
    return sorted(nodes)


def _trials(node: Node, here: Visits, plan: Plan) -> _Trials:
    own, stage = (here.nodes == node.position).nonzero()[0], node.stage
    own = own if len(own) else np.array([0])
    moved = drawn_together(stage, here.decided[own], plan.pull)
    if plan.shift:
        moved = moved + plan.shift * stage.has_middle * (stage.middle - moved)
    if plan.on_grid:
        running = np.flatnonzero(stage.system.hydros.in_service[stage.t])
        level = (here.paths[own, None] + 1) / len(here.paths)
        grid = stage.lower + level * (stage.upper - stage.lower)
        moved = np.where(np.isin(stage.model.decided, running), grid, moved)
    return _Trials(node, own, moved, stage.lags_in(here.slots_m3s)[own])


def _origins(
    graph: PolicyGraph, trials: _Trials, here: Visits, after: Visits | None, iteration: int
) -> Origins:
    stage, paths = trials.node.stage, here.paths[trials.visits]
    slots_m3s = starts = None
    if after is not None:
        following = after.parent.searchsorted(trials.visits)
        slots_m3s = after.slots_m3s[following]
        starts = [after.starts.get(visit) for visit in following.tolist()]
    return Origins(
        graph.successors(trials.node.position),
        stage.carried(trials.decided),
        stage.past(trials.lags),
        lambda i: f"the backward pass of iteration {iteration} from path {paths[i]}",
        slots_m3s,
        starts,
    )
