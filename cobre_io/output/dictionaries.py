"""`training/dictionaries/`: what the codes, ids, columns and state variables mean."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cobre_core.equipment import KINDS, OWNER_OF
from cobre_core.policy import Policy
from cobre_core.system import System
from cobre_core.tables import (
    BOUNDS_TABLE,
    CASE_TABLES,
    SIMULATION_SUMMARIES,
    SIMULATION_TABLES,
    TRAINING_TABLES,
    WATER_VALUES_TABLE,
)
from cobre_io.output.files import Entry, Folder, declared_table
from cobre_io.output.manifest import now

_BOUND_TYPES = [
    f"{quantity}_{end}"
    for quantity in ("storage", "turbined", "outflow", "generation", "flow")
    for end in ("min", "max")
]
_CODES = {
    "operative_state": ["deactivated", "maintenance", "operating", "saturated"],
    "storage_binding": ["none", "below_minimum", "above_maximum", "both"],
    "contract_type": ["import", "export"],
    "bound_type": _BOUND_TYPES,
}


def write_dictionaries(folder: Folder, system: System, policy: Policy) -> list[Entry]:
    """Write the five dictionaries."""
    codes = {
        name: {str(code): word for code, word in enumerate(words)} for name, words in _CODES.items()
    }
    codes["entity_type"] = {
        str(kind.code): kind.code_name or kind.name.replace(" ", "_") for kind in KINDS.values()
    }
    variables = [
        (table, c.name, c.type, c.unit, c.description, str(c.nullable).lower())
        for table, columns in (
            SIMULATION_TABLES
            | SIMULATION_SUMMARIES
            | CASE_TABLES
            | TRAINING_TABLES
            | {"water_values": WATER_VALUES_TABLE}
        ).items()
        for c in columns
    ]
    return [
        folder.write_json(
            "dictionaries/codes.json", {"version": "1.0", "generated_at": now(), **codes}
        ),
        folder.write_table("dictionaries/bounds.parquet", _bounds(system)),
        folder.write_json("dictionaries/state_dictionary.json", _state(policy)),
        _write_csv(
            folder,
            "variables",
            ["file", "column", "type", "unit", "description", "nullable"],
            variables,
        ),
        _write_csv(
            folder,
            "entities",
            ["entity_type_code", "entity_id", "name", "bus_id", "system_id"],
            _entities(system),
        ),
    ]


def _write_csv(
    folder: Folder, name: str, header: list[str], rows: Iterable[Sequence[Any]]
) -> Entry:
    text, listed = io.StringIO(), list(rows)
    csv.writer(text).writerows([header, *listed])
    return folder.write(f"dictionaries/{name}.csv", text.getvalue().encode(), len(listed))


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take as a formula or number."""
    bare = name.lstrip()
    risky = bare.startswith(("=", "+", "-", "@", "'")) or name.startswith(("\t", "\r", "\n"))
    numeric = bool(bare) and not bare.strip("0123456789.,/:%eE- ") and any(map(str.isdigit, bare))
    return f"'{name}" if risky or numeric else name


def _entities(system: System) -> Iterator[tuple[Any, ...]]:
    """A bus is a subsystem here, so `system_id` is the entity's bus; a line or a stock has none."""
    for kind in KINDS.values():
        entities = system.of(kind)
        positions = getattr(entities, "bus", np.arange(len(entities)))
        for id_, name, position in zip(entities.ids.tolist(), entities.names, positions):
            has_bus = kind.is_on_a_bus or entities is system.buses
            bus = int(system.buses.ids[position]) if has_bus else None
            yield kind.code, id_, as_text(name), bus, bus


def _state(policy: Policy) -> dict[str, Any]:
    known = policy.state_index
    return {
        "version": "1.0",
        "state_variables": [
            {"index": i, **v._asdict(), "unit": OWNER_OF[v.kind].state[v.kind]}
            for v, i in known.items()
        ],
        "stages": [
            {
                "stage_id": cuts.stage_id,
                "node_id": cuts.node_id,
                "state": [known[v] for v in cuts.variables],
            }
            for cuts in policy.stages
        ],
    }


def _bounds(system: System) -> Any:
    drawn, sources = system.uncertainty.has_availability, system.sources
    capacity = np.where(drawn, sources.max_generation_mw, sources.available_mw)
    system = replace(system, sources=replace(sources, available_mw=capacity))
    ranges = [(kind, *each) for kind in KINDS.values() for each in kind.ranges(system.of(kind))]
    blocks = np.full((len(system.stages), capacity.shape[1]), -1)
    for row, stage in zip(blocks, system.stages):
        row[: len(stage.block_ids)] = stage.block_ids
    stage_ids, parts = np.array([stage.id for stage in system.stages]), []
    for kind, quantity, *ends in ranges:
        entities = system.of(kind)
        for end, bound in zip(("min", "max"), ends):
            if quantity not in ("storage", "outflow"):
                bound = np.where(entities.in_service[:, None], bound, 0.0)
            exists = (blocks[:, : bound.shape[1]] >= 0)[:, :, None]
            varies = ((bound != bound[:, :1]) & exists).any(axis=1)
            listed = exists & (varies[:, None] | (np.arange(bound.shape[1]) == 0)[:, None])
            t, k, i = np.nonzero(listed & np.isfinite(bound))
            parts.append(
                np.broadcast_arrays(
                    kind.code,
                    entities.ids[i],
                    stage_ids[t],
                    np.where(varies[t, i], blocks[t, k], -1),
                    _BOUND_TYPES.index(f"{quantity}_{end}"),
                    bound[t, k, i],
                )
            )
    return declared_table(
        BOUNDS_TABLE, dict(zip((c.name for c in BOUNDS_TABLE), map(np.concatenate, zip(*parts))))
    )
