"""The states from which a node's outcomes are solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.nodes import Branch, Successors


class Purpose(NamedTuple):
    """What some solves are for: their `phase` in the training tables, and how a message calls one
    of them, with `{}` for the number of its path."""

    phase: str
    name: str


class Start(NamedTuple):
    """A basis, which is of one LP and names cuts by their place in its pool."""

    lp_number: int
    basis: Any


@dataclass(frozen=True, eq=False)
class States:
    """States at the end of the node at a position, `[state, ...]`, each on one of the `paths`.

    Where a path went on from a state, `starts` has the basis that it found.
    """

    node: int
    successors: Successors
    carried: Floats
    past_m3s: Floats
    purpose: Purpose
    paths: Ints
    starts: Sequence[Start | None] | None = None

    def __len__(self) -> int:
        return len(self.carried)

    def bases(self, branch: Branch, states: Sequence[int]) -> list[Any]:
        """Where to start solving a branch from some of the states."""
        starts = [self.starts[i] if self.starts else None for i in states]
        return [s.basis if s and s.lp_number == branch.nodes[0].lp_number else None for s in starts]
