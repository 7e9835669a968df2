"""What the algorithm asks of its strategies."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from cobre_core.frozen import Floats, Ints
from cobre_sddp.evaluation.handover import Handover
from cobre_sddp.evaluation.paths import Visits
from cobre_sddp.graph.expansion import Expansion
from cobre_sddp.graph.stage import StageProblem
from cobre_sddp.graph.states import States
from cobre_stochastic import Sampler


class Paths(NamedTuple):
    """A forward pass. If its `visits` stop short of the last stage, `leaves` has what follows them,
    by node, already solved."""

    visits: list[Visits]
    leaves: Mapping[int, Expansion] = {}


class PolicyCost(NamedTuple):
    """The mean and deviation over so many paths, drawn by their true probabilities. With no
    deviation, it is the policy's exact cost under the risk measures."""

    mean: float
    deviation: float | None
    paths: int


class ForwardPaths(Protocol):
    """Which paths an iteration follows. Every path of the tree must keep a chance."""

    @property
    def samplers(self) -> Sequence[Sampler]:
        """Where they come from."""

    def return_to_tree(self, iteration: int) -> bool:
        """After a failure: take this iteration's paths from among the openings, if they were not.
        Paths only choose where to cut, so one from outside the tree shows nothing by failing."""

    def handover(self, iteration: int) -> Handover | None:
        """Where those of the first sampler take up another study's states."""

    def follow(self, iteration: int) -> Paths:
        """Operate the system along them, under the cuts so far."""

    def learn(self, expansion: Expansion) -> None:
        """Hear what each outcome costs after some states."""

    def cost(self, iteration: int) -> PolicyCost:
        """What they show of the policy's cost, once the iteration's cuts are made."""


TrialPoints = Callable[[StageProblem, Floats, int], Floats]
"""Where to cut, given the `[visit, variable]` decisions at a node and the iteration. A cut is
valid anywhere; the optimum is reached if the visited states themselves keep coming up."""

Outcomes = Callable[[Sequence[States], int], list[Expansion]]
"""The cost of each outcome after a stage's trial points, or a bound on it from below, given the
iteration. The optimum is reached if the bounds become exact once the cuts stop rising."""

ExtraCuts = Callable[[Expansion], Iterable[tuple[int, Floats]]]
"""More cuts, from what was found at a node's trial points, each with the node that takes them."""

InnerPasses = Callable[[Paths, int], None]
"""Adds more cuts after an iteration's backward pass."""


class Method(NamedTuple):
    """A strategy for each decision. `cut_selection` is given the iteration.

    `stand_in` has, by node, the one whose outcomes are solved after a visit to it: itself, or one
    of the same children whose `extra_cuts` reach it.
    """

    forward_paths: ForwardPaths
    trial_points: TrialPoints
    outcomes: Outcomes
    extra_cuts: ExtraCuts
    inner_passes: InnerPasses
    cut_selection: Callable[[int], None]
    stand_in: Ints
