"""Generic constraints: expressions resolved against the case, and their rows at each stage."""

from __future__ import annotations

from math import isnan
from typing import Any

import numpy as np

from cobre_core.constraints import ConstraintRows, DataRead, GenericConstraints, LoadRule, Term
from cobre_core.equipment.hydros import Hydros
from cobre_core.formula import Formula, evaluate
from cobre_core.frozen import Bools, Floats
from cobre_io import limits
from cobre_io.resolve import parameters as parameter_files
from cobre_io.resolve.context import ROUNDING, Context, Registry, Rows
from cobre_io.resolve.expression import ExpressionError, Form, Variable, parse, parse_condition
from cobre_io.resolve.names import (
    DEAD_STORAGE,
    FILE,
    KIND_OF,
    STAGE_LEVEL,
    STORAGES,
    VOLUMES,
    Names,
)
from cobre_io.schema import constraints as schema

BOUNDS = "constraints/generic_constraint_bounds"
Row = tuple[int, int, float, float]
"""A constraint, a block or -1, and its two limits."""


def resolve_constraints(
    case: Context,
    registries: dict[str, Registry[Any]],
    parameters: dict[str, Floats],
    hydros: Hydros,
    availability_mw: Floats,
) -> GenericConstraints:
    """Generic constraints. `registries` holds the entities of each kind, by its name."""
    file = case.folder.json(FILE, schema.Constraints)
    entries: Registry[schema.Constraint] = Registry(
        "constraint", FILE, file.constraints if file else (), case.findings
    )
    names = Names(case, registries, parameters, availability_mw, file.expressions if file else [])
    table = case.whole_table(BOUNDS)
    bounds = case.rows(BOUNDS, entries, "constraint_id")
    terms: list[tuple[Term, ...]] = [()] * len(entries)
    rows: list[list[Row]] = [[] for _ in case.stages]
    rules, reads, constants = [], [], {}
    for i in range(len(entries)):
        if (parsed := _Constraint.parse(case, entries, i, names)) is None:
            continue
        terms[i] = tuple(_term(case, registries, hydros, *item) for item in parsed.terms.items())
        if np.any(constant := parsed.constant):
            constants[i] = constant + np.zeros(case.hours.shape)
        own = np.flatnonzero(bounds.entity == i) if bounds else np.zeros(0, dtype=int)
        if bounds is None or not own.size:
            if table is None or entries.ids[i] not in table["constraint_id"]:
                message = "these constraints have no row in generic_constraint_bounds, so no effect"
                case.findings.warn("NoEffect", FILE, message, entries.label(i))
            continue
        if parsed.check(np.unique(bounds.stage[own]).tolist()):
            for row in own.tolist():
                rows[bounds.stage[row]] += parsed.rows(bounds, row)
        rules += [rule] if (rule := parsed.load_rule) else []
        reads += [
            DataRead(
                i, read.name, int(hydros.ids[read.entity]), read.block_id, names.available_mw(read)
            )
            for read in sorted(parsed.reads, key=str)
            if read.name == "hydro_availability"
        ]
    return GenericConstraints(
        *entries.identity,
        terms=tuple(terms),
        penalty=entries.values(lambda entry: entry.slack.penalty if entry.slack.enabled else None),
        rows=tuple(map(ConstraintRows.of, rows)),
        per_unit=entries.flags(lambda e: e.slack.enabled and e.slack.penalty_basis == "per_unit"),
        load_rules=tuple(rules),
        has_condition=entries.flags(lambda entry: entry.active_when),
        reads=tuple(reads),
        constants=constants,
    )


def _term(
    case: Context,
    registries: dict[str, Registry[Any]],
    hydros: Hydros,
    variable: Variable,
    number: Any,
) -> Term:
    name, entity, block_id, bus_id = variable
    coefficient, cell = number * np.ones((len(case.stages), 1)), None
    if bus_id is not None and (cells := hydros.cells):
        own = (cells.plant == entity) & (cells.bus == registries["bus"].position.get(bus_id, -1))
        cell = int(own.argmax()) if own.any() else None
    entity_id = int(registries[KIND_OF[name]].ids[entity]) if entity >= 0 else 0
    by_stage = coefficient[:, 0] if coefficient.shape[1] == 1 else coefficient
    return Term(name, entity, block_id, by_stage, cell, bus_id, entity_id)


