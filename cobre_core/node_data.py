"""Bounds and costs that differ from node to node."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cobre_core.frozen import Frozen, Ints


@dataclass(frozen=True, eq=False)
class NodeData(Frozen):
    """A *variant* is the system with the data of at most one node of each stage; the first has
    none. `variant` is by node. `changes` are by variant, then by part of the system and field."""

    variant: Ints
    changes: tuple[Mapping[str, Mapping[str, Any]], ...]
