"""The kinds of equipment, one to a module, each with its arrays and its `KIND`."""

from importlib import import_module
from pkgutil import iter_modules

from cobre_core.kind import Kind, Owner

_DECLARED: list[Kind] = [import_module(f"{__name__}.{m.name}").KIND for m in iter_modules(__path__)]
KINDS = {kind.name: kind for kind in sorted(_DECLARED, key=lambda kind: kind.code)}
"""By name, in order of code."""
CONSTRAINTS = Owner(
    field="constraints",
    name="constraint",
    key="constraints",
    table="constraints",
    id_column="constraint_id",
    headline="value shadow_price",
    state={"worst_breach": "-"},
)
OWNERS: dict[str, Owner] = {own.name: own for own in (*KINDS.values(), CONSTRAINTS) if own.state}
"""All that have a state, by name."""
OWNER_OF = {state: owner for owner in OWNERS.values() for state in owner.state}
"""The kind of entity that each kind of state variable belongs to."""