class _Constraint:
    """One parsed constraint."""

    def __init__(
        self,
        case: Context,
        entries: Registry[schema.Constraint],
        i: int,
        form: Form,
        relation: str | None,
        condition: Form,
    ) -> None:
        self._case, self._entries, self._i, self._entry = case, entries, i, entries.entries[i]
        self.terms, self.reads = dict(form.terms), form.reads | condition.reads
        self._relation, self._shift, self._active = relation, form.constant, condition.constant
        self._offset = self.terms.pop(DEAD_STORAGE, 0.0)
        self._moves = (relation != "<=", relation != ">=")
        self._numbers = [self._offset, *self.terms.values()]
        for data in (self._shift, self._active):
            with np.errstate(all="ignore"):
                evaluate(data, lambda number: self._numbers.append(number) or 1.0, lambda *_: 1.0)  # type: ignore[func-returns-value]
        self._data_vary = any(np.shape(number)[1:] > (1,) for number in self._numbers) or any(
            read.block_id is None for read in self.reads
        )

    @staticmethod
    def parse(
        case: Context, entries: Registry[schema.Constraint], i: int, names: Names
    ) -> _Constraint | None:
        """None if it has errors."""
        entry, text = entries.entries[i], entries.entries[i].expression
        _check_slack(case, entries, i)
        try:
            form, relation = parse(text, names.variable, names.parameter)
            condition = Form(True)
            if entry.active_when is not None:
                condition = parse_condition(
                    text := entry.active_when, names.variable, names.parameter
                )
        except ExpressionError as error:
            message = f"has a bad expression: {error.pointed(text)}"
            case.refuse("ExpressionError", entries, i, message, error.suggestion)
            return None
        if not form.terms or (relation and entry.sense not in (None, relation)):
            message = "has no variable, or a relation that differs from its sense."
            case.refuse("ExpressionError", entries, i, message, "Correct the expression.")
            return None
        return _Constraint(case, entries, i, form, relation, condition)

    @property
    def constant(self) -> Any:
        """Its value less the terms. Beside a relation or the load, numbers are limits."""
        is_limit = self._relation or isinstance(self._shift, Formula)
        return self._offset + (0.0 if is_limit else self._shift)

    @property
    def load_rule(self) -> LoadRule | None:
        """What is left for each solve to work out, if anything."""
        shift, active = (x if isinstance(x, Formula) else None for x in (self._shift, self._active))
        return (
            LoadRule(self._i, shift or 0.0, self._moves, active or True)
            if shift or active
            else None
        )

    def check(self, stages: list[int]) -> bool:
        """Whether it has a meaning at these stages."""
        case, variables = self._case, [*self.terms, *self.reads]
        unusable: Bools = np.zeros(case.has_block.shape, dtype=bool)
        for number in self._numbers:
            unusable |= ~(np.abs(number * 1.0) <= limits.MAGNITUDE) & case.has_block
        if (at := unusable[stages].any(axis=1)).any():
            if not case.findings.has_errors(*parameter_files.FILES):
                stage_id = case.stage_ids[stages][at][0]
                message = f"has a coefficient with no finite value at stage {stage_id}."
                fix = (
                    "Give its parameters a value there, and no divisor of zero; "
                    "a computed one needs the plant's data."
                )
                self._refuse("InvalidValue", message, fix)
            return False
        if any(v.name in VOLUMES for v in variables) and (
            self._data_vary
            or any(
                v.name not in (*VOLUMES, *STORAGES) or v.block_id is not None for v in self.terms
            )
        ):
            message = "mixes a stage's volume with something of a block."
            return self._refuse(
                "ExpressionError", message, "Volumes go only with the stage's storage."
            )
        return all(
            self._has_block(v, t) for v in variables if v.block_id is not None for t in stages
        )

    def rows(self, bounds: Rows, row: int) -> list[Row]:
        """The rows that a row of the bounds table turns on."""
        t, block = int(bounds.stage[row]), int(bounds.block[row])
        count = len(self._case.stages[t].block_ids)
        blocks = range(count) if block < 0 and self._varies_by_block(t) else [block]
        holds = [k for k in blocks if self._number(self._active, t, k, 1.0)]
        return [(self._i, k, *self._interval(bounds, row, t, k)) for k in holds]

    def _varies_by_block(self, t: int) -> bool:
        varying = [variable for variable in self.terms if variable.name not in STAGE_LEVEL]
        # By the hour, a row in each block costs what one for the stage would.
        if self._entry.slack.penalty_basis == "per_unit":
            by_block = self._case.stages[t].chronological
            varying = [
                v
                for v in varying
                if v.block_id is None and (by_block or v.name != "hydro_evaporation")
            ]
        return self._data_vary or bool(varying)

    def _has_block(self, variable: Variable, t: int) -> bool:
        assert variable.block_id is not None
        stage, k = (
            self._case.stages[t],
            self._case.find_block(t, variable.block_id, FILE, self._entries.label(self._i)),
        )
        edge = 0 if variable.name == "hydro_storage_initial" else len(stage.block_ids) - 1
        if variable.name in STORAGES and not stage.chronological and k not in (-1, edge):
            message = (
                f"reads the storage between two blocks of stage {stage.id}, which have no order."
            )
            return self._refuse(
                "InvalidValue", message, "Make the stage chronological, or name no block."
            )
        return k >= 0

    def _number(self, value: Any, t: int, k: int, if_formula: float = 0.0) -> float:
        if isinstance(value, Formula):
            return if_formula
        by_stage = getattr(value, "ndim", 0)
        return float(value[t, min(max(k, 0), value.shape[1] - 1)] if by_stage else value)

    def _interval(self, bounds: Rows, row: int, t: int, k: int) -> tuple[float, float]:
        """The row's limits. A relation's right side adds to the table's limit on that side."""
        bound, *ends = (
            bounds.table[name].item(row) for name in ("bound", "bound_lower", "bound_upper")
        )
        sense, fault = self._relation or self._entry.sense, None
        if not isnan(bound):
            if sense is None or not all(map(isnan, ends)):
                fault = "a bound, which needs a sense and no bound_lower or bound_upper"
            ends = [bound if sense != "<=" else np.nan, bound if sense != ">=" else np.nan]
        shift, offset = self._number(self._shift, t, k), self._number(self._offset, t, k)
        lower, upper = (
            (0.0 if self._relation and moves and isnan(end) else end) - (shift * moves + offset)
            for end, moves in zip(ends, self._moves)
        )
        if 0 < lower - upper <= ROUNDING * abs(upper) < np.inf:
            about = f"bound_lower at {bounds.table.place(row)}, {lower:.10g} to {upper:.10g}"
            message = "these are rounded to their limits"
            self._case.findings.warn("Rounded", bounds.table.file, message, about)
            lower = upper
        if isnan(lower) and isnan(upper):
            fault = "no bound"
        elif np.inf in (lower, -upper):
            fault = "a bound that nothing can reach"
        elif lower > upper and not isinstance(self._shift, Formula):
            fault = f"a lower bound of {lower:.10g} above its upper bound of {upper:.10g}"
        if fault:
            message = f"has, at {bounds.table.place(row)}, {fault}."
            self._refuse("Contradiction", message, "Correct that row.", bounds.table.file)
        return (-np.inf if isnan(lower) else lower), (np.inf if isnan(upper) else upper)

    def _refuse(self, kind: str, message: str, suggestion: str, file: str | None = None) -> bool:
        self._case.refuse(kind, self._entries, self._i, message, suggestion, file)
        return False


def _check_slack(case: Context, entries: Registry[schema.Constraint], i: int) -> None:
    slack = entries.entries[i].slack
    if slack.enabled and slack.penalty is None:
        case.refuse("SchemaError", entries, i, "has a slack with no penalty.", "Add slack.penalty.")
    elif slack.enabled and slack.penalty_basis is None and case.layout.from_023:
        fix = "Give 'per_hour' for a row in MW or m3/s, or 'per_unit' for one in MWh or hm3."
        case.refuse("SchemaError", entries, i, "has a slack with no penalty_basis.", fix)
    elif not slack.enabled and (slack.penalty or slack.penalty_basis):
        message = "these constraints are hard, so their slack's penalty has no effect"
        case.findings.warn("NoEffect", FILE, message, entries.label(i))
