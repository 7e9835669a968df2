"""Generic constraints: expressions resolved against the case, and their rows at each stage."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.entities import ConstraintRows, GenericConstraints, Term
from cobre_core.frozen import Floats
from cobre_io import limits
from cobre_io.findings import did_you_mean, one_of
from cobre_io.resolve import parameters as parameter_files
from cobre_io.resolve.context import Context, Registry, Rows
from cobre_io.resolve.expression import Arguments, ExpressionError, Form, parse
from cobre_io.schema import constraints as schema

FILE = "constraints/generic_constraints.json"
_STAGE_VARIABLES = {
    "hydro": "hydro_storage hydro_storage_initial hydro_withdrawal",
    "thermal": "anticipated_decision",
}
_BLOCK_VARIABLES = {
    "hydro": "hydro_turbined hydro_spillage hydro_diversion hydro_outflow hydro_generation "
    "hydro_evaporation hydro_inflow",
    "thermal": "thermal_generation",
    "line": "line_direct line_reverse line_exchange",
    "bus": "bus_deficit bus_excess",
    "pumping station": "pumping_flow pumping_power",
    "contract": "contract_import contract_export",
    "source": "non_controllable_generation non_controllable_curtailment",
}
_STAGE_LEVEL = {name for names in _STAGE_VARIABLES.values() for name in names.split()}
_KIND_OF = {
    name: kind
    for variables in (_STAGE_VARIABLES, _BLOCK_VARIABLES)
    for kind, names in variables.items()
    for name in names.split()
}
# Later names for storage: the variable meant, and whether dead storage is taken off.
_STORAGE_ALIASES = {
    "hydro_storage_final": ("hydro_storage", False),
    "hydro_useful_volume_final": ("hydro_storage", True),
    "hydro_useful_volume_initial": ("hydro_storage_initial", True),
}


class _Names:
    """What the names in an expression mean."""

    def __init__(
        self,
        case: Context,
        registries: dict[str, Registry[Any]],
        parameters: dict[str, Floats],
        named: list[schema.NamedExpression],
    ) -> None:
        self._registries, self._parameters = registries, parameters
        self._parameters_whole = not case.findings.has_errors(*parameter_files.FILES)
        self._bodies: dict[str, str] = {}
        self._expanded: dict[str, Form] = {}
        self._expanding: list[str] = []
        for entry in named:
            if entry.name in self._bodies or entry.name in parameters:
                message = f"the name '{entry.name}' is used twice."
                case.findings.error("DuplicateId", FILE, message, "Rename the expression.")
            self._bodies[entry.name] = entry.expression

    def parameter(self, name: str) -> Form:
        if name in self._parameters or not (self._parameters_whole or name in self._bodies):
            return Form(self._parameters.get(name, 1.0))
        if name not in self._bodies:
            near = did_you_mean(name, [*self._parameters, *self._bodies])
            declare = f"Declare it in {parameter_files.FILES[0]}."
            raise ExpressionError(f"unknown parameter '@{name}'", near or declare)
        if name not in self._expanded:
            if name in self._expanding or len(self._expanding) > 2:
                message = f"'@{name}' refers to itself, or named expressions nest over three deep,"
                raise ExpressionError(message, "Write it out in place.")
            self._expanding.append(name)
            try:
                self._expanded[name], relation = parse(
                    self._bodies[name], self.variable, self.parameter
                )
            finally:
                self._expanding.pop()
            if relation:
                raise ExpressionError(f"'@{name}' holds a relation", "Move it to the constraint.")
        return self._expanded[name]

    def variable(self, written: str, arguments: Arguments) -> Form:
        name, above_dead = _STORAGE_ALIASES.get(written, (written, False))
        if name not in _KIND_OF:
            raise ExpressionError(f"unknown variable '{written[:40]}'", one_of(written, _KIND_OF))
        registry = self._registries[_KIND_OF[name]]
        keywords = {key: value for key, value in arguments if key}
        if (
            name == "line_exchange"
            and len(arguments) == 2
            and set(keywords) == {"source_bus", "target_bus"}
        ):
            return _flow_between(registry, keywords["source_bus"], keywords["target_bus"])
        positional = [value for key, value in arguments if key is None]
        id_, block = positional[0] if positional else None, positional[1:]
        entry = registry.entries[registry.position[id_]] if id_ in registry.position else None
        if name in ("hydro_turbined", "hydro_generation") and entry and entry.unit_groups:
            keywords = {} if keywords == {"bus": entry.unit_groups[0].bus_id} else keywords
        if keywords or len(block) > (name not in _STAGE_LEVEL):
            usage = f"{written}(id)" + ("" if name in _STAGE_LEVEL else f" or {written}(id, block)")
            raise ExpressionError(f"wrong arguments to {written}", f"Write {usage}.")
        if id_ is None or entry is None:
            if not registry.complete:
                return Form(0.0, {(name, -1, None): 1.0})
            message = f"{registry.kind} {id_} is not in {registry.file}"
            raise ExpressionError(message, "Use one of its ids.")
        position = registry.position[id_]
        if name == "anticipated_decision" and not entry.anticipated_config:
            message = f"{registry.label(position)} is not committed ahead"
            raise ExpressionError(message, "Use thermal_generation, or give it anticipated_config.")
        if name.startswith("contract_") and name != f"contract_{entry.type}":
            message = f"{registry.label(position)} is an {entry.type}"
            raise ExpressionError(message, f"Use contract_{entry.type}.")
        constant = -entry.reservoir.min_storage_hm3 if above_dead else 0.0
        return Form(constant, {(name, position, block[0] if block else None): 1.0})


def _flow_between(lines: Registry[Any], source: int, target: int) -> Form:
    signs = {(source, target): 1.0, (target, source): -1.0}
    ends = [(line.source_bus_id, line.target_bus_id) for line in lines.entries]
    joining = [i for i, pair in enumerate(ends) if pair in signs]
    if len(joining) != 1:
        message = f"{len(joining)} lines join buses {source} and {target}"
        raise ExpressionError(message, "Name one line by its id.")
    return Form(0.0, {("line_exchange", joining[0], None): signs[ends[joining[0]]]})


def resolve_constraints(
    case: Context, registries: dict[str, Registry[Any]], parameters: dict[str, Floats]
) -> GenericConstraints:
    """Generic constraints. `registries` holds the entities of each kind, by its name."""
    file = case.folder.json(FILE, schema.Constraints)
    entries: Registry[schema.Constraint] = Registry(
        "constraint", FILE, file.constraints if file else (), case.findings
    )
    names = _Names(case, registries, parameters, file.expressions if file else [])
    bounds = case.rows("constraints/generic_constraint_bounds", entries, "constraint_id")
    terms: list[tuple[Term, ...]] = [()] * len(entries)
    rows: list[list[tuple[int, int, float, float]]] = [[] for _ in case.stages]
    for i, entry in enumerate(entries.entries):
        if entry.slack.enabled and entry.slack.penalty is None:
            case.refuse(
                "SchemaError", entries, i, "has a slack with no penalty.", "Add slack.penalty."
            )
        try:
            form, relation = parse(entry.expression, names.variable, names.parameter)
        except ExpressionError as error:
            message = f"has a bad expression: {error.pointed(entry.expression)}"
            case.refuse("ExpressionError", entries, i, message, error.suggestion)
            continue
        if not form.terms or (relation and entry.sense not in (None, relation)):
            message = "has no variable, or a relation that differs from its sense."
            case.refuse("ExpressionError", entries, i, message, "Correct the expression.")
        each_stage = np.ones(len(case.stages))
        terms[i] = tuple(Term(*key, c * each_stage) for key, c in form.terms.items())
        own = np.flatnonzero(bounds.entity == i) if bounds else np.zeros(0, dtype=int)
        if bounds is None or not own.size:
            message = "these constraints have no row in generic_constraint_bounds, so no effect"
            case.findings.warn("NoEffect", FILE, message, entries.label(i))
            continue
        constant = form.constant * each_stage
        _check_terms(case, entries, i, terms[i], constant, np.unique(bounds.stage[own]).tolist())
        stage_level = all(term.variable in _STAGE_LEVEL for term in terms[i])
        for row in own.tolist():
            t, block = int(bounds.stage[row]), int(bounds.block[row])
            interval = _interval(case, entries, i, bounds, row, relation, float(constant[t]))
            blocks = (
                range(len(case.stages[t].block_ids)) if block < 0 and not stage_level else [block]
            )
            rows[t] += [(i, k, *interval) for k in blocks]
    by_stage = [np.array(found).reshape(-1, 4).T for found in rows]
    return GenericConstraints(
        *entries.identity,
        terms=tuple(terms),
        penalty=entries.values(lambda entry: entry.slack.penalty if entry.slack.enabled else None),
        rows=tuple(ConstraintRows(*f[:2].astype(np.int64), *f[2:]) for f in by_stage),
    )


def _check_terms(
    case: Context,
    entries: Registry[Any],
    i: int,
    terms: tuple[Term, ...],
    constant: Floats,
    stages: list[int],
) -> None:
    numbers = np.array([constant, *(term.coefficient for term in terms)])[:, stages]
    unusable = ~(np.abs(numbers) <= limits.MAGNITUDE).all(axis=0)
    if unusable.any() and not case.findings.has_errors(*parameter_files.FILES):
        message = (
            "has a coefficient with no finite value "
            f"at stage {case.stage_ids[stages][unusable][0]}."
        )
        fix = "Give its parameters a value there; a computed one needs the plant's data."
        case.refuse("InvalidValue", entries, i, message, fix)
    for block_id in {term.block_id for term in terms if term.block_id is not None}:
        for t in stages:
            if case.find_block(t, block_id, FILE, entries.label(i)) < 0:
                break


def _interval(
    case: Context,
    entries: Registry[schema.Constraint],
    i: int,
    bounds: Rows,
    row: int,
    relation: str | None,
    constant: float,
) -> tuple[float, float]:
    """The row's limits. A relation's right side adds to the table's limit on that side."""
    bound, lower, upper = (bounds.table[n][row] for n in ("bound", "bound_lower", "bound_upper"))
    sense = relation or entries.entries[i].sense
    fault = None
    if not np.isnan(bound):
        if sense is None or not np.isnan([lower, upper]).all():
            fault = "a bound, which needs a sense and no bound_lower or bound_upper"
        lower, upper = (bound if sense != "<=" else np.nan), (bound if sense != ">=" else np.nan)
    if relation:
        lower = lower if relation == "<=" else np.nan_to_num(lower) - constant
        upper = upper if relation == ">=" else np.nan_to_num(upper) - constant
    else:
        lower, upper = lower - constant, upper - constant
    if np.isnan([lower, upper]).all() and np.isfinite(constant):
        fault = "no bound"
    elif lower > upper:
        fault = f"a lower bound of {lower:.10g} above its upper bound of {upper:.10g}"
    if fault:
        message = f"has, at {bounds.table.place(row)}, {fault}."
        case.refuse("Contradiction", entries, i, message, "Correct that row.", bounds.table.file)
    return (-np.inf if np.isnan(lower) else lower), (np.inf if np.isnan(upper) else upper)
