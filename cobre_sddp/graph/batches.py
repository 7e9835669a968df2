"""What one worker solves at a time, and the slopes of its answers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cobre_core.frozen import Bools, Floats, Ints
from cobre_sddp.graph.nodes import Branch
from cobre_sddp.graph.origins import Origins
from cobre_sddp.graph.sizing import POOLED_STATES
from cobre_sddp.lp.cut_sums import weighted_answer
from cobre_sddp.lp.duals import Duals
from cobre_sddp.lp.program import Answers, Relay

KeptDuals = dict[tuple[int, int], Duals]
"""By state and branch."""


class Batch(NamedTuple):
    """Solved chains: each has a state, and the number of a branch among the successors'. `branch`
    is that one, or all of them `Abreast`. `lifted` marks inflows below zero, if the case lifts
    them."""

    branch: Branch
    numbers: Ints
    states: Ints
    answers: Answers
    lifted: Bools


def solve_batch(
    origins: Origins,
    branch: Branch,
    numbers: Ints,
    states: Ints,
    keep_duals: bool,
    relay: Relay | None = None,
) -> tuple[Batch, KeptDuals]:
    """Solve the chains of a `Batch`."""
    stage, pool = branch.stage, branch.pool
    cases = branch.cases(origins.carried[states], origins.past_m3s[states])
    heights = pool.heights(cases.lags) if keep_duals else None
    bases, order = origins.bases(branch, states), origins.tours(branch, states)
    answers, _ = stage.solve(pool, cases, bases, order, heights=heights, relay=relay)
    duals: KeptDuals = {}
    if heights is not None:
        outcomes = np.broadcast_to(branch.outcomes, order.shape)
        for i in np.flatnonzero(states < POOLED_STATES).tolist():
            own = Duals.of(answers, i, cases.inputs[i], heights[i], outcomes[i])
            duals[int(states[i]), int(numbers[i])] = own
    lifted = cases.inputs[..., stage.model.lacking] > 0
    return Batch(branch, numbers, states, answers, lifted), duals


def weighted_slopes(
    batch: Batch, past_m3s: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each chain's weighted cost, and its gradient in the carried state and in the past
    inflows, `[chain, depth, hydro]`."""
    branch = batch.branch
    stage, pool, chains = branch.stage, branch.pool, len(weights)
    hydros, answers, factors = len(stage.system.hydros), batch.answers, np.zeros((0, 0, 0))
    slopes = branch.draws.slopes(past_m3s[batch.states, None]) if stage.depth else None
    if slopes is not None or batch.lifted.any():
        answers = answers._replace(gradient=answers.gradient.copy())
        on_inflow = stage.model.split_gradient(answers.gradient, hydros)[1]
        if batch.lifted.any():
            on_inflow -= answers.gradient[..., stage.model.lacking] * batch.lifted
        if slopes is not None:
            on_inflow *= slopes
            newest = stage.lag_plant[stage.lag_depth == 0]
            factors = np.ascontiguousarray(np.broadcast_to(slopes, on_inflow.shape)[..., newest])
    value, on_inputs = np.zeros(chains), np.zeros((chains, answers.gradient.shape[2]))
    on_lags = np.zeros((chains, len(stage.lag_depth)))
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
    on_carried, on_inflow = stage.model.split_gradient(on_inputs, hydros)
    if not stage.depth:
        return value, on_carried, np.zeros((chains, 0, hydros))
    # A past inflow acts through this stage's inflow, and as the next stage's older lag.
    on_outgoing = np.zeros((chains, stage.depth + 1, hydros))
    on_outgoing[:, stage.lag_depth, stage.lag_plant] = on_lags
    psi, on_past = stage.context.inflow.psi[stage.t], on_outgoing[:, 1:]
    on_past[:, : len(psi)] += psi * (on_inflow + on_outgoing[:, 0])[:, None]
    return value, on_carried, on_past
