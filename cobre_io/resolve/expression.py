"""The language of generic constraints, parsed by recursive descent.

relation = sum [("<=" | ">=" | "==") sum]
sum      = product {("+" | "-") product}
product  = unary {("*" | "/") unary}
unary    = ("+" | "-") unary | number | "@" name | "(" sum ")" | name "(" arguments ")"
         | "if" "(" either "," sum "," sum ")"
either   = both {"or" both}
both     = test {"and" test}
test     = sum ("<" | "<=" | ">" | ">=" | "==") sum | "(" either ")"
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from cobre_core.formula import Formula, apply
from cobre_io import limits

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<parameter>@\w+)"
    r"|(?P<name>\w+)|(?P<symbol><=|>=|==|\S)"
)
RELATIONS = ("<=", ">=", "==")
_TESTS = (*RELATIONS, "<", ">")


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


class Variable(NamedTuple):
    """What a term multiplies. Ids are None where the row's block, or the whole plant, is meant."""

    name: str
    entity: int
    block_id: int | None = None
    bus_id: int | None = None


@dataclass
class Form:
    """`constant + sum of coefficient * variable`.

    A number is a float, or `[stage, block]` with one column if it is the same in every block. The
    constant may be a `Formula` of the load, of so many `steps`. `reads` lists the data in it.
    """

    constant: Any = 0.0
    terms: dict[Variable, Any] = field(default_factory=dict)
    reads: frozenset[Variable] = frozenset()
    steps: int = 0

    def combined(self, operator: str, other: Form) -> Form:
        """A sum or a difference; or a product or a quotient, where `other` has no variables."""
        terms = dict(self.terms)
        if operator in "+-":
            for key, coefficient in other.terms.items():
                terms[key] = apply(operator, terms.get(key, 0.0), coefficient)
        else:
            terms = {key: apply(operator, c, other.constant) for key, c in terms.items()}
        return _derived(operator, self, other, terms=terms)


def _derived(operation: str, *operands: Form, terms: dict[Variable, Any] | None = None) -> Form:
    constant = apply(operation, *(form.constant for form in operands))
    steps = 1 + sum(form.steps for form in operands) if isinstance(constant, Formula) else 0
    if steps > limits.LOAD_STEPS:
        message = f"the load goes through more than {limits.LOAD_STEPS} operations"
        raise ExpressionError(message, "Shorten it, or put the load's terms last.", 0)
    reads = frozenset().union(*(form.reads for form in operands))
    return Form(constant, terms or {}, reads, steps)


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
            form = form.combined("-", parser.sum(0))
    parser.finish()
    return form, relation


def reading_order(texts: Mapping[str, str]) -> list[str]:
    """Named expressions, each after those that it reads."""
    reads = {
        name: [n for n in re.findall(r"@(\w+)", text) if n in texts] for name, text in texts.items()
    }
    try:
        return list(TopologicalSorter(reads).static_order())
    except CycleError as error:
        loop = " -> ".join(f"@{name}" for name in error.args[1][:20])
        raise ExpressionError(
            f"an expression refers to itself: {loop}", "Break the cycle."
        ) from None


def parse_condition(
    text: str, variable: Callable[[str, Arguments], Form], parameter: Callable[[str], Form]
) -> Form:
    """A form whose constant is the condition's truth."""
    parser = _Parser(text, variable, parameter)
    with np.errstate(all="ignore"):
        form = parser.either(0)
    parser.finish()
    return form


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

    def finish(self) -> None:
        if self.next.kind != "end":
            raise self.unexpected("an operator, or the end")

    def either(self, depth: int) -> Form:
        truth = self.both(depth)
        while self.next.text == "or":
            truth = _derived(self.take().text, truth, self.both(depth))
        return truth

    def both(self, depth: int) -> Form:
        truth = self.test(depth)
        while self.next.text == "and":
            truth = _derived(self.take().text, truth, self.test(depth))
        return truth

    def test(self, depth: int) -> Form:
        if depth <= limits.NESTING and self.brackets_a_test():
            self.take()
            truth = self.either(depth + 1)
            self.expect(")")
            return truth
        left = self.data(depth)
        if self.next.text not in _TESTS:
            raise self.unexpected("a comparison")
        return _derived(self.take().text, left, self.data(depth))

    def brackets_a_test(self) -> bool:
        """Whether a bracket opens here with a comparison in it, outside any `if`."""
        is_call: list[bool] = []
        before = ""
        for token in reversed(self._tokens):
            if token.text == "(":
                is_call.append(before == "name")
            elif token.text == ")" and is_call:
                is_call.pop()
            if not is_call or (token.text in _TESTS and not any(is_call)):
                break
            before = "symbol" if token.text in ("and", "or") else token.kind
        return bool(is_call)

    def data(self, depth: int) -> Form:
        offset, form = self.next.offset, self.sum(depth)
        if form.terms:
            suggestion = "Conditions and if() read numbers, parameters and loads only."
            raise ExpressionError("this holds a variable", suggestion, offset)
        return form

    def choice(self, depth: int) -> Form:
        self.expect("(")
        operands = [self.either(depth)]
        for _ in range(2):
            self.expect(",")
            operands.append(self.data(depth))
        self.expect(")")
        return _derived("if", *operands)

    def sum(self, depth: int) -> Form:
        total = self.product(depth)
        while self.next.text in ("+", "-"):
            total = total.combined(self.take().text, self.product(depth))
        return total

    def product(self, depth: int) -> Form:
        left = self.unary(depth)
        while self.next.text in ("*", "/"):
            operator, right = self.take(), self.unary(depth)
            if right.terms and operator.text == "*":
                left, right = right, left
            if right.terms or (left.terms and isinstance(right.constant, Formula)):
                suggestion = "Multiply or divide variables by numbers and parameters only."
                raise ExpressionError("this is not linear", suggestion, operator.offset)
            if operator.text == "/" and np.all(right.constant == 0):
                raise ExpressionError("division by zero", "Change the divisor.", operator.offset)
            left = left.combined(operator.text, right)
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
            return self.unary(depth + 1).combined("*", Form(1.0 if token.text == "+" else -1.0))
        if token.text == "if":
            return self.choice(depth + 1)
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
