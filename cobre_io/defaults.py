"""What stands in for the fields that a short case leaves out."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

from cobre_core.equipment import KINDS
from cobre_core.timeline import add_months
from cobre_io import limits
from cobre_io.findings import UnreadableError, one_of

Note = Callable[[str, Any], Any]
"""Hears the key and the value of each default that is used."""

HYDRO_PENALTIES = {
    "spillage_cost": 0.0,
    "turbined_cost": 0.0,
    "diversion_cost": 0.0,
    "storage_violation_below_cost": 1e8,
    "filling_target_violation_cost": 1e7,
    "turbined_violation_below_cost": 5e4,
    "outflow_violation_below_cost": 5e4,
    "outflow_violation_above_cost": 5e4,
    "generation_violation_below_cost": 2e4,
    "evaporation_violation_cost": 1e6,
    "water_withdrawal_violation_cost": 1e5,
}
PRICED_BY = {
    "deficit_cost": "bus.deficit_segments",
    "excess_cost": "bus.excess_cost",
    "storage_violation_cost": "hydro.storage_violation_below_cost",
    "filling_target_cost": "hydro.filling_target_violation_cost",
    "turbined_violation_cost": "hydro.turbined_violation_below_cost",
    "outflow_violation_below_cost": "hydro.outflow_violation_below_cost",
    "outflow_violation_above_cost": "hydro.outflow_violation_above_cost",
    "generation_violation_cost": "hydro.generation_violation_below_cost",
    "evaporation_violation_cost": "hydro.evaporation_violation_cost",
    "withdrawal_violation_cost": "hydro.water_withdrawal_violation_cost",
}
"""The key of `penalties.json` behind each column of costs whose default is not zero."""

# By file: a path, in which `*` is each entry of a list, and its value.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "config.json": {
        "training": {},
        "training.stopping_rules": [{"type": "iteration_limit", "limit": 100}],
    },
    "penalties.json": {
        "bus": {},
        "bus.deficit_segments": [{"cost": 10_000.0}],
        "bus.excess_cost": 0.01,
        "line": {},
        "line.exchange_cost": 0.0,
        "non_controllable_source": {},
        "non_controllable_source.curtailment_cost": 0.0,
        "hydro": {},
    },
    "stages.json": {
        "policy_graph": {},
        "policy_graph.type": "finite_horizon",
        "policy_graph.annual_discount_rate": 0.0,
        "policy_graph.transitions.*.probability": 1.0,
        "stages.*.blocks.*.name": "",
    },
    "system/hydros.json": {
        "hydros.*.reservoir.min_storage_hm3": 0.0,
        "hydros.*.outflow": {},
        "hydros.*.outflow.min_outflow_m3s": 0.0,
        "hydros.*.generation.model": "constant_productivity",
        "hydros.*.generation.min_turbined_m3s": 0.0,
        "hydros.*.generation.min_generation_mw": 0.0,
    },
    "system/thermals.json": {"thermals.*.generation.min_mw": 0.0},
    "system/energy_contracts.json": {"contracts.*.limits.min_mw": 0.0},
    "system/pumping_stations.json": {"pumping_stations.*.flow.min_m3s": 0.0},
}
FORWARD_PASSES, OPENINGS = 4, 10
_MONTHS, _DAYS = {"month": 1, "quarter": 3, "year": 12}, {"day": 1, "week": 7}
STAGE_LENGTHS = _DAYS | _MONTHS
_ENTITY_FILES = {kind.file: kind for kind in KINDS.values()}


def optional_keys(file: str) -> set[str]:
    """The keys of a file that have a default somewhere."""
    return {path.split(".")[-1] for path in _DEFAULTS.get(file, ())} | (
        {"id", "bus_id"} if file in _ENTITY_FILES else set()
    )


def fill(file: str, document: dict[str, Any], only_bus: int | None, note: Note) -> None:
    """Complete a file that does not hold as it is."""
    if file == "stages.json" and isinstance(short := document.get("stages"), dict):
        document["stages"] = _written_out(short, note)
        if (
            "nodes" not in (document.get("policy_graph") or ())
            and not {"num_openings", "num_scenarios"} & short.keys()
        ):
            for stage in document["stages"]:
                stage["num_openings"] = note("stages.json: stages.num_openings", OPENINGS)
    for path, value in _DEFAULTS.get(file, {}).items():
        if _put(document, path.split("."), value) and value != {}:
            note(f"{file}: {path}", value)
    if file in _ENTITY_FILES:
        on_a_bus = only_bus is not None and _ENTITY_FILES[file].is_on_a_bus
        for entry in entities_of(document) if on_a_bus else ():
            if "unit_groups" not in entry:
                entry.setdefault("bus_id", only_bus)


def entities_of(document: Any) -> list[dict[str, Any]]:
    """The objects of a file's first list."""
    lists = (
        [own for own in document.values() if isinstance(own, list)]
        if isinstance(document, dict)
        else []
    )
    return [entry for entry in lists[0] if isinstance(entry, dict)] if lists else []


