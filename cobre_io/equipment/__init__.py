"""A resolver for each kind of equipment: its `File`, its `TABLES`, and `resolve`."""

from importlib import import_module
from typing import Any

from cobre_core.equipment import KINDS

RESOLVERS: dict[str, Any] = {
    name: import_module(f"{__name__}.{kind.field}") for name, kind in KINDS.items()
}
