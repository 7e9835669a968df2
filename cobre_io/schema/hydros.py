"""`system/hydros.json` and `system/hydro_production_models.json`."""

from typing import Annotated, Literal

from msgspec import Meta

from cobre_io import limits
from cobre_io.schema.base import (
    Cap,
    Equipment,
    Id,
    NonNegative,
    Number,
    Positive,
    Record,
    Registry,
    Share,
)

Model = Literal["constant_productivity", "linearized_head", "fpha"]
GridPoints = Annotated[int, Meta(ge=1, le=200)]


class HydroPenalties(Record):
    spillage_cost: NonNegative | None = None
    turbined_cost: NonNegative | None = None
    diversion_cost: NonNegative | None = None
    storage_violation_below_cost: NonNegative | None = None
    filling_target_violation_cost: NonNegative | None = None
    turbined_violation_below_cost: NonNegative | None = None
    outflow_violation_below_cost: NonNegative | None = None
    outflow_violation_above_cost: NonNegative | None = None
    generation_violation_below_cost: NonNegative | None = None
    evaporation_violation_cost: NonNegative | None = None
    evaporation_violation_pos_cost: NonNegative | None = None
    evaporation_violation_neg_cost: NonNegative | None = None
    water_withdrawal_violation_cost: NonNegative | None = None
    water_withdrawal_violation_pos_cost: NonNegative | None = None
    water_withdrawal_violation_neg_cost: NonNegative | None = None
    inflow_nonnegativity_cost: NonNegative | None = None
    fpha_violation_cost: NonNegative | None = None


class Reservoir(Record):
    min_storage_hm3: NonNegative
    max_storage_hm3: Cap
    cycles_per_day: NonNegative | None = None

    def __post_init__(self) -> None:
        # A state needs a finite box. This one holds a thousand of the largest reservoirs.
        if self.max_storage_hm3 > limits.MAGNITUDE:
            self.max_storage_hm3 = 2e8


class _Floored(Record):
    def __post_init__(self) -> None:
        """A negative minimum cannot bind."""
        for key in self.__struct_fields__:
            if key.startswith("min_") and (getattr(self, key) or 0) < 0:
                setattr(self, key, 0.0)


class Outflow(_Floored):
    min_outflow_m3s: Number
    max_outflow_m3s: Cap | None = None


class Turbines(_Floored, kw_only=True):
    min_turbined_m3s: Number
    max_turbined_m3s: Cap
    min_generation_mw: Number
    max_generation_mw: Cap


class Generation(Turbines, kw_only=True):
    model: Model
    productivity_mw_per_m3s: NonNegative | None = None


class UnitGroup(Turbines, kw_only=True):
    id: Id
    name: str
    bus_id: Id


class Evaporation(Record):
    coefficients_mm: Annotated[list[Number], Meta(min_length=12, max_length=12)]
    reference_volumes_hm3: (
        Annotated[list[NonNegative], Meta(min_length=12, max_length=12)] | None
    ) = None


class Diversion(Record):
    downstream_id: Id
    max_flow_m3s: Cap | None = None


class Spillage(_Floored):
    min_spillage_m3s: Number | None = None
    max_spillage_m3s: Cap | None = None


class Influence(Record):
    hydro_id: Id
    factor: NonNegative


class TailraceFlow(Record):
    own_outflow_factor: NonNegative | None = None
    outflow_influences: list[Influence] | None = None
    incremental_inflow_influences: list[Influence] | None = None


class Filling(Record):
    start_stage_id: Id
    filling_min_rate_m3s: NonNegative = 0.0


class PolynomialTailrace(Record, tag="polynomial"):
    coefficients: Annotated[list[Number], Meta(min_length=1, max_length=10)]


class TailracePoint(Record):
    outflow_m3s: NonNegative
    height_m: Number


class PiecewiseTailrace(Record, tag="piecewise"):
    points: Annotated[list[TailracePoint], Meta(min_length=1, max_length=10_000)]


class FactorLosses(Record, tag="factor"):
    value: Share


class ConstantLosses(Record, tag="constant"):
    value_m: NonNegative


class Efficiency(Record):
    type: Literal["constant"]
    value: Annotated[float, Meta(gt=0, le=1)]


class Hydro(Equipment, kw_only=True):
    reservoir: Reservoir
    outflow: Outflow
    generation: Generation
    bus_id: Id | None = None
    unit_groups: list[UnitGroup] | None = None
    downstream_id: Id | None = None
    evaporation: Evaporation | None = None
    diversion: Diversion | None = None
    filling: Filling | None = None
    penalties: HydroPenalties | None = None
    tailrace: PolynomialTailrace | PiecewiseTailrace | None = None
    hydraulic_losses: FactorLosses | ConstantLosses | None = None
    efficiency: Efficiency | None = None
    specific_productivity_mw_per_m3s_per_m: NonNegative | None = None
    travel_time_hours: Annotated[float, Meta(ge=0, le=1e5)] | None = None
    spillage: Spillage | None = None
    tailrace_flow: TailraceFlow | None = None


class Hydros(Record):
    """Hydro plants."""

    hydros: Registry[Hydro]


class FittingWindow(Record):
    volume_min_hm3: NonNegative | None = None
    volume_max_hm3: NonNegative | None = None
    volume_min_percentile: Share | None = None
    volume_max_percentile: Share | None = None


class FphaConfig(Record):
    source: Literal["precomputed", "computed"]
    volume_discretization_points: GridPoints | None = None
    turbine_discretization_points: Annotated[int, Meta(ge=2, le=200)] | None = None
    spillage_discretization_points: Annotated[int, Meta(ge=2, le=200)] | None = None
    max_planes_per_hydro: Annotated[int, Meta(ge=1, le=10_000)] | None = None
    fitting_window: FittingWindow | None = None
    turbined_fit_max_m3s: Positive | None = None
    spillage_fit_max_m3s: Positive | None = None


class ReferenceVolume(Record):
    volume_hm3: NonNegative | None = None
    percentile: Share | None = None


class ModelChoice(Record, kw_only=True):
    model: Model
    productivity_mw_per_m3s: NonNegative | None = None
    reference_volume: ReferenceVolume | None = None
    fpha_config: FphaConfig | None = None


class StageRange(ModelChoice, kw_only=True):
    start_stage_id: Id
    end_stage_id: Id | None = None


class SeasonChoice(ModelChoice, kw_only=True):
    season_id: Id


class ByStageRange(Record, tag_field="selection_mode", tag="stage_ranges"):
    hydro_id: Id
    stage_ranges: list[StageRange]


class BySeason(Record, tag_field="selection_mode", tag="seasonal"):
    hydro_id: Id
    default_model: Model
    seasons: list[SeasonChoice]


class AngleReduction(Record, tag_field="method", tag="angle"):
    tolerance_deg: Annotated[float, Meta(ge=0, le=90)]


class DistanceReduction(Record, tag_field="method", tag="distance"):
    tolerance_pct: NonNegative
    n_samples: Annotated[int, Meta(ge=1, le=100_000)]


class ProductionModels(Record):
    """Each plant's production function, by stage or by season."""

    production_models: list[ByStageRange | BySeason]
    fpha_plane_reduction: AngleReduction | DistanceReduction | None = None
