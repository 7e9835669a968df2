"""Rows that have a `node_id`. The case is resolved again for each variant that they make."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from cobre_core.constraints import ConstraintRows
from cobre_core.equipment import KINDS
from cobre_core.errors import listing
from cobre_core.fingerprints import fingerprint
from cobre_core.node_data import NodeData
from cobre_core.system import System
from cobre_io.catalog import TABLES
from cobre_io.equipment import RESOLVERS
from cobre_io.files.table import Table
from cobre_io.resolve.constraints import BOUNDS, resolve_constraints
from cobre_io.resolve.context import Context
from cobre_io.resolve.parameters import resolve_parameters

_PARTS = (*(kind.field for kind in KINDS.values()), "production", "constraints")


def node_rows(case: Context, stage_of_node: Mapping[int, int]) -> dict[str, Table]:
    """By table: the rows that have a node, each of which must be of its row's stage."""
    found = {}
    for stem in (stem for stem, schema in TABLES.items() if "node_id" in schema.keys):
        if not (whole := case.whole_table(stem)) or np.isnan(whole["node_id"]).all():
            continue
        found[stem] = table = whole.where(~np.isnan(whole["node_id"]))
        pairs = np.column_stack([table["node_id"], table["stage_id"]]).astype(np.int64)
        for row in np.unique(pairs, axis=0, return_index=True)[1].tolist():
            node_id, stage_id = pairs[row].tolist()
            if stage_of_node.get(node_id) == stage_id:
                continue
            where = f"is of stage {stage_of_node[node_id]}" if node_id in stage_of_node else None
            message = (
                f"{table.place(row)} is for node {node_id} at stage {stage_id}, "
                f"but that node {where or 'is not in stages.json'}."
            )
            own = [id_ for id_, stage in stage_of_node.items() if stage == stage_id]
            fix = f"Use one of that stage's: {listing(own, 10)}." if own else "Declare the nodes."
            case.findings.error("InvalidReference", table.file, message, fix, node_id=node_id)
    return found


def with_node_data(
    system: System, case: Context, rows: Mapping[str, Table], simplified: Callable[[System], System]
) -> System:
    """The `simplified` system, with what the nodes' rows change in it."""
    base = simplified(system)
    if not rows or case.findings.has_errors():
        return base
    variant, node_ids = _variants(system, rows)
    variants = [base]
    for own in node_ids:
        variants.append(simplified(_resolved_again(system, case, set(rows), own)))
        _check_state(base, variants[-1], case, own)
        _check_rules(variants[-1], case, rows)
        if case.findings.has_errors():
            return base
    base, *others = _with_the_same_rows(variants)
    return replace(base, node_data=NodeData(variant, ({}, *(_changes(base, v) for v in others))))


def _variants(system: System, rows: Mapping[str, Table]) -> tuple[Any, list[list[int]]]:
    """Each node's variant, and the nodes that stand for each. Nodes of the same rows share one."""
    cells = defaultdict(list)
    for stem, table in rows.items():
        values = np.column_stack([own for name, own in table.columns.items() if name != "node_id"])
        for node_id, row in zip(table["node_id"].tolist(), values):
            cells[node_id].append((stem, row.tobytes()))
    graph, standing = system.graph, defaultdict(list)
    variant = np.zeros(len(graph), dtype=np.int64)
    known: dict[int, dict[Any, int]] = defaultdict(lambda: {(): 0})
    for node, (node_id, t) in enumerate(zip(graph.ids.tolist(), graph.stage.tolist())):
        if (data := tuple(cells[node_id])) not in known[t]:
            standing[len(known[t])].append(node_id)
        variant[node] = known[t].setdefault(data, len(known[t]))
    return variant, list(standing.values())


def _resolved_again(system: System, case: Context, stems: set[str], node_ids: list[int]) -> System:
    """Only the kinds that have one of some tables."""
    case = copy(case)
    case.node_ids = node_ids
    kinds = [name for name, resolver in RESOLVERS.items() if stems & resolver.TABLES.keys()]
    for name in kinds:
        system = system.with_parts(RESOLVERS[name].resolve(case))
    if "hydro" not in kinds and BOUNDS not in stems:
        return system
    parameters = resolve_parameters(case, case.of["hydro"], case.computed)
    own = resolve_constraints(case, case.of, parameters, system.hydros, case.availability_mw)
    return replace(system, constraints=own)


