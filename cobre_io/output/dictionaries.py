"""`training/dictionaries/`: what the codes, ids, columns and state variables mean."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cobre_core.entities import Entities
from cobre_core.frozen import Floats
from cobre_core.policy import Policy
from cobre_core.system import System
from cobre_core.tables import (
    BOUNDS_TABLE,
    CASE_TABLES,
    SIMULATION_SUMMARIES,
    SIMULATION_TABLES,
    TRAINING_TABLES,
)
from cobre_io.output.files import Entry, Folder, declared_table
from cobre_io.output.manifest import now

_ENTITY_TYPES = {
    "hydro": 0,
    "thermal": 1,
    "bus": 2,
    "line": 3,
    "pumping_station": 4,
    "contract": 5,
    "non_controllable": 7,
}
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
_UNITS = {"storage": "hm3", "commitment": "MW", "inflow_lag": "m3/s", "in_transit": "hm3"}


def write_dictionaries(folder: Folder, system: System, policy: Policy) -> list[Entry]:
    """Write the five dictionaries."""
    codes = {
        name: {str(code): word for code, word in enumerate(words)} for name, words in _CODES.items()
    }
    codes["entity_type"] = {str(code): word for word, code in _ENTITY_TYPES.items()}
    variables = [
        (table, c.name, c.type, c.unit, c.description, str(c.nullable).lower())
        for table, columns in (
            SIMULATION_TABLES | SIMULATION_SUMMARIES | CASE_TABLES | TRAINING_TABLES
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


def _kinds(system: System) -> dict[str, Entities]:
    entities = (
        system.hydros,
        system.thermals,
        system.buses,
        system.lines,
        system.pumps,
        system.contracts,
        system.sources,
    )
    return dict(zip(_ENTITY_TYPES, entities))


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
    """A bus is a subsystem here, so `system_id` is the entity's bus; a line has neither."""
    for kind, entities in _kinds(system).items():
        positions = getattr(entities, "bus", np.arange(len(entities)))
        for id_, name, position in zip(entities.ids.tolist(), entities.names, positions):
            bus = None if kind == "line" else int(system.buses.ids[position])
            yield _ENTITY_TYPES[kind], id_, as_text(name), bus, bus


def _state(policy: Policy) -> dict[str, Any]:
    known = policy.state_index
    return {
        "version": "1.0",
        "state_variables": [
            {"index": i, **v._asdict(), "unit": _UNITS[v.kind]} for v, i in known.items()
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
    hydros, lines, sources = system.hydros, system.lines, system.sources
    capacity = np.where(
        system.uncertainty.has_availability, sources.max_generation_mw, sources.available_mw
    )
    ranges: list[tuple[str, str, Floats, Floats]] = [
        ("hydro", "storage", hydros.min_storage_hm3[:, None], hydros.max_storage_hm3[:, None]),
        ("hydro", "turbined", hydros.min_turbined_m3s, hydros.max_turbined_m3s),
        ("hydro", "outflow", hydros.min_outflow_m3s, hydros.max_outflow_m3s),
        ("hydro", "generation", hydros.min_generation_mw, hydros.max_generation_mw),
        ("thermal", "generation", system.thermals.min_mw, system.thermals.max_mw),
        ("line", "flow", 0.0 - lines.reverse_mw, lines.direct_mw),
        ("pumping_station", "flow", system.pumps.min_m3s, system.pumps.max_m3s),
        ("contract", "flow", system.contracts.min_mw, system.contracts.max_mw),
        ("non_controllable", "generation", 0 * capacity, capacity * sources.block_factor),
    ]
    blocks = np.full((len(system.stages), lines.direct_mw.shape[1]), -1)
    for row, stage in zip(blocks, system.stages):
        row[: len(stage.block_ids)] = stage.block_ids
    stage_ids, parts = np.array([stage.id for stage in system.stages]), []
    for kind, quantity, *ends in ranges:
        entities: Any = _kinds(system)[kind]
        for end, bound in zip(("min", "max"), ends):
            if quantity not in ("storage", "outflow"):
                bound = np.where(entities.in_service[:, None], bound, 0.0)
            exists = (blocks[:, : bound.shape[1]] >= 0)[:, :, None]
            varies = ((bound != bound[:, :1]) & exists).any(axis=1)
            listed = exists & (varies[:, None] | (np.arange(bound.shape[1]) == 0)[:, None])
            t, k, i = np.nonzero(listed & np.isfinite(bound))
            parts.append(
                np.broadcast_arrays(
                    _ENTITY_TYPES[kind],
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
