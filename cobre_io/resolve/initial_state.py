"""`initial_state`: a study starts from where a scenario of another run stood on its first day."""

from __future__ import annotations

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from cobre_core.equipment import KINDS, OWNERS
from cobre_core.equipment.thermals import BEFORE_THE_STUDY
from cobre_core.errors import InputError
from cobre_core.frozen import Floats
from cobre_core.kind import Kind
from cobre_core.policy import StateVariable
from cobre_core.settings import InitialState
from cobre_core.standing import Standing
from cobre_core.system import System
from cobre_core.timeline import Window, overlap_days, overlap_hours
from cobre_core.uncertainty import Observations
from cobre_io.boundary.matching import Match, match_plants, plants_of
from cobre_io.findings import Findings, UnreadableError
from cobre_io.output.states import StoredStates
from cobre_io.resolve.context import ROUNDING

_FILE = "config.json"


def read_standing(
    case: Path, asked: InitialState | None, start: date, findings: Findings
) -> Standing | None:
    """None if none is asked for. A run that cannot give it ends the reading of the case."""
    if asked is None:
        return None
    try:
        stored = StoredStates(case / asked.path)
        steps = stored.steps_until(start)
        if asked.scenario_id is None and stored.have_parted(steps):
            message = f"initial_state: that run's scenarios have parted by {start}; 0 is taken"
            findings.warn("DefaultUsed", _FILE, message, "", "Choose one with scenario_id.")
        return stored.standing(asked.scenario_id or 0, steps)
    except UnreadableError as error:
        findings.error(error.kind, _FILE, f"initial_state: {error.message}", error.suggestion)
        findings.raise_errors()
        raise


def with_initial_state(system: System, standing: Standing | None, findings: Findings) -> System:
    """What the other run does not have stays as the case gives it."""
    if standing is None or findings.has_errors():
        return system
    try:
        start = _Start(system, standing, findings)
    except InputError as error:
        for problem in error.problems:
            said = [
                text.replace("policy.boundary", "initial_state")
                for text in (problem.message, problem.suggestion or "")
            ]
            findings.error(problem.kind, _FILE, *said)
        return system
    for kind in (kind for kind in KINDS.values() if kind.levels):
        system = system.with_parts({kind.field: start.levels(kind)})
    return replace(
        system,
        hydros=start.in_transit(system.hydros),
        thermals=start.commitments(),
        constraints=start.worst_breaches(),
        uncertainty=replace(
            system.uncertainty, inflow=replace(system.uncertainty.inflow, carried=start.inflows())
        ),
    )


