"""Frozen data shared by every layer. Only the names exported here are public."""

from cobre_core.errors import CobreError, InputError, OutputError, Problem, SolverError
from cobre_core.events import Progress
from cobre_core.policy import History, Policy, StateVariable
from cobre_core.risk import CoherentRisk
from cobre_core.settings import Estimation, ScenarioSource
from cobre_core.stopping import StoppingRule
from cobre_core.system import System
from cobre_core.timeline import Calendar, Season, Stage
from cobre_core.uncertainty import InflowData, Observations, Statistics

__version__ = "0.2.0"

__all__ = [
    "Calendar",
    "CobreError",
    "CoherentRisk",
    "Estimation",
    "History",
    "InflowData",
    "InputError",
    "Observations",
    "OutputError",
    "Policy",
    "Problem",
    "Progress",
    "ScenarioSource",
    "Season",
    "SolverError",
    "Stage",
    "StateVariable",
    "Statistics",
    "StoppingRule",
    "System",
]
