"""Collects the columns, rows, costs and result readers of one stage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from cobre_core.entities import Entities
from cobre_core.equipment.hydros import Hydros
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.system import System
from cobre_sddp.lp.program import Program
from cobre_sddp.model.linear import ONE, Linear

BINDING_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Solution:
    """A solved stage: `[column, instance]` values, and the cost's gradient in the inputs.
    `savings` is `[instance, row]`: what a unit more room saves in each of the `priced_rows`."""

    columns: Floats
    gradient: Floats
    savings: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def __call__(self, expression: Linear) -> Floats:
        """`[instance, *shape]`."""
        return expression.value(self.columns)

    def marginal(self, inputs: Linear) -> Floats:
        """What one more unit of each input would cost."""
        return inputs.value(self.gradient)


Reader = Callable[[Solution], dict[str, Any]]
"""Gives a table's columns, each of which broadcasts to `[instance, block, entity]`."""


Derivation = Callable[[Floats, Floats], Floats]
"""Gives `[..., input]` values from `[..., hydro]` inflows and `[..., block, bus]` loads."""

# Stands for a missing bound, where only a value out of reach is needed.
_FAR_BEYOND = 1e6


class Slots(NamedTuple):
    """State variables of one `kind`: each one's entity, offset and value as the study starts."""

    kind: str
    name: str
    entity: Ints
    offset: Ints
    initial: Floats


Carried = list[Slots]


class Given(NamedTuple):
    """What is drawn for a solve. `lacking_m3s` is how far each inflow lies below zero, in a case
    that lifts it."""

    inflow_m3s: Linear
    load_mw: Linear
    available_share: Linear
    lacking_m3s: Linear


@dataclass(frozen=True)
class Group:
    """Consecutive columns or rows of one meaning; `entity` and `block` (or -1) place each."""

    name: str
    of: Entities
    entity: Ints
    block: Ints


