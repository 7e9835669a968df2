"""Types shared by the declarations of the JSON files."""

from datetime import date
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from cobre_io import limits

T = TypeVar("T")

Id = Annotated[int, Meta(ge=-(2**31) + 1, le=2**31 - 1)]
Count = Annotated[int, Meta(ge=1, le=2**31 - 1)]
Number = Annotated[float, Meta(ge=-limits.MAGNITUDE, le=limits.MAGNITUDE)]
NonNegative = Annotated[float, Meta(ge=0, le=limits.MAGNITUDE)]
Cap = Annotated[float, Meta(ge=0)]
"""Past the limit on magnitudes, there is none."""
Positive = Annotated[float, Meta(gt=0, le=limits.MAGNITUDE)]
Share = Annotated[float, Meta(ge=0, le=1)]
Registry = Annotated[list[T], Meta(max_length=limits.ENTITIES)]


class Record(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """A JSON object in which a misspelt key is an error."""


class Entity(Record, kw_only=True):
    """Something with an id and a name."""

    id: Id
    name: str
    operational_start_date: date | None = None


class Equipment(Entity, kw_only=True):
    """An entity in service for `entry_stage_id <= stage < exit_stage_id`."""

    entry_stage_id: Id | None = None
    exit_stage_id: Id | None = None


class PowerRange(Record):
    min_mw: NonNegative
    max_mw: Cap
