"""All the stages of a study, built and tied together."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.fingerprints import tolerant_fingerprint
from cobre_core.frozen import Floats
from cobre_core.policy import Policy
from cobre_core.system import System
from cobre_sddp.boundary import Boundary
from cobre_sddp.lp.ladder import SolverChoice
from cobre_sddp.model import build_stage, choose_cost_unit, initial_carried
from cobre_sddp.stage import StageProblem
from cobre_sddp.state import lag_periods, lags_of_use
from cobre_stochastic import StochasticContext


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
        self.periods = lag_periods(context)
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
        self.fingerprint = tolerant_fingerprint(
            [
                getattr(system, name)
                for name in ("stages", "buses", "lines", "hydros", "production", "thermals")
            ],
            [getattr(system, name) for name in ("sources", "contracts", "pumps", "constraints")],
            [inflow.base_m3s, inflow.psi, inflow.sigma_m3s, inflow.initial_m3s, context.openings],
            [system.uncertainty.load_mw, system.uncertainty.availability, last.pool.snapshot()],
            [settings.truncate_inflows, settings.inflow_slack],
        )
        """Identifies the problem: cuts made for it are valid only where this is `alike`."""

    def scaling_report(self) -> dict[str, Any]:
        """The size of each stage's LP, and the range of its numbers as the solvers see them."""
        return {
            "cost_unit": self.cost_unit,
            "stages": [
                {
                    "stage_id": stage.stage.id,
                    "solver": "native" if stage.solver.native else "highs",
                    "rows": program.matrix.shape[0],
                    "columns": program.matrix.shape[1] - program.inputs,
                    "nonzeros": program.matrix.nnz,
                    "state_variables": len(stage.pool.variables),
                    "coefficient_range": _magnitudes(
                        program.matrix.data[program.matrix.indices > 0]
                    ),
                    "cost_range": _magnitudes(program.cost[1:]),
                    "cut_slope_range": _magnitudes(stage.pool.slopes),
                }
                for stage, program in ((stage, stage.model.program) for stage in self.stages)
            ],
        }


def _magnitudes(values: Floats) -> list[float] | None:
    sizes = np.abs(values[values != 0])
    return [float(sizes.min()), float(sizes.max())] if sizes.size else None
