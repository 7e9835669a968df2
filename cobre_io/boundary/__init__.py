"""Reads the policy that a study ends on, and puts it in terms of the study's own entities."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cobre_core.boundary import BoundaryCuts, boundary_problem, misfit
from cobre_core.equipment import OWNER_OF, OWNERS
from cobre_core.equipment.thermals import LaterDeliveries
from cobre_core.errors import Problem, listing
from cobre_core.policy import Policy, Row
from cobre_core.system import System
from cobre_core.timeline import RiskMeasure
from cobre_core.traits import next_among
from cobre_io.boundary.matching import Match, match_plants, plants_of
from cobre_io.boundary.own import ending_pool, is_averaged, own_source
from cobre_io.boundary.peers import MANIFEST, read_peer
from cobre_io.boundary.source import Source
from cobre_io.equipment.thermals import with_later_deliveries
from cobre_io.output.policy_store import load_policy, policy_folder


class Ending(NamedTuple):
    """`system` may have gained the LNG deliveries that the cuts value."""

    system: System
    cuts: BoundaryCuts
    report: dict[str, Any]
    warnings: list[Problem]
    readings: tuple[Row, ...]


Sources = dict[tuple[Any, ...], Source]
"""Those that have been read, for studies that end alike."""


def load_boundary(
    path: Path | Policy, system: System, iterations: int | None = None, known: Sources | None = None
) -> Ending:
    """The boundary of a case: a policy's folder, or the output folder that holds that; or a policy
    itself, as it stood after some `iterations`."""
    settings, known = system.settings, {} if known is None else known
    stage_id = None if settings.boundary_by_date else settings.boundary_stage_id
    if isinstance(path, Policy):
        source = own_source(path, system, stage_id, iterations)
    else:
        ends = system.stages[-1].end, system.calendar.cycle_type, system.layout
        wanted = stage_id, settings.boundary_node_id, settings.boundary_cuts
        if (key := (path.resolve(), *wanted, *ends)) not in known:
            known[key] = _read(path, system, stage_id)
        source = known[key]
    used = plants_of(variable for variable, *_ in source.cuts.slots)
    matches = match_plants(
        source.legend, system, used, settings.boundary_match, settings.boundary_rename
    )
    # A year's worst breach that this study does not keep is none so far, which drops nothing.
    used["constraint"] &= matches["constraint"].ids.keys()
    report = {OWNERS[kind].key: match.report(used[kind]) for kind, match in matches.items()}
    warnings = list(source.warnings)
    if lacking := [label for found in report.values() for label in found["only_in_source"]]:
        if settings.boundary_strict:
            message = f"its state has variables that this case lacks, of {listing(lacking)}."
            raise misfit(message, "Use a policy of the same system, or match its plants by name.")
        message = f"this case lacks these, so their terms are dropped: {listing(lacking, 30)}."
        suggestion = "If one is here under another name, give it in policy.boundary.rename."
        warnings.append(
            boundary_problem("ModelQuality", message, suggestion if source.legend else None)
        )

    cuts = _renumbered(source, matches)
    summary = {
        "source_stage": source.stage_id,
        "date": source.end and source.end.isoformat(),
        "cuts": len(cuts.intercept),
        "match": settings.boundary_match,
    }
    hydros = matches["hydro"]
    absent = hydros.ours.keys() - (set(hydros.ids.values()) if source.legend else set())
    cuts = replace(cuts, unknown_hydros={id_: hydros.own_label(id_) for id_ in absent})
    system = _with_deliveries(system, source, cuts, matches["thermal"])
    system = _with_risk(system, source, warnings)
    return Ending(system, cuts, summary | report, warnings, source.readings)


def _read(path: Path, system: System, stage_id: int | None) -> Source:
    if folders := [each for each in (path, path / "policy") if _is_peers(each)]:
        if system.settings.boundary_cuts == "averaged":
            raise misfit("a peer's cuts cannot be averaged.", "Remove policy.boundary.cuts.")
        if system.settings.boundary_node_id is not None:
            raise misfit("a peer's cuts are not read by node.", "Remove source_node.")
        return read_peer(folders[0], system, stage_id)
    policy = load_policy(
        policy_folder(path),
        needs_states=partial(is_averaged, system),
        only=lambda outline: ending_pool(outline, system, stage_id),
    )
    return own_source(policy, system, stage_id)


def _with_risk(system: System, source: Source, warnings: list[Problem]) -> System:
    """A converted DECOMP deck with no cuts has lost its CVaR, which is the long study's."""
    risk = source.legend.risks[0] if source.legend and source.legend.risks else RiskMeasure()
    stages = system.stages
    branches = not system.graph.is_chain or any(stage.openings > 1 for stage in stages)
    if not branches or not all(stage.risk.is_mean for stage in stages):
        return system
    if source.legend and (name := source.legend.own_risk):
        message = f"the source has the risk measure {name}, and this study is risk-neutral."
        warnings.append(boundary_problem("ModelQuality", message, "Give it that risk_measure too."))
    if risk.is_mean:
        return system
    message = (
        f"the source has CVaR, with alpha {risk.alpha:g} and lambda {risk.weight:g}, "
        "and this study is risk-neutral"
    )
    if not system.settings.boundary_inherits_risk:
        suggestion = "If it has only lost its CVaR, set policy.boundary.inherit_risk to true."
        warnings.append(boundary_problem("ModelQuality", f"{message}.", suggestion))
        return system
    suggestion = "To keep it risk-neutral, set policy.boundary.inherit_risk to false."
    warnings.append(
        boundary_problem("DefaultUsed", f"{message}, so it takes that CVaR.", suggestion)
    )
    return replace(system, stages=tuple(replace(stage, risk=risk) for stage in stages))


