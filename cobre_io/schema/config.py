"""`config.json`."""

from datetime import date
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from cobre_io import limits
from cobre_io.schema.base import Cap, Count, Id, NonNegative, Number, Positive, Record

Seed = Annotated[int, Meta(ge=-(2**63))]
Paths = Annotated[int, Meta(ge=1, le=limits.PATHS)]
PathsOrNone = Annotated[int, Meta(ge=0, le=limits.PATHS)]
Year = Annotated[int, Meta(ge=1000, le=9000)]
Iteration = Annotated[int, Meta(ge=0, le=2**31 - 1)]


class IterationLimit(Record, tag="iteration_limit"):
    limit: Count


class TimeLimit(Record, tag="time_limit"):
    seconds: Positive


class BoundStalling(Record, tag="bound_stalling"):
    iterations: Count
    tolerance: NonNegative


class SimulationRule(Record, tag="simulation"):
    replications: Paths
    period: Count
    bound_window: Count
    distance_tol: NonNegative
    bound_tol: NonNegative


class GapRule(Record, tag="gap"):
    tolerance: NonNegative | None = None
    relative_tolerance: NonNegative | None = None


class PolicyGapRule(Record, tag="policy_gap"):
    percent: Positive


class Level1(Record, tag_field="method", tag="level1"):
    check_frequency: Count = 5
    tie_tolerance: NonNegative | None = None
    lookback_iterations: Count | None = None


class LimitedMemoryLevel1(Level1, tag="lml1"):
    pass


class Domination(Record, tag_field="method", tag="domination"):
    domination_tolerance: NonNegative
    check_frequency: Count = 5


class Dynamic(Record, tag_field="method", tag="dynamic"):
    start_iteration: Iteration = 2
    seed_window: Iteration | None = None
    candidate_recency: Count | None = None
    max_added_per_round: Count | None = None
    violation_tolerance: NonNegative | None = None


class CutSelection(Record):
    max_active_per_stage: Count | None = None
    row_activity_tolerance: NonNegative | None = None
    selection: Level1 | LimitedMemoryLevel1 | Domination | Dynamic | None = None


class Scheme(Record):
    scheme: Literal["in_sample", "out_of_sample", "historical", "external"] = "in_sample"


class YearRange(Record):
    first: Year = field(name="from")
    last: Year = field(name="to")


class Openings(Record):
    source: Literal["generated", "stratified", "file", "external"] | None = None


class ScenarioSource(Record):
    seed: Seed | None = None
    inflow: Scheme | None = None
    load: Scheme | None = None
    ncs: Scheme | None = None
    historical_years: list[Year] | YearRange | None = None
    openings: Openings | None = None


class TrainingSelection(Record):
    method: Literal["sampled", "enumerated"] = "sampled"
    forward_passes: PathsOrNone | None = None
    first_iteration_trial_storage: Literal["forward", "storage_grid"] = "forward"


class SimulationSelection(Record):
    method: Literal["sampled", "enumerated", "replay"] = "sampled"
    num_scenarios: PathsOrNone | None = None


class Solver(Record):
    retry_max_attempts: Iteration = 5
    retry_time_budget_seconds: NonNegative = 30.0
    forward: dict[str, Any] | None = None
    backward: dict[str, Any] | None = None


class Method(Record):
    forward_paths: Literal["auto", "nominal", "risk_weighted"] = "auto"
    trial_points: Literal["auto", "visited", "pulled"] = "auto"
    outcomes: Literal["auto", "solve_all", "dual_bounds", "partitions"] = "auto"
    extra_cuts: Literal["auto", "none", "midpoints", "siblings"] = "auto"
    inner_passes: Literal["auto", "none", "trunk"] = "auto"


class Training(Record):
    stopping_rules: list[
        IterationLimit | TimeLimit | BoundStalling | SimulationRule | GapRule | PolicyGapRule
    ]
    forward_passes: PathsOrNone | None = None
    selection: TrainingSelection | None = None
    stopping_mode: Literal["any", "all"] = "any"
    enabled: bool = True
    tree_seed: Seed | None = None
    scenario_source: ScenarioSource | None = None
    solver: Solver = field(default_factory=Solver)
    cut_selection: CutSelection = field(default_factory=CutSelection)
    parallelism: dict[str, Any] | None = None
    reuse_duals: bool = True
    method: Literal["auto", "textbook"] | Method = "auto"


