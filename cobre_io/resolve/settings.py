"""`config.json` to `Settings`."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from operator import attrgetter
from typing import Any

from msgspec.structs import asdict

from cobre_core import settings as core
from cobre_core import stopping
from cobre_core.errors import listing
from cobre_io.defaults import FORWARD_PASSES, Note
from cobre_io.findings import Findings, UnreadableError
from cobre_io.layout import Layout
from cobre_io.schema import config as schema

FILE = "config.json"
_DEFAULT_SEED = 42
_CLASSES = ("inflow", "load", "ncs")
_ZERO_IF_OFF = "Give 1 or more, or set enabled to false."
_PRESETS = ("auto", "textbook")
_REUSE_DUALS = ("dual_bounds", "partitions", "midpoints", "trunk")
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
            if parents[: depth + 1] == ["training", "method"] and node.get(key) in _PRESETS:
                node[key] = vars(core.TEXTBOOK).copy() if node[key] == "textbook" else {}
            if node.get(key) is None:
                node[key] = {}
            if not isinstance(node[key], dict):
                message = f"cannot set '{dotted}': '{key}' is not an object."
                raise UnreadableError("UsageError", message, f"Set '{key}' as a whole.")
            if depth == 1:
                node.pop(_TWINS.get(".".join(parents[:2]), ""), None)
            node = node[key]
        twin = None if value is None else node.pop(_TWINS.get(dotted, ""), None)
        if isinstance(twin, dict):
            node["selection"] = {k: v for k, v in twin.items() if k not in ("method", last)}
        node[last] = deepcopy(value)


def resolve_settings(
    config: schema.Config, layout: Layout, findings: Findings, note: Note
) -> core.Settings:
    """Check the settings against each other, and fill in the defaults."""
    training, simulation, policy = config.training, config.simulation, config.policy
    _warn_of_idle_settings(config, findings)
    rules = tuple(_rule(rule, layout) for rule in training.stopping_rules)
    _check_rules(rules, findings)
    passes = _count("training", training, "forward_passes", findings)
    training_source = _source("training", training.scenario_source, layout, findings)
    simulation_source = training_source
    if simulation.scenario_source:
        simulation_source = _source("simulation", simulation.scenario_source, layout, findings)
    chosen, simulated = training.selection or schema.TrainingSelection(), simulation.selection
    enumerated = chosen.method == "enumerated"
    if passes is None and not enumerated:
        passes = note("config.json: training.forward_passes", FORWARD_PASSES)
    method = config.modeling.inflow_non_negativity.method or (
        "truncation_with_penalty" if layout.from_023 else "penalty"
    )
    lifts = {"truncation": "free", "truncation_with_penalty": "priced"}
    lift = lifts.get(method) if layout.from_023 else None
    boundary = policy.boundary or schema.Boundary("")
    upper = config.upper_bound_evaluation
    needs_upper = not enumerated and any(isinstance(rule, stopping.GapRule) for rule in rules)
    for name, own in (
        ("policy.checkpointing", policy.checkpointing),
        ("upper_bound_evaluation", upper),
    ):
        if own.interval_iterations == 0 and own.enabled:
            message = f"{name} is enabled, and its interval_iterations is 0."
            findings.error("InvalidValue", FILE, message, _ZERO_IF_OFF)
    if needs_upper and upper.enabled is False:
        message = "the gap rule needs the upper bound, but upper_bound_evaluation is disabled."
        findings.error("Contradiction", FILE, message, "Enable it, or remove the rule.")
    for name, other in (("policy.boundary", boundary), ("initial_state", config.initial_state)):
        if other and other.rename and other.match == "id":
            message = f"{name}.rename needs {name}.match to be 'auto' or 'name'."
            findings.error("Contradiction", FILE, message, "Set it, or remove rename.")
    horizon, worst = asdict(config.horizon or schema.Horizon()), config.modeling.worst_breach
    pooled = config.modeling.pooled_outflow
    settings = core.Settings(
        forward_passes=passes or 1,
        stopping_rules=rules,
        stop_on_all=training.stopping_mode == "all",
        training_enabled=training.enabled,
        tree_seed=_DEFAULT_SEED if training.tree_seed is None else training.tree_seed % 2**64,
        training_source=replace(training_source, selection=chosen.method),
        retries=core.Retries(
            training.solver.retry_max_attempts, training.solver.retry_time_budget_seconds
        ),
        cut_selection=_cut_selection(training.cut_selection, layout, findings),
        simulation_enabled=simulation.enabled,
        simulation_scenarios=_count("simulation", simulation, "num_scenarios", findings) or 2000,
        simulation_source=replace(
            simulation_source, selection=simulated.method if simulated else "sampled"
        ),
        truncate_inflows="truncation" in method and not lift,
        inflow_slack="penalty" in method and not lift,
        estimation=_estimation(config.estimation, layout, findings),
        export_stochastic=config.exports.stochastic,
        export_states=config.exports.states,
        export_fpha_deviation_points=config.exports.fpha_deviation_points,
        policy_path=policy.path,
        policy_mode=policy.mode,
        boundary_path=policy.boundary.path if policy.boundary else None,
        boundary_stage_id=boundary.source_stage or 0,
        checkpoints=policy.checkpointing.enabled is not False,
        checkpoint_schedule=_schedule(policy.checkpointing, 1)
        if policy.checkpointing.interval_iterations or policy.checkpointing.initial_iteration
        else None,
        upper_bound_schedule=_schedule(upper, 10) if upper.enabled or needs_upper else None,
        lipschitz_scale=upper.lipschitz.scale_factor or 1.0,
        limits_are_caps=layout.from_018,
        inflow_lift=lift,
        inflow_distribution=config.modeling.inflow_residual.distribution,
        storage_grid_first=chosen.first_iteration_trial_storage == "storage_grid",
        reuse_duals=training.reuse_duals,
        simulate_inactive_cuts=simulation.cut_set == "all"
        or (layout.from_023 and not simulation.cut_set),
        simulation_years=simulation.years,
        boundary_by_date=boundary.source_stage is None,
        boundary_strict=boundary.strict or (not layout.from_018 and boundary.match == "id"),
        boundary_match=boundary.match,
        boundary_rename=boundary.rename,
        boundary_cuts=boundary.cuts,
        boundary_inherits_risk=boundary.inherit_risk,
        method=_method(training, findings),
        pooled_outflow_from=pooled.start_date if pooled else None,
        has_rough_fan=config.modeling.rough_fan,
        stratified_openings=openings_source(config, layout) == "stratified",
        external_openings=openings_source(config, layout) == "external",
        horizon=core.Horizon(**{key: value for key, value in horizon.items() if value}),
        worst_breach=core.WorstBreach(tuple(worst.constraints), worst.last_month)
        if worst
        else None,
        terminal_value=tuple(core.ValueStep(**asdict(step)) for step in policy.terminal_value),
        boundary_node_id=boundary.source_node,
        market=_market(config.market or schema.Market(), findings),
        initial_state=core.InitialState(**asdict(start))
        if (start := config.initial_state)
        else None,
    )
    return _for_enumeration(settings, findings) if enumerated else settings


def openings_source(config: schema.Config | None, layout: Layout) -> str | None:
    """The 0.9 layout uses a file of openings if it is there; the later ones only if asked."""
    source = config.training.scenario_source if config else None
    if source and source.openings and source.openings.source:
        return source.openings.source
    return "generated" if layout.from_018 else None


def _market(given: schema.Market, findings: Findings) -> core.Market:
    market = core.Market(**{key: own for key, own in asdict(given).items() if own is not None})
    if market.price_floor > market.price_cap:
        message = (
            f"market.price_floor is {market.price_floor:g}, "
            f"above the price_cap of {market.price_cap:g}."
        )
        findings.error("Contradiction", FILE, message, "Lower the floor or raise the cap.")
    return market


def _method(training: schema.Training, findings: Findings) -> core.Strategies:
    if isinstance(training.method, str):
        return core.TEXTBOOK if training.method == "textbook" else core.Strategies()
    asked = asdict(training.method)
    reusing = [name for name in asked.values() if name in _REUSE_DUALS]
    if reusing and not training.reuse_duals:
        message = f"training.reuse_duals is false, and training.method asks for {listing(reusing)}."
        findings.error("Contradiction", FILE, message, "Remove one of the two.")
    return core.Strategies(**asked)


def _for_enumeration(settings: core.Settings, findings: Findings) -> core.Settings:
    """The bound from above is then exact, and is that of every cut: nothing may be dropped."""
    for dotted, given in (
        ("training.cut_selection", settings.cut_selection != core.CutSelection()),
        ("upper_bound_evaluation", settings.upper_bound_schedule),
        ("training.selection.first_iteration_trial_storage", settings.storage_grid_first),
    ):
        if given:
            findings.warn("NoEffect", FILE, "enumerated training has no use for", dotted)
    return replace(
        settings,
        cut_selection=core.CutSelection(),
        upper_bound_schedule=None,
        storage_grid_first=False,
    )


def _rule(rule: Any, layout: Layout) -> stopping.StoppingRule:
    values = asdict(rule)
    if layout.from_018 and values.get("relative_tolerance"):
        values["relative_tolerance"] /= 100
    resolved: stopping.StoppingRule = getattr(stopping, type(rule).__name__)(**values)
    return resolved


def _estimation(config: schema.Estimation, layout: Layout, findings: Findings) -> core.Estimation:
    years = config.history_years
    if years and years.first > years.last:
        message = f"estimation.history_years runs from {years.first} back to {years.last}."
        findings.error("InvalidValue", FILE, message, "Put the earlier year first.")
    return replace(
        core.Estimation(**asdict(config), as_in_023=layout.from_023),
        history_years=(years.first, years.last) if years else None,
    )


def _warn_of_idle_settings(config: schema.Config, findings: Findings) -> None:
    idle = [] if config.policy.validate_compatibility else ["policy.validate_compatibility"]
    for dotted in _WITHOUT_EFFECT:
        try:
            idle += [dotted] * (attrgetter(dotted)(config) is not None)
        except AttributeError:
            continue
    for dotted in idle:
        findings.warn(
            "NoEffect",
            FILE,
            "these settings have no effect on this solver",
            dotted,
            "They can be removed.",
        )


def _check_rules(rules: tuple[stopping.StoppingRule, ...], findings: Findings) -> None:
    if not rules:
        suggestion = 'Add a rule, such as {"type": "iteration_limit", "limit": 100}.'
        findings.error("InvalidValue", FILE, "training.stopping_rules is empty.", suggestion)
    if stopping.GapRule() in rules:
        suggestion = "Give tolerance, relative_tolerance or both."
        findings.error("InvalidValue", FILE, "the gap rule has no tolerance.", suggestion)


def _count(name: str, section: Any, key: str, findings: Findings) -> int | None:
    plain, selection = getattr(section, key), section.selection
    selected = getattr(selection, key, None)
    if 0 in (plain, selected) and section.enabled:
        findings.error(
            "InvalidValue", FILE, f"{name} is enabled, and its {key} is 0.", _ZERO_IF_OFF
        )
    if selection and selection.method != "sampled" and (plain or selected):
        message = f"{name}.selection is '{selection.method}', which takes every path and no {key}."
        findings.error("Contradiction", FILE, message, f"Remove {key}, or use 'sampled'.")
    if plain and selected and plain != selected:
        message = f"{name}.{key} is {plain}, but {name}.selection.{key} is {selected}."
        findings.error("Contradiction", FILE, message, "Keep one of the two.")
    count: int | None = plain or selected
    return count


def _source(
    name: str, source: schema.ScenarioSource | None, layout: Layout, findings: Findings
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
    seed = source.seed
    if seed is None and layout.from_018 and set(schemes.values()) != {"in_sample"}:
        seed = _DEFAULT_SEED
    return core.ScenarioSource(
        seed=None if seed is None else seed % 2**64,
        historical_years=None if years is None else tuple(sorted(set(years))),
        **schemes,
    )


def _cut_selection(
    config: schema.CutSelection, layout: Layout, findings: Findings
) -> core.CutSelection:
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
    method, every = str(chosen.__struct_config__.tag), chosen.check_frequency
    tolerance = (
        chosen.tie_tolerance if isinstance(chosen, schema.Level1) else chosen.domination_tolerance
    )
    if method != "level1" or tolerance is not None:
        what = "tie_tolerance" if method == "level1" else f"the cut selection '{method}'"
        layout.refuse_if_gone(
            findings, FILE, what, "Use 'level1' as it is: the optimum is the same."
        )
    lookback = getattr(chosen, "lookback_iterations", None)
    if lookback and lookback < every:
        message = f"lookback_iterations is {lookback}, under the check_frequency of {every}."
        findings.error("InvalidValue", FILE, message, "Raise it, or check more often.")
    return core.CutSelection(
        method,
        core.Schedule(every, every),
        core.CutSelection.tolerance if tolerance is None else tolerance,
        max_active_per_stage=most,
        lookback_iterations=lookback,
    )


def _schedule(periodic: schema.Periodic, default_interval: int) -> core.Schedule:
    interval = periodic.interval_iterations or default_interval
    return core.Schedule(periodic.initial_iteration or interval, interval)
