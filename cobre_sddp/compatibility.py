"""Whether a stored policy fits a case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from cobre_core.errors import InputError, Problem, listing
from cobre_core.fingerprints import alike
from cobre_core.policy import Policy, StateVariable

if TYPE_CHECKING:
    from cobre_sddp.horizon import Horizon


def misfit(
    message: str,
    suggestion: str = "Train a new policy for this case, or use the case that it was trained on.",
) -> InputError:
    """The refusal of a policy."""
    return InputError(
        Problem(
            "PolicyIncompatible", f"the policy does not fit the case: {message}", {}, suggestion
        )
    )


def check_fit(policy: Policy, states: Mapping[int, tuple[StateVariable, ...]]) -> None:
    """Refuse a policy whose stages or state variables are not these, given by stage id."""
    ours, theirs = list(states), [cuts.stage_id for cuts in policy.stages]
    if ours != theirs:
        spans = [f"{len(ids)} stages (ids {ids[0]} to {ids[-1]})" for ids in (theirs, ours)]
        raise misfit(f"it has {spans[0]}, and the case has {spans[1]}.")
    for variables, cuts in zip(states.values(), policy.stages[:-1]):
        if variables != cuts.variables:
            extras = {
                "the policy": [v for v in cuts.variables if v not in variables],
                "the case": [v for v in variables if v not in cuts.variables],
            }
            found = [f"only {who} has the {listing(own)}" for who, own in extras.items() if own]
            difference = "; ".join(found) or "the state is in another order"
            raise misfit(f"at the end of stage {cuts.stage_id}, {difference}.")


def install_policy(horizon: Horizon, policy: Policy, *, as_new: bool = False) -> list[Problem]:
    """Load a policy's cuts, and return warnings. With `as_new` they predate the first iteration.

    The last stage keeps the case's own terminal cost.
    """
    check_fit(policy, {stage.stage.id: stage.pool.variables for stage in horizon.stages})
    for stage, cuts in zip(horizon.stages[:-1], policy.stages):
        stage.pool.adopt(cuts, as_new)
    if alike(policy.case_fingerprint, horizon.fingerprint):
        return []
    message = (
        "the policy was trained on different data, with the same state variables: its cuts may "
        "not bound this case's future cost, so bounds and prices from it are not guaranteed."
    )
    return [Problem("PolicyMismatch", message, {}, "Train afresh for results that are.")]
