"""Whether a stored policy fits a case."""

from __future__ import annotations

from cobre_core.errors import InputError, Problem, listing
from cobre_core.policy import Policy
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


def check_fit(horizon: Horizon, policy: Policy) -> None:
    """Refuse a policy whose stages or state variables are not the case's."""
    ours, theirs = (
        [stage.stage.id for stage in horizon.stages],
        [cuts.stage_id for cuts in policy.stages],
    )
    if ours != theirs:
        spans = [f"{len(ids)} stages (ids {ids[0]} to {ids[-1]})" for ids in (theirs, ours)]
        raise misfit(f"it has {spans[0]}, and the case has {spans[1]}.")
    for stage, cuts in zip(horizon.stages[:-1], policy.stages):
        if stage.pool.variables != cuts.variables:
            sides = (
                ("the policy", cuts.variables, stage.pool.variables),
                ("the case", stage.pool.variables, cuts.variables),
            )
            extras = [(who, [v for v in own if v not in other]) for who, own, other in sides]
            difference = "; ".join(
                f"only {who} has the {listing(extra)}" for who, extra in extras if extra
            )
            raise misfit(
                f"at the end of stage {cuts.stage_id}, {difference or 'the state is in another order'}."
            )


def install_policy(horizon: Horizon, policy: Policy, *, as_new: bool = False) -> list[Problem]:
    """Load a policy's cuts, and return warnings. With `as_new` they predate the first iteration.

    The last stage keeps the case's own terminal cost.
    """
    check_fit(horizon, policy)
    for stage, cuts in zip(horizon.stages[:-1], policy.stages):
        stage.pool.adopt(cuts, as_new)
    if policy.case_fingerprint == horizon.fingerprint:
        return []
    message = (
        "the policy was trained on different data, with the same state variables: its cuts may "
        "not bound this case's future cost, so bounds and prices from it are not guaranteed."
    )
    return [Problem("PolicyMismatch", message, {}, "Train afresh for results that are.")]
