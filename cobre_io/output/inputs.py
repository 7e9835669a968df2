"""`simulation/inputs.json`: a digest of every input, by which two runs can tell what differs."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from cobre_core.equipment import KINDS
from cobre_core.fingerprints import fingerprint
from cobre_core.system import System
from cobre_core.uncertainty import Statistics

FILE = "inputs.json"
_DERIVED = ("decided_at", "undated_commitment_mw", "ids")
_REFERENCES = {
    "bus": "bus",
    "source": "bus",
    "target": "bus",
    "downstream": "hydro",
    "diverts_to": "hydro",
    "destination": "hydro",
}


def digest_inputs(system: System, inflow: Statistics) -> dict[str, Any]:
    """By entity's label and field: the mean of its values and their checksum. Then the settings."""
    given, production = system.uncertainty, system.production
    more = {
        "hydro": {
            "inflow_mean_m3s": inflow.mean,
            "inflow_std_m3s": inflow.std,
            "productivity_mw_per_m3s": production.productivity_mw_per_m3s,
        },
        "bus": {"load_mean_mw": given.load_mw.mean, "load_std_mw": given.load_mw.std},
        "source": {
            "availability_mean": given.availability.mean,
            "availability_std": given.availability.std,
        },
    }
    digests: dict[str, Any] = {}
    for name, kind in KINDS.items():
        entities = system.of(kind)
        own: dict[str, Any] = dict(_arrays(entities, len(entities))) | more.get(name, {})
        for key in own.keys() & _REFERENCES:
            ids = system.of(
                KINDS["hydro" if name == "pumping station" and key != "bus" else _REFERENCES[key]]
            ).ids
            own[key] = np.append(ids, -1)[own[key]]
        by_field = {key: _by_entity(values) for key, values in own.items()} if len(entities) else {}
        digests |= {
            entities.label(i): {key: each[i] for key, each in by_field.items()}
            for i in range(len(entities))
        }
    constraints = system.constraints
    for i, terms in enumerate(constraints.terms):
        limits = np.concatenate(
            [
                [*rows.lower[own], *rows.upper[own]]
                for rows in constraints.rows
                for own in [rows.constraint == i]
            ]
        )
        digests[constraints.label(i)] = {
            "terms": [
                None,
                fingerprint([(t.variable, t.entity_id, t.block_id, t.coefficient) for t in terms])[
                    :8
                ],
            ],
            "limits": _by_entity(limits[:, None])[0],
            "penalty": _by_entity(constraints.penalty[[i]])[0],
        }
    stages = [asdict(stage) for stage in system.stages]
    digests["stages"] = {
        key: [None, fingerprint([stage[key] for stage in stages])[:8]] for key in stages[0]
    }
    digests["stages"]["count"] = [len(stages), len(stages)]
    digests["config.json"] = {
        key: [value, str(value)] for key, value in _flat(asdict(system.settings))
    }
    digests["files"] = {
        stem: [None, own["sha256"][:8]]
        for stem, own in system.origin.files.items()
        if not stem.endswith("config")
    }
    return digests


def _arrays(record: Any, count: int) -> Iterator[tuple[str, Any]]:
    for key, value in vars(record).items():
        if isinstance(value, np.ndarray) and value.shape[-1] == count and key not in _DERIVED:
            yield key, value
        elif is_dataclass(value) and key == "penalties":
            yield from _arrays(value, count)


def _by_entity(values: Any) -> list[list[Any]]:
    """Values that never change have one checksum, however many stages there are."""
    flat = np.ascontiguousarray(np.asarray(values, dtype=float).reshape(-1, values.shape[-1]).T)
    finite = np.isfinite(flat)
    means = np.where(finite, flat, 0).sum(axis=1) / np.where(
        finite.any(axis=1), finite.sum(axis=1), np.nan
    )
    constant = (flat == flat[:, :1]).all(axis=1)
    return [
        [mean, zlib.crc32(own[: 1 if same else None])]
        for mean, own, same in zip(means.tolist(), flat, constant)
    ]


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        yield from (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
        )
