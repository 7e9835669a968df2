"""All the stages of a study, built and tied together."""

from __future__ import annotations

from datetime import date

import numpy as np

from cobre_core.frozen import Bools, Floats, fingerprint
from cobre_core.policy import Policy
from cobre_core.system import System
from cobre_sddp.boundary import Boundary
from cobre_sddp.lp.ladder import SolverChoice
from cobre_sddp.model import build_stage, choose_cost_unit, initial_carried
from cobre_sddp.stage import StageProblem
from cobre_stochastic import StochasticContext


def lags_of_use(context: StochasticContext, at_end: Bools | None = None) -> list[Bools]:
    """For the end of each stage, `[depth, hydro]`: the inflows that some later stage still reads."""
    psi = context.inflow.psi
    needed = np.zeros(
        (max(psi.shape[1], 0 if at_end is None else len(at_end)), psi.shape[2]), dtype=bool
    )
    if at_end is not None:
        needed[: len(at_end)] = at_end
    by_stage = []
    for t in reversed(range(len(psi))):
        by_stage.append(needed)
        needed = np.pad(needed[1:], ((0, min(len(needed), 1)), (0, 0)))
        needed[: psi.shape[1]] |= psi[t] != 0
    return by_stage[::-1]


class Horizon:
    """The stage problems, and the state that the first one starts from."""

    def __init__(
        self,
        system: System,
        context: StochasticContext,
        solver: str = "auto",
        boundary: Policy | None = None,
    ) -> None:
        self.system, self.context, settings = system, context, system.settings
        self.cost_unit = choose_cost_unit(system)
        self.initial_carried: Floats = initial_carried(system)
        self.periods: tuple[tuple[date, date], ...] = tuple(
            (span.start, span.end) for span in (*context.inflow.layout.before[::-1], *system.stages)
        )
        terminal = (
            Boundary(boundary, settings.boundary_stage_id, system, self.periods)
            if boundary
            else None
        )
        choice = SolverChoice(solver, settings.retries, settings.cut_selection.max_added_per_round)
        self.stages = [
            StageProblem(
                system,
                context,
                t,
                build_stage(system, t, self.cost_unit),
                lags,
                self.cost_unit,
                choice,
            )
            for t, lags in enumerate(lags_of_use(context, terminal.lags if terminal else None))
        ]
        last = self.stages[-1]
        self.warnings = terminal.install(last.pool, last.model.carried_constant) if terminal else []
        floor = -np.inf if terminal else 0.0
        for stage in reversed(self.stages):
            stage.future_floor = floor
            floor = stage.model.program.least_cost + stage.stage.discount * floor
        inflow = context.inflow
        self.fingerprint = fingerprint(
            [
                getattr(system, name)
                for name in ("stages", "buses", "lines", "hydros", "production", "thermals")
            ],
            [getattr(system, name) for name in ("sources", "contracts", "pumps", "constraints")],
            [inflow.base_m3s, inflow.psi, inflow.sigma_m3s, inflow.initial_m3s, context.openings],
            [system.uncertainty.load_mw, system.uncertainty.availability, last.pool.snapshot()],
            [settings.truncate_inflows, settings.inflow_slack],
        )
        """Identifies the problem: cuts made for one fingerprint are valid for no other."""

    def chains_per_task(self, cases: int, paths: int, threads: int) -> int:
        """Enough solves to outweigh Python's overhead, but few enough to keep all threads busy."""
        worthwhile = 100_000 // (cases * len(self.stages[0].model.program.cost))
        return max(
            min(worthwhile, 32, -(-paths // threads) if worthwhile < 2 * paths else paths), 1
        )
