"""Explains a stage that could not be solved, in the names of the case."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from cobre_core.errors import Problem, SolverError, listing
from cobre_core.frozen import Floats, Ints
from cobre_core.timeline import Stage
from cobre_sddp.lp import highs
from cobre_sddp.lp.program import Program
from cobre_sddp.model import StageModel
from cobre_sddp.model.builder import Group

_INVOLVED = 1e-7
Name = tuple[str, str, int]
"""An entity's label, what the column or row is, and its block's position or -1."""


def elastic(program: Program) -> Program:
    """The program in which every row, and the cuts together, may be violated at a price of one."""
    rows, columns = program.matrix.shape
    identity = sparse.eye_array(rows)
    return Program(
        sparse.csr_array(sparse.hstack([program.matrix, identity, -identity])),
        program.row_lower,
        program.row_upper,
        np.append(program.lower, np.zeros(2 * rows)),
        np.append(program.upper, np.full(2 * rows, np.inf)),
        np.append(np.zeros(columns), np.ones(2 * rows)),
        program.inputs,
        program.outgoing,
    )


def explain_failure(
    model: StageModel, inputs: Floats, stage: Stage, where: str, cost_unit: float
) -> SolverError:
    """The error for an unsolved stage, with its LP as text.

    Every row may be violated at a price of one. If the least violation is above zero, the rows
    and bounds with a multiplier prove the stage infeasible, and those are the conflict.
    """
    program = model.program
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[: len(inputs)] = upper[: len(inputs)] = inputs
    columns, loose = len(lower), elastic(replace(program, lower=lower, upper=upper))
    solver = highs.load(
        loose.matrix, loose.row_lower, loose.row_upper, loose.lower, loose.upper, loose.cost
    )
    column_names, row_names = (
        [("", "one", -1), *_names(model.column_groups)],
        _names(model.row_groups),
    )
    heading = f"stage {stage.id} ({stage.start}), in {where},"
    context = {"stage_id": stage.id, "scenario": where}
    if highs.run(solver) and solver.getObjectiveValue() > 1e-9:
        solution = solver.getSolution()
        reduced = np.array(solution.col_dual[:columns])
        conflict = _describe(
            row_names, np.flatnonzero(np.abs(solution.row_dual) > _INVOLVED), stage, lambda _: ""
        )
        conflict += _describe(
            column_names,
            1 + np.flatnonzero(np.abs(reduced[1:]) > _INVOLVED),
            stage,
            lambda j: (
                f" = {lower[j]:.8g}"
                if j < len(inputs)
                else f" >= {lower[j]:.8g}"
                if reduced[j] > 0
                else f" <= {upper[j]:.8g}"
            ),
        )
        shown = "".join(f"\n  - {line}" for line in conflict[:30]) + "\n  - ..." * (
            len(conflict) > 30
        )
        message = (
            f"{heading} is infeasible. These cannot all hold "
            f"(short by {solver.getObjectiveValue():.6g}):{shown}"
        )
        suggestion = (
            "Relax one of them, give a hard constraint a slack, or, if water is short, set "
            "modeling.inflow_non_negativity.method to 'penalty'."
        )
        error = SolverError(
            Problem("Infeasible", message, {**context, "conflict": conflict}, suggestion)
        )
    else:
        message = f"{heading} is feasible, but no rung of the retry ladder solved it."
        suggestion = (
            "Raise the limits in training.solver, or bring the largest and smallest costs closer."
        )
        error = SolverError(Problem("SolverFailure", message, context, suggestion))
    error.lp_text = _lp_text(model, lower, upper, cost_unit, column_names, row_names, stage)
    return error


def _names(groups: list[Group]) -> list[Name]:
    return [
        (g.of.label(i), g.name, k)
        for g in groups
        for i, k in zip(g.entity.tolist(), g.block.tolist())
    ]


def _describe(
    names: list[Name], involved: Ints, stage: Stage, detail: Callable[[int], str]
) -> list[str]:
    blocks: dict[str, list[int]] = defaultdict(list)
    for index in involved.tolist():
        entity, what, block = names[index]
        blocks[f"{entity}: {what}{detail(index)}"] += [stage.block_ids[block]] * (block >= 0)
    return [text + (f" (block {listing(ids)})" if ids else "") for text, ids in blocks.items()]


def _identifiers(names: list[Name], stage: Stage) -> list[str]:
    seen: dict[str, int] = defaultdict(int)
    identifiers = []
    for entity, what, block in names:
        text = f"{entity[:80]} {what}" + (f" block {stage.block_ids[block]}" if block >= 0 else "")
        plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
        word = re.sub(r"\W+", "_", plain).strip("_")
        seen[word] += 1
        identifiers.append(word if seen[word] == 1 else f"{word}.{seen[word]}")
    return identifiers


def _lp_text(
    model: StageModel,
    lower: Floats,
    upper: Floats,
    cost_unit: float,
    column_names: list[Name],
    row_names: list[Name],
    stage: Stage,
) -> str:
    program, names = model.program, _identifiers(column_names, stage)

    def terms(columns: Ints, values: Floats) -> str:
        return (
            "".join(f"\n    {value:+} {names[j]}" for j, value in zip(columns, values.tolist()))
            or " 0 one"
        )

    priced = np.flatnonzero(program.cost)
    lines = [
        f"\\ Stage {stage.id}, without its future cost",
        "Minimize",
        f" cost:{terms(priced, program.cost[priced] * cost_unit)}",
        "Subject To",
    ]
    for i, name in enumerate(_identifiers(row_names, stage)):
        entries = slice(*program.matrix.indptr[i : i + 2])
        left = terms(program.matrix.indices[entries], program.matrix.data[entries])
        low, high = program.row_lower[i], program.row_upper[i]
        sides = [("", "=", low)] if low == high else [(".min", ">=", low), (".max", "<=", high)]
        lines += [
            f" {name}{end}:{left} {sense} {bound}"
            for end, sense, bound in sides
            if np.isfinite(bound)
        ]
    lines += [
        "Bounds",
        *(f" {low} <= {name} <= {high}" for name, low, high in zip(names, lower, upper)),
        "End",
        "",
    ]
    return "\n".join(lines)
