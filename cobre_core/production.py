"""How water becomes power."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cobre_core.curves import Curves
from cobre_core.frozen import HM3_PER_M3S_HOUR, Bools, Floats, Frozen, Ints


@dataclass(frozen=True, eq=False)
class Planes(Frozen):
    """One stage's FPHA planes: `generation <= gamma . (1, storage, turbined, spilled)`."""

    hydro: Ints
    gamma: Floats


@dataclass(frozen=True)
class PlaneFit:
    """How far one computed set of planes lies from the exact production function."""

    hydro_id: int
    stage_ids: tuple[int, ...]
    planes: int
    mean_deviation_share: float
    max_deviation_mw: float
    points: Floats = field(compare=False, repr=False)
    """Rows of storage, turbined flow, exact generation and fitted generation."""


@dataclass(frozen=True, eq=False)
class Heads(Frozen):
    """The water levels of FPHA plants, for reports. Numbers of `curves` are -1 where unknown.

    The tailrace is `share` of the way from one curve to another, each `[stage, hydro]`.
    """

    curves: Curves
    forebay: Ints
    lower_tailrace: Ints
    upper_tailrace: Ints
    share: Floats
    loss_share: Floats
    loss_m: Floats


@dataclass(frozen=True, eq=False)
class Drawdown(Frozen):
    """What stored water loses as its reservoir empties. `by_fill_m[step, hydro]` is how far its
    mean level lies below that of a full one, at even steps from empty to full."""

    by_fill_m: Floats
    mw_per_m3s_per_m: Floats

    def lost_m(self, fill: Floats) -> Floats:
        """At `[..., hydro]` shares of the useful volume."""
        steps, plants = len(self.by_fill_m) - 1, np.arange(fill.shape[-1])
        place = fill.clip(0, 1) * steps
        below = np.minimum(place.astype(np.int64), steps - 1)
        low, high = self.by_fill_m[below, plants], self.by_fill_m[below + 1, plants]
        return np.asarray(low + (high - low) * (place - below))


@dataclass(frozen=True, eq=False)
class Production(Frozen):
    """How water becomes power, `[stage, hydro]`. An unknown productivity is NaN.

    `head_gain_per_hm3` is the relative change of productivity with storage about
    `reference_volume_hm3`; it is non-zero only for `linearized_head` plants. An *integrated*
    productivity is a mean over the reservoir's range. `stored_mw_per_m3s` values stored water.
    """

    productivity_mw_per_m3s: Floats
    accumulated_mw_per_m3s: Floats
    uses_planes: Bools
    planes: tuple[Planes, ...]
    reference_volume_hm3: Floats
    head_gain_per_hm3: Floats
    fits: tuple[PlaneFit, ...] = field(compare=False)
    integrated_mw_per_m3s: Floats = field(compare=False)
    integrated_accumulated_mw_per_m3s: Floats = field(compare=False)
    stored_mw_per_m3s: Floats = field(compare=False)
    heads: Heads = field(compare=False)
    drawdown: Drawdown = field(compare=False)

    @property
    def stored_mwh_per_hm3(self) -> Floats:
        """The energy in stored water."""
        return self.stored_mw_per_m3s / HM3_PER_M3S_HOUR
