"""Reads a boundary's inflow lags where a plant's inflow is another series in the two studies.

Its cuts weigh a lag against the source's own mean. A plant that gets its neighbour's water here, or
none, would pass for a flood or a drought that lasts for years.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from functools import cache
from typing import NamedTuple

import numpy as np

from cobre_core.boundary import SourceSeries
from cobre_core.frozen import Floats, Ints
from cobre_core.system import System
from cobre_core.traits import next_among, traits
from cobre_stochastic.context import StochasticContext, with_given

# Records of one series differ by less, once revised. Fewer periods may be revisions alone.
_OTHER_SERIES, _LEAST_PERIODS, _LEAST_M3S = 0.2, 3, 1.0
_LEAST_PLANTS_TO_VOTE = 3


class Reading(NamedTuple):
    """A plant's inflow in the source is `constant_m3s[lag - 1]` plus these `factors` times those of
    our plants, by id. `how` says so in words."""

    factors: dict[int, float]
    constant_m3s: Floats
    how: str


class _Evidence(NamedTuple):
    """What each study says of the same periods: `theirs[period]`, and `ours[period, hydro]`."""

    theirs: Floats
    ours: Floats

    def bears_out(self, factors: Floats) -> bool:
        error = np.abs(self.theirs - self.ours @ factors).sum()
        return bool(
            error <= _OTHER_SERIES * np.abs(self.theirs).sum() + _LEAST_M3S * len(self.ours)
        )


def readings(
    series: Mapping[int, SourceSeries], system: System, context: StochasticContext
) -> dict[int, Reading]:
    """By our id, for the plants of `series` whose inflow is not simply their own here."""
    hydros, plants = system.hydros, traits(system)["hydro"]
    ids, eye = hydros.ids.tolist(), np.eye(len(hydros))
    position = {id_: i for i, id_ in enumerate(ids)}
    below = {id_: next_among(plants, id_, series) for id_ in ids}
    inserted, mean_m3s = defaultdict(list), _mean_m3s(context)
    has_water = np.asarray(mean_m3s.any(axis=0))
    for id_ in ids:
        if id_ not in series and has_water[position[id_]]:
            inserted[below[id_]].append(position[id_])
    rerouted = {
        place
        for id_, own in series.items()
        if own.downstream_id != below[id_]
        for place in (own.downstream_id, below[id_])
    }
    evidence = _evidence(series, position, system, context)

    found, channels = {}, dict[int, Reading]()
    for id_, own in series.items():
        i, known, zeros = position[id_], evidence.get(id_), np.zeros(len(own.expected_m3s))
        summed = eye[[i, *inserted[id_]]].sum(axis=0)
        expected = _as_expected(own)
        with_others = _reading(summed, zeros, i, system)
        if has_water.any() and not has_water[i]:
            found[id_] = expected
            channels |= _by_channel(i, series, system, mean_m3s[-1])
        elif known and not known.bears_out(eye[i]):
            ratio = known.theirs.sum() / (known.ours[:, i].sum() or np.inf)
            found[id_] = expected
            if known.bears_out(summed):
                found[id_] = with_others
            elif ratio > 0 and known.bears_out(ratio * eye[i]):
                found[id_] = Reading({id_: ratio}, zeros, f"as {ratio:.3g} times its own")
        elif id_ in rerouted:
            found[id_] = expected
        elif inserted[id_] and (not known or known.bears_out(summed)):
            found[id_] = with_others
    return found | channels


def _as_expected(series: SourceSeries) -> Reading:
    return Reading({}, series.expected_m3s, "as the source expects it")


def _reading(summed: Floats, constant_m3s: Floats, i: int, system: System) -> Reading:
    members, hydros = np.flatnonzero(summed).tolist(), system.hydros
    others = " and ".join(hydros.names[each] for each in members if each != i)
    factors = dict.fromkeys(hydros.ids[members].tolist(), 1.0)
    return Reading(factors, constant_m3s, f"with that of {others}")


def _mean_m3s(context: StochasticContext) -> Floats:
    """`[stage, hydro]`, over the nodes where they bring their own."""
    mean, stage = context.estimate.statistics.mean, context.graph.stage
    by_node = with_given(mean[stage], context.training_data.get("inflow"))
    return np.array([by_node[stage == t].mean(axis=0) for t in range(len(mean))])


def _by_channel(
    i: int, series: Mapping[int, SourceSeries], system: System, last_m3s: Floats
) -> dict[int, Reading]:
    """For a plant with no inflow, and one that has it here and sends it down a channel."""
    hydros, ids = system.hydros, system.hydros.ids.tolist()
    for j in np.flatnonzero(hydros.diverts_to == i).tolist():
        if (other := series.get(ids[j])) is None:
            continue
        beyond_m3s = last_m3s[j] - other.expected_m3s[0]
        if beyond_m3s > series[ids[i]].expected_m3s[0] / 4 > 0:
            how = f"as what {hydros.names[j]} has beyond its own"
            rest = Reading({ids[i]: 1.0, ids[j]: 1.0}, -other.expected_m3s, how)
            return {ids[i]: rest, ids[j]: _as_expected(other)}
    return {}


def _evidence(
    series: Mapping[int, SourceSeries],
    position: dict[int, int],
    system: System,
    context: StochasticContext,
) -> dict[int, _Evidence]:
    """The seasonal means, where this study has a history; else the periods that both record.
    What differs for most plants is other weather, and no evidence."""
    model, record = context.inflow, context.record
    slots = {period[1:]: d for d, period in enumerate(model.layout.before[::-1])}
    found = {}

    @cache
    def recorded(*spans: tuple[date, date]) -> tuple[Ints, Floats]:
        assert record
        years = record.table([system.calendar.season_of(*span) or 0 for span in spans])
        counts = np.isfinite(years).sum(axis=0)
        return counts, np.nansum(years, axis=0) / np.maximum(counts, 1)

    for id_, own in series.items():
        if record:
            counts, means = recorded(*own.mean_m3s)
            known = counts[:, position[id_]] >= _LEAST_PERIODS
            if known.any():
                found[id_] = _Evidence(np.array([*own.mean_m3s.values()])[known], means[known])
            continue
        common = [
            span
            for span in own.record_m3s
            if span in slots and model.is_recorded[slots[span], position[id_]]
        ]
        if len(common) >= _LEAST_PERIODS:
            theirs = np.array([own.record_m3s[span] for span in common])
            found[id_] = _Evidence(theirs, model.initial_m3s[[slots[span] for span in common]])
    eye = np.eye(len(position))
    differing = sum(not known.bears_out(eye[position[id_]]) for id_, known in found.items())
    can_vote = not record or len(found) >= _LEAST_PLANTS_TO_VOTE
    return {} if can_vote and 2 * differing > len(found) else found
