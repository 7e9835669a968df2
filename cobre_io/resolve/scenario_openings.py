"""`openings.source: "external"`: each stage's scenarios are its openings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cobre_core.system import System
from cobre_io.findings import Findings
from cobre_io.resolve.external import External


def with_scenarios_as_openings(
    system: System, tables: dict[str, External], findings: Findings
) -> System:
    """Or, if that is not asked for, a warning of what training on a chain solves instead."""
    given, schemes = system.uncertainty, system.settings.training_source
    used = {name: own for name, own in tables.items() if getattr(schemes, name) == "external"}
    if not system.settings.external_openings:
        for table in (own for own in used.values() if not given.by_node and own.moments.std.any()):
            message = (
                "training solves a model with these scenarios' means and deviations, and not the "
                "scenarios, so its bound is not theirs"
            )
            suggestion = (
                'Set training.scenario_source.openings to {"source": "external"} to make them '
                "each stage's openings; or give them to nodes, to keep each one whole."
            )
            findings.warn("ModelQuality", table.file, message, suggestion=suggestion)
        return system
    if given.by_node or not used:
        message = "external openings need an external scheme, and no node with a scenario_id."
        findings.error("Contradiction", "config.json", message, "Give it one, or remove openings.")
        return system
    counts = np.max([own.present.sum(axis=0) for own in used.values()], axis=0)
    inflow = given.inflow
    if "inflow" in used:
        if inflow.history or inflow.coefficients is not None:
            message = "external openings do not follow from the past, so inflows have no lags"
            findings.warn("NoEffect", "config.json", message)
        moments = used["inflow"].moments
        no_lags = np.zeros((*moments.mean.shape, 0))
        inflow = replace(inflow, statistics=moments, coefficients=no_lags, annual=None)
    stages = tuple(replace(s, openings=n) for s, n in zip(system.stages, counts.tolist()))
    return replace(system, stages=stages, uncertainty=replace(given, inflow=inflow))
