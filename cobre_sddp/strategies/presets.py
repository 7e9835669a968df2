"""Picks the strategies. Nothing else looks at a study's size to decide how it is solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from cobre_core.equipment import KINDS
from cobre_core.errors import Problem, listing
from cobre_core.settings import TEXTBOOK, Strategies
from cobre_core.system import System
from cobre_sddp.graph.guarantees import is_risk_averse
from cobre_sddp.graph.tuning import Tuning
from cobre_sddp.model.hydros import storage_box
from cobre_stochastic import Sampler, StochasticContext

_MANY_RESERVOIRS, _LARGE_ENTITY_BLOCKS, _WIDE_FAN = 20, 250, 16
_LEAST_TASKS = 4
# A mesh fills our simplex's inverse: it leads HiGHS at 800 buses, and trails far behind at 1,350.
_MOST_MESHED_BUSES = 1000
# A round of dual bounds solves this share of the outcomes, and at least so many over all states.
_SHARE_OF_OUTCOMES, _LEAST_SOLVES, _LEAST_SOLVES_PER_STATE = 0.15, 8, 2
_FIRST_PARTS, _ITERATIONS_PER_PART = 3, 3


class Choices(NamedTuple):
    """No strategy is left `auto`. One that is asked for by name acts at every stage; one that
    `auto` picks, at the positions where it pays. `warnings` name any that can have no effect."""

    strategies: Strategies
    pulled_stages: Sequence[int]
    bounded_stages: Sequence[int]
    warnings: list[Problem]


def choose(system: System, context: StochasticContext) -> Choices:
    """What the settings ask for, and the fastest that is known where they say `auto`."""
    settings, stages = system.settings, range(len(system.stages))
    sampler = Sampler(context, settings.training_source, settings.forward_passes)
    widths = [len(level.node) for level in sampler.tree]
    is_sampled, asked = not sampler.tree, settings.method
    outcomes = np.bincount(system.graph.stage, context.node_openings).astype(int).tolist()
    bounded = [
        t
        for t in stages
        if _has_costly_solves(system, t)
        and 3 * solves_per_round(sampler.total, outcomes[t]) <= outcomes[t]
    ]
    can_act = {
        "risk_weighted": is_sampled and is_risk_averse(system, context),
        "pulled": True,
        "dual_bounds": True,
        "partitions": max(outcomes) > parts_in(1),
        "midpoints": sampler.total > 1,
        "siblings": system.graph.has_siblings,
        "trunk": len(widths) > 1 and widths[-2] == 1,
    }
    many = [t for t in stages if _has_many_reservoirs(system, t)]
    reuses = is_sampled and settings.reuse_duals
    pays = {
        "forward_paths": ("risk_weighted", True),
        "trial_points": ("pulled", is_sampled),
        "outcomes": ("dual_bounds", reuses and bool(bounded)),
        "extra_cuts": ("midpoints", reuses and bool(many) and asked.outcomes != "partitions"),
        "inner_passes": ("trunk", settings.reuse_duals and sampler.total >= _WIDE_FAN),
    }
    if is_sampled and system.graph.has_siblings:
        pays["extra_cuts"] = ("siblings", True)
    automatic = {
        key: name if can_act[name] and gains else getattr(TEXTBOOK, key)
        for key, (name, gains) in pays.items()
        if getattr(asked, key) == "auto"
    }
    idle = [f"{key} '{name}'" for key, name in vars(asked).items() if not can_act.get(name, True)]
    message = f"config.json: in this study, training.method has no use for {listing(idle)}."
    suggestion = "The manual's page on the algorithm says where each strategy acts."
    chosen = replace(asked, **automatic)
    return Choices(
        chosen,
        stages if asked.trial_points == "pulled" else many * (chosen.trial_points == "pulled"),
        (bounded if asked.outcomes == "auto" else stages) if chosen.outcomes != "solve_all" else [],
        [Problem("NoEffect", message, {"file": "config.json"}, suggestion)] * bool(idle),
    )


def tunings(system: System) -> list[Tuning]:
    """By stage. A piece costs one more start from a saved basis: little beside a costly solve."""
    wanted = ceil(_LEAST_TASKS / system.settings.forward_passes)
    trunk = len(system.stages) - 1
    ends_in_fan = system.graph.stage.searchsorted(trunk) == trunk <= len(system.graph) - _WIDE_FAN
    is_alike = system.cycle_start is None and not np.ptp(system.variant_of_node[trunk:])
    return [
        Tuning(
            _has_many_reservoirs(system, t),
            max(wanted, 1 + _has_costly_solves(system, t)) if _is_large(system, t) else 1,
            t == trunk and ends_in_fan and is_alike and _is_large(system, t),
            system.lines.reactance is not None and len(system.buses) > _MOST_MESHED_BUSES,
        )
        for t in range(len(system.stages))
    ]


def solves_per_round(states: int, outcomes: int) -> int:
    """At each state, in each of the two rounds of dual bounds."""
    return ceil(max(_SHARE_OF_OUTCOMES * outcomes, _LEAST_SOLVES / states, _LEAST_SOLVES_PER_STATE))


def parts_in(iteration: int) -> int:
    """Into how many parts the outcomes go, under `partitions`."""
    return _FIRST_PARTS + (iteration - 1) // _ITERATIONS_PER_PART


def is_large(system: System) -> bool:
    """Whether any of its stages is."""
    return any(_is_large(system, t) for t in range(len(system.stages)))


def _has_many_reservoirs(system: System, t: int) -> bool:
    """Whether so many hold energy in a stage that no two paths come near each other."""
    holds_energy = system.production.accumulated_mw_per_m3s[t] > 0
    return bool((np.less(*storage_box(system.hydros, t)) & holds_energy).sum() >= _MANY_RESERVOIRS)


def _is_large(system: System, t: int) -> bool:
    entities = sum(len(system.of(kind)) for kind in KINDS.values())
    return entities * len(system.stages[t].block_ids) >= _LARGE_ENTITY_BLOCKS


def _has_costly_solves(system: System, t: int) -> bool:
    return _is_large(system, t) and len(system.production.planes[t].hydro) > 0
