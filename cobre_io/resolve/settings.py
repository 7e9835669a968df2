"""`config.json` to `Settings`."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from operator import attrgetter
from typing import Any

from msgspec.structs import asdict

from cobre_core import settings as core
from cobre_io.findings import Findings, UnreadableError
from cobre_io.schema import config as schema

FILE = "config.json"
_CLASSES = ("inflow", "load", "ncs")
_WITHOUT_EFFECT = (
    "training.parallelism",
    "training.solver.forward",
    "training.solver.backward",
    "training.cut_selection.row_activity_tolerance",
    "training.cut_selection.selection.seed_window",
    "training.cut_selection.selection.violation_tolerance",
    "simulation.solver",
    "simulation.io_channel_capacity",
    "modeling.cost_scale_factor",
    "policy.boundary.strict",
    "policy.checkpointing.store_basis",
    "policy.checkpointing.compress",
    "upper_bound_evaluation.lipschitz.mode",
    "upper_bound_evaluation.lipschitz.fallback_value",
)
# The same count under its name in each layout; overriding one drops the other.
_TWINS = {
    "training.forward_passes": "selection",
    "training.selection": "forward_passes",
    "simulation.num_scenarios": "selection",
    "simulation.selection": "num_scenarios",
}


def apply_overrides(config: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Set dotted keys in the decoded file."""
    for dotted, value in overrides.items():
        *parents, last = dotted.split(".")
        node = config
        for depth, key in enumerate(parents):
            if node.get(key) is None:
                node[key] = {}
            if not isinstance(node[key], dict):
                message = f"cannot set '{dotted}': '{key}' is not an object."
                raise UnreadableError("UsageError", message, f"Set '{key}' as a whole.")
            if depth == 1:
                node.pop(_TWINS.get(".".join(parents[:2]), ""), None)
            node = node[key]
        node.pop(_TWINS.get(dotted, ""), None)
        node[last] = deepcopy(value)


def resolve_settings(config: schema.Config, findings: Findings) -> core.Settings:
    """Check the settings against each other, and fill in the defaults."""
    training, simulation, policy = config.training, config.simulation, config.policy
    _warn_of_idle_settings(config, findings)
    rules = tuple(getattr(core, type(r).__name__)(**asdict(r)) for r in training.stopping_rules)
    _check_rules(rules, findings)
    passes = _count("training", training, "forward_passes", findings)
    if passes is None and not findings.has_errors(FILE):
        findings.error("SchemaError", FILE, "training.forward_passes is missing.", "Add it.")
    training_source = _source("training", training.scenario_source, findings)
    method = config.modeling.inflow_non_negativity.method
    upper = config.upper_bound_evaluation
    needs_upper = any(isinstance(rule, core.GapRule) for rule in rules)
    if needs_upper and upper.enabled is False:
        message = "the gap rule needs the upper bound, but upper_bound_evaluation is disabled."
        findings.error("Contradiction", FILE, message, "Enable it, or remove the rule.")
    if policy.boundary and policy.boundary.source_stage is None:
        message = "policy.boundary.source_stage is missing."
        findings.error("SchemaError", FILE, message, "Name the stage whose cuts end this study.")
    return core.Settings(
        forward_passes=passes or 1,
        stopping_rules=rules,
        stop_on_all=training.stopping_mode == "all",
        training_enabled=training.enabled,
        tree_seed=42 if training.tree_seed is None else training.tree_seed % 2**64,
        training_source=training_source,
        retries=core.Retries(
            training.solver.retry_max_attempts, training.solver.retry_time_budget_seconds
        ),
        cut_selection=_cut_selection(training.cut_selection),
        simulation_enabled=simulation.enabled,
        simulation_scenarios=_count("simulation", simulation, "num_scenarios", findings) or 2000,
        simulation_source=_source("simulation", simulation.scenario_source, findings)
        if simulation.scenario_source
        else training_source,
        truncate_inflows="truncation" in method,
        inflow_slack="penalty" in method,
        estimation=core.Estimation(**asdict(config.estimation)),
        export_stochastic=config.exports.stochastic,
        export_states=config.exports.states,
        export_fpha_deviation_points=config.exports.fpha_deviation_points,
        policy_path=policy.path,
        policy_mode=policy.mode,
        boundary_path=policy.boundary.path if policy.boundary else None,
        boundary_stage_id=(policy.boundary.source_stage or 0) if policy.boundary else 0,
        checkpoints=policy.checkpointing.enabled is not False,
        checkpoint_schedule=_schedule(policy.checkpointing, 1)
        if policy.checkpointing.interval_iterations or policy.checkpointing.initial_iteration
        else None,
        upper_bound_schedule=_schedule(upper, 10) if upper.enabled or needs_upper else None,
        lipschitz_scale=upper.lipschitz.scale_factor or 1.0,
    )