class _Start:
    """Each method gives a part of the system, as it starts."""

    def __init__(self, system: System, standing: Standing, findings: Findings) -> None:
        self._system, self._standing, self._findings = system, standing, findings
        self._legend = standing.legend
        self._matches = self._match()

    def levels(self, kind: Kind) -> Any:
        """A level stands as it is, unless its range is another here."""
        entities, changes = self._system.of(kind), {}
        for variable, level in kind.levels.items():
            values, ranges = np.array(getattr(entities, level.initial)), level.ranges(entities)
            for theirs, i in self._places(kind.name).items():
                value = self._standing.values[StateVariable(variable, theirs, 0)]
                low, high = own = ranges[int(entities.ids[i])]
                is_alike = own == self._legend.ranges[variable][theirs]
                values[i] = value if is_alike else np.clip(value, low, high)
                if low < high:
                    self._warn_if_moved(f"{variable} of {entities.label(i)}", value, values[i])
            changes[level.initial] = values
        return replace(entities, **changes)

    def in_transit(self, hydros: Any) -> Any:
        """Water arrives when it would have; or at once, in a case that has no travel times."""
        legend, steps, travel = self._legend, self._standing.steps, hydros.travel
        places, first = self._places("hydro"), self._system.stages[0].start
        windows = [
            *(stage.window for stage in self._system.stages),
            *(travel.later if travel else ()),
        ]
        edges = np.array([*(24.0 * (window.start - first).days for window in windows), np.inf])
        due_hm3 = np.array(travel.initial_hm3) if travel else np.zeros((len(windows), len(hydros)))
        due_hm3[:, list(places.values())] = 0.0
        for (kind, id_, ahead), hm3 in self._standing.values.items():
            if kind == "in_transit" and id_ in places and hm3 > 0:
                start, end = (
                    24.0 * (d - first).days for d in legend.plants.arrivals[steps - 1 + ahead][:2]
                )
                end = min(end, max(legend.delay_hours.get(id_, end), start + 1))
                shares = overlap_hours(start, end, edges[:-1], edges[1:]) / (end - start)
                due_hm3[:, places[id_]] += hm3 * shares
        if travel is None:
            for i in np.flatnonzero(due_hm3.any(axis=0)).tolist():
                self._warn(
                    "this case has no travel times, so water in transit is stored", hydros.label(i)
                )
            return replace(hydros, initial_storage_hm3=hydros.initial_storage_hm3 + due_hm3.sum(0))
        earlier = (*legend.earlier_hours, *(stage.hours for stage in legend.stages[:steps]))
        past = tuple(own for own in travel.past if hydros.downstream[own[0]] not in places.values())
        travel = replace(travel, initial_hm3=due_hm3, past=past, earlier_hours=earlier or None)
        return replace(hydros, travel=travel)

    def commitments(self) -> Any:
        """A delivery decided before this study gets the other run's, by their common days."""
        thermals, stages = self._system.thermals, self._system.stages
        later, count = thermals.later, len(stages)
        windows = [*(stage.window for stage in stages), *(later.windows if later else ())]
        is_due = thermals.decided_at[: len(windows)] == BEFORE_THE_STUDY
        mw = np.vstack([thermals.past_commitment_mw, *([later.max_mw] if later else [])])
        undated = thermals.undated_commitment_mw
        for theirs, i in self._places("thermal").items():
            decided = self._decided(theirs)
            for m in np.flatnonzero(is_due[:, i]).tolist():
                shares = _shares(windows[m], list(decided))
                wanted = shares @ list(decided.values()) + (1 - shares.sum()) * mw[m, i]
                mw[m, i] = np.clip(wanted, *self._commitment_range(m, i))
                about = f"{thermals.label(i)} from {windows[m].start}"
                self._warn_if_moved(f"commitment of {about}", wanted, mw[m, i])
                if shares.sum() < 1 - ROUNDING:
                    self._warn(
                        "that run had not decided these, which are as the case has them", about
                    )
            if beyond := [own for w, own in decided.items() if w.start >= stages[-1].end]:
                undated = np.pad(undated, ((0, max(len(beyond) - len(undated), 0)), (0, 0)))
                undated[: len(beyond), i] = beyond
        if later:
            floor, cap = (
                np.where(is_due[count:], mw[count:], x) for x in (later.min_mw, later.max_mw)
            )
            later = replace(later, min_mw=floor, max_mw=cap)
        return replace(
            thermals, past_commitment_mw=mw[:count], later=later, undated_commitment_mw=undated
        )

    def worst_breaches(self) -> Any:
        """What the year has paid for so far."""
        constraints = self._system.constraints
        if not (yearly := constraints.worst_breaches):
            return constraints
        paid = np.zeros(len(constraints))
        for theirs, i in self._places("constraint").items():
            paid[i] = self._standing.values.get(StateVariable("worst_breach", theirs, 0), 0.0)
        so_far = paid[yearly.constraint]
        yearly = replace(yearly, so_far=so_far, most=np.maximum(yearly.most, so_far))
        return replace(constraints, worst_breaches=yearly)

    def inflows(self) -> Observations:
        """Those that the other run had on record, and then its own."""
        legend, ids = self._legend, list(self._legend.plants.names["hydro"])
        windows = [*legend.past, *legend.stages[: self._standing.steps]]
        past_m3s = np.array(legend.past_m3s, dtype=float).reshape(len(legend.past), len(ids))
        theirs_m3s = np.vstack([past_m3s, self._standing.inflow_m3s])
        values = np.full((len(windows), len(self._system.hydros)), np.nan)
        for theirs, i in self._places("hydro").items():
            values[:, i] = theirs_m3s[:, ids.index(theirs)]
        starts, ends = np.array([w[:2] for w in windows], "datetime64[D]").reshape(-1, 2).T
        return Observations(starts, ends, values)

    def _match(self) -> dict[str, Match]:
        system, plants, asked = (
            self._system,
            self._legend.plants,
            self._system.settings.initial_state,
        )
        assert asked is not None
        used = plants_of(self._legend.variables)
        is_same = not asked.rename and all(
            plants.names.get(kind, {}) == own for kind, own in system.names.items()
        )
        matches = match_plants(plants, system, used, "id" if is_same else asked.match, asked.rename)
        for kind, match in matches.items():
            found = match.report(used[kind])
            fix = "If one is there under another name, give it in initial_state.rename."
            for label in found["only_in_case"]:
                self._warn("that run lacks these, which start as the case has them", label, fix)
            for label in found["only_in_source"]:
                self._warn("this case lacks these, so their state is dropped", label, fix)
        return matches

    def _places(self, kind: str) -> dict[int, int]:
        """Our positions, by the other run's ids."""
        ids = self._system.of(OWNERS[kind]).ids
        return {id_: int(ids.searchsorted(own)) for id_, own in self._matches[kind].ids.items()}

    def _decided(self, thermal_id: int) -> dict[Window, float]:
        """The MW of each delivery to come that the other run had settled."""
        legend, steps, found = self._legend, self._standing.steps, {}
        t = legend.route[steps - 1] if steps else BEFORE_THE_STUDY
        for ahead, delivery in enumerate(legend.commitments.get(thermal_id, ())[t + 1 :], 1):
            held_mw = self._standing.values.get(StateVariable("commitment", thermal_id, ahead))
            mw = held_mw if delivery.fixed_mw is None else delivery.fixed_mw
            if delivery.decided_at <= t and mw is not None:
                found[legend.plants.deliveries[steps - 1 + ahead]] = mw
        return found

    def _commitment_range(self, delivery: int, i: int) -> tuple[float, float]:
        thermals, stages = self._system.thermals, self._system.stages
        if delivery >= len(stages):
            return 0.0, np.inf
        hours = stages[delivery].hours
        shares = hours / hours.sum() * thermals.in_service[delivery, i]
        floor, cap = (x[delivery, : len(hours), i] for x in (thermals.min_mw, thermals.max_mw))
        return float(shares @ floor), float(shares @ cap)

    def _warn_if_moved(self, what: str, given: float, taken: float) -> None:
        if not np.isclose(given, taken, rtol=ROUNDING, atol=ROUNDING):
            about = f"{what}, {given:.6g} to {taken:.6g}"
            self._warn("these lie outside this case's limits, and are put on them", about)

    def _warn(self, message: str, about: str, suggestion: str | None = None) -> None:
        self._findings.warn("ModelQuality", _FILE, f"initial_state: {message}", about, suggestion)


def _shares(window: Window, others: list[Window]) -> Floats:
    """Of its days, in each of them."""
    common = [overlap_days(window, own) for own in others]
    return np.maximum(common, 0.0) / (window.end - window.start).days
