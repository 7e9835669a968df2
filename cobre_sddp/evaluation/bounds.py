"""What is known of the optimum after an iteration."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.graph import START
from cobre_sddp.graph.expansion import Origins, expand
from cobre_sddp.graph.forward import Visits
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.parallel.team import Team


class Bounds(NamedTuple):
    """In money. `mean` and `deviation` are of the cost of so many `paths`; with no deviation,
    `mean` is the policy's exact cost."""

    lower: float
    mean: float
    deviation: float | None
    paths: int
    certified: float | None = None


def first_origins(graph: PolicyGraph) -> Origins:
    """The state before the first stage."""
    return Origins(graph.successors(START), *graph.initial_state(), lambda _: "the initial state")


def lower_bound(graph: PolicyGraph, team: Team) -> float:
    """The first stage's risk-adjusted cost over its own openings."""
    with graph.meter.during("lower_bound"):
        (expansion,) = expand(team, [first_origins(graph)])
    expansion.require()
    none = np.zeros(0, dtype=np.int64)
    return float(expansion.tangents(team, none, none, none)[0, 0])


def stage_costs(visits: list[Visits]) -> Floats:
    """`[path, stage]`, for paths that never share a visit."""
    return np.column_stack([each.costs for each in visits])


def path_costs(graph: PolicyGraph, visits: list[Visits]) -> Floats:
    """The discounted cost of each such path, with the value of the state that it ends in."""
    factors = graph.system.itinerary(len(visits)).discount_factors
    return np.asarray(
        (stage_costs(visits) * factors[:-1]).sum(axis=1) + visits[-1].future * factors[-1]
    )


def sampled_bounds(graph: PolicyGraph, visits: list[Visits], team: Team) -> Bounds:
    """The lower bound, beside the discounted cost of the forward paths."""
    totals = path_costs(graph, visits)
    deviation = float(totals.std(ddof=1)) if len(totals) > 1 else 0.0
    return Bounds(lower_bound(graph, team), float(totals.mean()), deviation, len(totals))
