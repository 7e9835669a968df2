"""Some outcomes of one stage, ready to follow any past."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cobre_core.frozen import Floats
from cobre_stochastic.inflow_model import InflowModel


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays are `[outcome, entity]`. `noise` has every dimension, the inflows' first."""

    model: InflowModel
    stage: int
    truncate: bool
    noise: Floats
    load_mw: Floats
    availability: Floats

    @property
    def inflow_noise(self) -> Floats:
        """The inflows' part of the noise."""
        return self.noise[:, : self.model.base_m3s.shape[1]]

    @property
    def standardised(self) -> tuple[Floats, Floats]:
        """The outcomes on a common scale, and the m3/s in one unit of it at each plant."""
        return self.noise, self.model.sigma_m3s[self.stage]

    def standardise(self, past_m3s: Floats, inflow_m3s: Floats) -> Floats:
        """Other inflows on that scale."""
        return self.model.solve_noise(self.stage, past_m3s, inflow_m3s)

    def inflow_m3s(self, past_m3s: Floats) -> Floats:
        """The inflows after `[..., 1, slot, plant]` pasts."""
        inflow = self.model.evaluate(self.stage, past_m3s, self.inflow_noise)
        return np.maximum(inflow, 0.0) if self.truncate else inflow
