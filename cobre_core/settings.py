"""The settings of a run: `config.json`, with defaults filled in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from fnmatch import fnmatchcase
from math import inf

from cobre_core.fingerprints import unless
from cobre_core.stopping import StoppingRule


@dataclass(frozen=True)
class Schedule:
    """Iterations `first`, `first + interval`, and so on."""

    first: int = 1
    interval: int = 1

    def includes(self, iteration: int) -> bool:
        """Whether the schedule fires at this iteration."""
        return iteration >= self.first and (iteration - self.first) % self.interval == 0


@dataclass(frozen=True)
class CutSelection:
    """Which cuts stay active. `method` is None, `level1`, `lml1`, `domination` or `dynamic`."""

    method: str | None = None
    schedule: Schedule = Schedule()
    tolerance: float = 1e-10
    recent_iterations: int | None = None
    max_added_per_round: int | None = None
    max_active_per_stage: int | None = None
    lookback_iterations: int | None = field(default=None, metadata=unless(None))


@dataclass(frozen=True)
class ScenarioSource:
    """Where forward paths come from, for each class of entity.

    `selection` is `sampled`, `enumerated` (every path of the tree) or `replay` (each recorded one).
    """

    seed: int | None = None
    inflow: str = "in_sample"
    load: str = "in_sample"
    ncs: str = "in_sample"
    historical_years: tuple[int, ...] | None = None
    selection: str = field(default="sampled", metadata=unless("sampled"))


@dataclass(frozen=True)
class Estimation:
    """How PAR models are fitted. `order_selection` is `pacf`, `pacf_annual` or `aic`.

    `as_in_023` takes that layout's rules: correlations across the turn of the year are divided by
    all the years, and a lag's influence includes what it has through the annual term.
    """

    max_order: int = 6
    order_selection: str = "pacf"
    min_observations_per_season: int = 30
    max_coefficient_magnitude: float | None = None
    history_years: tuple[int, int] | None = None
    as_in_023: bool = False


@dataclass(frozen=True)
class Retries:
    """How far, and for how long, a failed solve climbs the retry ladder."""

    max_attempts: int = 5
    time_budget_seconds: float = 30.0


@dataclass(frozen=True)
class Strategies:
    """`training.method`: the name of a strategy for each decision of the algorithm, or `auto`."""

    forward_paths: str = "auto"
    trial_points: str = "auto"
    outcomes: str = "auto"
    extra_cuts: str = "auto"
    inner_passes: str = "auto"


TEXTBOOK = Strategies("nominal", "visited", "solve_all", "none", "none")


@dataclass(frozen=True)
class Horizon:
    """The window that a study is cut to, and where its production models and its blocks end."""

    start_date: date | None = None
    end_date: date | None = None
    detail_until: date | None = None
    blocks_until: date | None = None
    later_productivity: str = "equivalent"


@dataclass(frozen=True)
class WorstBreach:
    """Patterns of the names of constraints, and the month that ends their year."""

    constraints: tuple[str, ...]
    last_month: int

    def names(self, name: str) -> bool:
        """Whether a constraint is one of them."""
        return any(fnmatchcase(name, pattern) for pattern in self.constraints)


@dataclass(frozen=True)
class ValueStep:
    """What a MWh is worth at the end of a study, from the step before up to this stored energy."""

    stored_energy_mwh: float
    value_per_mwh: float


@dataclass(frozen=True)
class Market:
    """How money is written, and the limits on the price that a market settles at."""

    currency: str = "$"
    price_floor: float = -inf
    price_cap: float = inf


@dataclass(frozen=True)
class InitialState:
    """The run, and the scenario of it, where a study starts from."""

    path: str
    scenario_id: int | None = None
    match: str = "auto"
    rename: Mapping[str, str] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Settings:
    """Everything in `config.json`. A `checkpoint_schedule` of None lets time decide."""

    forward_passes: int = 1
    stopping_rules: tuple[StoppingRule, ...] = ()
    stop_on_all: bool = False
    training_enabled: bool = True
    tree_seed: int = 42
    training_source: ScenarioSource = ScenarioSource()
    retries: Retries = Retries()
    cut_selection: CutSelection = CutSelection()
    simulation_enabled: bool = False
    simulation_scenarios: int = 2000
    simulation_source: ScenarioSource = ScenarioSource()
    truncate_inflows: bool = False
    inflow_slack: bool = True
    estimation: Estimation = Estimation()
    export_stochastic: bool = False
    export_states: bool = False
    export_fpha_deviation_points: bool = False
    policy_path: str = "policy"
    policy_mode: str = "fresh"
    boundary_path: str | None = None
    boundary_stage_id: int = 0
    checkpoints: bool = True
    checkpoint_schedule: Schedule | None = None
    upper_bound_schedule: Schedule | None = None
    lipschitz_scale: float = 1.0
    limits_are_caps: bool = False
    """Whether an iteration limit ends training even while `stop_on_all` waits for other rules."""
    inflow_lift: str | None = None
    """How a negative inflow is lifted to zero in the balance alone: `free` or `priced`."""
    inflow_distribution: str = "normal"
    storage_grid_first: bool = False
    reuse_duals: bool = True
    simulate_inactive_cuts: bool = False
    simulation_years: float | None = None
    boundary_by_date: bool = False
    boundary_strict: bool = False
    boundary_match: str = "id"
    boundary_rename: Mapping[str, str] = field(default_factory=dict, hash=False)
    method: Strategies = Strategies()
    boundary_cuts: str = "auto"
    boundary_inherits_risk: bool = False
    worst_breach: WorstBreach | None = None
    pooled_outflow_from: date | None = None
    has_rough_fan: bool = False
    external_openings: bool = False
    stratified_openings: bool = False
    horizon: Horizon = Horizon()
    terminal_value: tuple[ValueStep, ...] = ()
    boundary_node_id: int | None = None
    market: Market = field(default=Market(), compare=False)
    initial_state: InitialState | None = field(default=None, compare=False)
