"""Tables of what the case was read to mean: its constraints' rows, and its fixed deliveries."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from cobre_core.constraints import Term
from cobre_core.equipment.thermals import BEFORE_THE_STUDY
from cobre_core.frozen import Floats
from cobre_core.system import System
from cobre_core.tables import CASE_TABLES
from cobre_io.output.files import declared_table
from cobre_io.output.ledger import Ledger

Row = tuple[Any, ...]


def write_case_tables(side: Ledger, system: System) -> None:
    """Write those that have rows."""
    folder, tables = side.folder(""), defaultdict(list)
    for name, row in (*_constraint_rows(system), *_fixed_deliveries(system)):
        tables[name].append(row)
    for name, rows in tables.items():
        columns = dict(zip((column.name for column in CASE_TABLES[name]), zip(*rows)))
        folder.write_table(f"{name}.parquet", declared_table(CASE_TABLES[name], columns))


def _constraint_rows(system: System) -> Iterator[tuple[str, Row]]:
    constraints, reads = system.constraints, defaultdict(list)
    moves = {r.constraint: r.moves for r in constraints.load_rules if not np.isscalar(r.shift)}
    written = [list(map(_written, terms)) for terms in constraints.terms]
    for read in constraints.reads:
        reads[read.constraint].append(read)
    for t, (stage, rows) in enumerate(zip(system.stages, constraints.rows)):
        for i, k, lower, upper in zip(*(values.tolist() for values in vars(rows).values())):
            where = (stage.id, stage.block_ids[k] if k >= 0 else -1, constraints.ids[i])
            exists = (lower > -np.inf, upper < np.inf)
            per_solve = [a and b for a, b in zip(exists, moves.get(i, (False, False)))]
            limits = [
                v if e and not p else None for v, e, p in zip((lower, upper), exists, per_solve)
            ]
            shape = {(True, False): "floor", (False, True): "cap"}.get(exists, "band")
            soft, basis = (
                constraints.penalty[i] > 0,
                "per_unit" if constraints.per_unit[i] else "per_hour",
            )
            yield (
                "generic_constraints/rows",
                (
                    *where,
                    constraints.names[i],
                    *limits,
                    "equality" if lower == upper else shape,
                    soft,
                    constraints.penalty[i],
                    basis if soft else None,
                    *per_solve,
                    constraints.has_condition[i],
                ),
            )
            for index, (term, parts) in enumerate(zip(constraints.terms[i], written[i])):
                yield (
                    "generic_constraints/terms",
                    (*where, index, *parts, _at(term.coefficient, t, k)),
                )
            for read in reads[i]:
                datum = (read.kind, read.entity_id, read.block_id, _at(read.value, t, k))
                yield "generic_constraints/data_reads", (*where, *datum)


def _written(term: Term) -> Row:
    arguments = [
        term.entity_id,
        term.block_id,
        None if term.bus_id is None else f"bus={term.bus_id}",
    ]
    text = f"{term.variable}({', '.join(str(each) for each in arguments if each is not None)})"
    return term.variable, text, term.entity_id, term.block_id, term.bus_id


def _at(values: Floats, t: int, k: int) -> Any:
    return values[t] if values.ndim == 1 else values[t, min(max(k, 0), values.shape[1] - 1)]


def _fixed_deliveries(system: System) -> Iterator[tuple[str, Row]]:
    thermals = system.thermals
    if later := thermals.later:
        for i, m in np.argwhere(thermals.decided_at[len(system.stages) :].T == BEFORE_THE_STUDY):
            row = (thermals.ids[i], *later.windows[m][:2], later.max_mw[m, i])
            yield "anticipated/fixed_deliveries", row
