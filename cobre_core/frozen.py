"""Array aliases, and the base of records whose arrays cannot be written to."""

from __future__ import annotations

from dataclasses import dataclass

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