class StageBuilder:
    """One stage's LP in the making. Arrays are `[block, entity]`, or `[entity]` for the stage.

    Inputs are the columns that each solve fixes: they come first, so that a solver can treat
    them as right-hand side and report the cost's gradient in them. `state` starts as the incoming
    state, by kind; a module puts the outgoing in its place.
    """

    given: Given
    keeps_fixed = False
    is_meshed = False
    """Whether some flows obey a loop law."""

    def __init__(self, system: System, t: int) -> None:
        self.system, self.t, self.stage = system, t, system.stages[t]
        self.hours = self.stage.hours[:, None]
        self.blocks = len(self.hours)
        self.now = (t, slice(self.blocks))
        """Index of this stage in a `[stage, block, entity]` array."""
        self.state: dict[str, Linear] = {}
        self.productivity = system.production.productivity_mw_per_m3s[t]
        self.variables: dict[str, Linear] = {}
        """What generic constraints can name."""
        self.by_block: dict[str, Linear] = {}
        self.by_cell: dict[str, Linear] = {}
        """Some of the same, for a term that names a block of a stage's variable, or a bus."""
        self.derived: list[tuple[Ints, Derivation]] = []
        self.priced_rows: Ints = np.zeros(0, dtype=np.int64)
        self.injections: list[Linear] = []
        self.local_injections: list[Linear] = []
        """Those that come by no line."""
        self.costs: list[tuple[str, Linear]] = []
        self.readers: dict[str, Reader] = {}
        self.column_groups: list[Group] = []
        self.row_groups: list[Group] = []
        self._bounds: list[Floats] = [np.array([[1.0], [1.0], [0.0]])]
        self._row_bounds: list[Floats] = [np.zeros((2, 0))]
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._floors: list[Ints] = [np.zeros((0, 4), dtype=np.int64)]
        self._envelopes: list[Ints] = [np.zeros((0, 4), dtype=np.int64)]
        self._column_count, self._input_count, self._row_count = 1, 1, 0

    def inputs(
        self,
        name: str,
        of: Entities,
        shape: tuple[int, ...],
        upper: ArrayLike = np.inf,
        entity: Ints | None = None,
    ) -> Linear:
        """Values known before each solve; given an `upper`, they lie in [0, upper]."""
        lower = np.full(shape, 0.0 if np.isfinite(upper).all() else -np.inf)
        created = self.columns(name, of, lower, upper, entity=entity)
        self._input_count = self._column_count
        return created

    def derive(self, inputs: Linear, derivation: Derivation) -> None:
        """Say how some inputs follow from a solve's inflows and loads."""
        if inputs.shape[0]:
            self.derived.append((inputs.columns[:, 0], derivation))

    def reach(self, expression: Linear) -> Floats:
        """A size that each expression stays under."""
        sizes = np.abs(np.hstack(self._bounds)[:2]).max(axis=0)
        sizes = np.where(np.isinf(sizes), _FAR_BEYOND, sizes)
        return np.asarray((np.abs(expression.coefficients) * sizes[expression.columns]).sum(-1) + 1)

    def columns(
        self,
        name: str,
        of: Entities,
        lower: ArrayLike,
        upper: ArrayLike,
        where: ArrayLike = True,
        *,
        entity: Ints | None = None,
        block: Ints | None = None,
        follows_state: ArrayLike = False,
    ) -> Linear:
        """Variables, zero outside `where`. One with no room to move becomes a constant.

        `follows_state` marks those that can always follow the incoming state within their bounds.
        """
        low, high, exists, follows = np.broadcast_arrays(lower, upper, where, follows_state)
        free = exists & ((low < high) | self.keeps_fixed)
        columns = np.full(free.shape, ONE)
        columns[free] = self._column_count + np.arange(count := int(free.sum()))
        self._column_count += count
        self._bounds.append(np.array([low[free], high[free], follows[free]], dtype=float))
        self.column_groups.append(_group(name, of, free, entity, block))
        return Linear(
            columns[..., None], np.where(free, 1.0, np.where(exists, low, 0.0))[..., None]
        )

    def rows(
        self,
        name: str,
        of: Entities,
        expression: Linear,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        where: ArrayLike = True,
        *,
        entity: Ints | None = None,
        block: Ints | None = None,
    ) -> Ints:
        """Hold expressions within bounds. Returns the numbers of the rows made."""
        low, high, made, _ = np.broadcast_arrays(lower, upper, where, np.empty(expression.shape))
        held = expression.broadcast(made.shape)[made]
        rows = self._row_count + np.arange(held.shape[0])
        self._row_count += len(rows)
        used = held.coefficients != 0
        self._entries.append(
            (rows[np.nonzero(used)[0]], held.columns[used], held.coefficients[used])
        )
        self._row_bounds.append(np.array([low[made], high[made]], dtype=float))
        self.row_groups.append(_group(name, of, made, entity, block))
        return rows

    def floor_on_sum(
        self,
        name: str,
        of: Entities,
        capped: Linear,
        uncapped: Linear,
        slack: Linear,
        floor: Floats,
    ) -> None:
        """`capped + uncapped + slack >= floor` on plain variables, which the presolve removes."""
        rows = self.rows(name, of, capped + uncapped + slack, lower=floor, where=floor > 0)
        parts = [part.columns[floor > 0][:, 0] for part in (capped, uncapped, slack)]
        self._floors.append(np.column_stack([rows, *parts]))

    def mark_envelope(self, rows: Ints, output: Linear, excess: Linear, flow: Linear) -> None:
        """Tell the presolve that these rows hold `output - excess` under a function of `flow`."""
        parts = [part.columns[:, 0] for part in (output, excess, flow)]
        self._envelopes.append(np.column_stack([rows, *parts]))

    def supply(self, bus: Ints, power_mw: Linear, *, is_local: bool = True) -> None:
        """Add power to the balance of each entity's bus."""
        self.injections.append(power_mw.sent_to(bus, len(self.system.buses)))
        self.local_injections += self.injections[-1:] * is_local

    def charge(self, category: str, cost: Linear) -> Linear:
        """Add to the objective, under a column of the costs table."""
        self.costs.append((category, cost))
        return cost

    def program(self, outgoing: Ints, cost_unit: float) -> Program:
        """The finished LP, whose cuts are over the `outgoing` columns."""
        lower, upper, follows = np.hstack(self._bounds)
        rows, columns, values = map(np.concatenate, zip(*self._entries))
        matrix = csr_array((values, (rows, columns)), shape=(self._row_count, self._column_count))
        matrix.eliminate_zeros()
        cost = np.zeros(self._column_count)
        for _, part in self.costs:
            cost += np.bincount(part.columns.ravel(), part.coefficients.ravel(), len(cost))
        row_lower, row_upper = np.hstack(self._row_bounds)
        return Program(
            matrix,
            row_lower,
            row_upper,
            lower,
            upper,
            cost / cost_unit,
            inputs=self._input_count,
            outgoing=outgoing,
            discount=self.stage.discount,
            floors_on_sums=np.vstack(self._floors),
            envelopes=np.vstack(self._envelopes),
            follows_state=follows > 0,
            neighbourhood=self._neighbourhood(),
        )

    def _neighbourhood(self) -> Ints:
        hydros, rank = self.system.hydros, _cascade_rank(self.system.hydros)
        by_group = [
            rank[group.entity] if group.of is hydros else np.full(len(group.entity), len(hydros))
            for group in self.column_groups
        ]
        return np.concatenate([[0], *by_group])


@lru_cache(maxsize=1)
def _cascade_rank(hydros: Hydros) -> Ints:
    """Each plant's place in an order that puts it just after the plants above it."""
    routes = [[i] for i in range(len(hydros))]
    for route in routes:
        while (below := int(hydros.downstream[route[-1]])) >= 0:
            route.append(below)
    order = sorted(range(len(hydros)), key=lambda i: [*routes[i][::-1], len(hydros)])
    return np.argsort(order).astype(np.int64)


def _group(name: str, of: Entities, made: Bools, entity: Ints | None, block: Ints | None) -> Group:
    at = np.nonzero(made)
    if block is not None:
        blocks = block[at[-1]]
    else:
        blocks = at[-2] if made.ndim > 1 and made.shape[-2] > 1 else np.full(len(at[-1]), -1)
    return Group(name, of, at[-1] if entity is None else entity[at[-1]], blocks)


def operative_state(in_service: Bools, level: Floats, capacity: Floats) -> Any:
    """0 out of service, 1 with no capacity, 2 operating, 3 at capacity."""
    code = np.where(level >= capacity - BINDING_TOLERANCE, 3, 2)
    return np.where(in_service, np.where(capacity > 0, code, 1), 0)
