"""Another study's stage as this one's terminal cost, matched by the identity of the state."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from cobre_core.errors import InputError, Problem, listing
from cobre_core.frozen import Floats
from cobre_core.policy import Policy, StageCuts, StateVariable
from cobre_core.system import System
from cobre_sddp.graph.state import lag_periods, state_variables
from cobre_sddp.model import build_stage, carried_variables
from cobre_stochastic import StochasticContext

if TYPE_CHECKING:
    from cobre_sddp.policy.pool import CutPool

Periods = Sequence[tuple[date, date]]
_ALIKE_DAYS = 4


def _misfit(message: str, suggestion: str) -> InputError:
    return InputError(
        Problem(
            "PolicyIncompatible", f"policy.boundary: {message}", {"file": "config.json"}, suggestion
        )
    )


def source_cuts(policy: Policy, stage_id: int) -> tuple[StageCuts, Periods]:
    """The boundary stage's cuts, and the periods up to its end."""
    with_cuts = {cuts.stage_id: t for t, cuts in enumerate(policy.stages) if cuts.active.any()}
    if stage_id not in with_cuts:
        raise _misfit(
            f"that policy has no cuts for stage {stage_id}.",
            f"Use one of: {listing(with_cuts, 12)}.",
        )
    t = with_cuts[stage_id]
    return policy.stages[t], policy.periods[: len(policy.periods) - len(policy.stages) + t + 1]


def lags_to_remember(policy: Policy, stage_id: int) -> int:
    """How many past inflows the boundary stage's cuts read."""
    return max(
        (v.offset for v in source_cuts(policy, stage_id)[0].variables if v.kind == "inflow_lag"),
        default=0,
    )


class Boundary:
    """The source's cuts, rewritten over this study's last state, and the `lags` that they read."""

    def __init__(self, policy: Policy, system: System, context: StochasticContext) -> None:
        stage_id, periods = system.settings.boundary_stage_id, lag_periods(context)
        self._cuts, theirs = source_cuts(policy, stage_id)
        self._carried = carried_variables(system)
        plants = {id_: i for i, id_ in enumerate(system.hydros.ids.tolist())}
        unknown = [
            v
            for v in self._cuts.variables
            if (v.entity_id not in plants if v.kind == "inflow_lag" else v not in self._carried)
        ]
        if unknown:
            raise _misfit(
                f"its state has variables that this case lacks: {listing(unknown)}.",
                "Use a policy of the same system.",
            )
        self._shares = _lag_shares(theirs, periods, lags_to_remember(policy, stage_id))
        self.lags = np.zeros((self._shares.shape[1], len(plants)), dtype=bool)
        for variable in self._cuts.variables:
            if variable.kind == "inflow_lag":
                self.lags[:, plants[variable.entity_id]] |= self._shares[variable.offset - 1] > 0
        last = build_stage(system, len(system.stages) - 1, 1.0)
        variables = state_variables(system, last, self.lags)
        self._check_covers(variables)
        fixed = [
            f"{v} at {last.carried_constant[self._carried.index(v)]:g}"
            for v in self._cuts.variables
            if v.kind != "inflow_lag" and v not in variables
        ]
        message = (
            "policy.boundary: these cannot vary at the end of this study, "
            f"and are held: {listing(fixed)}."
        )
        self.warnings = [Problem("ModelQuality", message, {"file": "config.json"})] if fixed else []

    def _check_covers(self, variables: Sequence[StateVariable]) -> None:
        """Refuse a source that would leave some of this study's last state without a value."""
        if unvalued := [
            v for v in variables if v.kind != "inflow_lag" and v not in self._cuts.variables
        ]:
            raise _misfit(
                f"it puts no value on the {listing(unvalued)}.", "Use a policy of the same system."
            )

    def install(self, pool: CutPool, carried_constant: Floats) -> None:
        """Fill the leaves' pool."""
        ours = {variable: j for j, variable in enumerate(pool.variables)}
        source = self._cuts.coefficients[self._cuts.active]
        intercept, coefficients = (
            self._cuts.intercept[self._cuts.active],
            np.zeros((len(source), len(ours))),
        )
        for variable, column in zip(self._cuts.variables, source.T):
            if variable.kind == "inflow_lag":
                shares = self._shares[variable.offset - 1]
                for d in np.flatnonzero(shares).tolist():
                    coefficients[
                        :, ours[StateVariable("inflow_lag", variable.entity_id, d + 1)]
                    ] += shares[d] * column
            elif variable in ours:
                coefficients[:, ours[variable]] = column
            else:
                intercept += column * carried_constant[self._carried.index(variable)]
        pool.add(0, intercept, coefficients)
        pool.lay_out()


def _lag_shares(theirs: Periods, ours: Periods, lags: int) -> Floats:
    """`[their lag, our lag]`: alike periods pair off, and others share by their overlap."""
    their_days, our_days = (
        np.array([(end - start).days for start, end in p[::-1]]) for p in (theirs, ours)
    )
    if len(our_days) >= lags and (np.abs(their_days[:lags] - our_days[:lags]) <= _ALIKE_DAYS).all():
        return np.eye(lags)
    far, near = np.cumsum(their_days[:lags])[:, None], np.cumsum(our_days)
    overlap = np.maximum(
        np.minimum(far, near) - np.maximum(far - their_days[:lags, None], near - our_days), 0
    )
    if not overlap.any(axis=1).all():
        message = (
            f"its lags reach back {far[-1, 0]} days, and this study's inflows only {near[-1]}."
        )
        raise _misfit(message, "Give this study seasons as long as that one's stages.")
    return np.asarray(overlap / overlap.sum(axis=1, keepdims=True))[
        :, : np.flatnonzero(overlap.any(axis=0))[-1] + 1
    ]
