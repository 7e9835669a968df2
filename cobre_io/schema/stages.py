"""`stages.json`."""

from datetime import date
from typing import Annotated, Literal

from msgspec import Meta, field

from cobre_io import limits
from cobre_io.schema.base import Id, Record, Share

Month = Annotated[int, Meta(ge=1, le=12)]
Day = Annotated[int, Meta(ge=1, le=31)]
Openings = Annotated[int, Meta(ge=1, le=limits.OPENINGS)]
Rate = Annotated[float, Meta(ge=0, le=100)]


class Block(Record):
    id: Annotated[int, Meta(ge=0, le=2**31 - 1)]
    name: str
    hours: Annotated[float, Meta(gt=0, le=1e6)]


class Cvar(Record):
    alpha: Annotated[float, Meta(gt=0, le=1)]
    weight: Share = field(name="lambda")


class CvarMeasure(Record):
    cvar: Cvar


class StateVariables(Record):
    storage: bool = True
    inflow_lags: bool | None = None


class Span(Record, kw_only=True):
    start_date: date
    end_date: date


class PreStudyStage(Span, kw_only=True):
    id: Id
    season_id: Id | None = None


class Stage(PreStudyStage, kw_only=True):
    blocks: Annotated[list[Block], Meta(min_length=1, max_length=limits.BLOCKS)]
    num_scenarios: Openings | None = None
    num_openings: Openings | None = None
    block_mode: Literal["parallel", "chronological"] = "parallel"
    risk_measure: Literal["expectation"] | CvarMeasure = "expectation"
    sampling_method: Literal[
        "saa", "lhs", "qmc_sobol", "qmc_halton", "historical_residuals", "selective"
    ] = "saa"
    state_variables: StateVariables | None = None
    annual_discount_rate_override: Rate | None = None


class Transition(Record):
    source_id: Id
    target_id: Id
    probability: Share
    annual_discount_rate_override: Rate | None = None


class Node(Record):
    id: Id
    stage_id: Id
    scenario_id: Id | None = None
    label: str | None = None
    initial_probability: Share | None = None


class PolicyGraph(Record):
    type: Literal["finite_horizon", "cyclic"]
    annual_discount_rate: Rate
    transitions: list[Transition] = field(default_factory=list)
    nodes: Annotated[list[Node], Meta(max_length=limits.TREE_NODES)] | None = None
    nodes_per_stage: Annotated[int, Meta(ge=1, le=1000)] | None = None


class Season(Record):
    id: Id
    label: str
    month_start: Month
    day_start: Day | None = None
    month_end: Month | None = None
    day_end: Day | None = None


class Seasons(Record):
    cycle_type: Literal["monthly", "weekly", "custom"]
    seasons: Annotated[list[Season], Meta(min_length=1, max_length=400)]


class PostStudyStage(Span, kw_only=True):
    id: Id


PostStudy = Annotated[list[PostStudyStage], Meta(max_length=limits.LAGS)]


class Stages(Record):
    """The stages of a study, their blocks and their seasons."""

    policy_graph: PolicyGraph
    stages: Annotated[list[Stage], Meta(min_length=1, max_length=limits.STAGES)]
    pre_study_stages: Annotated[list[PreStudyStage], Meta(max_length=limits.LAGS)] = field(
        default_factory=list
    )
    season_definitions: Seasons | None = None
    post_study_thermal_stages: PostStudy | None = None
    post_study_water_stages: PostStudy | None = None
