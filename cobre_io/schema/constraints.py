"""Generic constraints and their scalar parameters."""

from typing import Annotated, Literal

from msgspec import Meta, field

from cobre_io import limits
from cobre_io.schema.base import Id, Number, Positive, Record, Registry

Expression = Annotated[str, Meta(max_length=limits.EXPRESSION_LENGTH)]


class Slack(Record):
    enabled: bool
    penalty: Positive | None = None
    penalty_basis: Literal["per_hour", "per_unit"] | None = None


class Constraint(Record):
    id: Id
    name: str
    expression: Expression
    slack: Slack
    active_when: Expression | None = None
    sense: Literal["<=", ">=", "=="] | None = None
    description: str | None = None


class NamedExpression(Record):
    name: str
    expression: Expression
    description: str | None = None


class Constraints(Record):
    """Linear constraints over the variables of a stage."""

    constraints: Registry[Constraint]
    expressions: Registry[NamedExpression] = field(default_factory=list)


class Named(Record, tag_field="kind"):
    id: Id
    name: str


class Constant(Named, tag="constant"):
    value: Number


class PerStage(Named, tag="per_stage"):
    values: list[tuple[Id, Number]]


class Seasonal(Named, tag="seasonal"):
    values: list[tuple[Id, Number]]


class PerStageBlock(Named, tag="per_stage_block"):
    block_values: list[tuple[Id, Id, Number]]


class Calculated(Named, tag="expression"):
    expression: Expression


class ComputedSpec(Record):
    tag: Literal[
        "equivalent_productivity",
        "accumulated_productivity",
        "reference_volume",
        "reference_turbine",
        "min_storage",
        "max_storage",
        "specific_productivity",
        "integrated_equivalent_productivity",
        "integrated_accumulated_productivity",
        "max_stored_energy",
        "integrated_equivalent_productivity_mwh_per_hm3",
        "integrated_accumulated_productivity_mwh_per_hm3",
        "max_stored_energy_mwh",
    ]
    hydro_id: Id


class Computed(Named, tag="computed"):
    computed_spec: ComputedSpec


class Parameters(Record):
    """Values that expressions refer to as `@name`."""

    scalar_parameters: list[Constant | PerStage | Seasonal | PerStageBlock | Calculated | Computed]
