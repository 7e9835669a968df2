"""A case folder to a `System`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cobre_core.equipment import KINDS
from cobre_core.errors import InputError, OutputError, Problem
from cobre_core.settings import Settings
from cobre_core.system import System
from cobre_core.uncertainty import InflowData
from cobre_io import limits
from cobre_io.catalog import JSON_FILES, TABLES
from cobre_io.equipment import RESOLVERS
from cobre_io.files.folder import CaseFolder
from cobre_io.files.given import GivenLayer
from cobre_io.files.layers import Layer, layers_of, layers_over
from cobre_io.findings import Findings
from cobre_io.layout import find_layout
from cobre_io.resolve.conditions import resolve_conditions
from cobre_io.resolve.constraints import resolve_constraints
from cobre_io.resolve.context import Context, Registry
from cobre_io.resolve.cycle import closed
from cobre_io.resolve.external import resolve_external
from cobre_io.resolve.forecast import with_forecast
from cobre_io.resolve.graph import resolve_graph
from cobre_io.resolve.horizon import cut_to_window
from cobre_io.resolve.inflows import resolve_inflows
from cobre_io.resolve.initial_state import read_standing, with_initial_state
from cobre_io.resolve.node_data import node_rows, with_node_data
from cobre_io.resolve.one_block import with_one_block
from cobre_io.resolve.parameters import resolve_parameters
from cobre_io.resolve.plausibility import warn_of_cheap_deficit, warn_of_starts_outside_planes
from cobre_io.resolve.pooled_outflow import with_pooled_outflow
from cobre_io.resolve.price_chain import with_fitted_nodes
from cobre_io.resolve.scenario_openings import with_scenarios_as_openings
from cobre_io.resolve.settings import apply_overrides, openings_source, resolve_settings
from cobre_io.resolve.terminal_value import check_terminal_value
from cobre_io.resolve.timeline import (
    cycle_start,
    month_shares,
    resolve_timeline,
    with_negative_ids_before,
)
from cobre_io.resolve.uncertainty import resolve_uncertainty
from cobre_io.resolve.worst_breach import with_worst_breaches
from cobre_io.schema import penalties as prices
from cobre_io.schema.config import Config
from cobre_io.schema.hydros import HydroPenalties
from cobre_io.schema.stages import Stages
from cobre_io.what_if.effects import judge

# Stands in for a broken penalties.json, so that the other files can still be checked.
_PLACEHOLDER_PENALTIES = prices.Penalties(
    bus=prices.BusPenalties([prices.DeficitSegment(0.0)], 0.0),
    line=prices.LinePenalties(0.0),
    non_controllable_source=prices.SourcePenalties(0.0),
    hydro=HydroPenalties(**dict.fromkeys(HydroPenalties.__struct_fields__, 0.0)),
)


def load_case(path: str | Path, overrides: Mapping[str, Any] | None = None) -> System:
    """Read and validate a case; `overrides` maps dotted keys of `config.json` to values.

    Raises an `InputError` that holds every error found.
    """
    root = Path(path)

    def layers() -> list[Layer]:
        if not root.is_dir():
            message = f"{root}: there is no such case folder."
            suggestion = "Give the folder that holds config.json, or make one with `cobre init`."
            suggestion += " `cobre import` makes one of a deck." * root.is_file()
            raise InputError(Problem("FileNotFound", message, {"file": str(root)}, suggestion))
        return layers_of(root)

    return _checked(root, layers, overrides or {})


def load_data(parts: Mapping[str, Any], overrides: Mapping[str, Any]) -> System:
    """The same, for a case whose files are given as dictionaries and data frames."""
    return _checked(Path(), lambda: layers_over(GivenLayer(parts, TABLES)), overrides)


def _checked(root: Path, find: Callable[[], list[Layer]], overrides: Mapping[str, Any]) -> System:
    try:
        folder = CaseFolder(layers := find(), Findings(), JSON_FILES, TABLES)
        try:
            system = _load(root, folder, overrides)
        except InputError as error:
            relocated = InputError(*map(folder.origin.relocate, error.problems))
            relocated.warnings = tuple(map(folder.origin.relocate, error.warnings))
            raise relocated from None
        origin = folder.origin
        if own := [each for each in folder.what_if.changes if each.depth == 0]:
            # The changes may be what makes the case valid.
            with suppress(InputError):
                base = _load(
                    root, CaseFolder(layers, Findings(), JSON_FILES, TABLES, True), overrides
                )
                origin = replace(origin, effects=tuple(judge(own, base, system)))
        warnings = tuple(map(origin.relocate, folder.findings.warnings))
        return replace(system, warnings=warnings, origin=origin)
    except OSError as error:
        message = f"{error.filename or root}: cannot be read: {error.strerror}."
        problem = Problem(
            "IoError", message, {"file": str(error.filename)}, "Check its permissions."
        )
        raise OutputError(problem) from None


def _load(root: Path, folder: CaseFolder, overrides: Mapping[str, Any]) -> System:
    findings = folder.findings
    config = folder.json("config.json", Config, lambda raw: apply_overrides(raw, overrides))
    stages_file = folder.json("stages.json", Stages)
    given_penalties = folder.json("penalties.json", prices.Penalties)
    layout = find_layout(folder, stages_file, given_penalties)
    if stages_file and layout.from_023:
        stages_file = with_negative_ids_before(stages_file)
    penalties = given_penalties or _PLACEHOLDER_PENALTIES
    settings = resolve_settings(config, layout, findings, folder.default) if config else Settings()
    timeline = resolve_timeline(stages_file, findings) if stages_file else None
    of = {name: _registry(folder, name, kind.file) for name, kind in KINDS.items()}
    folder.months = {stage.id: month_shares(stage) for stage in timeline[0]} if timeline else {}
    folder.report_strays()
    for stem in TABLES:
        folder.table(stem)
    if not of["bus"].entries and of["bus"].complete:
        findings.error("InvalidValue", of["bus"].file, "there is no bus.", "Add at least one.")
    if stages_file is None or timeline is None or not _within_size(stages_file, of, findings):
        findings.raise_errors()
        raise AssertionError("stages can only be missing after an error")

    whole, calendar = timeline
    cycle = cycle_start(stages_file.policy_graph, whole)
    cut = cut_to_window(whole, settings.horizon, cycle, findings, bool(settings.initial_state))
    standing = read_standing(root, settings.initial_state, cut.stages[0].start, findings)
    case, plants = Context(folder, cut, layout), of["hydro"]
    case.of, case.penalties, case.has_state = of, penalties, standing is not None
    declared = with_fitted_nodes(case, stages_file.policy_graph, cycle)
    cycle = None if cycle is None else cycle - len(cut.earlier)
    graph, nodes = resolve_graph(case, declared, cycle, standing.node_id if standing else None)
    if declared.nodes and not graph:
        findings.raise_errors()
    by_node = node_rows(case, {node.id: node.stage_id for node in declared.nodes or ()})
    if declared.nodes_per_stage or settings.external_openings:
        # Such nodes leave the external scenarios to the stages.
        nodes = nodes if any(node.scenario_id is not None for node in nodes) else []
    case.conditions = resolve_conditions(case, stages_file)
    case.inflow = resolve_inflows(
        case, plants, calendar, stages_file.pre_study_stages, case.conditions
    )
    _warn_of_dropped_lags(stages_file, case.inflow, findings)
    classes = {"inflow": plants, "load": of["bus"], "ncs": of["source"]}
    case.external = resolve_external(case, settings, classes)
    case.inflow, case.external = with_forecast(case, case.inflow, case.external)
    equipment = {
        name: own for resolver in RESOLVERS.values() for name, own in resolver.resolve(case).items()
    }
    parameters = resolve_parameters(case, plants, case.computed)
    own_fields = {
        name: equipment.pop(name) for name in System.__dataclass_fields__.keys() & equipment
    }
    system = System(
        settings=settings,
        stages=cut.stages,
        calendar=calendar,
        **own_fields,
        others=equipment,
        constraints=resolve_constraints(
            case, of, parameters, own_fields["hydros"], case.availability_mw
        ),
        uncertainty=resolve_uncertainty(
            case,
            settings,
            classes,
            case.inflow,
            case.external,
            openings_source(config, layout),
            nodes,
        ),
        nodes=graph,
        layout=layout.name,
        cycle_start=cycle,
        earlier_stages=cut.earlier,
    )
    system = with_scenarios_as_openings(system, case.external, findings)

    def simplified(own: System) -> System:
        return with_one_block(with_pooled_outflow(own, findings), cut.in_blocks, findings)

    system = with_node_data(system, case, by_node, simplified)
    system = with_initial_state(with_worst_breaches(system, findings), standing, findings)
    check_terminal_value(system, findings)
    system = closed(system, of, findings)
    folder.what_if.report_idle()
    findings.raise_errors()
    warn_of_starts_outside_planes(system, findings)
    warn_of_cheap_deficit(system, findings)
    return system


def _registry(folder: CaseFolder, kind: str, file: str) -> Registry[Any]:
    decoded = folder.json(file, JSON_FILES[file])
    entries = getattr(decoded, decoded.__struct_fields__[0]) if decoded else ()
    return Registry(kind, file, entries, folder.findings)


def _within_size(stages: Stages, of: dict[str, Registry[Any]], findings: Findings) -> bool:
    blocks = max(len(stage.blocks) for stage in stages.stages)
    size = len(stages.stages) * blocks * sum(map(len, of.values()))
    if size > limits.ENTITY_BLOCKS:
        message = f"stages x blocks x entities is {size:,}; the limit is {limits.ENTITY_BLOCKS:,}."
        findings.error("LimitExceeded", "stages.json", message, "Use fewer blocks or stages.")
    return size <= limits.ENTITY_BLOCKS


def _warn_of_dropped_lags(stages: Stages, inflow: InflowData, findings: Findings) -> None:
    has_lags = (
        inflow.history is not None if inflow.coefficients is None else inflow.coefficients.any()
    )
    for stage in stages.stages:
        if has_lags and stage.state_variables and stage.state_variables.inflow_lags is False:
            message = (
                "the inflow model has lags, so they stay in the state despite inflow_lags: false at"
            )
            findings.warn("NoEffect", "stages.json", message, f"stage {stage.id}")
