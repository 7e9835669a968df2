"""The backward pass: a cut at each state that the forward pass visited, last stage first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.expansion import Origins, expand
from cobre_sddp.graph.forward import Visits
from cobre_sddp.graph.nodes import Node
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.parallel.team import Team

_FIRST_SHIFT, _SHIFT_DECAY, _LATE_SHIFT = 0.08, 0.75, 1e-3
_EXACT_FROM_ITERATION = 24


@dataclass(frozen=True, eq=False)
class _Trials:
    """The visits to one node, and the states at which their cuts are taken."""

    node: Node
    visits: Ints
    decided: Floats
    lags: Floats


def backward_pass(graph: PolicyGraph, visits: list[Visits], iteration: int, team: Team) -> None:
    """Give each node that has children a cut for each visit to it."""
    with graph.meter.during("backward"):
        for here, after in reversed(list(pairwise(visits))):
            trials = [
                _trials(graph.nodes[node], here, inward_shift(iteration))
                for node in sorted(set(here.nodes.tolist()))
            ]
            for each, cuts in zip(trials, make_cuts(graph, trials, here, after, iteration, team)):
                graph.add_cuts(each.node.position, iteration, cuts)


def inward_shift(iteration: int) -> float:
    """How far toward the middle of its box a trial state moves before its cut is taken.

    On a bound many duals are optimal, and a steep one makes a valid but useless cut. The shift
    shrinks to nothing, and later every other iteration has none, so that training still reaches
    the exact optimum.
    """
    if iteration >= _EXACT_FROM_ITERATION and iteration % 2 == 0:
        return 0.0
    return max(_FIRST_SHIFT * _SHIFT_DECAY ** (iteration - 1), _LATE_SHIFT / iteration)


def make_cuts(
    graph: PolicyGraph,
    trials: list[_Trials],
    here: Visits,
    after: Visits,
    iteration: int,
    team: Team,
) -> list[Floats]:
    """For each node, a row of intercept and coefficients at each of its trial states."""
    origins = [_origins(graph, each, here, after, iteration) for each in trials]
    made = []
    for each, expansion in zip(trials, expand(team, origins)):
        stage, failed = each.node.stage, expansion.unsolved
        with graph.meter.timing("mpi_allreduce"):
            cuts = expansion.tangents(team, stage.model.decided, stage.lag_depth, stage.lag_plant)
        states = np.concatenate((each.decided, each.lags), axis=1)
        cuts[:, 0] -= np.ascontiguousarray(cuts[:, 1:] * states).sum(axis=1)
        if len(failed):
            # A moved state may be infeasible where the visited one is not.
            visited = here.decided[each.visits[failed]]
            if np.array_equal(visited, each.decided[failed]):
                expansion.require()
            again = replace(
                each, visits=each.visits[failed], decided=visited, lags=each.lags[failed]
            )
            (cuts[failed],) = make_cuts(graph, [again], here, after, iteration, team)
        made.append(cuts)
    return made


def _trials(node: Node, here: Visits, shift: float) -> _Trials:
    own, stage = (here.nodes == node.position).nonzero()[0], node.stage
    decided = here.decided[own]
    moved = decided + shift * (stage.middle - decided)
    return _Trials(node, own, moved, stage.lags_in(here.slots_m3s)[own])


def _origins(
    graph: PolicyGraph, trials: _Trials, here: Visits, after: Visits, iteration: int
) -> Origins:
    stage, paths = trials.node.stage, here.paths[trials.visits]
    following = after.parent.searchsorted(trials.visits)
    return Origins(
        graph.successors(trials.node.position),
        stage.carried(trials.decided),
        stage.past(trials.lags),
        lambda i: f"the backward pass of iteration {iteration} from path {paths[i]}",
        after.slots_m3s[following],
        [after.starts.get(visit) for visit in following.tolist()],
    )
