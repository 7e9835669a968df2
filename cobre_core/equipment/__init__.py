"""The kinds of equipment, one to a module, each with its arrays and its `KIND`."""

from importlib import import_module
from pkgutil import iter_modules

from cobre_core.kind import Kind

_DECLARED: list[Kind] = [import_module(f"{__name__}.{m.name}").KIND for m in iter_modules(__path__)]
KINDS = {kind.name: kind for kind in sorted(_DECLARED, key=lambda kind: kind.code)}
"""By name, in order of code."""
OWNER_OF = {state: kind for kind in KINDS.values() for state in kind.state}
"""The kind of entity that each kind of state variable belongs to."""
