"""The states from which a node's outcomes are solved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cobre_core.frozen import Floats, Ints
from cobre_sddp.graph.nodes import Branch, Successors

_LEAST_COLUMNS_TO_AIM = 200


class Start(NamedTuple):
    """A basis found under a pool of cuts, and the pivots that it took."""

    pool: int
    basis: Any
    pivots: int


@dataclass(frozen=True, eq=False)
class Origins:
    """States at the end of one node, `[state, ...]`.

    Where a path went on from a state, `slots_m3s` has its inflows and `starts` what it found,
    which only save pivots. `name` says how a message calls a state.
    """

    successors: Successors
    carried: Floats
    past_m3s: Floats
    name: Callable[[int], str]
    slots_m3s: Floats | None = None
    starts: Sequence[Start | None] | None = None

    def tours(self, branch: Branch, states: Ints) -> Ints:
        """The order in which to solve a branch from each of some states."""
        # In a small LP, finding the nearest outcome costs more than the pivots that it saves.
        if self.slots_m3s is None or branch.stage.columns < _LEAST_COLUMNS_TO_AIM:
            return branch.tours(len(states))
        return branch.tours_near(self.slots_m3s[states])

    def bases(self, branch: Branch, states: Ints) -> list[Any]:
        """Where to start. A basis names cuts by their place in its own pool."""
        starts = [self.starts[i] if self.starts else None for i in states.tolist()]
        return [s.basis if s and s.pool == branch.nodes[0].pool_number else None for s in starts]

    def posed(self, states: Ints) -> tuple[Floats, Floats]:
        """The inputs and the cuts' heights, `[state, outcome, ...]`, if there is one branch."""
        (branch,) = self.successors.branches
        cases = branch.cases(self.carried[states], self.past_m3s[states])
        return cases.inputs, branch.pool.heights(cases.lags)
