"""What one worker solves at a time, and the slopes of its answers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Bools, Floats, Ints
from cobre_sddp.graph.nodes import Branch
from cobre_sddp.lp.cut_sums import weighted_answer
from cobre_sddp.lp.program import Answers


class Batch(NamedTuple):
    """A branch, solved from some states. `number` is its place among the successors'. `lifted`
    marks inflows below zero, if the case lifts them."""

    branch: Branch
    number: int
    states: Ints
    answers: Answers
    lifted: Bools

    @staticmethod
    def of(branch: Branch, number: int, states: Ints, answers: Answers, inputs: Floats) -> Batch:
        """With the inputs that the answers are for."""
        return Batch(branch, number, states, answers, inputs[..., branch.stage.model.lacking] > 0)


def weighted_slopes(
    batch: Batch, past_m3s: Floats, weights: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Each state's weighted cost, and its gradient in the carried state and in the past
    inflows, `[state, depth, hydro]`. With no weights, those of each state's outcomes in turn."""
    branch = batch.branch
    stage, pool = branch.stage, branch.pool
    hydros, answers, factors = len(stage.system.hydros), batch.answers, np.zeros((0, 0, 0))
    slopes = branch.draws.slopes(past_m3s[batch.states, None]) if stage.depth else None
    if slopes is not None or batch.lifted.any():
        answers = answers._replace(gradient=answers.gradient.copy())
        on_inflow = stage.model.split_inputs(answers.gradient, hydros)[1]
        if batch.lifted.any():
            on_inflow -= answers.gradient[..., stage.model.lacking] * batch.lifted
        if slopes is not None:
            on_inflow *= slopes
            newest = stage.lag_plant[stage.lag_depth == 0]
            factors = np.ascontiguousarray(np.broadcast_to(slopes, on_inflow.shape)[..., newest])
    if weights is None:
        weights = np.ones((answers.objective.size, 1))
        answers = answers.each_alone()
        factors = factors.reshape(len(weights), 1, -1) if factors.size else factors
    count = len(weights)
    value, on_inputs = np.zeros(count), np.zeros((count, answers.gradient.shape[2]))
    on_lags = np.zeros((count, len(stage.lag_depth)))
    weighted_answer(
        answers,
        weights,
        pool.coefficients.rows,
        pool.active,
        pool.row_scale,
        stage.cost_unit,
        factors,
        value,
        on_inputs,
        on_lags,
    )
    on_carried, on_inflow = stage.model.split_inputs(on_inputs, hydros)
    if not stage.depth:
        return value, on_carried, np.zeros((count, 0, hydros))
    # A past inflow acts through this stage's inflow, and as the next stage's older lag.
    on_outgoing = np.zeros((count, stage.depth + 1, hydros))
    on_outgoing[:, stage.lag_depth, stage.lag_plant] = on_lags
    psi, on_past = stage.context.inflow.psi[stage.t], on_outgoing[:, 1:]
    on_past[:, : len(psi)] += psi * (on_inflow + on_outgoing[:, 0])[:, None]
    return value, on_carried, on_past
