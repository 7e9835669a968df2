"""Walks all of a sampler's paths, on all workers, and gives every rank the states visited."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.evaluation.handover import Handover
from cobre_sddp.evaluation.walk import Step, along, keeping_bases, walk
from cobre_sddp.execution.chunks import Chunk
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import StageProblem
from cobre_sddp.graph.states import Purpose, Start
from cobre_stochastic import Sampler
from cobre_stochastic.context import with_given
from cobre_stochastic.sampler import Leg


@dataclass(frozen=True, eq=False)
class Visits:
    """What the paths did in one stage. Paths that have not yet parted make one visit.

    `paths` has the number of a path that makes each visit, and `slots_m3s` its inflows so far.
    `parent` is the visit before; `costs` and `future` are in money. `starts` has at least the
    visits of this rank.
    """

    paths: Ints
    parent: Ints
    nodes: Ints
    slots_m3s: Floats
    decided: Floats
    costs: Floats
    future: Floats
    starts: dict[int, Start]


class _Walked(NamedTuple):
    """Some paths over the stages of a leg. `found` is `[path, ...]`: by stage, the node, the
    cost, the future cost and the decided state."""

    slots_m3s: Floats
    found: Floats
    starts: dict[int, list[Start]]


def follow(
    graph: PolicyGraph,
    sampler: Sampler,
    iteration: int,
    purpose: Purpose,
    stages: int | None = None,
    earlier: list[Visits] | None = None,
    handover: Handover | None = None,
) -> list[Visits]:
    """The visits of each stage, or of the first `stages`.

    Each solve starts cold, or from the basis of an `earlier` pass through the same nodes. The
    visits at a `handover` have the states that the paths go on from.
    """

    def walk_leg(leg: Leg, carried: Floats, chunk: Chunk) -> _Walked:
        paths, first, last = leg.paths[chunk], leg.stages[0], leg.stages[-1]
        restart = handover.restart(graph, paths) if handover and first else None
        with graph.meter.timing("forward_sample", is_forward / graph.team.threads):
            scenarios = sampler.sample(iteration, paths, restart)

        def bases(step: int) -> list[Any]:
            return [earlier[step].starts[i].basis if earlier else None for i in chunk]

        names = list(map(purpose.name.format, paths))
        decide = keeping_bases(graph, names, bases, purpose.phase == "simulation")
        here = Step(first - 1, scenarios.nodes[:, first - 1], carried[chunk])
        steps = list(walk(graph, here, along(graph, scenarios, last + 1), decide))
        found = [part for s in steps for part in (s.nodes, s.costs, s.future, s.decided)]
        starts = {
            visit: [Start(graph.nodes[s.nodes[i]].lp_number, s.details[i]) for s in steps]
            for i, visit in enumerate(chunk)
        }
        return _Walked(scenarios.up_to(last), np.column_stack(found), starts)

    graph.meter.begin(purpose.phase)
    visits: list[Visits] = []
    carried, route = graph.initial_carried[None], sampler.route(iteration)[:stages]
    is_forward = purpose.phase == "forward"
    legs = sampler.legs(iteration)
    if handover:
        ((steps, paths, start),) = legs
        legs = [
            Leg(steps[: handover.t + 1], paths, start),
            Leg(steps[handover.t + 1 :], paths, paths),
        ]
    for leg in legs:
        leg = leg._replace(stages=range(leg.stages.start, min(leg.stages.stop, len(route))))
        if not (own := [graph.stages[t] for t in route[leg.stages]]):
            break
        work = partial(walk_leg, leg, carried[leg.parent])
        parts = graph.team.deal(work, len(leg.paths), own[0].columns)
        graph.meter.paths += sum(map(len, parts)) * (is_forward and not (handover and visits))
        with graph.meter.timing("state_exchange", is_forward):
            visits += _gathered(graph, leg, own, parts)
        if handover and len(visits) == handover.t + 1:
            visits[-1] = _handed_over(graph, visits[-1], handover)
        carried = own[-1].carried(visits[-1].decided)
    return visits


def _handed_over(graph: PolicyGraph, visits: Visits, handover: Handover) -> Visits:
    past, slots = handover.restart(graph, visits.paths).past_m3s, visits.slots_m3s.copy()
    newest = slots[:, slots.shape[1] - past.shape[1] :]
    newest[:] = with_given(newest, past)
    return replace(visits, slots_m3s=slots, decided=with_given(visits.decided, handover.decided))


def _gathered(
    graph: PolicyGraph, leg: Leg, stages: list[StageProblem], parts: dict[Chunk, _Walked]
) -> list[Visits]:
    team, count, initial = graph.team, len(leg.paths), graph.context.inflow.initial_m3s
    ends = np.cumsum([0] + [3 + len(stage.lower) for stage in stages]).tolist()
    slots_m3s = team.gather(
        {chunk: part.slots_m3s for chunk, part in parts.items()},
        (count, len(initial) + leg.stages.stop, initial.shape[1]),
    )
    found = team.gather({chunk: part.found for chunk, part in parts.items()}, (count, ends[-1]))
    own = dict(ChainMap(*(part.starts for part in parts.values())))
    if graph.system.graph.is_chain and len(leg.stages) >= len(graph.stages):
        # The backward pass deals each rank the paths that it had going forward, and perhaps
        # some pieces of the next rank's first.
        moving = {visit: own[visit] for visit in own if visit == team.share(count).start}
        starts = own | team.merged(moving)
    else:
        starts = team.merged(own)
    return [
        Visits(
            leg.paths,
            np.arange(count) if k else leg.parent,
            found[:, start].astype(np.int64),
            slots_m3s[:, : len(initial) + leg.stages[k] + 1],
            found[:, start + 3 : end],
            found[:, start + 1],
            found[:, start + 2],
            {visit: by_stage[k] for visit, by_stage in starts.items()},
        )
        for k, (start, end) in enumerate(pairwise(ends))
    ]


def stage_costs(visits: list[Visits]) -> Floats:
    """`[path, stage]`, for paths that never share a visit."""
    return np.column_stack([each.costs for each in visits])


def path_costs(graph: PolicyGraph, visits: list[Visits]) -> Floats:
    """The discounted cost of each such path, with the value of the state that it ends in."""
    factors = graph.system.itinerary(len(visits)).discount_factors
    return np.asarray(
        (stage_costs(visits) * factors[:-1]).sum(axis=1) + visits[-1].future * factors[-1]
    )
