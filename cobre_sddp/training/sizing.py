"""The size of a study, and the memory that training it takes. Needs no solver."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.equipment import KINDS
from cobre_core.scratch import HELD_BYTES, room_in_files_bytes
from cobre_core.stopping import IterationLimit
from cobre_core.system import System
from cobre_sddp.graph.state import lags_of_use
from cobre_sddp.graph.tuning import NODES_PER_PIECE, POOLED_STATES, SELECTIONS_AT_ONCE
from cobre_sddp.model import initial_carried
from cobre_sddp.model.hydros import storage_box
from cobre_sddp.strategies.presets import choose
from cobre_stochastic import Sampler, StochasticContext

# Measured on the real cases: the loaded libraries, a stage's LP forms, a path's basis in them, and
# a stored number with its share of working room.
_BASE_BYTES = 290e6
_BYTES_PER_ENTITY_BLOCK, _BYTES_PER_PLANE_BLOCK = 2300, 1500
_BASIS_SHARE = 1 / 180
_BYTES_PER_NUMBER = 8.4
# Selecting cuts and writing them each take a part of what is stored at a time.
_MOST_WORKING_BYTES = 300e6
# A thread has its own simplex, in units of a stage's LP forms, and copies of the states at which it
# selects cuts. It is idle unless there are tasks: a few for each state, or the pieces of a fan.
_STAGES_PER_SIMPLEX, _COPIES_OF_STATES, _TASKS_PER_STATE = 4, 2, 3
_ASSUMED_ITERATIONS = 100


def study_size(
    system: System, context: StochasticContext, threads: int = 1, ranks_here: int = 1
) -> dict[str, Any]:
    """Counts of what the case holds, and an estimate of the peak memory of one training process."""
    stages, settings = system.stages, system.settings
    limits = [rule.limit for rule in settings.stopping_rules if isinstance(rule, IterationLimit)]
    waits = settings.stop_on_all and not settings.limits_are_caps
    iterations = (max if waits else min)(limits, default=_ASSUMED_ITERATIONS)
    commitments = len(initial_carried(system)) - len(system.hydros)
    sampler = Sampler(context, settings.training_source, settings.forward_passes)
    cuts = (
        np.array([len(level.node) for level in sampler.tree[:-1]] + [0])
        if sampler.tree
        else sampler.total
    )
    decided = np.array(
        [np.less(*storage_box(system.hydros, t)).sum() + commitments for t in range(len(stages))]
    )
    lags = np.array([needed.sum() for needed in lags_of_use(context)])
    if system.cycle_start is not None:
        lap = np.prod([stage.discount for stage in stages[system.cycle_start :]])
        cuts = cuts * np.where(np.arange(len(stages)) < system.cycle_start, 1, 1 / (1 - lap))
    extra, nodes = choose(system, context).strategies.extra_cuts, np.bincount(system.graph.stage)
    between = np.minimum(cuts, POOLED_STATES) * (extra == "midpoints")
    between = between + cuts * (nodes - 1) * (extra == "siblings")
    # A path leaves a cut, its state and its inflows. The solver has its own copy of a part of
    # each active cut.
    per_iteration = cuts * (2 * decided + lags + len(system.hydros)) + between * (decided + lags)
    stored = _BYTES_PER_NUMBER * iterations * per_iteration.sum()
    held = max(min(stored, 2 * HELD_BYTES), stored - room_in_files_bytes() / ranks_here)
    selection = settings.cut_selection
    window = min(iterations, selection.lookback_iterations or iterations)
    active = window if selection.method else iterations
    numbers = ((cuts + between) * (active * decided + 3 * iterations)).sum()
    entities = {kind.size_key or kind.key: system.of(kind) for kind in KINDS.values()}
    entities["generic_constraints"] = system.constraints
    models = _model_bytes(system, sum(map(len, entities.values())))
    tasks = max(_TASKS_PER_STATE * np.max(cuts), sampler.total // NODES_PER_PIECE, 1)
    for_threads = (min(threads, tasks) - 1) * _STAGES_PER_SIMPLEX * models / len(stages)
    if selection.method or selection.max_active_per_stage:
        # Each thread selects for a stage of its own, whose cuts come back from their file.
        selecting = min(threads, len(stages), SELECTIONS_AT_ONCE)
        states = _BYTES_PER_NUMBER * window * (cuts * (decided + lags)).mean()
        for_threads += (selecting - 1) * _COPIES_OF_STATES * states
        for_threads += np.clip(selecting * stored / len(stages) - HELD_BYTES, 0, stored - held)
    models *= 1 + _BASIS_SHARE * sampler.total * (not sampler.tree)
    return {
        "layout": system.layout,
        "stages": len(stages),
        "nodes": len(system.graph),
        "max_blocks": max(len(stage.block_ids) for stage in stages),
        "max_openings": max(map(len, context.openings)),
        **{name: len(kind) for name, kind in entities.items()},
        "state_variables": int((decided + lags).max()),
        "forward_passes": sampler.total,
        "iterations": iterations,
        "threads": threads,
        "training_memory_bytes": int(
            _BASE_BYTES
            + models
            + for_threads
            + held
            + min(stored / 4, _MOST_WORKING_BYTES)
            + _BYTES_PER_NUMBER * (numbers + sum(o.size for o in context.openings))
        ),
        "training_scratch_bytes": int(stored - held),
    }


def _model_bytes(system: System, entities: int) -> float:
    places = set(zip(system.graph.stage.tolist(), system.variant_of_node.tolist()))
    return sum(
        len(system.stages[t].block_ids)
        * (
            _BYTES_PER_ENTITY_BLOCK * entities
            + _BYTES_PER_PLANE_BLOCK * len(system.production.planes[t].hydro)
        )
        for t, _ in sorted(places)
    )