class Simulation(Record):
    enabled: bool = False
    num_scenarios: PathsOrNone | None = None
    selection: SimulationSelection | None = None
    scenario_source: ScenarioSource | None = None
    years: Annotated[float, Meta(gt=0, le=1000)] | None = None
    cut_set: Literal["active", "all"] | None = None
    io_channel_capacity: Iteration | None = None
    solver: dict[str, Any] | None = None


class InflowNonNegativity(Record):
    method: Literal["none", "penalty", "truncation", "truncation_with_penalty"] | None = None


class InflowResidual(Record):
    distribution: Literal["normal", "lognormal_3p", "multiplicative"] = "normal"


class WorstBreach(Record):
    constraints: Annotated[list[str], Meta(min_length=1)]
    last_month: Annotated[int, Meta(ge=1, le=12)]


class PooledOutflow(Record):
    start_date: date


class Modeling(Record):
    pooled_outflow: PooledOutflow | None = None
    worst_breach: WorstBreach | None = None
    rough_fan: bool = False
    inflow_non_negativity: InflowNonNegativity = field(default_factory=InflowNonNegativity)
    inflow_residual: InflowResidual = field(default_factory=InflowResidual)
    cost_scale_factor: Positive | None = None


class Estimation(Record):
    max_order: Annotated[int, Meta(ge=0, le=24)] = 6
    order_selection: Literal["pacf", "pacf_annual", "aic"] = "pacf"
    min_observations_per_season: Iteration = 30
    max_coefficient_magnitude: Positive | None = None
    history_years: YearRange | None = None


class Exports(Record):
    stochastic: bool = False
    states: bool = False
    fpha_deviation_points: bool = False


class Boundary(Record):
    path: str
    source_stage: Id | None = None
    source_node: Id | None = None
    strict: bool = False
    match: Literal["id", "name", "auto"] = "id"
    rename: dict[str, str] = field(default_factory=dict)
    inherit_risk: bool = False
    cuts: Literal["auto", "last", "averaged"] = "auto"


class Periodic(Record):
    enabled: bool | None = None
    initial_iteration: Iteration | None = None
    interval_iterations: Iteration | None = None


class Checkpointing(Periodic):
    store_basis: bool | None = None
    compress: bool | None = None


class ValueStep(Record):
    stored_energy_mwh: Cap
    value_per_mwh: NonNegative


class Policy(Record):
    path: str = "policy"
    mode: Literal["fresh", "warm_start", "resume"] = "fresh"
    validate_compatibility: bool = True
    boundary: Boundary | None = None
    terminal_value: Annotated[list[ValueStep], Meta(max_length=1000)] = field(default_factory=list)
    checkpointing: Checkpointing = field(default_factory=Checkpointing)


class Lipschitz(Record):
    mode: str | None = None
    fallback_value: NonNegative | None = None
    scale_factor: Annotated[float, Meta(ge=1, le=1e6)] | None = None


class UpperBound(Periodic):
    lipschitz: Lipschitz = field(default_factory=Lipschitz)


class Horizon(Record):
    start_date: date | None = None
    end_date: date | None = None
    detail_until: date | None = None
    blocks_until: date | None = None
    later_productivity: Literal["equivalent", "at_mean_flow"] | None = None


class Market(Record):
    currency: Annotated[str, Meta(min_length=1, max_length=12)] | None = None
    price_floor: Number | None = None
    price_cap: Number | None = None


class InitialState(Record):
    path: str
    scenario_id: Id | None = None
    match: Literal["id", "name", "auto"] = "auto"
    rename: dict[str, str] = field(default_factory=dict)


class Config(Record):
    """How a case is trained and simulated."""

    training: Training
    simulation: Simulation = field(default_factory=Simulation)
    modeling: Modeling = field(default_factory=Modeling)
    estimation: Estimation = field(default_factory=Estimation)
    exports: Exports = field(default_factory=Exports)
    policy: Policy = field(default_factory=Policy)
    horizon: Horizon | None = None
    initial_state: InitialState | None = None
    market: Market | None = None
    upper_bound_evaluation: UpperBound = field(default_factory=UpperBound)
