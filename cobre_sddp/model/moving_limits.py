"""The rows of generic constraints that read the load, whose limits are inputs of each solve."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.constraints import LoadRule
from cobre_core.errors import InputError, Problem
from cobre_core.formula import evaluate
from cobre_core.frozen import Bools, Floats, Ints
from cobre_sddp.model.builder import Solution, StageBuilder
from cobre_sddp.model.linear import Linear


class MovingLimits:
    """Make it among the stage's inputs. A row that is turned off gets limits out of reach."""

    def __init__(self, lp: StageBuilder) -> None:
        self._lp, constraints = lp, lp.system.constraints
        rows = constraints.rows[lp.t]
        self.moves = np.isin(rows.constraint, [rule.constraint for rule in constraints.load_rules])
        self._constraint, self._block = rows.constraint[self.moves], rows.block[self.moves]
        self._tabled = np.array([rows.lower, rows.upper])[:, self.moves]
        self._side, self._row = np.nonzero(np.isfinite(self._tabled))
        self._inputs = lp.inputs(
            "limit set by the load",
            constraints,
            self._row.shape,
            entity=self._constraint[self._row],
        )

    def hold(self, left: Linear, short: Linear, over: Linear, load_mw: Linear) -> Ints:
        """Add the rows, given the left sides and the slacks of all the stage's constraints.
        Returns their numbers, and the place among those of the constraint that each holds."""
        lp, constraints = self._lp, self._lp.system.constraints
        if not constraints.load_rules:
            return np.zeros((2, 0), dtype=np.int64)
        own, is_cap = np.flatnonzero(self.moves)[self._row], self._side == 1
        rows = lp.rows(
            "limit",
            constraints,
            left[own] + short[own] * ~is_cap - over[own] * is_cap - self._inputs,
            np.where(is_cap, -np.inf, 0.0),
            np.where(is_cap, 0.0, np.inf),
            entity=self._constraint[self._row],
            block=self._block[self._row],
        )
        out_of_reach = lp.reach(left[own]) * np.where(is_cap, 1.0, -1.0)

        def inputs(_: Floats, load: Floats) -> Floats:
            active, limits = self._at(load)
            return np.where(
                active[..., self._row], limits[..., self._side, self._row], out_of_reach
            )

        def read(value: Solution) -> dict[str, Any]:
            active, limits = self._at(value(load_mw))
            limits = np.where(active[:, None] & np.isfinite(limits), limits, np.nan)
            return {
                "block_id": np.append(lp.stage.block_ids, -1)[self._block],
                "constraint_id": constraints.ids[self._constraint],
                "active": active[:, None],
                "bound_lower": limits[:, :1],
                "bound_upper": limits[:, 1:],
            }

        lp.derive(self._inputs, inputs)
        lp.readers["generic_activation"] = read
        return np.array([rows, own])

    def _at(self, load_mw: Floats) -> tuple[Bools, Floats]:
        """Whether each row holds, and `[..., side, row]` limits, at `[..., block, bus]` loads."""
        shape, constraints = load_mw.shape[:-2], self._lp.system.constraints
        active = np.ones((*shape, len(self._block)), dtype=bool)
        limits = np.zeros((*shape, 1, 1)) + self._tabled
        for rule in constraints.load_rules:
            if len(own := np.flatnonzero(self._constraint == rule.constraint)):
                active[..., own], shift = self._evaluate(rule, self._block[own], load_mw)
                for side in np.flatnonzero(rule.moves):
                    limits[..., side, own] -= shift
        return active, limits

    def _evaluate(self, rule: LoadRule, blocks: Ints, load_mw: Floats) -> tuple[Any, Any]:
        lp = self._lp

        def number(value: Any) -> Any:
            return value[lp.t, np.minimum(blocks, value.shape[1] - 1)] if np.ndim(value) else value

        def load(bus: int, block_id: int | None) -> Floats:
            own = blocks if block_id is None else [lp.stage.block_ids.index(block_id)]
            return load_mw[..., own, bus]

        with np.errstate(all="ignore"):
            active, shift = (evaluate(each, number, load) for each in (rule.active, rule.shift))
        if (~np.isfinite(shift) & active).any():
            message = (
                f"{lp.system.constraints.label(rule.constraint)} has no finite limit at stage "
                f"{lp.stage.id}, under a load that was drawn."
            )
            raise InputError(
                Problem("InvalidValue", message, {}, "Do not divide by a load of zero.")
            )
        return active, shift
