"""The language of generic constraints, parsed by recursive descent.

relation = sum [("<=" | ">=" | "==") sum]
sum      = product {("+" | "-") product}
product  = unary {("*" | "/") unary}
unary    = ("+" | "-") unary | number | "@" name | "(" sum ")" | name "(" arguments ")"
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cobre_io import limits

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<parameter>@\w+)"
    r"|(?P<name>\w+)|(?P<symbol><=|>=|==|\S)"
)
RELATIONS = ("<=", ">=", "==")


class Token(NamedTuple):
    """A word of an expression, and the offset at which it starts."""

    kind: str
    text: str
    offset: int


class ExpressionError(Exception):
    """A fault at one spot of an expression."""

    def __init__(self, message: str, suggestion: str, offset: int = -1) -> None:
        super().__init__(message)
        self.message, self.suggestion, self.offset = message, suggestion, offset

    def pointed(self, text: str) -> str:
        """The message, then the stretch of the expression with a caret under the spot."""
        start = max(self.offset - 40, 0)
        excerpt = re.sub(r"\s", " ", text[start : self.offset + 30])
        caret = " " * (self.offset - start) + "^"
        return f"{self.message} at character {self.offset + 1}:\n    {excerpt}\n    {caret}"


@dataclass
class Form:
    """`constant + sum of coefficient * variable`; each number is a float or one for each stage."""

    constant: Any = 0.0
    terms: dict[tuple[str, int, int | None], Any] = field(default_factory=dict)

    def scaled(self, factor: Any) -> Form:
        """A multiple of this form."""
        return Form(self.constant * factor, {key: c * factor for key, c in self.terms.items()})

    def add(self, other: Form, sign: float) -> None:
        """Add or subtract another form, in place."""
        self.constant = self.constant + sign * other.constant
        for key, coefficient in other.terms.items():
            self.terms[key] = self.terms.get(key, 0.0) + sign * coefficient


Arguments = list[tuple[str | None, int]]


def parse(
    text: str, variable: Callable[[str, Arguments], Form], parameter: Callable[[str], Form]
) -> tuple[Form, str | None]:
    """The left side less the right, and the relation between them if there is one.

    The two callbacks give meaning to names, and raise `ExpressionError` for unknown ones.
    """
    parser = _Parser(text, variable, parameter)
    with np.errstate(all="ignore"):
        form, relation = parser.sum(0), None
        if parser.next.text in RELATIONS:
            relation = parser.take().text
            form.add(parser.sum(0), -1.0)
    if parser.next.kind != "end":
        raise parser.unexpected("an operator, or the end")
    return form, relation


class _Parser:
    def __init__(
        self,
        text: str,
        variable: Callable[[str, Arguments], Form],
        parameter: Callable[[str], Form],
    ) -> None:
        found = [Token(str(m.lastgroup), m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self._tokens = [Token("end", "", len(text)), *reversed(found)]
        self._variable, self._parameter = variable, parameter

    @property
    def next(self) -> Token:
        return self._tokens[-1]

    def take(self) -> Token:
        return self._tokens.pop()

    def unexpected(self, wanted: str) -> ExpressionError:
        found = f"'{self.next.text[:30]}'" if self.next.text else "the end"
        return ExpressionError(f"unexpected {found}", f"Expected {wanted}.", self.next.offset)

    def expect(self, symbol: str) -> None:
        if self.next.text != symbol:
            raise self.unexpected(f"'{symbol}'")
        self.take()

    def sum(self, depth: int) -> Form:
        total = self.product(depth).scaled(1.0)
        while self.next.text in ("+", "-"):
            sign = 1.0 if self.take().text == "+" else -1.0
            total.add(self.product(depth), sign)
        return total

    def product(self, depth: int) -> Form:
        left = self.unary(depth)
        while self.next.text in ("*", "/"):
            operator, right = self.take(), self.unary(depth)
            if right.terms and (left.terms or operator.text == "/"):
                suggestion = "Multiply or divide variables by numbers and parameters only."
                raise ExpressionError("this is not linear", suggestion, operator.offset)
            if operator.text == "/" and np.any(right.constant == 0):
                raise ExpressionError("division by zero", "Change the divisor.", operator.offset)
            if operator.text == "/":
                left = left.scaled(1 / right.constant)
            else:
                left = right.scaled(left.constant) if right.terms else left.scaled(right.constant)
        return left

    def unary(self, depth: int) -> Form:
        token = self.next
        if depth > limits.NESTING:
            message = f"nesting deeper than the limit of {limits.NESTING}"
            raise ExpressionError(message, "Remove the extra brackets or signs.", token.offset)
        if token.kind in ("symbol", "end") and token.text not in ("+", "-", "("):
            raise self.unexpected("a number, a variable, an @parameter or '('")
        self.take()
        if token.kind == "number":
            return Form(float(token.text))
        if token.text == "(":
            inner = self.sum(depth + 1)
            self.expect(")")
            return inner
        if token.kind == "symbol":
            return self.unary(depth + 1).scaled(1.0 if token.text == "+" else -1.0)
        arguments = self.arguments() if token.kind == "name" else []
        try:
            if token.kind == "name":
                return self._variable(token.text, arguments)
            return self._parameter(token.text[1:])
        except ExpressionError as error:
            raise ExpressionError(error.message, error.suggestion, token.offset) from None

    def arguments(self) -> Arguments:
        self.expect("(")
        found: Arguments = []
        while not found or self.next.text == ",":
            if found:
                self.take()
            keyword = None
            if self.next.kind == "name":
                keyword = self.take().text
                self.expect("=")
            sign = -1 if self.next.text == "-" and self.take() else 1
            if not re.fullmatch(r"[0-9]{1,10}", self.next.text):
                raise self.unexpected("an id, as a whole number")
            found.append((keyword, sign * int(self.take().text)))
        self.expect(")")
        return found
