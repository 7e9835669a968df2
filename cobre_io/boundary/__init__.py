"""Reads the policy that a study ends on, and puts it in terms of the study's own entities."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cobre_core.boundary import BoundaryCuts, boundary_problem, misfit
from cobre_core.equipment import KINDS, OWNER_OF
from cobre_core.equipment.thermals import LaterDeliveries
from cobre_core.errors import Problem, listing
from cobre_core.system import System
from cobre_io.boundary.matching import Match, by_id, by_name, check_renames
from cobre_io.boundary.own import read_own
from cobre_io.boundary.peers import MANIFEST, read_peer
from cobre_io.boundary.source import Source
from cobre_io.equipment.thermals import with_later_deliveries
from cobre_io.output.policy_store import policy_folder


class Ending(NamedTuple):
    """`system` may have gained the LNG deliveries that the cuts value."""

    system: System
    cuts: BoundaryCuts
    report: dict[str, Any]
    warnings: list[Problem]


def load_boundary(path: Path, system: System) -> Ending:
    """The boundary of a case, from a policy folder or the output folder that holds one."""
    settings = system.settings
    folders = [each for each in (path, path / "policy") if _is_peers(each)]
    stage_id = None if settings.boundary_by_date else settings.boundary_stage_id
    source = (
        read_peer(folders[0], system, stage_id)
        if folders
        else read_own(policy_folder(path), system, stage_id)
    )
    used: dict[str, set[int]] = {kind.name: set() for kind in KINDS.values() if kind.state}
    for variable, *_ in source.cuts.slots:
        used[_entity_kind(variable.kind)].add(variable.entity_id)
    matches = _match(source, system, used)
    is_lng = (system.thermals.lead_stages > 0) | (system.thermals.lead_time_hours > 0)
    ours = {kind: set(system.of(KINDS[kind]).ids.tolist()) for kind in used}
    ours["thermal"] = set(system.thermals.ids[is_lng].tolist())
    lng = {a: b for a, b in matches["thermal"].ids.items() if b in ours["thermal"]}
    matches["thermal"] = replace(matches["thermal"], ids=lng)

    report = {
        KINDS[kind].key: match.report(used[kind], ours[kind]) for kind, match in matches.items()
    }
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

    cuts = _renumbered(source.cuts, matches)
    summary = {
        "source_stage": source.stage_id,
        "date": source.end and source.end.isoformat(),
        "cuts": len(cuts.intercept),
        "match": settings.boundary_match,
    }
    hydros = matches["hydro"]
    absent = ours["hydro"] - (set(hydros.ids.values()) if source.legend else set())
    cuts = replace(cuts, unknown_hydros={id_: hydros.own_label(id_) for id_ in absent})
    system = _with_deliveries(system, source, cuts, matches["thermal"])
    return Ending(system, cuts, summary | report, warnings)


def _is_peers(folder: Path) -> bool:
    return (folder / MANIFEST).exists() or any((folder / "cuts").glob("*.bin"))


def _entity_kind(variable_kind: str) -> str:
    return OWNER_OF[variable_kind].name


def _match(source: Source, system: System, used: dict[str, set[int]]) -> dict[str, Match]:
    legend, settings = source.legend, system.settings
    if settings.boundary_match == "id":
        names = legend.names if legend else {}
        return {kind: by_id(system.of(KINDS[kind]), names.get(kind), used[kind]) for kind in used}
    if legend is None:
        raise misfit(
            "that policy has no names to match: it is a peer's, or of format 1.",
            "Match by id. For one of ours, `cobre train --resume` on its case writes the names.",
        )
    matches = {
        kind: by_name(
            system.of(KINDS[kind]), legend.names.get(kind, {}), used[kind], settings.boundary_rename
        )
        for kind in used
    }
    check_renames(settings.boundary_rename, matches.values())
    return matches


def _renumbered(cuts: BoundaryCuts, matches: dict[str, Match]) -> BoundaryCuts:
    slots = {
        j: slot._replace(variable=slot.variable._replace(entity_id=id_))
        for j, slot in enumerate(cuts.slots)
        if (id_ := matches[_entity_kind(slot.variable.kind)].ids.get(slot.variable.entity_id))
        is not None
    }
    kept = slice(None) if len(slots) == len(cuts.slots) else list(slots)
    return replace(cuts, slots=tuple(slots.values()), coefficients=cuts.coefficients[:, kept])


def _with_deliveries(system: System, source: Source, cuts: BoundaryCuts, match: Match) -> System:
    """Where the cuts value commitments, the horizon does not end for them."""
    thermals, legend = system.thermals, source.legend
    valued = [s.variable for s in cuts.slots if s.variable.kind == "commitment" and s.window]
    if not valued or len(thermals.decided_at) > len(system.stages):
        return system
    if legend is None:
        raise misfit(
            f"it values LNG that is due after the study ({listing(valued, 2)}), and this case "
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
