"""What a simulation keeps of its LPs, so that their prices can be explained without the case."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.stage_lp import SolvedInstance, StageLp
from cobre_sddp.graph.stage import StageProblem
from cobre_sddp.lp.program import Sequences
from cobre_sddp.model.builder import Group


def stage_lp(stage: StageProblem) -> StageLp:
    """The LP, with every column and row named."""
    model, p = stage.model, stage.model.program
    one = Group("one", stage.system.buses, np.zeros(1, np.int64), np.array([-1]))
    category = np.full(len(p.cost), "", dtype=object)
    for name, cost in model.costs:
        category[cost.columns[cost.coefficients != 0]] = name
    return StageLp(
        _named([one, *model.column_groups])
        | {"lower": p.lower, "upper": p.upper, "cost": p.cost * stage.cost_unit}
        | {"category": category.astype(str)},
        _named(model.row_groups) | {"lower": p.row_lower, "upper": p.row_upper},
        (p.matrix.data, p.matrix.indices, p.matrix.indptr),
        p.inputs,
        p.outgoing,
        p.discount,
        stage.cost_unit,
    )


def as_reached(instance: Sequences, state: Floats) -> Sequences:
    """A lone instance, with the heights that its `Answers.state` reached."""
    return instance._replace(heights=_reached(instance, instance.heights, state)[0])


def _reached(sequences: Sequences, heights: Floats, state: Floats) -> tuple[Floats, Floats]:
    """Each cut's height and slack. A path from outside the tree may have fallen short of a
    feasibility cut, whose height is lowered to it."""
    slack = sequences.on_future * state[-1] - heights - state[:-1] @ sequences.slopes
    return heights + np.where((sequences.on_future == 0) & (slack < -1e-6), slack, 0.0), slack


def solved_instances(sequences: Sequences, state: Floats) -> list[Floats]:
    """For lone instances and their `Answers.state`, each packed with the cuts that bind."""
    packed = []
    for inputs, heights, floor, own in zip(
        sequences.inputs[:, 0], sequences.heights[:, 0], sequences.floors[:, 0], state
    ):
        heights, slack = _reached(sequences, heights, own)
        tight = np.flatnonzero(slack < 1e-6 + 1e-9 * abs(own[-1]))
        tight = tight[np.argsort(slack[tight], kind="stable")]
        tight = _at_most(2 * len(own), tight, sequences.slopes)
        cuts = np.column_stack(
            [sequences.on_future[tight], heights[tight], sequences.slopes[:, tight].T]
        )
        packed.append(SolvedInstance(inputs, own[:-1], floor, cuts).packed())
    return packed


def _at_most(count: int, cuts: Ints, slopes: Floats) -> Ints:
    """The first so many; but copies of one cut must not crowd out another."""
    if len(cuts) <= count:
        return cuts
    rows = list(map(bytes, slopes[:, cuts].T.astype(np.float32, order="C")))
    distinct = sorted(map(rows.index, set(rows)))[:count]
    return cuts[:count] if distinct[-1] < count else cuts[distinct]


def _named(groups: list[Group]) -> dict[str, Any]:
    counts = [len(group.entity) for group in groups]
    return {
        "kind": np.repeat([group.of.kind for group in groups], counts),
        "what": np.repeat([group.name for group in groups], counts),
        "entity_id": np.concatenate([group.of.ids[group.entity] for group in groups]),
        "block": np.concatenate([group.block for group in groups]),
    }
