"""A whole case, validated and frozen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cobre_core.constraints import GenericConstraints
from cobre_core.entities import Entities
from cobre_core.equipment import OWNERS
from cobre_core.equipment.buses import Buses
from cobre_core.equipment.contracts import Contracts
from cobre_core.equipment.hydros import Hydros
from cobre_core.equipment.lines import Lines
from cobre_core.equipment.pumps import Pumps
from cobre_core.equipment.sources import Sources
from cobre_core.equipment.thermals import Thermals
from cobre_core.errors import Problem
from cobre_core.frozen import Floats, Frozen, Ints
from cobre_core.graph import START, Graph
from cobre_core.kind import Owner
from cobre_core.node_data import NodeData
from cobre_core.origin import Origin
from cobre_core.production import Production
from cobre_core.settings import Settings
from cobre_core.timeline import Calendar, Itinerary, RiskMeasure, Stage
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
    cycle_start: int | None = None
    """The position of the stage that follows the last, if the horizon has no end."""
    others: Mapping[str, Entities] = field(default_factory=dict)
    """The kinds of equipment that have no field above, by the name that theirs would have."""
    origin: Origin = field(default_factory=Origin)
    earlier_stages: tuple[Stage, ...] = ()
    """Those that `horizon.start_date` cut off. The rest keep the openings that they had."""
    node_data: NodeData | None = None

    @cached_property
    def graph(self) -> Graph:
        """The declared nodes, or else the chain of stages."""
        return self.nodes or Graph.chain(len(self.stages), self.cycle_start)

    @property
    def discount_factors(self) -> Floats:
        """What a unit of cost at each stage is worth at the first."""
        return np.array([1.0] + [stage.discount for stage in self.stages[:-1]]).cumprod()

    @property
    def values_its_end(self) -> bool:
        """Whether the water that the last stage leaves has a worth."""
        settings, goes_round = self.settings, self.cycle_start is not None
        return goes_round or settings.boundary_path is not None or bool(settings.terminal_value)

    def of(self, kind: Owner) -> Any:
        """The entities of a kind."""
        return self.part(kind.field)

    def part(self, name: str) -> Any:
        """A field, or one of the `others`."""
        return self.others[name] if name in self.others else getattr(self, name)

    def with_parts(self, parts: Mapping[str, Any]) -> System:
        """With new ones in the place of some, by name."""
        others = {name: parts.get(name, own) for name, own in self.others.items()}
        return replace(self, others=others, **{n: p for n, p in parts.items() if n not in others})

    @property
    def variant_of_node(self) -> Ints:
        """See `NodeData`."""
        return self.node_data.variant if self.node_data else 0 * self.graph.ids

    def variant(self, number: int) -> System:
        """The system as the nodes of a variant have it, each at its own stage."""
        return self._variants[number] if number else self

    @cached_property
    def _variants(self) -> list[System]:
        return [
            self.with_parts({name: replace(self.part(name), **own) for name, own in each.items()})
            for each in (self.node_data.changes if self.node_data else ())
        ]

    def risk_after(self, node: int) -> RiskMeasure:
        """What weighs the outcomes that follow the node at a position, or `START`. The rest of a
        study that goes on from its own run is weighed as the whole was."""
        if node != START:
            return self.stages[self.graph.stage[node]].risk
        goes_on = self.settings.initial_state and self.earlier_stages
        return (self.earlier_stages[-1] if goes_on else self.stages[0]).risk

    @cached_property
    def names(self) -> dict[str, dict[int, str]]:
        """Of the entities that may have a state, by kind and id."""
        return {
            each.kind: dict(zip(each.ids.tolist(), each.names))
            for each in map(self.of, OWNERS.values())
        }

    def itinerary(self, steps: int) -> Itinerary:
        """The stages of a path of so many steps."""
        return Itinerary.along(self.stages, self.graph.route(steps).tolist())

    @cached_property
    def simulated(self) -> Itinerary:
        """The stages of a simulated scenario: one pass, or on a cycle `simulation.years`."""
        steps, years = len(self.stages), self.settings.simulation_years
        if years and self.cycle_start is not None:
            days = np.array([stage.days for stage in self.stages])
            laps = int(years * 366 / days[self.cycle_start :].sum()) + 1
            ends = days[self.graph.route(steps * laps)].cumsum()
            steps = int(np.searchsorted(ends, years * 365.25 - np.append(days, 1).max() / 4)) + 1
        return self.itinerary(steps)
