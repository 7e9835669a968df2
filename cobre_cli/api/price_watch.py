"""Watches a short study's prices while the long one trains, and tells training when to stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from cobre_cli.api.session import Session
from cobre_core import Policy, Problem, System
from cobre_core.fingerprints import fingerprint
from cobre_core.policy import PRICE_READINGS, PRICE_SETTLED, PRICE_UNSETTLED, Row
from cobre_io.boundary import load_boundary
from cobre_sddp import (
    Boundary,
    Reading,
    Standard,
    Verdict,
    as_watched,
    is_checked,
    is_large,
    judge,
    least_iterations,
    small_price,
    tunings,
)
from cobre_stochastic import StochasticContext, build_context

if TYPE_CHECKING:
    from cobre_sddp import Built, Entries, Training


class Watch:
    """Called between iterations. Its readings go into the policy's history, under a digest of the
    short study. Each depends on the cuts alone, so those that a stored policy lacks are made up.

    `on_reading` hears each new one, and `on_boundary` the first boundary's report and warnings.
    """

    def __init__(
        self,
        long: Session,
        short: System,
        within_percent: float,
        deadline: float,
        on_reading: Callable[[Row], None],
        on_boundary: Callable[[dict[str, Any], list[Problem]], None],
    ) -> None:
        self._long, self._deadline, self._within_percent = long, deadline, within_percent
        self._on_reading, self._on_boundary = on_reading, on_boundary
        self._short = as_watched(short)
        self._context: StochasticContext | None = None
        self._built: Built | None = None
        self._are_small = not (is_large(long.system) or is_large(short))
        self._digest = fingerprint(*_what_counts(short))[:16]
        dropped = len(short.graph) - len(self._short.graph)
        self.leaves_dropped = 0 if short.settings.has_rough_fan else dropped
        loads = [short.uncertainty.load_mw.mean, short.uncertainty.by_node.get("load")]
        self.buses = np.flatnonzero(np.vstack([x > 0 for x in loads if x is not None]).any(axis=0))
        self.bus_names = [short.buses.names[i] for i in self.buses]
        self.small_price = small_price(short)
        self.rows: list[Row] = []

    def __call__(self, training: Training) -> list[str]:
        """The reasons to stop now."""
        done, team = len(training.history.convergence), self._long.team
        if not done:
            return []
        self._training, table = training, training.history.tables.setdefault(PRICE_READINGS, [])
        self.rows = [row for row in table if row["short"] == self._digest]
        if self._context is None:
            self._meet(training.policy(), done)
        elif is_checked(done, self._are_small):
            self._read(training.policy(), done, done)
        if self.rows and self.rows[-1]["iteration"] == done and self.verdict(self.rows).is_settled:
            return [PRICE_SETTLED]
        return [PRICE_UNSETTLED] * team.on_root(lambda: monotonic() >= self._deadline)

    def verdict(self, rows: list[Row]) -> Verdict:
        """On the last of these readings."""
        training, first = self._training, min(row["taken_after"] for row in rows)
        paths = training.settings.forward_passes
        least, while_moving, own = least_iterations(paths, self._are_small)
        standard = Standard(
            self._within_percent,
            self.small_price,
            max(least, first + own),
            while_moving,
            training.sees_the_risk,
        )
        readings = [Reading(*(row[name] for name in Reading._fields)) for row in rows]
        return judge(readings, self.bus_names, standard)

    def _meet(self, policy: Policy, done: int) -> None:
        """Refuse a pair that does not fit, and take up a stored policy where it stands."""
        _, _, report, warnings = self._ended_on(policy, done)
        self._on_boundary(report, warnings)
        due = [k for k in range(1, done + 1) if is_checked(k, self._are_small)]
        first = max([k for k in due if 2 * k <= done], default=0)
        known = {row["iteration"] for row in self.rows}
        for k in due:
            if k == due[-1] or (k >= first and k not in known):
                self._read(policy, k, done)

    def reading_now(self) -> Row:
        """That of the last iteration. One that was not due is not kept, so that a run which goes on
        has the readings of an unbroken one."""
        done = len(self._training.history.convergence)
        if self.rows and self.rows[-1]["iteration"] == done:
            return self.rows[-1]
        return self._solved(self._training.policy(), done)[0] | {"taken_after": done}

    def _read(self, policy: Policy, iteration: int, done: int) -> None:
        """Take a reading, and train from where the short study ends."""
        row, self._training.entries = self._solved(policy, iteration)
        if iteration not in [row["iteration"] for row in self.rows]:
            row |= {"short": self._digest, "taken_after": done}
            self._training.history.tables[PRICE_READINGS].append(row)
            self.rows = sorted([*self.rows, row], key=lambda row: row["iteration"])
            self._on_reading(row)

    def _solved(self, policy: Policy, iteration: int) -> tuple[Row, Entries]:
        """The short study, on the cuts of so many iterations."""
        from cobre_sddp import Built, Entries, PolicyGraph, Training, ends, take_reading

        system, boundary, report, _ = self._ended_on(policy, iteration)
        assert self._context is not None
        session, long = self._long, self._training.graph
        self._built = self._built or Built()
        options = session.solver, boundary, session.team, tunings(system), self._built
        graph = PolicyGraph(system, self._context, *options)
        for _ in Training(graph).run():
            pass
        final, t = ends(graph), [s.id for s in long.system.stages].index(report["source_stage"])
        width = len(long.stages[t].variables)
        states = boundary.in_source(graph.pools[-1].variables, final.states, width)
        row = take_reading(graph, final, iteration, self.buses)._asdict()
        row["is_averaged"] = system.settings.boundary_cuts == "averaged"
        return row, Entries(t, states, final.weights)

    def _ended_on(
        self, policy: Policy, iteration: int
    ) -> tuple[System, Boundary, dict[str, Any], list[Problem]]:
        with self._long.team.together():
            ending = load_boundary(policy, self._short, iteration)
            context = self._context or build_context(ending.system, min_lags=ending.cuts.lags)
            boundary = Boundary(ending.cuts, ending.system, context)
        self._context = context
        return ending.system, boundary, ending.report, [*ending.warnings, *boundary.warnings]


def _what_counts(system: System) -> list[Any]:
    """All of a study but where its files are."""
    settings = replace(system.settings, boundary_path=None)
    kept = replace(system, settings=settings, warnings=())
    return [value for name, value in vars(kept).items() if name != "origin"]
