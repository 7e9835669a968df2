"""What the names in a constraint mean: variables, data, parameters and named expressions."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.equipment import KINDS
from cobre_core.formula import Formula
from cobre_core.frozen import Floats
from cobre_io.findings import did_you_mean, one_of
from cobre_io.resolve import parameters as parameter_files
from cobre_io.resolve.context import Context, Registry
from cobre_io.resolve.expression import (
    Arguments,
    ExpressionError,
    Form,
    Variable,
    parse,
    reading_order,
)
from cobre_io.resolve.unit_groups import buses_of
from cobre_io.schema.constraints import NamedExpression

FILE = "constraints/generic_constraints.json"
KIND_OF = {
    name: kind.name
    for kind in KINDS.values()
    for name in f"{kind.variables} {kind.stage_variables}".split()
}
STORAGES = ("hydro_storage", "hydro_storage_initial")
VOLUMES = ("hydro_outflow_volume", "hydro_diversion_volume", "pumping_volume")
STAGE_LEVEL = [name for kind in KINDS.values() for name in kind.stage_variables.split()]
DEAD_STORAGE = Variable("one", 0)
"""Carries what useful volumes take off. It moves both limits of a row, as no constant does."""
# Names for storage that take a block: the variable meant, and whether dead storage is taken off.
_STORAGE_NAMES = {
    "hydro_storage_initial": ("hydro_storage_initial", False),
    "hydro_storage_final": ("hydro_storage", False),
    "hydro_useful_volume_final": ("hydro_storage", True),
    "hydro_useful_volume_initial": ("hydro_storage_initial", True),
}


class Names:
    """`availability_mw` is `[stage, block, hydro]`."""

    def __init__(
        self,
        case: Context,
        registries: dict[str, Registry[Any]],
        parameters: dict[str, Floats],
        availability_mw: Floats,
        named: list[NamedExpression],
    ) -> None:
        self._case, self._registries, self._availability_mw = case, registries, availability_mw
        self._known = {name: Form(values) for name, values in parameters.items()}
        self._whole = not case.findings.has_errors(*parameter_files.FILES)
        bodies: dict[str, str] = {}
        for entry in named:
            if entry.name in bodies or entry.name in parameters:
                message = f"the name '{entry.name}' is used twice."
                case.findings.error("DuplicateId", FILE, message, "Rename the expression.")
            bodies[entry.name] = entry.expression
        self._known |= dict.fromkeys(bodies, Form(1.0))
        try:
            for name in reading_order(bodies):
                self._define(name, bodies[name])
        except ExpressionError as error:
            case.findings.error("ExpressionError", FILE, f"{error.message}.", error.suggestion)

    def parameter(self, name: str) -> Form:
        """The meaning of `@name`."""
        if name not in self._known and self._whole:
            declare = f"Declare it in {parameter_files.FILES[self._case.layout.from_018]}."
            raise ExpressionError(
                f"unknown parameter '@{name}'", did_you_mean(name, self._known) or declare
            )
        return self._known.get(name, Form(1.0))

    def variable(self, written: str, arguments: Arguments) -> Form:
        """The meaning of `written(arguments)`."""
        name, above_dead = _STORAGE_NAMES.get(written, (written, False))
        if name not in KIND_OF:
            known = [*KIND_OF, *_STORAGE_NAMES]
            raise ExpressionError(f"unknown variable '{written[:40]}'", one_of(written, known))
        registry = self._registries[KIND_OF[name]]
        keywords = {key: value for key, value in arguments if key}
        if name in ("line_exchange", "line_flow") and (keywords or name == "line_flow"):
            return _flow_between(registry, name, keywords if len(arguments) == 2 else {})
        positional = [value for key, value in arguments if key is None]
        takes_block = name not in STAGE_LEVEL or written in _STORAGE_NAMES
        takes_bus = name in ("hydro_turbined", "hydro_generation")
        bus_id = keywords.pop("bus", None) if takes_bus else None
        if (
            keywords
            or not 1 <= len(positional) <= 1 + takes_block
            or len(arguments) > 2 + takes_bus
        ):
            usage = f"{written}(id)" + f" or {written}(id, block)" * takes_block
            raise ExpressionError(f"wrong arguments to {written}", f"Write {usage}.")
        if positional[0] not in registry.position:
            if not registry.complete:
                return Form(0.0, {Variable(name, -1): 1.0})
            message = f"{registry.kind} {positional[0]} is not in {registry.file}"
            raise ExpressionError(message, "Use one of its ids.")
        position = registry.position[positional[0]]
        variable = Variable(name, position, positional[1] if positional[1:] else None, bus_id)
        _check_entity(registry, variable)
        if name.startswith("contract_") and not name.endswith(registry.entries[position].type):
            own = f"contract_{registry.entries[position].type}"
            message = "a contract's flow in its other direction is zero"
            self._case.findings.warn(
                "NoEffect", FILE, message, f"{name} of {registry.label(position)}"
            )
            return Form(0.0, {variable._replace(name=own): 0.0})
        if name == "bus_load_value":
            return Form(Formula("load", (position, variable.block_id)), reads=frozenset([variable]))
        if name == "hydro_availability":
            return Form(self.available_mw(variable), reads=frozenset([variable]))
        dead = (
            {DEAD_STORAGE: -registry.entries[position].reservoir.min_storage_hm3}
            if above_dead
            else {}
        )
        return Form(0.0, {variable: 1.0, **dead})

    def available_mw(self, read: Variable) -> Floats:
        """The value of `hydro_availability`, by stage and block."""
        by_block = self._availability_mw[..., read.entity]
        if read.block_id is None:
            return by_block
        own = [
            dict(zip(s.block_ids, mw)).get(read.block_id, 0.0)
            for s, mw in zip(self._case.stages, by_block)
        ]
        return np.array(own)[:, None]

    def _define(self, name: str, text: str) -> None:
        try:
            self._known[name], relation = parse(text, self.variable, self.parameter)
            if relation:
                raise ExpressionError(
                    "it holds a relation", "Move it to the constraint.", text.rindex(relation)
                )
        except ExpressionError as error:
            message = f"'@{name}' has a bad expression: {error.pointed(text)}"
            self._case.findings.error("ExpressionError", FILE, message, error.suggestion)


def _check_entity(registry: Registry[Any], variable: Variable) -> None:
    entry, who = registry.entries[variable.entity], registry.label(variable.entity)
    if variable.name == "anticipated_decision" and not entry.anticipated_config:
        suggestion = "Use thermal_generation, or give it anticipated_config."
        raise ExpressionError(f"{who} is not committed ahead", suggestion)
    if variable.bus_id is not None and variable.bus_id not in buses_of(entry):
        message = f"{who} has no units on bus {variable.bus_id}"
        raise ExpressionError(message, f"Use one of its buses: {buses_of(entry)}.")


def _flow_between(lines: Registry[Any], name: str, buses: dict[str, int]) -> Form:
    if set(buses) != {"source_bus", "target_bus"}:
        raise ExpressionError(
            f"wrong arguments to {name}", f"Write {name}(source_bus=a, target_bus=b)."
        )
    source, target = buses["source_bus"], buses["target_bus"]
    ends = [(line.source_bus_id, line.target_bus_id) for line in lines.entries]
    joining = [i for i, pair in enumerate(ends) if pair in ((source, target), (target, source))]
    if len(joining) != 1:
        message = f"{len(joining)} lines join buses {source} and {target}"
        raise ExpressionError(message, "Name one line by its id.")
    as_declared = ends[joining[0]] == (source, target)
    if name == "line_flow":
        return Form(
            0.0, {Variable("line_direct" if as_declared else "line_reverse", joining[0]): 1.0}
        )
    return Form(0.0, {Variable(name, joining[0]): 1.0 if as_declared else -1.0})
