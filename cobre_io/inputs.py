"""A digest of every input, by which two cases or two runs can tell what differs."""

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
REST = "case"
"""The subject of what belongs to no one entity."""
_DERIVED = (
    *("kind", "ids", "names", "decided_at", "fits", "heads", "planes", "stored_mw_per_m3s"),
    *("accumulated_mw_per_m3s", "integrated_accumulated_mw_per_m3s", "drawdown"),
    *("units", "ceiling", "per_mwh"),
)
_REFERENCES = {
    **dict.fromkeys(("bus", "source", "target"), "bus"),
    **dict.fromkeys(("downstream", "diverts_to", "destination"), "hydro"),
}
_CLASS_OF = {"hydro": "inflow", "bus": "load", "source": "ncs"}


def digest_inputs(system: System, fitted: Statistics | None = None, **rest: Any) -> dict[str, Any]:
    """By entity's label and field: the mean of its values and their checksum. Then the settings.

    `fitted` are the inflows' statistics, and `rest` any inputs from outside the case.
    """
    given, constraints = system.uncertainty, system.constraints
    inflow, lags = fitted or given.inflow.statistics, given.inflow.coefficients
    more: dict[str, dict[str, Any]] = {
        "hydro": {
            **vars(system.production),
            "inflow": vars(given.inflow) | {"statistics": None, "coefficients": None},
            "inflow_coefficients": None if lags is None else lags.swapaxes(1, 2),
            "inflow_mean_m3s": inflow and inflow.mean,
            "inflow_std_m3s": inflow and inflow.std,
        },
        "bus": {"load_mean_mw": given.load_mw.mean, "load_std_mw": given.load_mw.std},
        "source": {f"availability_{key}": own for key, own in vars(given.availability).items()},
    }
    rest |= {key: getattr(given, key) for key in ("correlation", "openings")}
    rest |= {key: getattr(system, key) for key in ("calendar", "nodes", "cycle_start", "layout")}
    rest["constraint_rules"] = constraints.load_rules, constraints.worst_breaches
    if data := system.node_data:
        rest["node_data"] = [data.variant] + [
            value
            for each in data.changes
            for part, fields in each.items()
            for name, value in fields.items()
            if not isinstance(getattr(system.part(part), name), np.ndarray)
        ]
    digests: dict[str, Any] = {}
    for name, kind in KINDS.items():
        entities, noise, by_field = system.of(kind), _CLASS_OF.get(name, ""), {}
        drawn = {"scenarios": given.external.get(noise), "nodes": given.by_node.get(noise)}
        for key, own in _flat(vars(entities) | more.get(name, {}) | drawn, _DERIVED):
            if key in _REFERENCES:
                of = "hydro" if name == "pumping station" and key != "bus" else _REFERENCES[key]
                own = np.append(system.of(KINDS[of]).ids, -1)[own]
            if isinstance(own, np.ndarray) and own.shape[-1] == len(entities) and own.size:
                by_field[key.removeprefix("penalties.")] = _by_entity(own)
            elif own is not None and np.size(own if isinstance(own, np.ndarray) else 0):
                rest[f"{kind.key}.{key}"] = own
        for i in range(len(entities)):
            digests[entities.label(i)] = {key: each[i] for key, each in by_field.items()}
        for i, key, own in _by_node(system, kind.field):
            digests[entities.label(i)][key] = own
    stocks = system.of(KINDS["stock"])
    for i, own in enumerate(stocks.per_mwh.T):
        digests[stocks.label(i)]["uses"] = _checksum([system.thermals.ids[own > 0], own[own > 0]])
    for i in np.flatnonzero(system.production.uses_planes.any(axis=0)).tolist():
        planes = np.vstack([own.gamma[own.hydro == i] for own in system.production.planes])
        digests[system.hydros.label(i)]["planes"] = _checksum(planes)
    for i, terms in enumerate(constraints.terms):
        own = [(rows, rows.constraint == i) for rows in constraints.rows]
        limits = np.concatenate([[*rows.lower[at], *rows.upper[at]] for rows, at in own])
        digests[constraints.label(i)] = {
            "terms": _checksum(
                [(t.variable, t.entity_id, t.block_id, t.coefficient) for t in terms]
            ),
            "limits": _by_entity(limits[:, None])[0],
            "rows": _checksum([constraints.per_unit[i], *(rows.block[at] for rows, at in own)]),
            "penalty": _by_entity(constraints.penalty[[i]])[0],
        }
    stages = [asdict(stage) for stage in system.stages]
    return digests | {
        REST: {key: _checksum(value) for key, value in rest.items()},
        "stages": {key: _checksum([stage[key] for stage in stages]) for key in stages[0]}
        | {"count": [len(stages), len(stages)]},
        "config.json": {key: [value, str(value)] for key, value in _flat(asdict(system.settings))},
        "files": {
            stem: [None, own["sha256"][:8]]
            for stem, own in system.origin.files.items()
            if not stem.endswith("config")
        },
    }


def _by_node(system: System, part: str) -> Iterator[tuple[int, str, list[Any]]]:
    """An entity's position, a field of it that some nodes change, and the digest of that."""
    changes = [each.get(part, {}) for each in system.node_data.changes] if system.node_data else []
    for name, usual in vars(system.part(part)).items():
        is_changed = name not in _DERIVED and any(name in each for each in changes)
        if is_changed and isinstance(usual, np.ndarray):
            values = np.array([each.get(name, usual) for each in changes[1:]])
            moved = (values != usual).reshape(-1, usual.shape[-1]).any(axis=0)
            for i in np.flatnonzero(moved).tolist():
                yield i, f"{name} by node", _by_entity(values[..., [i]])[0]


def differing(a: Mapping[str, Any], b: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Each subject that only one has, and each field that differs, with its means."""
    # An older release kept fewer fields, and not the rest.
    is_alike, absent = (REST in a) == (REST in b), [None, None]
    for subject in {**a, **b}:
        if subject in a and subject in b:
            for field in a[subject] | b[subject]:
                (before, one), (after, other) = (own[subject].get(field, absent) for own in (a, b))
                is_known = is_alike or subject == "files" or None not in (one, other)
                if one != other and is_known:
                    yield {"subject": subject, "field": field, "a": before, "b": after}
        elif subject != REST:
            yield {"subject": subject, "field": None, "a": subject in a, "b": subject in b}


def _checksum(value: Any) -> list[Any]:
    return [None, fingerprint(value)[:8]]


def _by_entity(values: Any) -> list[list[Any]]:
    """Values that never change have one checksum, however many stages there are."""
    flat = np.ascontiguousarray(np.asarray(values, dtype=float).reshape(-1, values.shape[-1]).T)
    finite = np.isfinite(flat)
    means = np.where(finite, flat, 0).sum(axis=1) / np.where(
        finite.any(axis=1), finite.sum(axis=1), np.nan
    )
    constant = (flat == flat[:, :1]).all(axis=1) | np.isnan(flat).all(axis=1)
    return [
        [mean if mean == mean else None, zlib.crc32(own[: 1 if same else None])]
        for mean, own, same in zip(means.tolist(), flat, constant)
    ]


def _flat(record: Mapping[str, Any], skipped: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    for key, value in ((key, value) for key, value in record.items() if key not in skipped):
        if isinstance(value, dict) or is_dataclass(value):
            inner = _flat(value if isinstance(value, dict) else vars(value), skipped)
            yield from ((f"{key}.{own}", item) for own, item in inner)
        else:
            yield key, value
