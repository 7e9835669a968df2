"""How a stage's solves are started and shared. It moves the time and the ties, never an optimum."""

from __future__ import annotations

from typing import NamedTuple

POOLED_STATES = 32
"""How many states' duals are used together. More would cost as the square."""
NODES_PER_PIECE = 16
"""A fan is split into pieces of about this many nodes, which workers share. Shorter ones would pay
too often for a start from far away."""
SELECTIONS_AT_ONCE = 8
"""Each has all the cuts of its node in memory."""


class Tuning(NamedTuple):
    """Whether a cold solve starts from the basis of a typical one, and into how many pieces one
    state's openings are split, so that few paths can keep more workers busy. A simulation
    solves the leaves of a wide fan `from_sibling`: nothing follows on how their ties are broken.
    One that `prefers_highs` gets it, unless the user names a solver."""

    typical_basis: bool = False
    pieces: int = 1
    from_sibling: bool = False
    prefers_highs: bool = False
