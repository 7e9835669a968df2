"""A plant's net head: forebay level, less tailrace level, less hydraulic losses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from cobre_core.curves import Curves, Polynomials
from cobre_core.equipment.hydros import Influences, TailraceFlow
from cobre_core.frozen import Floats
from cobre_core.production import Heads
from cobre_io.files.table import Table
from cobre_io.resolve.context import Context, Registry
from cobre_io.resolve.geometry import Curve
from cobre_io.schema import hydros as schema


@dataclass(frozen=True)
class Tailrace:
    """The level by outflow: `share` of the way from one curve to another."""

    level_m: Callable[[Any], Any]
    lower: Polynomials
    upper: Polynomials
    share: float = 0.0


@dataclass(frozen=True)
class Head:
    """Net head in metres, as a function of storage (hm3) and total outflow (m3/s)."""

    curve: Curve
    tailrace: Tailrace
    losses: schema.FactorLosses | schema.ConstantLosses | None

    def __call__(self, storage_hm3: Any, outflow_m3s: Any) -> Any:
        forebay = np.interp(storage_hm3, self.curve.volume_hm3, self.curve.height_m)
        return self.from_level(forebay, outflow_m3s)

    def from_level(self, forebay_m: Any, outflow_m3s: Any) -> Any:
        """The same, of the forebay's level."""
        head = forebay_m - self.tailrace.level_m(outflow_m3s)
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


def place_among(families: list[Table], downstream_level_m: Floats) -> Floats:
    """Where each level lies among a plant's families, which are numbered from zero."""
    levels = [family["downstream_reference_level_m"][0] for family in families]
    if len(levels) < 2:
        return np.zeros(len(downstream_level_m))
    return np.asarray(np.nan_to_num(np.interp(downstream_level_m, levels, range(len(levels)))))


def tailrace_of(plant: schema.Hydro, families: list[Table] | None, place: float) -> Tailrace | None:
    """The plant's tailrace level by outflow: at a place among its families, else its own model."""
    if families:
        below, above, share = families[int(place)], families[int(np.ceil(place))], place % 1
        lower = _pieces(below)
        if not share:
            return Tailrace(partial(_level, lower), lower, lower)
        upper = _pieces(above)
        return Tailrace(
            lambda flow: (1 - share) * _level(lower, flow) + share * _level(upper, flow),
            lower,
            upper,
            share,
        )
    model = plant.tailrace
    if isinstance(model, schema.PolynomialTailrace):
        curve = Polynomials(0.0, np.array([np.inf]), np.array([model.coefficients]))
        return Tailrace(lambda flow: polyval(flow, model.coefficients), curve, curve)
    if isinstance(model, schema.PiecewiseTailrace):
        flows, heights = zip(*sorted((point.outflow_m3s, point.height_m) for point in model.points))
        curve = Polynomials.through(np.array(flows), np.array(heights))
        return Tailrace(lambda flow: np.interp(flow, flows, heights), curve, curve)
    return None


def _pieces(family: Table) -> Polynomials:
    coefficients = np.column_stack([family[f"coefficient_{power}"] for power in range(5)])
    return Polynomials(family["outflow_min_m3s"][0], family["outflow_max_m3s"], coefficients)


def _level(curve: Polynomials, flow: Floats) -> Any:
    flow = np.minimum(np.maximum(flow, curve.low), curve.ends[-1])
    terms = curve.coefficients[curve.ends[:-1].searchsorted(flow)]
    return (terms * flow[..., None] ** np.arange(terms.shape[-1])).sum(axis=-1)


def tabulate_heads(shape: tuple[int, int], known: list[tuple[list[int], int, Head]]) -> Heads:
    """`known` has the stages at which a plant has a head."""
    forebay, (lower, upper) = np.full(shape[1], -1), np.full((2, *shape), -1)
    share, (loss_share, loss_m) = np.zeros(shape), np.zeros((2, shape[1]))
    curves: list[Polynomials] = []
    for stages, i, head in known:
        if forebay[i] < 0:
            forebay[i] = len(curves)
            curves.append(Polynomials.through(head.curve.volume_hm3, head.curve.height_m))
        lower[stages, i], upper[stages, i] = len(curves), len(curves) + 1
        curves += [head.tailrace.lower, head.tailrace.upper]
        share[stages, i] = head.tailrace.share
        loss_share[i], loss_m[i] = (getattr(head.losses, key, 0.0) for key in ("value", "value_m"))
    return Heads(Curves(curves), forebay, lower, upper, share, loss_share, loss_m)


def own_outflow_factor(plant: schema.Hydro) -> float:
    """How much of a plant's outflow counts in its own tailrace."""
    factor = plant.tailrace_flow.own_outflow_factor if plant.tailrace_flow else None
    return 1.0 if factor is None else factor


def resolve_tailrace_flow(case: Context, plants: Registry[schema.Hydro]) -> TailraceFlow | None:
    """None if each plant's tailrace has just its own outflow."""

    def influences(key: str) -> Influences:
        found = []
        for i, plant in enumerate(plants.entries):
            listed = getattr(plant.tailrace_flow, key, None) or ()
            ids = [each.hydro_id for each in listed] + [plant.id] * (key == "outflow_influences")
            if len(set(ids)) < len(ids):
                message = f"counts a plant twice in tailrace_flow.{key}."
                fix = "List each once; its own outflow has own_outflow_factor."
                case.refuse("DuplicateId", plants, i, message, fix)
            found += [
                (i, case.find(plants, e.hydro_id, plants.file, plants.label(i)), e.factor)
                for e in listed
            ]
        plant_of, source, factor = np.array(sorted(found)).reshape(-1, 3).T
        return Influences(plant_of.astype(np.int64), source.astype(np.int64), factor)

    if not any(plant.tailrace_flow for plant in plants.entries):
        return None
    return TailraceFlow(
        plants.values(own_outflow_factor),
        influences("outflow_influences"),
        influences("incremental_inflow_influences"),
    )
