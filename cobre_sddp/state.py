"""Which variables make up the state at the end of each stage. Needs no solver."""

from __future__ import annotations

from datetime import date

import numpy as np

from cobre_core.frozen import Bools
from cobre_core.policy import StateVariable
from cobre_core.system import System
from cobre_sddp.model import StageModel, carried_variables
from cobre_stochastic import StochasticContext


def state_variables(system: System, model: StageModel, lags: Bools) -> tuple[StateVariable, ...]:
    """The decided carried variables, then the lags marked in `[depth, hydro]`, newest first."""
    carried, ids = carried_variables(system), system.hydros.ids.tolist()
    past = (StateVariable("inflow_lag", ids[i], d + 1) for d, i in np.argwhere(lags).tolist())
    return (*(carried[i] for i in model.decided), *past)


def lag_periods(context: StochasticContext) -> tuple[tuple[date, date], ...]:
    """The spans that inflow lags stand for: the periods before the study, then the stages."""
    before = [(period.start, period.end) for period in context.inflow.layout.before[::-1]]
    return (*before, *((stage.start, stage.end) for stage in context.stages))


def lags_of_use(context: StochasticContext, at_end: Bools | None = None) -> list[Bools]:
    """For the end of each stage, `[depth, hydro]`: the inflows that a later stage reads."""
    psi = context.inflow.psi
    needed = np.zeros(
        (max(psi.shape[1], 0 if at_end is None else len(at_end)), psi.shape[2]), dtype=bool
    )
    if at_end is not None:
        needed[: len(at_end)] = at_end
    by_stage = []
    for t in reversed(range(len(psi))):
        by_stage.append(needed)
        needed = np.pad(needed[1:], ((0, min(len(needed), 1)), (0, 0)))
        needed[: psi.shape[1]] |= psi[t] != 0
    return by_stage[::-1]
