"""The table `markets`: each bus's price, stored energy and inflow energy, as they are quoted.

Water counts at each plant that it will pass, for that plant's bus. Arrays are `[..., step, plant]`.
"""

from __future__ import annotations

import numpy as np

from cobre_core.events import Columns
from cobre_core.frozen import HM3_PER_M3S_HOUR, Floats
from cobre_core.system import System
from cobre_core.timeline import Stage
from cobre_stochastic import StochasticContext

_HOURS_PER_MONTH = 730.5


class Markets:
    """Over the stages of a simulated scenario."""

    def __init__(self, system: System, context: StochasticContext) -> None:
        self._system, hydros, production = system, system.hydros, system.production
        self._route = route = system.graph.route(len(system.simulated.stages))
        self._serving, self._drains_to = hydros.in_service[route], hydros.drains_to
        self._at_bus = hydros.bus[:, None] == np.arange(len(system.buses))
        self._mw_per_m3s = np.nan_to_num(production.integrated_mw_per_m3s[route]) * self._serving
        self._most = self._stored_mw_months(hydros.full_storage_hm3 + 0 * self._mw_per_m3s)
        self._channels = self._channels_that_gain()
        self._usual_inflow_mw = np.full(self._most.shape, np.nan)
        if context.record:
            seasons = [stage.season_id for stage in system.simulated.stages]
            self._usual_inflow_mw = self._mean_inflow_mw(context.record.table(seasons))

    def table(
        self, prices: list[Floats], initial_hm3: Floats, final_hm3: Floats, inflow_m3s: Floats
    ) -> Columns:
        """Columns of `[scenario, step, bus]`. `prices` has each step's, by block too."""
        stages, market = self._system.simulated.stages, self._system.settings.market
        capped = [np.clip(own, market.price_floor, market.price_cap) for own in prices]
        first, last = self._stored_mw_months(initial_hm3), self._stored_mw_months(final_hm3)
        inflow_mw = self._inflow_mw(inflow_m3s)
        return {
            "stage_id": np.array([stage.id for stage in stages])[:, None],
            "bus_id": self._system.buses.ids,
            "price": _by_hours(prices, stages),
            "capped_price": _by_hours(capped, stages),
            "stored_energy_initial_percent": _percent(first, self._most),
            "stored_energy_final_percent": _percent(last, self._most),
            "stored_energy_initial_mw_months": first,
            "stored_energy_final_mw_months": last,
            "stored_energy_max_mw_months": self._most,
            "inflow_energy_mw": inflow_mw,
            "inflow_energy_percent": _percent(inflow_mw, self._usual_inflow_mw),
        }

    def _stored_mw_months(self, storage_hm3: Floats) -> Floats:
        """Each plant has the mean head between its present storage and its dead one."""
        hydros, heads = self._system.hydros, self._system.production.drawdown
        useful_hm3 = np.maximum(storage_hm3 - hydros.dead_storage_hm3, 0.0) * self._serving
        range_hm3 = hydros.useful_volume_hm3
        lost_m = heads.lost_m(useful_hm3 / np.where(range_hm3 > 0, range_hm3, np.inf))
        mw_per_m3s = np.maximum(self._mw_per_m3s - heads.mw_per_m3s_per_m[self._route] * lost_m, 0)
        passing_hm3 = useful_hm3 @ self._drains_to
        return (passing_hm3 * mw_per_m3s) @ self._at_bus / (HM3_PER_M3S_HOUR * _HOURS_PER_MONTH)

    def _inflow_mw(self, inflow_m3s: Floats) -> Floats:
        """A channel that leads to more power takes what the river can spare, up to its limit."""
        hydros, passing_m3s = self._system.hydros, inflow_m3s @ self._drains_to
        for i in self._channels:
            spare_m3s = passing_m3s[..., i] - hydros.min_outflow_m3s[self._route, 0, i]
            most_m3s = hydros.max_diversion_m3s[self._route, 0, i] * self._serving[:, i]
            rerouted = self._drains_to[hydros.diverts_to[i]] - self._drains_to[i]
            passing_m3s = passing_m3s + np.clip(spare_m3s, 0, most_m3s)[..., None] * rerouted
        return np.asarray((passing_m3s * self._mw_per_m3s) @ self._at_bus)

    def _channels_that_gain(self) -> list[int]:
        """By the plants that they leave, those upstream first."""
        target = self._system.hydros.diverts_to
        to_the_sea = self._drains_to @ self._mw_per_m3s.max(axis=0)
        plants = np.flatnonzero((target >= 0) & (to_the_sea[target] > to_the_sea)).tolist()
        return sorted(plants, key=lambda i: -self._drains_to[i].sum())

    def _mean_inflow_mw(self, by_year_m3s: Floats) -> Floats:
        """A gap in a plant's record stands at its mean."""
        known = np.isfinite(by_year_m3s)
        years = known.any(axis=2, keepdims=True)
        mean_m3s = np.nansum(by_year_m3s, axis=0) / np.maximum(known.sum(axis=0), 1)
        power_mw = self._inflow_mw(np.where(known, by_year_m3s, mean_m3s))
        return np.asarray((power_mw * years).sum(axis=0) / np.maximum(years.sum(axis=0), 1))


def _by_hours(prices: list[Floats], stages: tuple[Stage, ...]) -> Floats:
    means = [
        (own * (stage.hours / stage.hours.sum())[:, None]).sum(axis=1)
        for own, stage in zip(prices, stages)
    ]
    return np.stack(means, axis=1)


def _percent(part: Floats, whole: Floats) -> Floats:
    return 100 * part / np.where(whole > 0, whole, np.nan)
