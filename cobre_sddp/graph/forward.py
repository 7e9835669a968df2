"""The forward pass: operates the system along paths through the graph, under the current cuts."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.origins import Start
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.scouts import Scouts
from cobre_sddp.graph.stage import StageProblem
from cobre_sddp.parallel.runs import Run
from cobre_sddp.parallel.team import Team
from cobre_stochastic import Sampler
from cobre_stochastic.sampler import Leg


@dataclass(frozen=True, eq=False)
class Visits:
    """What the paths did in one stage. Paths that have not yet parted make one visit.

    `paths` has the number of a path that makes each visit, and `slots_m3s` its inflows so far.
    `parent` is the visit before; `costs` and `future` are in money. `starts` has at least the
    visits of this machine.
    """

    paths: Ints
    parent: Ints
    nodes: Ints
    slots_m3s: Floats
    decided: Floats
    costs: Floats
    future: Floats
    starts: dict[int, Start]


class _Followed(NamedTuple):
    """Some paths over the stages of a leg. `found` is `[path, ...]`: by stage, the node, the
    cost, the future cost and the decided state."""

    slots_m3s: Floats
    found: Floats
    starts: dict[int, list[Start]]


def forward_pass(
    graph: PolicyGraph,
    sampler: Sampler,
    iteration: int,
    team: Team,
    name: str,
    stages: int | None = None,
    earlier: list[Visits] | None = None,
    ahead: int = 0,
) -> list[Visits]:
    """The visits of each stage, or of the first `stages`. `name` calls a path, given its number.

    Each solve starts cold, or from the basis of an `earlier` pass through the same nodes, or from
    that of one of the paths that go `ahead`.
    """
    visits: list[Visits] = []
    carried, route = graph.initial_carried[None], sampler.route(iteration)[:stages]
    for whole in sampler.legs(iteration):
        if not (
            leg := whole._replace(
                stages=range(whole.stages.start, min(whole.stages.stop, len(route)))
            )
        ).stages:
            break
        own = [graph.stages[t] for t in route[leg.stages]]
        scouts, start = Scouts(graph) if ahead else None, carried[leg.parent]
        follow = partial(
            _follow, graph, sampler, iteration, leg, own, start, name, team, earlier, scouts
        )
        parts: dict[Run, _Followed] = {}
        if scouts:
            with team.together():
                parts = team.deal(follow, ahead, own[0].columns)
            scouts.report(team)
        with team.together():
            parts |= team.deal(follow, len(leg.paths), own[0].columns, first=ahead)
        graph.meter.tally.paths += sum(map(len, parts)) * (graph.meter.phase == "forward")
        with graph.meter.timing("state_exchange", graph.meter.phase == "forward"):
            visits += _gathered(graph, leg, own, parts, ahead, team)
        carried = own[-1].carried(visits[-1].decided)
    return visits


def _follow(
    graph: PolicyGraph,
    sampler: Sampler,
    iteration: int,
    leg: Leg,
    stages: list[StageProblem],
    carried: Floats,
    name: str,
    team: Team,
    earlier: list[Visits] | None,
    scouts: Scouts | None,
    run: Run,
) -> _Followed:
    paths, carried = leg.paths[list(run)], carried[list(run)]
    with graph.meter.timing("forward_sample", (graph.meter.phase == "forward") / team.threads):
        scenarios = sampler.sample(iteration, paths)
    names, found = [name.format(path) for path in paths], []
    starts: dict[int, list[Start]] = {visit: [] for visit in run}
    for step, stage in zip(leg.stages, stages):
        nodes = scenarios.nodes[:, step]
        cases = stage.on_paths(carried, scenarios, step)
        if scouts:
            answers, bases = scouts.operate(step, run, nodes, cases, names)
        else:
            known = earlier and [earlier[step].starts[visit].basis for visit in run]
            answers, bases = graph.operate(nodes, cases, names, starts=known)
        future, decided = answers.state[:, :, -1], stage.project(answers.state[:, 0])
        cost = (answers.objective - stage.stage.discount * future) * graph.cost_unit
        found += [nodes[:, None], cost, future * graph.cost_unit, decided]
        for visit, node, basis, (pivots,) in zip(
            run, nodes.tolist(), bases, answers.pivots.tolist()
        ):
            starts[visit].append(Start(graph.nodes[node].pool_number, basis, pivots))
        carried = stage.carried(decided)
    return _Followed(scenarios.up_to(leg.stages[-1]), np.hstack(found), starts)


def _gathered(
    graph: PolicyGraph,
    leg: Leg,
    stages: list[StageProblem],
    parts: dict[Run, _Followed],
    ahead: int,
    team: Team,
) -> list[Visits]:
    count, initial = len(leg.paths), graph.context.inflow.initial_m3s
    ends = np.cumsum([0] + [3 + len(stage.lower) for stage in stages]).tolist()
    slots_m3s = team.gather(
        {run: part.slots_m3s for run, part in parts.items()},
        (count, len(initial) + leg.stages.stop, initial.shape[1]),
    )
    found = team.gather({run: part.found for run, part in parts.items()}, (count, ends[-1]))
    own = dict(ChainMap(*(part.starts for part in parts.values())))
    if graph.system.graph.is_chain and len(leg.stages) >= len(graph.stages):
        # The backward pass deals each machine the paths that it had going forward, and perhaps
        # some pieces of the next machine's first.
        first = team.host.share(count).start
        moving = {visit: own[visit] for visit in own if visit == first or visit < ahead}
        starts = ChainMap(*team.host.exchange(own), *team.exchange(moving))
    else:
        starts = ChainMap(*team.exchange(own))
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
