"""How a long study is trained for a price: its settings, and when the short one is solved."""

from __future__ import annotations

from datetime import date
from fnmatch import fnmatchcase
from math import ceil
from typing import Any

from cobre_core.system import System
from cobre_core.timeline import add_months
from cobre_sddp.pricing.thinning import rough
from cobre_sddp.strategies.presets import is_large, parts_in
from cobre_stochastic.strata import can_stratify

# docs/newave-to-prices.md has what each of these moves.
_PATHS, _PATHS_OF_LARGE_STUDY = 8, 32
_MONTHS, _DETAILED_MONTHS, _MONTHS_BEFORE_EARLIER_POLICY = 60, 1, 12
_LEAST_PATHS, _LEAST_OWN_PATHS = 192, 64
_SECURITY_CURVES, _NOVEMBER, _MONTHS_OF_SINGLE_PLANTS = "VminOP_*", 11, 12


def effort_settings(long: System) -> dict[str, Any]:
    """Overrides of `config.json` that leave the problem as it is."""
    paths = _PATHS_OF_LARGE_STUDY if is_large(long) else _PATHS
    source, changes = long.settings.training_source, {"training.forward_passes": paths}
    schemes = {name: getattr(source, name) for name in ("inflow", "load", "ncs")}
    fresh = [name for name, scheme in schemes.items() if scheme == "out_of_sample"]
    found: dict[str, Any] = changes | {
        f"training.scenario_source.{name}.scheme": "in_sample" for name in fresh
    }
    if fresh and set(schemes.values()) <= {"in_sample", "out_of_sample"}:
        found["training.scenario_source.seed"] = None
    is_open = long.settings.method.outcomes == "auto" and long.settings.reuse_duals
    if is_open and is_large(long) and max(stage.openings for stage in long.stages) > parts_in(1):
        found["training.method.outcomes"] = "partitions"
    selection = long.settings.cut_selection
    if selection.method or selection.max_active_per_stage:
        found["training.cut_selection"] = {}
    return found


def simplifications(long: System, short: System) -> dict[str, Any]:
    """Overrides that change it: none in a small study, and none that the case has set itself.
    Their dates go by whole years and months, so that every week of a month gets the same."""
    if not is_large(long):
        return {}
    found: dict[str, Any] = {}
    horizon, stages = long.settings.horizon, long.stages
    end = _early_end(long, short, _MONTHS)
    if end and not (horizon.end_date or long.values_its_end):
        found["horizon.end_date"] = end.isoformat()
    until = _months_on(long, short, _DETAILED_MONTHS)
    later = [t for t, stage in enumerate(stages) if stage.start >= until]
    if long.production.uses_planes[later].any() and not horizon.detail_until:
        found["horizon.detail_until"] = stages[later[0]].start.isoformat()
        found["horizon.later_productivity"] = "at_mean_flow"
    has_blocks = any(len(stages[t].block_ids) > 1 for t in later)
    if has_blocks and not (horizon.blocks_until or _needs_blocks(long, later[0])):
        found["horizon.blocks_until"] = stages[later[0]].start.isoformat()
    is_drawn = any(map(can_stratify, stages))
    if is_drawn and long.uncertainty.openings is None and not long.settings.stratified_openings:
        found["training.scenario_source.openings.source"] = "stratified"
    return found


def end_before_earlier_policy(long: System, short: System) -> date | None:
    """Where an earlier month's cuts stand for a long study's later stages, if it has any."""
    return _early_end(long, short, _MONTHS_BEFORE_EARLIER_POLICY)


def _early_end(long: System, short: System, months: int) -> date | None:
    """That of the first stage to reach so many months on, unless it is the last."""
    day = _months_on(long, short, months)
    return next((stage.end for stage in long.stages[:-1] if stage.end >= day), None)


def _months_on(long: System, short: System, months: int) -> date:
    """From the start of the long study's year in which the short one ends."""
    start = long.stages[0].start
    return add_months(start, 12 * ((short.stages[-1].end - start).days // 365) + months)


def as_in_newave(long: System) -> dict[str, Any]:
    """Overrides that restore two rules which the converter drops, for a case that has its security
    curves: those are charged for the worst breach up to November, and after a year NEWAVE has
    aggregated reservoirs in place of plants."""
    constraints, settings = long.constraints, long.settings
    curves = [i for i, name in enumerate(constraints.names) if fnmatchcase(name, _SECURITY_CURVES)]
    found: dict[str, Any] = {}
    if not (curves and is_large(long)):
        return found
    if all(map(constraints.is_storage_floor, curves)) and not settings.worst_breach:
        found["modeling.worst_breach"] = {
            "constraints": [_SECURITY_CURVES],
            "last_month": _NOVEMBER,
        }
    since = add_months(long.stages[0].start, _MONTHS_OF_SINGLE_PLANTS)
    if since <= long.stages[-1].start and not settings.pooled_outflow_from:
        found["modeling.pooled_outflow"] = {"start_date": since.isoformat()}
    return found


def as_watched(short: System) -> System:
    """A large short study, with a thin fan and a wider gap. Its prices move by a percent or two."""
    return rough(short) if is_large(short) else short


def _needs_blocks(long: System, first: int) -> bool:
    """Batteries and ordered blocks earn their place by moving energy between them."""
    is_ordered = any(stage.chronological for stage in long.stages[first:])
    has_others = any(map(len, long.others.values()))
    return is_ordered or has_others or bool(long.constraints.needing_blocks(first))


def is_checked(iteration: int, are_small: bool) -> bool:
    """Whether the short study is solved after an iteration: four times in each doubling; or, if
    both studies are small, sixteen times, so that they close in on each other."""
    step = 2 ** (iteration.bit_length() - 1)
    if are_small:
        return iteration % max(step // 16, 1) == 0
    return iteration % max(step // 4, 2) == 0


def least_iterations(paths: int, are_small: bool) -> tuple[int, int, int]:
    """Of so many paths: before any verdict; before one on cuts that still move, as a small study
    can afford more; and since cuts that were made for another week first met this one's states."""
    least = max(ceil(_LEAST_PATHS / paths), 8)
    return least, max(least, 128 * are_small), max(ceil(_LEAST_OWN_PATHS / paths), 2)
