"""A horizon with no end: what it needs, and the deliveries and arrivals that go round it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cobre_core.equipment.stocks import KIND as STOCK
from cobre_core.equipment.thermals import BEFORE_THE_STUDY, LaterDeliveries
from cobre_core.system import System
from cobre_io import limits
from cobre_io.equipment.thermals import with_later_deliveries
from cobre_io.findings import Findings
from cobre_io.resolve.context import Registry

_FILE = "stages.json"


def closed(system: System, of_kind: Mapping[str, Registry[Any]], findings: Findings) -> System:
    """A cyclic system, with its own next lap as what follows the last stage."""
    first, count = system.cycle_start, len(system.stages)
    if first is None:
        if system.settings.simulation_years:
            findings.warn("NoEffect", "config.json", "only a cyclic horizon uses simulation.years")
        return system
    _refuse_endings(system, findings)
    if np.prod([stage.discount for stage in system.stages[first:]]) >= 1:
        message = "policy_graph: the cycle has no discount, so its cost has no end."
        findings.error("InvalidValue", _FILE, message, "Give an annual_discount_rate above zero.")
    if len(system.simulated.stages) > limits.STAGES:
        message = f"simulation.years makes more stages than the limit of {limits.STAGES:,}."
        findings.error("LimitExceeded", "config.json", message, "Simulate fewer years.")
    stocks = system.of(STOCK)
    is_open = np.isinf(stocks.max_level[first:]).all(axis=0)
    for i in np.flatnonzero(is_open & stocks.delivery[first:].any(axis=0)).tolist():
        message = f"{stocks.label(i)} has deliveries on every lap of the cycle, and no limit."
        findings.error("MissingData", STOCK.file, message, "Give it a max_level.")
    if findings.has_errors():
        return system
    begins = system.stages[first].id
    for entities in of_kind.values():
        for i, own in enumerate(entities.entries):
            for key in ("entry_stage_id", "exit_stage_id"):
                if (stage_id := getattr(own, key, None)) is not None and stage_id > begins:
                    message = "every lap of the cycle is as the first, whatever enters or leaves"
                    about = f"{entities.label(i)} has {key} {stage_id}"
                    suggestion = "For a change that lasts, start the cycle no earlier than it."
                    findings.warn("ModelQuality", entities.file, message, about, suggestion)
    system = _with_next_lap(system)
    hydros, thermals = system.hydros, system.thermals
    waits = (thermals.decided_at[count:] == BEFORE_THE_STUDY).any(axis=0)
    for of, differs, reason in (
        (
            hydros,
            _changes(hydros.in_service | hydros.filling, first),
            "is there at only one of them",
        ),
        *(
            (each, _changes(vars(each)["in_service"], first), "is there at only one of them")
            for each in system.others.values()
            if hasattr(each, "in_service")
        ),
        (thermals, waits, "has a lead longer than the study"),
    ):
        for i in np.flatnonzero(differs).tolist():
            message = (
                f"policy_graph: the cycle's two ends, stages {system.stages[first].id} and "
                f"{system.stages[-1].id}, have different states: {of.label(i)} {reason}."
            )
            findings.error(
                "Contradiction", _FILE, message, "Choose a cycle that it is the same all round."
            )
    return system


def _changes(present: np.ndarray, first: int) -> np.ndarray:
    return np.asarray(present[first] != present[-1])


def _refuse_endings(system: System, findings: Findings) -> None:
    settings = system.settings
    selections = (settings.training_source.selection, settings.simulation_source.selection)
    for what, given, suggestion in (
        ("policy.boundary", settings.boundary_path is not None, "Remove one of the two."),
        ("policy.terminal_value", settings.terminal_value, "Remove one of the two."),
        ("final_value of a stock", system.of(STOCK).final_value.any(), "Remove it."),
        ("post-study stage", len(system.thermals.decided_at) > len(system.stages), "Remove them."),
        ("enumeration of its paths", "enumerated" in selections, "Use 'sampled'."),
        (
            "certified upper bound or gap rule",
            settings.upper_bound_schedule,
            "Use the policy_gap rule.",
        ),
    ):
        if given:
            message = f"a cyclic horizon has no end, and so no {what}."
            findings.error("Contradiction", "config.json", message, suggestion)


def _with_next_lap(system: System) -> System:
    thermals, hydros, count = system.thermals, system.hydros, len(system.stages)
    shortest_hours = min(stage.window.hours for stage in system.stages)
    longest_hours = max(
        thermals.lead_time_hours.max(initial=0), hydros.travel.hours.max() if hydros.travel else 0
    )
    ahead = min(
        int(thermals.lead_stages.max(initial=0) + longest_hours / shortest_hours) + 1, limits.LAGS
    )
    later, t = (
        system.itinerary(count + ahead).stages[count:],
        system.graph.route(count + ahead)[count:],
    )
    windows = tuple(stage.window for stage in later)
    if thermals.lead_stages.any():
        share = np.zeros((ahead, thermals.min_mw.shape[1], 1))
        for own, stage in zip(share, later):
            own[: len(stage.block_ids), 0] = stage.hours / stage.hours.sum()
        terms = [
            (share * values[t]).sum(axis=1) * thermals.in_service[t]
            for values in (thermals.min_mw, thermals.max_mw, thermals.cost_per_mwh)
        ]
        offered = LaterDeliveries(windows, np.array([stage.discount for stage in later]), *terms)
        thermals = with_later_deliveries(thermals, system.stages, offered)
    if travel := hydros.travel:
        initial = np.pad(travel.initial_hm3, ((0, ahead), (0, 0)))[: count + ahead]
        hydros = replace(hydros, travel=replace(travel, later=windows, initial_hm3=initial))
    return replace(system, thermals=thermals, hydros=hydros)
