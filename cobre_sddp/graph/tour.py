"""An order for a stage's openings that keeps neighbours alike, so that few pivots part them."""

from __future__ import annotations

import numpy as np

from cobre_core.frozen import Floats, Ints

# The total inflow energy sets the prices, so it counts for this share of all the rest.
_ENERGY_WEIGHT = 0.3
_MOST_TO_UNTANGLE = 100


def opening_tour(noise: Floats, energy: Floats) -> Ints:
    """A short closed tour of `[opening, dimension]` noise, by the sum of absolute differences."""
    weight = _ENERGY_WEIGHT * noise.shape[1] / (energy.std() or 1.0)
    points = np.column_stack([noise, weight * energy])
    tour, left = [0], np.arange(1, len(points))
    while left.size:
        gaps = points.take(left, axis=0)
        gaps -= points[tour[-1]]
        tour.append(left[np.abs(gaps, out=gaps).sum(axis=1).argmin()])
        left = left[left != tour[-1]]
    if len(tour) > _MOST_TO_UNTANGLE:
        return np.array(tour)
    return _untangle(np.array(tour), np.abs(points[:, None] - points).sum(axis=2))


def _untangle(tour: Ints, distance: Floats) -> Ints:
    """2-opt: reverse the stretch that shortens the tour most, until none does."""
    while True:
        after = np.roll(tour, -1)
        legs = distance[tour, after]
        crossed = distance[np.ix_(tour, tour)] + distance[np.ix_(after, after)]
        saving = np.triu(legs[:, None] + legs - crossed, 2)
        i, j = divmod(int(saving.argmax()), len(tour))
        if not saving[i, j] > 1e-9 * legs.sum():
            return tour
        tour[i + 1 : j + 1] = tour[j:i:-1].copy()
