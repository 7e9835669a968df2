"""Load and availability statistics, correlation, supplied openings and external scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.settings import Settings
from cobre_core.uncertainty import (
    Correlation,
    CorrelationGroup,
    InflowData,
    Statistics,
    Uncertainty,
)
from cobre_io import limits
from cobre_io.files.table import Table
from cobre_io.resolve import external
from cobre_io.resolve.context import Context, Registry
from cobre_io.resolve.inflows import complete_columns, study_rows
from cobre_io.schema import scenarios as schema
from cobre_io.schema.stages import Node

_CORRELATION = "scenarios/correlation.json"
OPENINGS = "scenarios/noise_openings"
_STATISTICS = {
    "inflow": "scenarios/inflow_seasonal_stats",
    "load": "scenarios/load_seasonal_stats",
    "ncs": "scenarios/non_controllable_stats",
}


def resolve_uncertainty(
    case: Context,
    settings: Settings,
    classes: dict[str, Registry[Any]],
    inflow: InflowData,
    tables: dict[str, external.External],
    openings_source: str | None,
    nodes: Sequence[Node],
) -> Uncertainty:
    """`classes` holds the entities of `inflow`, `load` and `ncs`."""
    load = _load(
        case, classes["load"], "load" in tables and settings.training_source.load == "external"
    )
    availability, has_availability = _availability(case, classes["ncs"])
    by_node = {
        name: external.by_node(case, table, nodes) for name, table in tables.items() if nodes
    }
    paths = {
        name: values
        for name, table in tables.items()
        if not nodes and (values := external.as_paths(case, table)) is not None
    }
    given = {"inflow": inflow.statistics, "load": load, "ncs": availability}
    _warn_of_idle_data(case, settings, nodes, by_node, tables, given)
    if "ncs" in tables:
        availability = _with_declared_means(
            case, classes["ncs"], availability, tables["ncs"].listed & ~has_availability
        )
        has_availability = has_availability | tables["ncs"].listed
    trained_on = {
        name: table
        for name, table in tables.items()
        if getattr(settings.training_source, name) == "external"
        and not (nodes and case.folder.has(_STATISTICS[name]))
    }
    if "inflow" in trained_on:
        inflow = replace(inflow, external=trained_on["inflow"].moments)
    load, availability = (
        _shaped(case, name, classes[name], given, trained_on[name]) if name in trained_on else given
        for name, given in (("load", load), ("ncs", availability))
    )
    if settings.training_source.selection == "enumerated" and not nodes:
        by_node = {name: paths[name][0] for name in trained_on if len(paths.get(name, ())) == 1}
    noisy: list[Any] = [
        np.ones(len(classes["inflow"]), bool),
        (load.std > 0).any(axis=0),
        has_availability,
    ]
    order = _noise_file_order(list(classes.values()), noisy)
    size = sum(stage.openings for stage in case.stages) * len(order)
    if size > limits.TREE_VALUES:
        message = (
            f"the opening tree would hold {size:,} numbers; the limit is {limits.TREE_VALUES:,}."
        )
        case.findings.error("LimitExceeded", "stages.json", message, "Use fewer openings.")
        case.findings.raise_errors()
    return Uncertainty(
        inflow=inflow,
        load_mw=load,
        availability=availability,
        has_availability=has_availability,
        correlation=_correlation(case, classes),
        openings=_openings(case, order, openings_source),
        external=paths,
        noise_file_order=order,
        by_node=by_node,
        has_surplus=_is_surplus(case, load),
    )


def _shaped(
    case: Context, name: str, of: Registry[Any], given: Statistics, table: external.External
) -> Statistics:
    """Cuts are made on openings, so those must be like the paths that training follows."""
    moments = table.moments
    same = np.isclose([given.mean, given.std], [moments.mean, moments.std]).all(axis=(0, 1))
    for i in np.flatnonzero(table.listed & ~same & case.folder.has(_STATISTICS[name])):
        message = f"these scenarios' means and deviations replace those of {_STATISTICS[name]}, for"
        case.findings.warn("ModelQuality", table.file, message, of.label(i))
    return Statistics(np.where(table.listed, moments.mean, given.mean), moments.std)


def _warn_of_idle_data(
    case: Context,
    settings: Settings,
    nodes: Sequence[Node],
    by_node: dict[str, Floats],
    tables: dict[str, external.External],
    statistics: dict[str, Any],
) -> None:
    if (
        not by_node
        and any(node.scenario_id is not None for node in nodes)
        and not case.findings.has_errors()
    ):
        message = "nodes have a scenario_id, but no class of config.json reads external scenarios."
        suggestion = "Set a scheme of training.scenario_source to 'external', or remove those ids."
        case.findings.error("Contradiction", "stages.json", message, suggestion)
    for name, data in by_node.items():
        moments, given = tables[name].moments, statistics[name]
        # A converter fills these tables with the nodes' own means, or with zeros.
        is_filler = given is None or not given.mean.any() or np.allclose(given.mean, moments.mean)
        schemes = {
            getattr(source, name)
            for source in (settings.training_source, settings.simulation_source)
        }
        if schemes == {"external"} and np.isfinite(data).all() and not is_filler:
            message = "every node has its own data, which take the place of"
            case.findings.warn("NoEffect", "stages.json", message, _STATISTICS[name])


def _with_declared_means(
    case: Context, sources: Registry[Any], availability: Statistics, added: Bools
) -> Statistics:
    """Sources with scenarios but no statistics are otherwise as available as their bounds say."""
    capacity = sources.values(lambda source: source.max_generation_mw)
    bounds = case.rows("constraints/ncs_bounds", sources, "ncs_id") if added.any() else None
    available = case.by_block(capacity, bounds, "available_generation_mw")[:, 0]
    for i in np.unique(bounds.entity[added[bounds.entity]]) if bounds else ():
        message = "on external paths, the scenarios take the place of these sources' bounds"
        case.findings.warn("NoEffect", "constraints/ncs_bounds", message, sources.label(i))
    share = available / np.where(capacity > 0, capacity, 1.0)
    return Statistics(np.where(added, share, availability.mean), availability.std)


def _load(case: Context, buses: Registry[Any], is_external: bool) -> Statistics:
    stem = "scenarios/load_seasonal_stats"
    if rows := study_rows(case, stem, buses, "bus_id"):
        load = Statistics(*complete_columns(case, rows, buses, "mean_mw", "std_mw"))
        for i in np.flatnonzero(((load.mean < 0) & ~_is_surplus(case, load)).any(axis=0)):
            message = "a negative load counts as zero, at"
            case.findings.warn("ModelQuality", rows.table.file, message, buses.label(i))
        return load
    if not case.folder.has(stem) and not is_external:
        case.findings.warn(
            "DefaultUsed", f"{stem}.parquet", "there is no such file, so load is zero"
        )
    return Statistics(*np.zeros((2, len(case.stages), len(buses))))


def _is_surplus(case: Context, load: Statistics) -> Bools:
    return np.asarray((load.mean < 0) & (load.std == 0) & case.layout.from_023)


def _availability(case: Context, sources: Registry[Any]) -> tuple[Statistics, Bools]:
    rows = study_rows(case, "scenarios/non_controllable_stats", sources, "ncs_id")
    if rows is None:
        return Statistics(*np.zeros((2, len(case.stages), len(sources)))), np.zeros(
            len(sources), bool
        )
    listed = np.isin(np.arange(len(sources)), rows.entity)
    needed = listed & case.in_service(sources)
    mean, std = complete_columns(case, rows, sources, "mean", "std", needed=needed)
    mean = case.rounded(sources, "availability", mean, None, 1.0, rows.table.file)
    for i in np.flatnonzero((mean > 1 + 1e-9).any(axis=0)):
        message = f"has a mean availability of {mean[:, i].max():g}."
        case.refuse(
            "InvalidValue", sources, i, message, "Give a share from 0 to 1.", rows.table.file
        )
    if (bounds := case.folder.table("constraints/ncs_bounds")) is not None:
        for i in np.flatnonzero(listed & np.isin(sources.ids, bounds["ncs_id"])):
            message = "statistics take the place of these sources' bounds"
            case.findings.warn("NoEffect", bounds.file, message, sources.label(i))
    return Statistics(mean, std), listed


def _noise_file_order(registries: Sequence[Registry[Any]], noisy: Sequence[Bools]) -> Ints:
    """Files of the 0.18 layout order each class by operational_start_date before id."""
    keys = [
        (position, entry.operational_start_date or date.min)
        for position, (registry, included) in enumerate(zip(registries, noisy))
        for entry, has_noise in zip(registry.entries, included)
        if has_noise
    ]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.int64)


def _openings(case: Context, order: Ints, source: str | None) -> tuple[Floats, ...] | None:
    table = case.folder.table(OPENINGS)
    if table is None:
        if source == "file" and not case.folder.has(OPENINGS):
            message = "config.json asks for openings from this file, which is missing."
            case.findings.error("FileNotFound", f"{OPENINGS}.parquet", message, "Add it.")
        return None
    if source not in (None, "file"):
        message = "this file is not used, as the openings are generated"
        fix = 'Set training.scenario_source.openings to {"source": "file"} to use it.'
        case.findings.warn("NoEffect", table.file, message, suggestion=fix)
        return None
    if case.findings.has_errors():
        return None
    ids = table["stage_id"]
    by_position = np.array_equal(np.unique(ids), np.arange(len(case.all_stage_ids)))
    keys = np.arange(len(case.all_stage_ids)) if by_position else np.array(case.all_stage_ids)
    for unknown in np.setdiff1d(ids, keys)[:100]:
        case.find_stage(int(unknown), table.file, "a row")
    keys = keys[len(case.cut.earlier) :][: len(case.stages)]
    spans = zip(np.searchsorted(ids, keys), np.searchsorted(ids, keys, side="right"))
    return tuple(
        _stage_openings(case, table, t, slice(*span), order) for t, span in enumerate(spans)
    )


def _stage_openings(case: Context, table: Table, t: int, rows: slice, order: Ints) -> Floats:
    stage = case.stages[t]
    opening, entity = (
        table[name][rows].astype(np.int64) for name in ("opening_index", "entity_index")
    )
    noise = np.full((stage.openings, len(order)), np.nan)
    inside = (opening >= 0) & (opening < stage.openings) & (entity >= 0) & (entity < len(order))
    noise[opening[inside], order[entity[inside]]] = table["value"][rows][inside]
    if np.isnan(noise).any() or not inside.all():
        gaps = np.argwhere(np.isnan(noise[:, order]))
        at = gaps[0] if inside.all() else (opening[~inside][0], entity[~inside][0])
        fault = "lacks the" if inside.all() else "has an extra"
        message = f"stage {stage.id} {fault} row of opening {at[0]}, entity {at[1]}."
        fix = (
            f"Give {stage.openings} openings of {len(order)} entities: the hydros, then buses "
            "with load noise, then sources with statistics."
        )
        case.findings.error("MissingRow", table.file, message, fix, stage_id=stage.id)
    return noise


def _correlation(case: Context, classes: dict[str, Registry[Any]]) -> Correlation | None:
    file = case.folder.json(_CORRELATION, schema.Correlation)
    if file is None:
        return None
    if file.method == "cholesky":
        message = "method has no effect: factoring by eigenvalues gives the same law"
        case.findings.warn("NoEffect", _CORRELATION, message)
    schedule: dict[int, str] = {}
    for entry in file.schedule or ():
        if not case.all_stage_ids[0] <= entry.stage_id <= case.all_stage_ids[-1]:
            message, about = "the schedule has no effect outside the study, at", entry.stage_id
            case.findings.warn("NoEffect", _CORRELATION, message, f"stage {about}")
            continue
        case.find_stage(entry.stage_id, _CORRELATION, "the schedule")
        if entry.stage_id in schedule:
            message = f"the schedule lists stage {entry.stage_id} twice."
            case.findings.error("DuplicateId", _CORRELATION, message, "Keep one of the two.")
        if entry.stage_id not in case.left_out:
            schedule[entry.stage_id] = entry.profile_name
    profiles = {
        name: tuple(
            filter(None, (_group(case, classes, name, g) for g in profile.correlation_groups))
        )
        for name, profile in file.profiles.items()
    }
    return Correlation(profiles, schedule)


def _group(
    case: Context, classes: dict[str, Registry[Any]], profile: str, group: schema.Group
) -> CorrelationGroup | None:
    who, size = f"group '{group.name}' of profile '{profile}'", len(group.entities)
    for entity in group.entities:
        case.find(classes[entity.type], entity.id, _CORRELATION, who)
    types = sorted({entity.type for entity in group.entities})
    if len(types) > 1:
        message = f"{who} mixes entity types ({', '.join(types)})."
        case.findings.error(
            "InvalidCorrelation", _CORRELATION, message, "Make a group of each type."
        )
    elif len(group.matrix) != size or any(len(row) != size for row in group.matrix):
        message, fix = f"{who} has {size} entities.", f"Give it a {size} x {size} matrix."
        case.findings.error("InvalidCorrelation", _CORRELATION, message, fix)
    elif size:
        ids = np.array([entity.id for entity in group.entities], dtype=np.int64)
        order = np.argsort(ids)
        return CorrelationGroup(
            group.name, types[0], ids[order], np.array(group.matrix)[np.ix_(order, order)]
        )
    return None
