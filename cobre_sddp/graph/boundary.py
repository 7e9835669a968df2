"""Another study's cuts as this one's terminal cost, matched to its last state by their dates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

import numpy as np
from scipy import sparse

from cobre_core.boundary import BoundaryCuts, Slot, boundary_problem, misfit
from cobre_core.equipment.stocks import KIND as STOCK
from cobre_core.errors import Problem, listing
from cobre_core.frozen import Floats
from cobre_core.policy import StageCuts, StateVariable
from cobre_core.system import System
from cobre_core.timeline import DAY, Window, overlap_hours
from cobre_sddp.graph.series import readings
from cobre_sddp.graph.state import lag_periods, state_variables
from cobre_sddp.model import build_stage, carried_variables
from cobre_sddp.model.hydros.transit import timetable
from cobre_sddp.model.thermals import delivery_windows
from cobre_stochastic import StochasticContext

_ALIKE_DAYS = 4
_CUTS_AT_ONCE = 512

Link = tuple[int, StateVariable, float]
"""A slot of the source is this factor times one of our variables, plus its other links."""


class Boundary:
    """The source's cuts, rewritten over this study's last state, and the `lags` that they read."""

    def __init__(self, cuts: BoundaryCuts, system: System, context: StochasticContext) -> None:
        self._cuts, self._system = cuts, system
        self.warnings: list[Problem] = []
        self._offsets = np.zeros(len(cuts.slots))
        self.other_series: dict[str, str] = {}
        """By name, the plants whose inflow is another series there, and how it is read."""
        self._links = [*self._carried_links(), *self._lag_links(context)]
        position = {id_: i for i, id_ in enumerate(system.hydros.ids.tolist())}
        past = [v for _, v, _ in self._links if v.kind == "inflow_lag"]
        self.lags = np.zeros((max((v.offset for v in past), default=0), len(position)), dtype=bool)
        for variable in past:
            self.lags[variable.offset - 1, position[variable.entity_id]] = True
        self.valued_stock_ids = [v.entity_id for _, v, _ in self._links if v.kind == "level"]
        self._check_record(context)
        last = build_stage(system, len(system.stages) - 1, 1.0)
        self._constants = dict(zip(carried_variables(system), last.carried_constant.tolist()))
        self._check_covers(state_variables(system, last, self.lags))

    def cuts(self, stage_id: int, variables: tuple[StateVariable, ...]) -> StageCuts:
        """Over the last stage's variables. What cannot vary goes into the intercepts."""
        cuts, (mapping, offsets) = self._cuts, self._mapping(variables)
        intercept = cuts.intercept.copy()
        for slot in np.flatnonzero(offsets).tolist():
            intercept += cuts.coefficients[:, slot] * offsets[slot]
        coefficients = np.empty((len(intercept), len(variables)))
        for first in range(0, len(intercept), _CUTS_AT_ONCE):
            some = slice(first, first + _CUTS_AT_ONCE)
            coefficients[some] = (mapping @ cuts.coefficients[some].T).T
        made, active = np.zeros(len(intercept), dtype=np.int64), np.ones(len(intercept), dtype=bool)
        limits = None if cuts.is_limit is None else np.flatnonzero(cuts.is_limit)
        return StageCuts(stage_id, variables, made, intercept, coefficients, active, limits=limits)

    def in_source(self, variables: Sequence[StateVariable], states: Floats, width: int) -> Floats:
        """`[state, variable]` states of this study, as the source's of so many variables."""
        mapping, offsets = self._mapping(variables)
        found, columns = np.zeros((len(states), width)), self._cuts.columns
        found[:, slice(None) if columns is None else columns] = (mapping.T @ states.T).T + offsets
        return found

    def _mapping(self, variables: Sequence[StateVariable]) -> tuple[sparse.csr_array, Floats]:
        """The slots are `state @ mapping + offsets`."""
        column = {variable: j for j, variable in enumerate(variables)}
        offsets, varying = self._offsets.copy(), []
        for slot, variable, factor in self._links:
            if variable in column:
                varying.append((factor, column[variable], slot))
            else:
                offsets[slot] += factor * self._constants[variable]
        factors, *places = np.array(varying).reshape(-1, 3).T
        shape = (len(column), len(offsets))
        return sparse.csr_array((factors, np.array(places, dtype=np.int64)), shape=shape), offsets

    def _carried_links(self) -> list[Link]:
        system, theirs = self._system, defaultdict(list)
        for j, (variable, window, _) in enumerate(self._cuts.slots):
            theirs[variable[:2]].append((j, window))
        after = {"commitment": delivery_windows(system), "in_transit": timetable(system).windows}
        links: list[Link] = []
        for ours in carried_variables(system):
            if ours.kind not in after:
                links += [(j, ours, 1.0) for j, _ in theirs[ours[:2]]]
                continue
            for window in after[ours.kind][len(system.stages) - 1 + ours.offset :][:1]:
                dated = [(j, own) for j, own in theirs[ours[:2]] if own]
                common = _common_hours([window], [own for _, own in dated])[0]
                links += [
                    # A commitment is in MW, so its worth goes with the hours of its window.
                    (
                        j,
                        ours,
                        hours
                        / common.sum()
                        * (window.hours / own.hours) ** (ours.kind == "commitment"),
                    )
                    for (j, own), hours in zip(dated, common.tolist())
                    if hours
                ]
        return links

    def _lag_links(self, context: StochasticContext) -> list[Link]:
        slots = {j: s for j, s in enumerate(self._cuts.slots) if s.variable.kind == "inflow_lag"}
        if not slots:
            return []
        windows = _lag_windows(list(slots.values()), self._system, self._cuts.lags)
        # A week that starts before its season adds nothing to the season that is on record.
        recorded_to = max((period.end for period in context.inflow.layout.before), default=date.min)
        periods = [Window.between(*period) for period in lag_periods(context)]
        first = -len(context.stages)
        periods[first] = Window.between(max(periods[first].start, recorded_to), periods[first].end)
        shares = _lag_shares(windows, periods[::-1], self._cuts.needs_record)
        read, links = readings(self._cuts.series, self._system, context), []
        names = self._system.names["hydro"]
        for j, (variable, *_) in slots.items():
            factors, share = {variable.entity_id: 1.0}, shares[variable.offset]
            if reading := read.get(variable.entity_id):
                factors, self._offsets[j] = (
                    reading.factors,
                    reading.constant_m3s[variable.offset - 1],
                )
                self.other_series[names[variable.entity_id]] = reading.how
            links += [
                (j, StateVariable(variable.kind, id_, d + 1), factor * share[d])
                for id_, factor in factors.items()
                for d in np.flatnonzero(share).tolist()
            ]
        if self.other_series:
            ways = (f"{name} {how}" for name, how in self.other_series.items())
            message = (
                "these plants' inflows are other series in the source, and so its cuts read: "
                f"{listing(ways, 30)}."
            )
            self.warnings.append(boundary_problem("ModelQuality", message))
        return links

    def _check_record(self, context: StochasticContext) -> None:
        before = self.lags[len(context.stages) :]
        unrecorded = before & ~context.inflow.is_recorded[::-1][: len(before)]
        if not unrecorded.any():
            return
        depth = int(np.flatnonzero(unrecorded.any(axis=1))[-1])
        plants = map(self._system.hydros.label, np.flatnonzero(unrecorded.any(axis=0)).tolist())
        message = (
            f"its cuts read past inflows back to {context.inflow.layout.before[depth].start}, "
            f"which this case does not record for {listing(plants)}."
        )
        if self._cuts.needs_record:
            raise misfit(message, "Give them as recent_inflows, or in the inflow history.")
        self.warnings.append(boundary_problem("DefaultUsed", f"{message} Seasonal means stand in."))

    def _check_covers(self, variables: Sequence[StateVariable]) -> None:
        """Refuse a source that lacks one of our reservoirs, and name all else that has no value."""
        unknown, valued = self._cuts.unknown_hydros, {variable for _, variable, _ in self._links}
        stocks = self._system.of(STOCK)
        priced = {StateVariable("level", id_, 0) for id_ in stocks.ids[stocks.final_value > 0]}
        if twice := [variable.named(self._system.names) for variable in sorted(priced & valued)]:
            message = f"its cuts take the place of final_value, for the {listing(twice)}."
            self.warnings.append(boundary_problem("NoEffect", message))
        unvalued = [v for v in variables if v not in valued and v not in priced]
        if lacking := [
            unknown[v.entity_id] for v in unvalued if v.kind == "storage" and v.entity_id in unknown
        ]:
            raise misfit(
                f"it puts no value on the storage of {listing(lacking, 30)}.",
                "Use a policy of the same system; or, for a plant that it has under another name, "
                "match by name and give policy.boundary.rename.",
            )
        if unvalued:
            named = listing(variable.named(self._system.names) for variable in unvalued)
            message = f"its cuts have no term for these, which end with no value: {named}."
            self.warnings.append(boundary_problem("ModelQuality", message))


