"""What holds before and after the study: `boundary_conditions.json`, or the two older files."""

from datetime import date
from typing import Annotated

from msgspec import Meta, field

from cobre_io import limits
from cobre_io.schema.base import Id, NonNegative, Number, Record, Registry
from cobre_io.schema.stages import Span


class Storage(Record):
    hydro_id: Id
    value_hm3: Number


class PastInflows(Record):
    hydro_id: Id
    values_m3s: Annotated[list[Number], Meta(max_length=1200)]
    season_ids: list[Id] | None = None


class RecentObservation(Span, kw_only=True):
    hydro_id: Id
    value_m3s: Number


class PastRelease(Span, kw_only=True):
    hydro_id: Id
    value_m3s: NonNegative


class PastCommitment(Record):
    thermal_id: Id
    values_mw: list[Number] | None = None
    start_date: date | None = None
    end_date: date | None = None
    value_mw: Number | None = None


class InitialConditions(Record):
    """The state when the study starts."""

    storage: list[Storage]
    filling_storage: list[Storage] = field(default_factory=list)
    past_inflows: list[PastInflows] = field(default_factory=list)
    recent_observations: list[RecentObservation] = field(default_factory=list)
    past_anticipated_commitments: list[PastCommitment] = field(default_factory=list)
    past_defluences: list[PastRelease] = field(default_factory=list)


class LaterStage(Record):
    start_date: date
    duration_hours: Annotated[float, Meta(gt=0, le=1e6)]


class Delivery(Record, kw_only=True):
    cost_per_mwh: Number
    min_mw: NonNegative
    max_mw: NonNegative


class IndexedDelivery(Delivery, kw_only=True):
    thermal_id: Id
    post_study_stage_index: Id


LaterStages = Annotated[list[LaterStage], Meta(max_length=limits.LAGS)]


class PostStudyStages(Record):
    """The calendar after the study, and the LNG deliveries in it."""

    stages: LaterStages = field(default_factory=list)
    thermal_stages: LaterStages = field(default_factory=list)
    water_bucket_stages: LaterStages = field(default_factory=list)
    thermal_bounds: list[IndexedDelivery] = field(default_factory=list)


class Inflow(Span, kw_only=True):
    value_m3s: Number


class Release(Span, kw_only=True):
    value_m3s: NonNegative


class HydroConditions(Record):
    hydro_id: Id
    storage_hm3: NonNegative | None = None
    recent_inflows: list[Inflow] = field(default_factory=list)
    past_defluences: list[Release] = field(default_factory=list)


class Commitment(Span, kw_only=True):
    value_mw: Number


class StageDelivery(Delivery, kw_only=True):
    stage_id: Id


class ThermalConditions(Record):
    thermal_id: Id
    commitments: list[Commitment] = field(default_factory=list)
    post_study_bounds: list[StageDelivery] = field(default_factory=list)


class BoundaryConditions(Record):
    """Each plant's state when the study starts, and its deliveries after it ends."""

    hydros: Registry[HydroConditions] = field(default_factory=list)
    thermals: Registry[ThermalConditions] = field(default_factory=list)
