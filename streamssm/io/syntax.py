"""The grammar of model formulas. This turns text into a tree, and runs nothing.

formula = sum {"," name "=" sum}
sum     = term {"+" term}
term    = number ["/" number] | text | name ["(" arguments ")"] | "[" items "]" | "(" items ")"
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from streamssm.io import limits
from streamssm.io.errors import InputError

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)
      | (?P<text>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)
      | (?P<mark>[-+=,/()\[\]])""",
    re.VERBOSE,
)


class FormulaError(InputError):
    """A formula that cannot be read. The message quotes the place of the mistake.

    Parameters
    ----------
    formula : str
        The whole formula.
    at : int
        The position of the mistake in it, from 0.
    reason : str
        The message without the place.
    """

    def __init__(self, formula: str, at: int, reason: str) -> None:
        super().__init__(formula, at, reason)

    def __str__(self) -> str:
        formula, at, reason = self.args
        near = " ".join(formula[at : at + 24].split()) + "..." * (len(formula) > at + 24)
        return f"in the formula at {f'character {at + 1}, `{near}`' if near else 'its end'}: {reason}"


@dataclass
class Node:
    """`kind` is constant, word, call, list, tuple or sum. A word and a call have a `name`."""

    kind: str
    at: int
    name: str = ""
    constant: float | str | None = None
    items: list["Node"] = field(default_factory=list)
    keywords: dict[str, "Node"] = field(default_factory=dict)


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def parse(formula: str) -> tuple[Node, dict[str, Node]]:
    """The sum at the top of a formula, and the settings after it."""
    if len(formula) > limits.FORMULA_LENGTH:
        raise InputError(f"the formula is longer than the limit of {limits.FORMULA_LENGTH:,} characters")
    parser = _Parser(formula)
    top = parser.arguments(Node("call", 0), "", depth=0)
    if not top.items:
        raise FormulaError(formula, 0, "a model needs a component, such as level()")
    if len(top.items) > 1:
        raise FormulaError(formula, top.items[1].at, "the parts of a model are joined by +, not by commas")
    return top.items[0], top.keywords


class _Parser:
    def __init__(self, formula: str) -> None:
        self._formula = formula
        self._tokens = []
        self._next = 0
        at = 0
        while at < len(formula):
            if not (match := _TOKEN.match(formula, at)):
                reason = "this quotation is not closed" if formula[at] in "\"'“‘" else f"{formula[at]!r} has no meaning"
                raise FormulaError(formula, at, reason)
            if match.lastgroup != "space":
                self._tokens.append(_Token(str(match.lastgroup), match[0], at))
            at = match.end()
        self._tokens += [_Token("end", "", at)] * 2

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[self._next + ahead]

    def _take(self, mark: str) -> bool:
        found = self._peek().text == mark
        self._next += found and mark != ""
        return found

    def _fail(self, reason: str) -> FormulaError:
        return FormulaError(self._formula, self._peek().at, reason)

    def _at_keyword(self, ahead: int = 0) -> bool:
        return self._peek(ahead).kind == "name" and self._peek(ahead + 1).text == "="

    def arguments(self, node: Node, closer: str, depth: int) -> Node:
        if depth > limits.FORMULA_DEPTH:
            raise self._fail(f"brackets are nested deeper than the limit of {limits.FORMULA_DEPTH}")
        while not self._take(closer):
            if self._at_keyword() and node.kind == "call":
                name = self._peek().text
                if name in node.keywords:
                    raise self._fail(f"{name} is given twice")
                self._next += 2
                node.keywords[name] = self._sum(depth)
            elif node.keywords:
                raise self._fail("a value without a name cannot follow one with a name")
            else:
                node.items.append(self._sum(depth))
            if not (self._take(",") or self._take("+")) and self._peek().text != closer:
                if self._peek().kind == "end":
                    raise FormulaError(self._formula, node.at, f"the closing {closer} is missing")
                raise self._fail(
                    f"expected a comma or {closer}" if closer else "expected + between the parts of a model"
                )
        return node

    def _sum(self, depth: int) -> Node:
        terms = [self._term(depth)]
        while self._peek().text == "+" and not self._at_keyword(1):
            self._next += 1
            terms.append(self._term(depth))
        return terms[0] if len(terms) == 1 else Node("sum", terms[0].at, items=terms)

    def _term(self, depth: int) -> Node:
        kind, text, at = self._peek()
        if kind == "number" or text == "-":
            return Node("constant", at, constant=self._fraction())
        if kind not in ("text", "name") and text not in ("(", "["):
            raise self._fail("expected a name, a number or a list")
        self._next += 1
        if kind == "text":
            return Node("constant", at, constant=text[1:-1])
        if kind == "name":
            return self.arguments(Node("call", at, text), ")", depth + 1) if self._take("(") else Node("word", at, text)
        if text == "[":
            return self.arguments(Node("list", at), "]", depth + 1)
        node = self.arguments(Node("tuple", at), ")", depth + 1)
        return node.items[0] if len(node.items) == 1 and self._peek(-2).text != "," else node

    def _fraction(self) -> float:
        value = self._number()
        if self._take("/"):
            at, divisor = self._peek().at, self._number()
            if not divisor:
                raise FormulaError(self._formula, at, "division by zero")
            return value / divisor
        return value

    def _number(self) -> float:
        sign = -1 if self._take("-") else 1
        kind, text, _ = self._peek()
        if kind != "number" and text != "inf":
            raise self._fail("expected a number")
        self._next += 1
        return sign * (int(text) if text.replace("_", "").isdigit() and len(text) < 19 else float(text))
