"""A trained policy: for each stage, cuts that bound the cost of the stages after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cobre_core.equipment import OWNER_OF
from cobre_core.fingerprints import unless
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.scratch import in_use
from cobre_core.timeline import RiskMeasure, Window
from cobre_core.traits import InflowSeries, Traits

Row = dict[str, Any]
PRICE_SETTLED, PRICE_UNSETTLED = "price_settled", "price_time_limit"
"""Why `cobre price` ends a training."""
PRICE_READINGS = "price_readings"
"""The table in which it keeps them."""
_PLAIN_RISE, _PLAIN_GAP, _ROUND_OFF = 0.03, 0.001, 1e-6


class StateVariable(NamedTuple):
    """One coordinate of the state at the end of a stage.

    `storage` (hm3) has offset 0; a `commitment` (MW) is due `offset` stages later; an
    `inflow_lag` (m3/s) at offset 1 is the inflow of the stage that just ended; water
    `in_transit` (hm3) reaches a plant `offset` stages later.
    """

    kind: str
    entity_id: int
    offset: int

    def __str__(self) -> str:
        return self.named({})

    def named(self, names: Mapping[str, Mapping[int, str]]) -> str:
        """In words, given the names by kind of entity and id."""
        owner = OWNER_OF[self.kind].name if self.kind in OWNER_OF else "entity"
        name = names.get(owner, {}).get(self.entity_id)
        who = f"{owner} {self.entity_id}" + f" ({name})" * (name is not None)
        return {
            "commitment": f"commitment of {who}, {self.offset} stage(s) ahead",
            "in_transit": f"water due at {who}, {self.offset} stage(s) ahead",
            "inflow_lag": f"inflow lag {self.offset} of {who}",
        }.get(self.kind, f"{self.kind} of {who}")


class Certificate(NamedTuple):
    """The height of a feasibility cut, where inflows are not linear in their lags.

    With the inflows `q` of this opening of this child, given by position, it is `constant +
    on_inflow . q + on_lacking . max(-q, 0)`, plus `weights` times the heights of its `cuts`.
    """

    child: int
    opening: int
    constant: float
    on_inflow: list[float]
    on_lacking: list[float]
    cuts: list[int]
    weights: list[float]


@dataclass(frozen=True, eq=False)
class StageCuts:
    """`future cost >= intercept + coefficients . state`, in the money of the next stage."""

    stage_id: int
    variables: tuple[StateVariable, ...]
    iteration: Ints
    intercept: Floats
    coefficients: Floats
    active: Bools
    node_id: int | None = field(default=None, compare=False)
    """None where the cuts serve every node of the stage: in a chain, and in the last stage."""
    limits: Ints | None = field(default=None, metadata=unless(None))
    """The feasibility cuts, which say `0 >= intercept + coefficients . state`."""
    certificates: Mapping[int, Certificate] = field(default_factory=dict, compare=False)
    """By cut, for those of them whose slopes in the lags hold only where they were made."""

    @property
    def is_limit(self) -> Bools:
        """Which cuts those are."""
        return np.isin(np.arange(len(self.active)), () if self.limits is None else self.limits)

    def evaluate(self, state: Floats) -> tuple[float, Floats]:
        """The future cost at a state, and its gradient there. Both are zero with no cuts."""
        if not (counted := self.active & ~self.is_limit).any():
            return 0.0, np.zeros(len(self.variables))
        values = np.where(counted, self.intercept + in_use(self.coefficients) @ state, -np.inf)
        best = int(values.argmax())
        return float(values[best]), self.coefficients[best]


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The forward paths of one iteration.

    `inflow_m3s` is `[path, period, hydro]`, the periods before the study first. `decided` is
    `[path, variable]`: the storage and commitment variables of every stage, end to end.
    `nodes` is `[path, stage]`, by position in the graph; a chain needs none.
    """

    iteration: int
    inflow_m3s: Floats
    decided: Floats
    nodes: Ints | None = None


@dataclass
class History:
    """The rows of the training tables, and what the stopping rules and strategies recall."""

    tables: dict[str, list[Row]] = field(default_factory=dict)
    stopped_by: list[str] = field(default_factory=list)

    @property
    def convergence(self) -> list[Row]:
        """One row for each finished iteration."""
        return self.tables.setdefault("convergence", [])


