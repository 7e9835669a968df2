"""The settings under which `cobre price` runs its studies, and the policy that it starts from."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobre_cli.api.session import Session, usage_error
from cobre_cli.api.training_run import start_as_set
from cobre_core import InputError, Problem, System
from cobre_core.errors import listing
from cobre_core.policy import PRICE_READINGS
from cobre_core.timeline import nearest_two
from cobre_io.output.policy_store import CHECKPOINT, METADATA, load_policy, policy_folder
from cobre_io.output.prices import priced_policy
from cobre_sddp import (
    as_in_newave,
    effort_settings,
    end_before_earlier_policy,
    is_large,
    simplifications,
)
from cobre_stochastic import build_context
from cobre_stochastic.tree import tree_size

if TYPE_CHECKING:
    from cobre_sddp import Training

Overrides = Mapping[str, Any]
_NO_LIMIT = [{"type": "time_limit", "seconds": 1e12}]
_EXACT = [{"type": "gap", "relative_tolerance": 1e-8}, {"type": "iteration_limit", "limit": 500}]
_MOST_ENUMERATED_NODES, _SCENARIOS = 500, 20


def long_settings(
    long: System, short: System, given: Overrides, last_month: Path | None = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """All the overrides; and for the result, those that were not `given`."""
    end, ends = short.stages[-1].end, [stage.end for stage in long.stages[:-1]]
    if long.values_its_end:
        ends.append(long.stages[-1].end)
    if end not in ends and short.settings.boundary_by_date:
        near = nearest_two(ends, end)
        message = (
            f"the short study ends on {end}, and this one, from {long.stages[0].start} to "
            f"{long.stages[-1].end}, has no stage that ends then and has a future."
        )
        suggestion = "Give the long study first." + f" The nearest end on {listing(near)}." * bool(
            near
        )
        raise InputError(Problem("PolicyIncompatible", message, {}, suggestion))
    simpler = simplifications(long, short)
    if last_month:
        simpler |= _ending_on_last_month(long, short, last_month, given)
    groups = {
        "settings": _unless_given(effort_settings(long), given),
        "simplifications": _unless_given(simpler, given),
        "as_in_newave": _unless_given(as_in_newave(long), given),
    }
    if given.get("horizon.detail_until", "") is None:
        groups["simplifications"].pop("horizon.later_productivity", None)
    if any(key.startswith("training.scenario_source") and "openings" not in key for key in given):
        groups["settings"].pop("training.scenario_source.seed", None)
    rules = {"training.stopping_rules": _NO_LIMIT, "training.stopping_mode": "any"}
    return {**rules, **ChainMap(*groups.values()), **given}, groups


def _ending_on_last_month(
    long: System, short: System, folder: Path, given: Overrides
) -> dict[str, Any]:
    path, end = policy_folder(priced_policy(folder)), end_before_earlier_policy(long, short)
    if long.values_its_end:
        message = "--last-month gives the long study an end, and this one has its own."
        raise usage_error(message, "Leave out --last-month, or the study's own ending.")
    changes = {"policy.boundary.path": str(path.resolve()), "policy.boundary.match": "auto"}
    if "horizon.end_date" in given:
        return changes
    if end is None:
        message = "--last-month stands for the stages after the first year, and there are none."
        raise usage_error(message, "Leave it out, or --set horizon.end_date to an earlier day.")
    earlier = load_policy(path, only=lambda outline: outline.stages[0])
    if end not in list(earlier.stage_ends.values())[:-1]:
        message = (
            f"the policy in {path} ends on {earlier.periods[-1][1]}, and has no cuts of its own "
            f"for {end}, from where it would stand for the later stages."
        )
        suggestion = "Give a month that was priced without --last-month, or leave it out."
        raise InputError(Problem("PolicyIncompatible", message, {"file": str(path)}, suggestion))
    return {"horizon.end_date": end.isoformat(), **changes}


def ending_on(policy: Path) -> dict[str, Any]:
    """The overrides that make a long study's policy a short one's boundary."""
    return {
        "policy.boundary.path": str(policy.resolve()),
        "policy.boundary.match": "auto",
        "policy.boundary.inherit_risk": True,
    }


def short_settings(
    short: System, long: Session, output: Path, given: Overrides
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The same two. A small tree is solved whole. There is always a simulation, and a large
    study's is short: it does not move the first prices."""
    if output.resolve() == long.output.resolve():
        raise usage_error("both studies would write to one folder.", "Give two cases, or --output.")
    settings = short.settings
    changes = ending_on(long.policy_path)
    if settings.boundary_cuts == "auto":
        changes["policy.boundary.cuts"] = "averaged" if is_large(long.system) else "last"
    if settings.policy_mode != "fresh":
        changes["policy.mode"] = "fresh"
    source = settings.training_source
    is_whole = source.selection == "enumerated"
    can_unfold = "out_of_sample" not in vars(source).values() and not short.uncertainty.external
    if not is_whole and can_unfold and source.inflow != "historical" and short.cycle_start is None:
        is_whole = (
            tree_size(short.graph, build_context(short).node_openings) <= _MOST_ENUMERATED_NODES
        )
        if is_whole:
            changes["training.selection"] = {"method": "enumerated"}
            changes |= {"training.stopping_rules": _EXACT, "training.stopping_mode": "any"}
    is_long = settings.simulation_source.selection != "sampled"
    is_long |= settings.simulation_scenarios > _SCENARIOS
    few = {"simulation.num_scenarios": _SCENARIOS, "simulation.selection": None}
    is_wanted = not settings.simulation_enabled or (is_long and is_large(short))
    if is_wanted and _unless_given(few, given) == few:
        changes |= few
    changes = _unless_given(changes, given)
    return {**changes, **given}, changes


def go_on(session: Session, training: Training) -> None:
    """From the policy that is there, if it is of these data. One of other data is replaced only if
    `cobre price` made it, or is a warm start if `policy.mode` says so."""
    path, stored = session.policy_path, None
    for name in (name for name in (CHECKPOINT, METADATA) if (path / name).exists()):
        stored = load_policy(path, to_resume=name == CHECKPOINT, needs_states=lambda _: True)
        if stored.iterations and training.graph.was_trained_for(stored):
            session.warn(training.resume(stored))
            return
    if training.settings.policy_mode == "warm_start":
        start_as_set(session, training)
    elif stored and PRICE_READINGS in stored.history.tables:
        message = f"the policy in {path} is of other data, settings or seed, and is replaced."
        session.warn([Problem("PolicyMismatch", message, {}, "Give each its own --output.")])
    elif stored and stored.iterations:
        message = f"{path} holds a policy of other data or settings, which this run would replace."
        suggestion = (
            "Choose another --output. To go on from it, give its seed and undo the "
            "simplifications; to replace it, add --set policy.mode=fresh."
        )
        raise InputError(Problem("PolicyIncompatible", message, {"file": str(path)}, suggestion))


def _unless_given(changes: dict[str, Any], given: Overrides) -> dict[str, Any]:
    def overlaps(first: str, second: str) -> bool:
        return f"{first}.".startswith(f"{second}.") or f"{second}.".startswith(f"{first}.")

    return {k: v for k, v in changes.items() if not any(overlaps(k, other) for other in given)}
