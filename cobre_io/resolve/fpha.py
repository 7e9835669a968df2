"""Fits planes to a plant's production function (Diniz and Maceira, 2008).

The upper hull of generation over a grid of storage and turbined flow gives the planes. One
least-squares factor removes the hull's optimism, and each plane's spillage slope is the mean
secant of the exact function over the points where that plane binds. A plane is a row
`(gamma_0, gamma_v, gamma_q, gamma_s)`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cobre_core.frozen import Floats
from cobre_io.resolve.head import Head
from cobre_io.schema.hydros import AngleReduction, DistanceReduction, FphaConfig

_DEFAULT_POINTS = 5


@dataclass(frozen=True)
class Plant:
    """What the fit needs to know."""

    head: Head
    mw_per_m3s_per_m: float
    window_hm3: tuple[float, float]
    max_turbined_m3s: float
    max_generation_mw: float
    max_spillage_m3s: float
    own_outflow_factor: float = 1.0

    def power_mw(self, storage: Any, turbined: Any, spilled: Any = 0.0) -> Any:
        """The exact production function, before the generation cap."""
        outflow = self.own_outflow_factor * turbined + spilled
        return self.mw_per_m3s_per_m * turbined * self.head(storage, outflow)


def fit_planes(
    plant: Plant, config: FphaConfig, reduction: AngleReduction | DistanceReduction | None
) -> tuple[Floats, Floats]:
    """The planes, and for each grid point its storage, flow, exact and fitted generation."""
    low, high = plant.window_hm3
    count = config.volume_discretization_points or _DEFAULT_POINTS
    volumes = np.linspace(low, high, count)
    if count == 1 or high - low < 1e-6:
        volumes = np.array([(low + high) / 2])
    flows = np.linspace(
        0, plant.max_turbined_m3s, config.turbine_discretization_points or _DEFAULT_POINTS
    )
    storage, flow = (axis.ravel() for axis in np.meshgrid(volumes, flows))
    exact = np.minimum(plant.power_mw(storage, flow), plant.max_generation_mw)
    if not exact.any():
        return np.zeros((0, 4)), np.zeros((0, 4))
    grid = np.column_stack([np.ones_like(flow), storage, flow, np.zeros_like(flow)])
    planes = _upper_hull(storage, flow, exact)
    hull = (grid @ planes.T).min(axis=1)
    planes *= (hull @ exact) / (hull @ hull)
    planes[:, 3] = _spillage_slopes(plant, config, grid, planes)
    if reduction:
        planes = _merge_similar(planes, plant, reduction, float(exact.max()))
    while len(planes) > (config.max_planes_per_hydro or len(planes)):
        planes = _drop_least_useful(planes, grid)
    return planes, np.column_stack([storage, flow, exact, (grid @ planes.T).min(axis=1)])


def _upper_hull(storage: Floats, flow: Floats, power: Floats) -> Floats:
    from scipy.spatial import ConvexHull  # Slow to import, and few cases need it.

    origin, span = storage.min(), np.ptp(storage)
    scale = np.array([span or 1.0, flow.max(), power.max()])
    cloud = np.column_stack([storage - origin, flow, power]) / scale
    if span == 0:
        cloud = np.vstack([cloud, cloud + np.array([1.0, 0, 0])])
    # A floor under the cloud gives it volume even when production is linear.
    floor = [[v, q, -1.0] for v in (0, 1) for q in (0, 1)]
    facets = ConvexHull(np.vstack([cloud, floor])).equations
    upper = facets[facets[:, 2] > 1e-9]
    unit = -upper[:, [3, 0, 1]] / upper[:, [2]]
    unit[np.abs(unit) < 1e-10] = 0.0
    # The hull is in triangles, of which several may lie in one plane.
    first = {tuple(key): k for k, key in reversed(list(enumerate(unit.round(9).tolist())))}
    unit = unit[list(first.values())]
    planes = np.zeros((len(unit), 4))
    planes[:, 1:3] = np.maximum(unit[:, 1:], 0.0) * scale[2] / scale[:2]
    planes[:, 0] = unit[:, 0] * scale[2] - planes[:, 1] * origin
    return planes[np.lexsort((planes[:, 1], -planes[:, 2]))]


def _spillage_slopes(plant: Plant, config: FphaConfig, grid: Floats, planes: Floats) -> Floats:
    count = config.spillage_discretization_points or _DEFAULT_POINTS
    spilled = np.linspace(0, plant.max_spillage_m3s, count)
    power = plant.power_mw(grid[:, [1]], grid[:, [2]], spilled)
    secant = (power[:, 1:] - power[:, :1]) @ spilled[1:] / (spilled[1:] @ spilled[1:])
    heights = grid @ planes.T
    binds = heights <= heights.min(axis=1, keepdims=True) + 1e-7 * plant.max_generation_mw
    slopes = secant @ binds / np.maximum(binds.sum(axis=0), 1)
    return np.where(slopes < -1e-10, slopes, 0.0)


def _through_origin(plane: Floats) -> bool:
    return not plane[:2].any()


def _merge_similar(
    planes: Floats, plant: Plant, rule: AngleReduction | DistanceReduction, peak_mw: float
) -> Floats:
    def similar(a: Floats, b: Floats) -> bool:
        if isinstance(rule, AngleReduction):
            u, v = np.append(a[1:], -1.0), np.append(b[1:], -1.0)
            cosine = u @ v / np.sqrt((u @ u) * (v @ v))
            return bool(np.degrees(np.arccos(min(cosine, 1.0))) < rule.tolerance_deg)
        low, high = plant.window_hm3
        samples = np.random.default_rng(0).uniform(
            [1, low, 0], [1, high, plant.max_turbined_m3s], (rule.n_samples, 3)
        )
        return bool(np.mean((samples @ (a - b)[:3] / peak_mw) ** 2) < rule.tolerance_pct / 100)

    runs = [[planes[0]]]
    for plane in planes[1:]:
        merged = np.mean(runs[-1], axis=0)
        if not _through_origin(plane) and not _through_origin(merged) and similar(merged, plane):
            runs[-1].append(plane)
        else:
            runs.append([plane])
    return np.array([np.mean(run, axis=0) for run in runs])


def _drop_least_useful(planes: Floats, grid: Floats) -> Floats:
    heights = grid @ planes.T
    two_lowest = np.partition(heights, 1, axis=1)[:, :2]
    rise = np.bincount(heights.argmin(axis=1), np.diff(two_lowest)[:, 0], len(planes))
    spared = np.array([_through_origin(plane) for plane in planes])
    return np.delete(planes, np.lexsort((rise, spared))[0], axis=0)
