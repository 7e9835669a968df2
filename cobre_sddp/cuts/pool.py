"""One node's cuts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobre_core.errors import SolverError
from cobre_core.frozen import Bools, Floats
from cobre_core.policy import Certificate, StageCuts, StateVariable
from cobre_core.scratch import in_use, lengthened
from cobre_sddp.kernels import SIMD_WIDTH
from cobre_sddp.lp.cut_sums import CUTS_AT_ONCE, cut_heights

_STEEPEST = 64.0


class Growing:
    """Rows that are only ever appended. Spare room costs no memory until it is written."""

    def __init__(self, *row_shape: int, dtype: type = float) -> None:
        self._room: NDArray[Any] = np.empty((0, *row_shape), dtype=dtype)
        self._rows = self._room

    @property
    def rows(self) -> NDArray[Any]:
        """All so far."""
        return in_use(self._rows)

    def extend(self, rows: NDArray[Any]) -> None:
        """Append."""
        start, end = len(self._rows), len(self._rows) + len(rows)
        if end > len(self._room):
            self._room = lengthened(self._room, start, end)
        self._room[start:end] = rows
        self._rows = in_use(self._room[:end])

    def adopt(self, rows: NDArray[Any]) -> None:
        """Start from these rows, without copying them."""
        self._room = self._rows = np.require(rows, self._room.dtype, ["C", "W"])


class CutPool:
    """Cuts in money, over the decided state, then the newest lags, then the older ones.

    `lay_out` gives the solver its view: `active` numbers the cuts in it, and `slopes` holds
    their decided part in cost units, times `row_scale`. A cut that `is_limit` is a feasibility
    cut: it holds the state within what later stages can work from, and says nothing of costs.
    """

    def __init__(
        self,
        stage_id: int,
        variables: tuple[StateVariable, ...],
        cost_unit: float,
        node_id: int | None = None,
    ) -> None:
        self.node_id = node_id
        self.stage_id, self.variables, self._scale = stage_id, variables, 1 / cost_unit
        self.decided = sum(variable.kind != "inflow_lag" for variable in variables)
        self._newest = sum(v.kind == "inflow_lag" and v.offset == 1 for v in variables)
        self.iteration, self.intercept = Growing(dtype=np.int64), Growing()
        self.coefficients = Growing(len(variables))
        self.is_active: Bools = np.zeros(0, dtype=bool)
        self.is_limit: Bools = np.zeros(0, dtype=bool)
        self.cause: SolverError | None = None
        """The infeasible stage behind the newest feasibility cut."""
        self.certificates: dict[int, Certificate] = {}
        """By cut: for the feasibility cuts that are not linear in the lags."""
        self.limit_heights: Callable[[list[int], Floats], Floats] | None = None
        """Gives such cuts' heights, in money, at `[state, lag]` lags."""
        self.lay_out()

    def __len__(self) -> int:
        return len(self.is_active)

    def add(
        self, iteration: int, intercept: Floats, coefficients: Floats, limits: bool = False
    ) -> None:
        """Append cuts."""
        new = np.ones(len(intercept), dtype=bool)
        self.is_limit = np.concatenate((self.is_limit, new & limits))
        self.iteration.extend(new * iteration)
        self.intercept.extend(intercept)
        self.coefficients.extend(coefficients)
        self.is_active = np.concatenate((self.is_active, new))

    def adopt(self, cuts: StageCuts, as_new: bool) -> None:
        """Start from stored cuts; `as_new` dates them before the first iteration."""
        self.iteration.adopt(cuts.iteration * (not as_new))
        self.intercept.adopt(cuts.intercept)
        self.coefficients.adopt(cuts.coefficients)
        self.is_active, self.is_limit = cuts.active.copy(), cuts.is_limit
        self.certificates = dict(cuts.certificates)
        self.lay_out()

    def lay_out(self) -> None:
        """Bring the solver's view up to date."""
        self.active = active = self.is_active.nonzero()[0]
        chosen = slice(None) if len(active) == len(self) else active
        padded = -(-len(active) // SIMD_WIDTH) * SIMD_WIDTH
        self.slopes = np.zeros((self.decided, padded))
        own = self.coefficients.rows[chosen, : self.decided]
        np.multiply(own.T, self._scale, out=self.slopes[:, : len(active)])
        self.row_scale, self.on_future = np.ones(padded), np.zeros(padded)
        # Beside a steep cut, the solver's tolerances would hide the slopes of all the others.
        self._is_scaled = bool(np.abs(self.slopes).max(initial=0.0) > _STEEPEST)
        if self._is_scaled:
            steepness = np.abs(self.slopes).max(axis=0) / _STEEPEST
            self.row_scale = 2.0 ** -np.ceil(np.log2(np.maximum(steepness, 1.0)))
            self.slopes *= self.row_scale
        self.on_future[: len(active)] = self.row_scale[: len(active)] * ~self.is_limit[chosen]
        self._intercepts = np.full(padded, -np.inf)
        self._intercepts[: len(active)] = self.intercept.rows[chosen] * self._scale

    def highest(self, decided: Floats, lags: Floats) -> Floats:
        """The future cost that the active cuts give each state, in cost units."""
        cuts = self.on_future > 0
        # One by one, as a product's bits depend on its shape.
        rises = (decided[:, None] @ self.slopes)[:, 0]
        levels = (self.heights(lags[:, None])[:, 0] + rises)[:, cuts]
        return np.asarray((levels / self.on_future[cuts]).max(axis=1, initial=-np.inf))

    def heights(self, lags: Floats) -> Floats:
        """`[sequence, instance, cut]`, at lags of which only the newest differ in a sequence."""
        return self.heights_after(lags[:, :, : self._newest], lags[:, 0, self._newest :])

    def heights_after(self, newest: Floats, older: Floats) -> Floats:
        """The same, at `[sequence, instance, lag]` newest lags and `[sequence, lag]` older ones."""
        sequences, instances, _ = newest.shape
        heights = np.empty((sequences, instances, self.slopes.shape[1]))
        if self.decided == len(self.variables):
            heights[:] = self._intercepts * self.row_scale
            return heights
        padded = instances if instances == 1 else -(-instances // SIMD_WIDTH) * SIMD_WIDTH
        in_lanes = np.zeros((sequences, self._newest, padded))
        in_lanes[:, :, :instances] = newest.transpose(0, 2, 1)
        cut_heights(
            self.intercept.rows,
            self.coefficients.rows,
            self.active,
            in_lanes,
            np.array(older, order="C"),
            self._scale,
            np.empty((CUTS_AT_ONCE, padded)),
            heights,
        )
        if self.certificates and self.limit_heights:
            cuts = list(self.certificates)
            lags = np.hstack([np.concatenate(newest), older.repeat(instances, axis=0)])
            exact = self.limit_heights(cuts, lags) * self._scale
            heights[..., self.active.searchsorted(cuts)] = exact.reshape(sequences, instances, -1)
        if self._is_scaled:
            heights *= self.row_scale
        return heights

    def snapshot(self, active: Bools | None = None) -> StageCuts:
        """The cuts as they stand, or as they stood when `is_active` was `active`."""
        active = self.is_active.copy() if active is None else active
        return StageCuts(
            self.stage_id,
            self.variables,
            self.iteration.rows[: len(active)],
            self.intercept.rows[: len(active)],
            self.coefficients.rows[: len(active)],
            active,
            self.node_id,
            np.flatnonzero(self.is_limit[: len(active)]) if self.is_limit.any() else None,
            {cut: own for cut, own in self.certificates.items() if cut < len(active)},
        )