def _check_state(base: System, variant: System, case: Context, node_ids: list[int]) -> None:
    """The nodes of a stage must end it with the same state variables."""
    at_stage = dict(zip(base.graph.stage[np.isin(base.graph.ids, node_ids)].tolist(), node_ids))
    for kind in KINDS.values():
        for (name, *usual), (_, *own) in zip(*(kind.ranges(s.of(kind)) for s in (base, variant))):
            if name != "storage":
                continue
            ends = np.array([usual, own])[:, :, :, 0]
            is_fixed, differs = (ends[:, 0] == ends[:, 1]).any(0), (ends[0] != ends[1]).any(0)
            for t, i in np.argwhere(is_fixed & differs).tolist():
                message = (
                    f"has limits at node {at_stage[t]} that fix its level, or free it, "
                    f"unlike those of stage {case.stage_ids[t]}."
                )
                fix = "Leave it some room at every node, or fix it alike at all."
                case.refuse("NotSupported", case.of[kind.name], i, message, fix)


def _check_rules(system: System, case: Context, rows: Mapping[str, Table]) -> None:
    for stem, key, of, unfit, reason in _unfit_for_nodes(system):
        for i in np.flatnonzero(unfit & np.isin(of.ids, rows[stem][key] if stem in rows else [])):
            message = f"{of.label(i)} {reason}, so it cannot have data by node."
            case.findings.error("NotSupported", rows[stem].file, message, "Give it data by stage.")


def _unfit_for_nodes(system: System) -> Iterator[tuple[str, str, Any, Any, str]]:
    thermals, constraints = system.thermals, system.constraints
    is_lng = (thermals.lead_stages > 0) | (thermals.lead_time_hours > 0)
    reason = "is committed before the node of its delivery is known"
    yield "constraints/thermal_bounds", "thermal_id", thermals, is_lng, reason
    moving = np.isin(np.arange(len(constraints)), [r.constraint for r in constraints.load_rules])
    yield BOUNDS, "constraint_id", constraints, moving, "follows the load"
    if asked := system.settings.worst_breach:
        yearly = np.array(list(map(asked.names, constraints.names)), dtype=bool)
        yield BOUNDS, "constraint_id", constraints, yearly, "is charged by its worst breach"


def _with_the_same_rows(variants: list[System]) -> list[System]:
    """A constraint's row that some nodes lack has no limits there, so that all scenarios have the
    same rows of results."""
    by_stage = []
    for own in zip(*(each.constraints.rows for each in variants)):
        listed = list(map(_by_key, own))
        keys = sorted({key for each in listed for key in each})
        is_alike = all(list(each) == list(listed[0]) for each in listed)
        padded = (
            [(*key[:2], *each.get(key, (-np.inf, np.inf))) for key in keys] for each in listed
        )
        by_stage.append(own if is_alike else tuple(map(ConstraintRows.of, padded)))
    return [
        replace(each, constraints=replace(each.constraints, rows=rows))
        for each, rows in zip(variants, zip(*by_stage))
    ]


def _by_key(rows: ConstraintRows) -> dict[tuple[int, int, int], tuple[float, float]]:
    """Limits by constraint, block, and turn among the rows that have both in common."""
    found: dict[tuple[int, int, int], tuple[float, float]] = {}
    for i, k, lower, upper in zip(*(values.tolist() for values in vars(rows).values())):
        turn = next(turn for turn in range(len(found) + 1) if (i, k, turn) not in found)
        found[i, k, turn] = lower, upper
    return found


def _changes(base: System, variant: System) -> dict[str, dict[str, Any]]:
    changes = {
        part: {
            name: value
            for name, value in vars(variant.part(part)).items()
            if value is not (usual := getattr(base.part(part), name))
            and fingerprint(value) != fingerprint(usual)
        }
        for part in _PARTS
    }
    return {part: own for part, own in changes.items() if own}