def _lag_windows(slots: list[Slot], system: System, lags: int) -> dict[int, Window]:
    """By lag. One with no dates of its own is a whole season, counted back from the study's end."""
    calendar, end = system.calendar, system.stages[-1].end
    period = calendar.period_of(system.stages[-1])
    seasons = [period if period.end <= end + _ALIKE_DAYS * DAY else calendar.previous(period)]
    while len(seasons) < lags:
        seasons.append(calendar.previous(seasons[-1]))
    windows = {}
    for variable, window, first_day in slots:
        windows[variable.offset] = window or Window.between(*seasons[variable.offset - 1][1:])
        if first_day not in (None, windows[variable.offset].start):
            ours = windows[variable.offset].start
            named = variable.named(system.names)
            message = f"its {named} is of {first_day}, and this study's is of {ours}."
            raise misfit(
                message, "Give this study the seasons and the end that those cuts are for."
            )
    return windows


def _lag_shares(theirs: dict[int, Window], ours: list[Window], whole: bool) -> dict[int, Floats]:
    """For each lag, the share of each of our periods, newest first. Alike periods pair off, and
    others share by their overlap, which must cover a lag if it is to be `whole`."""
    if max(theirs) <= len(ours) and all(
        abs(_ordinals([window]) - _ordinals([ours[lag - 1]])).max() <= _ALIKE_DAYS
        for lag, window in theirs.items()
    ):
        return {lag: np.eye(len(ours))[lag - 1] for lag in theirs}
    common = dict(zip(theirs, _common_hours(list(theirs.values()), ours)))
    for lag, hours in common.items():
        start, end, _ = theirs[lag]
        if hours.sum() < (24 * (end - start).days if whole else 1):
            message = (
                f"it reads the inflows from {start} to {end}, and this case does not have them all."
            )
            raise misfit(
                message, "Give the missing days as recent inflows, in seasons like its stages."
            )
    return {lag: hours / hours.sum() for lag, hours in common.items()}


def _ordinals(windows: Sequence[Window]) -> Floats:
    return np.array([list(map(date.toordinal, window[:2])) for window in windows], float).reshape(
        -1, 2
    )


def _common_hours(first: Sequence[Window], second: Sequence[Window]) -> Floats:
    return 24 * overlap_hours(*_ordinals(first).T[..., None], *_ordinals(second).T)