def number(entries: list[dict[str, Any]]) -> bool:
    """Give ids from zero to entities of which none has one. Returns whether that was so."""
    if lack_ids := not any("id" in entry for entry in entries):
        for id_, entry in enumerate(entries):
            entry["id"] = id_
    return lack_ids


def _put(node: Any, path: list[str], value: Any) -> int:
    """Returns in how many places the value was missing."""
    key, *rest = path
    if key == "*":
        return sum(_put(item, rest, value) for item in node) if isinstance(node, list) else 0
    if not isinstance(node, dict):
        return 0
    if rest:
        return _put(node.get(key), rest, value)
    missing = key not in node
    node.setdefault(key, deepcopy(value))
    return missing


def _written_out(short: dict[str, Any], note: Note) -> list[dict[str, Any]]:
    """`{start_date, count, length}` as stages. Other keys go to each, and a block may give its
    `share` of the hours."""
    own = dict(short)
    count, length = own.pop("count", None), own.pop("length", None)
    length = str(note("stages.json: stages.length", "month") if length is None else length)
    try:
        start = date.fromisoformat(own.pop("start_date", ""))
    except (TypeError, ValueError):
        start = None
    if not start or type(count) is not int or not 1 <= count <= limits.STAGES or start.year > 3000:
        suggestion = (
            f"Give a start_date such as 2025-01-01, and a count from 1 to {limits.STAGES:,}."
        )
        raise UnreadableError(
            "SchemaError", "stages has no usable start_date and count.", suggestion
        )
    if length not in STAGE_LENGTHS:
        raise UnreadableError(
            "SchemaError",
            f"stages.length cannot be '{length[:40]}'.",
            one_of(length, STAGE_LENGTHS),
        )
    blocks = own.pop("blocks", [{"name": "whole", "share": 1}])
    shares: list[Any] = [block.get("share") for block in entities_of({"": blocks})]
    if (
        shares
        and all(isinstance(share, int | float) for share in shares)
        and abs(sum(shares) - 1) > 1e-6
    ):
        raise UnreadableError(
            "InvalidValue", "the blocks' shares do not sum to 1.", "Correct them."
        )
    days = [
        add_months(start, i * _MONTHS.get(length, 0)) + timedelta(i * _DAYS.get(length, 0))
        for i in range(count + 1)
    ]
    stages = []
    for i, (first, end) in enumerate(pairwise(days)):
        stages.append(
            {
                "id": i,
                "start_date": str(first),
                "end_date": str(end),
                "blocks": deepcopy(blocks),
                **own,
            }
        )
        number(listed := entities_of({"": stages[-1]["blocks"]}))
        for block in listed:
            if isinstance(block.get("share"), int | float) and "hours" not in block:
                block["hours"] = 24 * (end - first).days * block.pop("share")
    return stages
