"""Arithmetic on the load, kept until a solve says what the load is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "if": np.where,
}


@dataclass(frozen=True, eq=False)
class Formula:
    """An operation on numbers and formulas; or `load`, of a bus's position and a block id or None.

    A number is a float, or an array by stage and block.
    """

    operation: str
    operands: tuple[Any, ...]


def apply(operation: str, *operands: Any) -> Any:
    """The result, at once if no operand waits for the load."""
    if any(isinstance(operand, Formula) for operand in operands):
        return Formula(operation, operands)
    return _OPERATIONS[operation](*operands)


def evaluate(
    value: Any, number: Callable[[Any], Any], load: Callable[[int, int | None], Any]
) -> Any:
    """Work a formula out, given how to read its numbers and its loads."""
    if not isinstance(value, Formula):
        return number(value)
    if value.operation == "load":
        return load(*value.operands)
    return _OPERATIONS[value.operation](*(evaluate(each, number, load) for each in value.operands))
