"""A plant's net head: forebay level, less tailrace level, less hydraulic losses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from cobre_core.frozen import Floats
from cobre_io.files.table import Table
from cobre_io.resolve.context import Context, Registry
from cobre_io.resolve.geometry import Curve
from cobre_io.schema import hydros as schema

Tailrace = Callable[[Any], Any]


@dataclass(frozen=True)
class Head:
    """Net head in metres, as a function of storage (hm3) and total outflow (m3/s)."""

    curve: Curve
    tailrace: Tailrace
    losses: schema.FactorLosses | schema.ConstantLosses | None

    def __call__(self, storage_hm3: Any, outflow_m3s: Any) -> Any:
        forebay = np.interp(storage_hm3, self.curve.volume_hm3, self.curve.height_m)
        head = forebay - self.tailrace(outflow_m3s)
        if isinstance(self.losses, schema.FactorLosses):
            head = head * (1 - self.losses.value)
        elif self.losses:
            head = head - self.losses.value_m
        return np.maximum(head, 0.0)


def resolve_families(case: Context, plants: Registry[schema.Hydro]) -> dict[int, list[Table]]:
    """Each plant's families of tailrace curves, by rising level of the plant downstream."""
    rows = case.rows("system/tailrace_curves", plants, "hydro_id")
    if rows is None:
        return {}
    families = {}
    for i in np.unique(rows.entity).tolist():
        own = rows.table.where(rows.entity == i)
        found = [own.where(own["family_id"] == id_) for id_ in np.unique(own["family_id"])]
        levels = [family["downstream_reference_level_m"][0] for family in found]
        if len(found) > 1 and (np.isnan(levels).any() or len(set(levels)) < len(levels)):
            message = "has tailrace families without distinct levels."
            fix = "Give each family its own downstream_reference_level_m."
            case.refuse("InvalidValue", plants, i, message, fix, own.file)
        for family in found:
            low, high = family["outflow_min_m3s"], family["outflow_max_m3s"]
            if (low > high).any() or not np.allclose(low[1:], high[:-1], rtol=1e-4, atol=1e-2):
                message = f"has a gap or overlap in tailrace family {family['family_id'][0]:g}."
                fix = "Start each segment at the outflow where the one before ends."
                case.refuse("InvalidValue", plants, i, message, fix, own.file)
        families[i] = [found[k] for k in np.argsort(levels)]
    return families


def tailrace_of(
    plant: schema.Hydro, families: list[Table] | None, downstream_level_m: float | None
) -> Tailrace | None:
    """The plant's tailrace level by outflow: its families of curves, else its own model."""
    if families:
        levels = [family["downstream_reference_level_m"][0] for family in families]
        place = 0.0
        if downstream_level_m is not None and len(families) > 1:
            place = float(np.nan_to_num(np.interp(downstream_level_m, levels, range(len(levels)))))
        below, above, share = families[int(place)], families[int(np.ceil(place))], place % 1
        return lambda flow: (1 - share) * _level(below, flow) + share * _level(above, flow)
    model = plant.tailrace
    if isinstance(model, schema.PolynomialTailrace):
        return lambda flow: polyval(flow, model.coefficients)
    if isinstance(model, schema.PiecewiseTailrace):
        flows, heights = zip(*sorted((point.outflow_m3s, point.height_m) for point in model.points))
        return lambda flow: np.interp(flow, flows, heights)
    return None


def _level(family: Table, flow: Floats) -> Any:
    ends = family["outflow_max_m3s"]
    flow = np.clip(flow, family["outflow_min_m3s"][0], ends[-1])
    segment = np.minimum(np.searchsorted(ends, flow), len(ends) - 1)
    return sum(family[f"coefficient_{power}"][segment] * flow**power for power in range(5))
