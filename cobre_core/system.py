"""A whole case, validated and frozen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cobre_core.entities import (
    Buses,
    Contracts,
    GenericConstraints,
    Hydros,
    Lines,
    Production,
    Pumps,
    Sources,
    Thermals,
)
from cobre_core.errors import Problem
from cobre_core.frozen import Floats, Frozen
from cobre_core.graph import Graph
from cobre_core.settings import Settings
from cobre_core.timeline import Calendar, Stage
from cobre_core.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class System(Frozen):
    """The power system, its stages, its uncertainty and the settings of its runs."""

    settings: Settings
    stages: tuple[Stage, ...]
    calendar: Calendar
    buses: Buses
    lines: Lines
    hydros: Hydros
    production: Production
    thermals: Thermals
    sources: Sources
    contracts: Contracts
    pumps: Pumps
    constraints: GenericConstraints
    uncertainty: Uncertainty
    warnings: tuple[Problem, ...] = ()
    nodes: Graph | None = None
    """The policy graph, if the case declares its nodes."""
    layout: str = "0.9"
    """The layout whose rules the case was read under."""

    @cached_property
    def graph(self) -> Graph:
        """The declared nodes, or else the chain of stages."""
        return self.nodes or Graph.chain(len(self.stages))

    @property
    def discount_factors(self) -> Floats:
        """What a unit of cost at each stage is worth at the first."""
        return np.array([1.0] + [stage.discount for stage in self.stages[:-1]]).cumprod()

    @property
    def terminal_discount(self) -> float:
        """What a unit of the terminal value is worth at the first stage."""
        return float(self.discount_factors[-1] * self.stages[-1].discount)
