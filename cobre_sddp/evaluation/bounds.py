"""What is known of the optimum after an iteration."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Floats
from cobre_core.graph import START
from cobre_sddp.graph.expansion import expand
from cobre_sddp.graph.forward import Visits
from cobre_sddp.graph.origins import Origins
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
    """The state before the first stage, under the cuts that are active now."""
    successors = graph.successors(START).as_now()
    return Origins(successors, *graph.initial_state(), lambda _: "the initial state")


def lower_bound(graph: PolicyGraph, team: Team, first: Origins) -> float:
    """The first stage's risk-adjusted cost over its own openings, from the `first_origins`."""
    with graph.meter.during("lower_bound"):
        (expansion,) = expand(team, [first])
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


def sampled_bounds(lower: float, totals: Floats, certified: float | None) -> Bounds:
    """The bounds, beside the forward paths' `path_costs`."""
    deviation = float(totals.std(ddof=1)) if len(totals) > 1 else 0.0
    return Bounds(lower, float(totals.mean()), deviation, len(totals), certified)
