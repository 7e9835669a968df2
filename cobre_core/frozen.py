"""Array aliases, and the base of records whose arrays cannot be written to."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

HM3_PER_M3S_HOUR = 0.0036


@dataclass(frozen=True, eq=False)
class Frozen:
    """A record that threads can share: its arrays are read-only."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False


def fingerprint(*values: object) -> str:
    """A digest of nested records and arrays. Fields with `compare=False` are left out."""
    digest = hashlib.sha256()

    def feed(value: object) -> None:
        if is_dataclass(value):
            feed([getattr(value, f.name) for f in fields(value) if f.compare])
        elif isinstance(value, Mapping):
            feed(sorted(value.items()))
        elif isinstance(value, list | tuple):
            for item in value:
                feed(item)
        elif isinstance(value, np.ndarray):
            digest.update(repr(value.shape).encode() + value.tobytes())
        else:
            digest.update(repr(value).encode())

    feed(values)
    return digest.hexdigest()