def unsettled_because(history: History, is_blind: bool) -> str | None:
    """What shows at a glance that a training ended too soon. It `is_blind` if it drew nominal paths
    under CVaR, which leave the bound creeping far below the optimum."""
    rows = history.convergence
    if {"gap", "policy_gap", PRICE_SETTLED} & set(history.stopped_by) or not rows:
        return None
    if PRICE_UNSETTLED in history.stopped_by:
        return "`cobre price` ran out of time"
    last, count = rows[-1], len(rows)
    size = abs(last["lower_bound"]) or abs(last["upper_bound_mean"]) or 1.0
    if count == 1 or last["upper_bound_kind"] == "exact":
        gap = (last["upper_bound_mean"] - last["lower_bound"]) / size
        allowed = _PLAIN_RISE if last["upper_bound_kind"] != "exact" else _PLAIN_GAP
        return f"the policy costs {gap:.2%} more than its bound" if gap > allowed else None
    rise, lately = (
        (last["lower_bound"] - rows[then - 1]["lower_bound"]) / size
        for then in (count // 2, 3 * count // 4)
    )
    if lately > _ROUND_OFF and rise > _PLAIN_RISE:
        return f"its bound rose {rise:.1%} in the last half of its {count} iterations"
    if lately > _ROUND_OFF and is_blind:
        return "its bound is still rising, and under CVaR its nominal paths miss the droughts"
    return None


@dataclass(frozen=True)
class Legend:
    """What another study must know of this one, to end on its policy.

    `deliveries` and `arrivals` are the stages, then the windows after them for LNG and for water.
    `terms` has, by LNG plant and delivery, the least and most MW and the cost of one; `discounts`
    bring the next delivery's costs to each. `names` and `traits` are by kind of entity, then by
    id; `inflows` is by hydro, where there are lags; `risks` is by stage. 0.1.0 kept only names.
    """

    names: dict[str, dict[int, str]]
    deliveries: tuple[Window, ...]
    arrivals: tuple[Window, ...]
    discounts: tuple[float, ...]
    terms: dict[int, list[tuple[float, float, float]]]
    traits: dict[str, dict[int, Traits]] = field(default_factory=dict)
    inflows: dict[int, InflowSeries] = field(default_factory=dict)
    risks: tuple[RiskMeasure, ...] = ()
    cycle_start: int | None = None
    """The position of the stage that follows the last, if one does."""
    own_risk: str = ""
    """The name of a user's risk measure, if one took the place of the stages'."""


@dataclass(frozen=True, eq=False)
class Policy:
    """Cuts for every stage, and all that is needed to go on training them.

    On a policy graph, `stages` has the cuts of each node with children, then those of the leaves.
    `periods` are the spans of the inflow lags: those before the study, then the stages.
    `case_fingerprint` identifies the problem, and `run_fingerprint` the settings that shape
    its iterations. `method` has the strategies that trained it. It `has_foreign_cuts` if it was
    warm-started from a policy of other data. Format 1 has no `legend`, and 0.1.0 kept no `method`.
    """

    stages: tuple[StageCuts, ...]
    periods: tuple[tuple[date, date], ...]
    case_fingerprint: str
    run_fingerprint: str
    visited: tuple[Trajectories, ...]
    history: History
    legend: Legend | None = None
    method: Mapping[str, str] | None = None
    has_foreign_cuts: bool = False
    lower_bound: float | None = None
    """That of its own active cuts, once training has ended."""

    @property
    def iterations(self) -> int:
        """Iterations finished."""
        return len(self.history.convergence)

    @cached_property
    def stage_ends(self) -> dict[int, date]:
        """By stage id, in order."""
        ids = list(dict.fromkeys(cuts.stage_id for cuts in self.stages))
        return {
            id_: end for id_, (_, end) in zip(ids, self.periods[len(self.periods) - len(ids) :])
        }

    def windows_after(self, t: int) -> dict[str, Sequence[Window]]:
        """By kind, then by offset from 1: the times that variables stand for as a stage ends."""
        periods = [Window.between(*period) for period in self.periods]
        now, legend = len(periods) - len(self.stage_ends) + t, self.legend
        return {
            "commitment": legend.deliveries[t + 1 :] if legend else periods[now + 1 :],
            "in_transit": legend.arrivals[t + 1 :] if legend else periods[now + 1 :],
            "inflow_lag": periods[now::-1],
        }

    @property
    def state_index(self) -> dict[StateVariable, int]:
        """Every state variable of any stage, numbered as it first appears."""
        variables = dict.fromkeys(v for cuts in self.stages for v in cuts.variables)
        return {variable: i for i, variable in enumerate(variables)}
