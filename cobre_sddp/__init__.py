"""SDDP. These names are all that `cobre_cli` may use, and none is public: use `cobre_cli.Study`.

Each is imported on first use, so that commands that solve nothing never load numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cobre_sddp.evaluation.margin import Margin as Margin
    from cobre_sddp.evaluation.margin import MarginSolver as MarginSolver
    from cobre_sddp.evaluation.replay import record_sampler as record_sampler
    from cobre_sddp.evaluation.replay import replay as replay
    from cobre_sddp.evaluation.simulation import Simulation as Simulation
    from cobre_sddp.evaluation.verdict import assess as assess
    from cobre_sddp.graph.boundary import Boundary as Boundary
    from cobre_sddp.graph.policy_graph import PolicyGraph as PolicyGraph
    from cobre_sddp.graph.sizing import study_size as study_size
    from cobre_sddp.graph.state import check_policy as check_policy
    from cobre_sddp.graph.state import usual_state as usual_state
    from cobre_sddp.lp.warm_up import ensure_compiled as ensure_compiled
    from cobre_sddp.parallel.launch import launched_ranks as launched_ranks
    from cobre_sddp.parallel.team import Team as Team
    from cobre_sddp.training.loop import Training as Training

_HOMES = {
    "Margin": "evaluation.margin",
    "MarginSolver": "evaluation.margin",
    "Simulation": "evaluation.simulation",
    "assess": "evaluation.verdict",
    "record_sampler": "evaluation.replay",
    "replay": "evaluation.replay",
    "Boundary": "graph.boundary",
    "PolicyGraph": "graph.policy_graph",
    "study_size": "graph.sizing",
    "check_policy": "graph.state",
    "usual_state": "graph.state",
    "ensure_compiled": "lp.warm_up",
    "Team": "parallel.team",
    "launched_ranks": "parallel.launch",
    "Training": "training.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