def _is_peers(folder: Path) -> bool:
    return (folder / MANIFEST).exists() or any((folder / "cuts").glob("*.bin"))


def _entity_kind(variable_kind: str) -> str:
    return OWNER_OF[variable_kind].name


def _renumbered(source: Source, matches: dict[str, Match]) -> BoundaryCuts:
    cuts, hydros = source.cuts, matches["hydro"].ids
    slots = {
        j: slot._replace(variable=slot.variable._replace(entity_id=id_))
        for j, slot in enumerate(cuts.slots)
        if (id_ := matches[_entity_kind(slot.variable.kind)].ids.get(slot.variable.entity_id))
        is not None
    }
    kept = slice(None) if len(slots) == len(cuts.slots) else list(slots)
    plants = source.legend.traits.get("hydro", {}) if source.legend else {}
    below = {id_: next_among(plants, id_, hydros) for id_ in cuts.series}
    return replace(
        cuts,
        slots=tuple(slots.values()),
        coefficients=cuts.coefficients[:, kept],
        columns=np.array(list(slots), dtype=np.int64),
        series={
            hydros[id_]: own._replace(downstream_id=hydros.get(below[id_]))  # type: ignore[arg-type]
            for id_, own in cuts.series.items()
            if id_ in hydros
        },
    )


def _with_deliveries(system: System, source: Source, cuts: BoundaryCuts, match: Match) -> System:
    """Where the cuts value commitments, the horizon does not end for them."""
    thermals, legend = system.thermals, source.legend
    valued = [s.variable for s in cuts.slots if s.variable.kind == "commitment" and s.window]
    if not valued or len(thermals.decided_at) > len(system.stages):
        return system
    if legend is None:
        named = listing((variable.named(system.names) for variable in valued), 2)
        raise misfit(
            f"it values LNG that is due after the study ({named}), and this case "
            "gives no terms for such commitments.",
            "Give the case post-study stages and bounds. For a policy of ours, "
            "`cobre train --resume` on its case writes its own terms into it.",
        )
    count = max(variable.offset for variable in valued)
    terms = np.zeros((3, count, len(thermals)))
    for theirs, ours in match.ids.items():
        if theirs in legend.terms:
            terms[..., np.searchsorted(thermals.ids, ours)] = np.array(
                legend.terms[theirs][:count]
            ).T
    windows = legend.deliveries[:count]
    hours = np.array([[window.hours] for window in windows])
    offered = LaterDeliveries(
        windows, np.array(legend.discounts[:count]), terms[0], terms[1], terms[2] / hours
    )
    return replace(system, thermals=with_later_deliveries(thermals, system.stages, offered))