def _warn_of_idle_settings(config: schema.Config, findings: Findings) -> None:
    idle = [] if config.policy.validate_compatibility else ["policy.validate_compatibility"]
    for dotted in _WITHOUT_EFFECT:
        try:
            idle += [dotted] * (attrgetter(dotted)(config) is not None)
        except AttributeError:
            continue
    for dotted in idle:
        findings.warn("NoEffect", FILE, "these settings have no effect on this solver", dotted)


def _check_rules(rules: tuple[core.StoppingRule, ...], findings: Findings) -> None:
    if not rules:
        suggestion = 'Add a rule, such as {"type": "iteration_limit", "limit": 100}.'
        findings.error("InvalidValue", FILE, "training.stopping_rules is empty.", suggestion)
    if core.GapRule() in rules:
        suggestion = "Give tolerance, relative_tolerance or both."
        findings.error("InvalidValue", FILE, "the gap rule has no tolerance.", suggestion)


def _count(name: str, section: Any, key: str, findings: Findings) -> int | None:
    plain, selection = getattr(section, key), section.selection
    if selection and selection.method == "enumerated":
        message = f"{name}.selection: enumerated paths are not supported."
        findings.error("NotSupported", FILE, message, f"Use method 'sampled', with {key}.")
    selected = getattr(selection, key, None)
    if plain and selected and plain != selected:
        message = f"{name}.{key} is {plain}, but {name}.selection.{key} is {selected}."
        findings.error("Contradiction", FILE, message, "Keep one of the two.")
    count: int | None = plain or selected
    return count


def _source(
    name: str, source: schema.ScenarioSource | None, findings: Findings
) -> core.ScenarioSource:
    if source is None:
        return core.ScenarioSource()
    where = f"{name}.scenario_source"
    schemes = {key: (getattr(source, key) or schema.Scheme()).scheme for key in _CLASSES}
    years = source.historical_years
    if isinstance(years, schema.YearRange):
        years = list(range(years.first, years.last + 1))
    if source.seed is not None and set(schemes.values()) == {"in_sample"}:
        message = "in-sample paths follow training.tree_seed, so these seeds have no effect"
        findings.warn("NoEffect", FILE, message, f"{where}.seed")
    return core.ScenarioSource(
        seed=None if source.seed is None else source.seed % 2**64,
        historical_years=None if years is None else tuple(sorted(set(years))),
        **schemes,
    )


def _cut_selection(config: schema.CutSelection) -> core.CutSelection:
    chosen, most = config.selection, config.max_active_per_stage
    if chosen is None:
        return core.CutSelection(max_active_per_stage=most)
    if isinstance(chosen, schema.Dynamic):
        return core.CutSelection(
            "dynamic",
            core.Schedule(chosen.start_iteration),
            recent_iterations=chosen.candidate_recency,
            max_added_per_round=chosen.max_added_per_round,
            max_active_per_stage=most,
        )
    return core.CutSelection(
        str(chosen.__struct_config__.tag),
        core.Schedule(chosen.check_frequency, chosen.check_frequency),
        chosen.tie_tolerance if isinstance(chosen, schema.Level1) else chosen.domination_tolerance,
        max_active_per_stage=most,
    )


def _schedule(periodic: schema.Periodic, default_interval: int) -> core.Schedule:
    interval = periodic.interval_iterations or default_interval
    return core.Schedule(periodic.initial_iteration or interval, interval)
