"""Whether a stored policy fits a case."""

from __future__ import annotations

from collections.abc import Mapping

from cobre_core.errors import InputError, Problem, listing
from cobre_core.policy import Policy, StateVariable

States = Mapping[tuple[int, int | None], tuple[StateVariable, ...]]
"""The variables of each pool of cuts, by its stage id and node id."""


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


def check_fit(
    policy: Policy, states: States, trained: int, names: Mapping[str, Mapping[int, str]]
) -> None:
    """Refuse a policy whose stages or nodes are not these, or whose first `trained` pools have
    other variables."""
    places = [(cuts.stage_id, cuts.node_id) for cuts in policy.stages]
    ours, theirs = (sorted({stage_id for stage_id, _ in each}) for each in (states, places))
    if ours != theirs:
        spans = [f"{len(ids)} stages (ids {ids[0]} to {ids[-1]})" for ids in (theirs, ours)]
        raise misfit(f"it has {spans[0]}, and the case has {spans[1]}.")
    if list(states) != places:
        odd = sorted({node for _, node in set(states) ^ set(places) if node is not None})
        raise misfit(f"their policy graphs differ, at node {listing(odd)}.")
    for variables, cuts in zip(states.values(), policy.stages[:trained]):
        if variables != cuts.variables:
            known = policy.legend.names if policy.legend else names
            extras = {
                "the policy": [v.named(known) for v in cuts.variables if v not in variables],
                "the case": [v.named(names) for v in variables if v not in cuts.variables],
            }
            found = [f"only {who} has the {listing(own)}" for who, own in extras.items() if own]
            difference = "; ".join(found) or "the state is in another order"
            raise misfit(f"at the end of stage {cuts.stage_id}, {difference}.")
