"""Parsing an equation's text into a tree.

Python's own parser will not do: it gives `^` the wrong precedence and refuses `lambda` as a name.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.formulas.functions import ARITHMETIC, COMPARISONS, FUNCTIONS, OF_ARRAYS, REDUCTIONS

MOST_CHARACTERS = 10_000  # in one expression: more than anyone types, and quick to parse
MOST_NESTING = 60  # Each level takes several calls of the parser, which must stay within Python's stack.

_TYPESET = str.maketrans(
    {"≤": "<=", "≥": ">=", "≠": "!=", "÷": "/", "²": "^2", "³": "^3"}
    | dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*|`[^`]+`)"
    r"|(?P<index>\[[^\[\]]*\])"
    r"|(?P<mark>\*\*|[<>=!]=|\S)"
)
# Operators of one level are gathered into one node, so that a long sum is not a deep tree.
_LEVELS: tuple[tuple[str, Collection[str]], ...] = (
    ("or", ("or",)),
    ("and", ("and",)),
    ("compare", COMPARISONS),
    ("sum", ("+", "-")),
    ("product", ("*", "/", "@")),
)
_HINTS = {
    ",": "Write decimals with a point.",
    "=": "Give only the right-hand side, and compare with ==.",
    "[": "Use round brackets.",
    "{": "Use round brackets.",
    ".": "Write a name on its own, with no prefix.",
    "%": "Use mod(x, period).",
    "&": "Use `and`.",
    "|": "Use `or`, or abs(x).",
    ")": "Check the brackets.",
    "if": "Write if(condition, then, otherwise).",
}


def as_typed(text: str) -> str:
    """With typeset dashes and the like as a keyboard has them."""
    return re.sub(r"\s", " ", text.translate(_TYPESET))


class Node(NamedTuple):
    """One step of a calculation.

    `value` is a number, a name, a function's name, the operators between the parts, for a "lag"
    the pair of a species and its delay (a parameter's name or a number), for a "part" its position, for an
    "index" its labels, or for an "array" function its name and any axis. `arrays.py` replaces the last two.
    """

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()
    depth: int = 1

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(
    text: str,
    names: Collection[str],
    lagged: Collection[str] = (),
    delays: Collection[str] = (),
    terms: Collection[str] = (),
) -> Node:
    """The tree of `text`, in which the species `lagged` may be delayed by a number or one of `delays`.

    `terms` are the unknown functions that it may call.
    """
    if len(text) > MOST_CHARACTERS:
        raise ModelError(f"The expression is longer than {MOST_CHARACTERS} characters. Shorten it.")
    if text in names:
        return Node("name", text)
    return _Parser(text, names, lagged, delays, terms).whole()


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(
        self,
        text: str,
        names: Collection[str],
        lagged: Collection[str],
        delays: Collection[str],
        terms: Collection[str],
    ) -> None:
        self.text = as_typed(text)
        self.names, self.lagged, self.delays, self.terms = names, lagged, delays, terms
        found = [
            _Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(self.text)
        ]
        self.tokens = [_Token("end", "", len(self.text)), *reversed(found)]
        self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def fail(self, message: str, at: _Token) -> NoReturn:
        first = max(0, at.start - 50)
        shown = "".join(letter if letter.isprintable() else "?" for letter in self.text[first : first + 90])
        raise ModelError(f"{message}\n    {shown}\n    {' ' * (at.start - first)}^")

    def unexpected(self) -> NoReturn:
        token = self.next
        if token.kind == "end":
            self.fail("The expression ends too soon. A value or a closing bracket is missing.", token)
        if token.kind == "index":
            token = token._replace(text="[")
        follows_value = token.kind != "mark" or token.text == "("
        hint = _HINTS.get(token.text, "Is a * missing before it?" if follows_value else "")
        self.fail(f"Unexpected {token.text[:40]!r}. {hint}".strip(), token)

    def accept(self, *marks: str) -> bool:
        if found := self.next.text in marks:
            self.tokens.pop()
        return found

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected()

    def whole(self) -> Node:
        tree = self.chain()
        if self.next.kind != "end":
            self.unexpected()
        return tree

    def check_depth(self, depth: int) -> None:
        if depth > MOST_NESTING:
            self.fail(f"The expression nests more than {MOST_NESTING} levels deep. Simplify it.", self.next)

    def node(self, kind: str, value: Any, parts: list[Node], at: _Token) -> Node:
        is_arithmetic = kind in ("sum", "product", "negative", "power") and "@" not in (value or ())
        if is_arithmetic and all(part.kind == "number" for part in parts):
            return self.number(_constant(kind, value, [part.value for part in parts]), at)
        depth = 1 + max(part.depth for part in parts)
        self.check_depth(depth)
        return Node(kind, value, tuple(parts), depth)

    def number(self, value: float, at: _Token) -> Node:
        if not math.isfinite(value):
            self.fail("This is not a finite number. Look for a division by 0 or a huge power.", at)
        return Node("number", np.float64(value))

    def chain(self, level: int = 0) -> Node:
        if level == len(_LEVELS):
            return self.signed()
        kind, marks = _LEVELS[level]
        first, parts, operators = self.next, [self.chain(level + 1)], []
        while self.next.text in marks:
            operators.append(self.tokens.pop().text)
            parts.append(self.chain(level + 1))
        return self.node(kind, tuple(operators), parts, first) if operators else parts[0]

    def signed(self) -> Node:
        """A power binds tighter than a sign on its left, and groups from the right."""
        first = self.next
        self.nesting += 1
        self.check_depth(self.nesting)
        if self.accept("-"):
            tree = self.node("negative", None, [self.signed()], first)
        elif self.accept("+"):
            tree = self.signed()
        else:
            tree = self.indexed(self.atom())
            if self.accept("^", "**"):
                tree = self.node("power", None, [tree, self.signed()], first)
        self.nesting -= 1
        return tree

    def labels(self) -> tuple[str, ...]:
        return tuple(label.strip().strip("'\"") for label in self.next.text[1:-1].split(","))

    def indexed(self, tree: Node) -> Node:
        if self.next.kind != "index":
            return tree
        return self.node("index", self.labels(), [tree], self.tokens.pop())

    def atom(self) -> Node:
        if self.accept("("):
            tree = self.chain()
            self.close()
            return tree
        if self.next.kind not in ("number", "name"):
            self.unexpected()
        token = self.tokens.pop()
        if token.kind == "number":
            return self.number(float(token.text), token)
        name = token.text.strip("`")
        while self.next.kind == "index" and (element := f"{name}[{','.join(self.labels())}]") in self.names:
            name, _ = element, self.tokens.pop()
        if name in self.terms:
            if not self.accept("("):
                self.fail(f"{name} is an unknown function. Give it its input, as in {name}(prey).", token)
            return self.node("term", name, self.arguments(), token)
        if self.accept("("):
            return self.lag(name, token) if name in self.lagged else self.call(name, token)
        if name in self.names:
            return Node("name", name)
        if name in ("pi", "π"):
            return self.number(math.pi, token)
        if name in FUNCTIONS:
            self.fail(f"{name} is a function. Write {name}({FUNCTIONS[name].arguments}).", token)
        self.fail(unknown("name", name[:60], self.names), token)

    def arguments(self) -> list[Node]:
        parts = [self.chain()]
        while self.accept(","):
            parts.append(self.chain())
        self.close()
        return parts

    def is_at_name(self) -> bool:
        """Whether an argument's name and its = come next."""
        return len(self.tokens) > 1 and self.tokens[-2].text == "="

    def named_arguments(self, name: str, at: _Token) -> list[Node]:
        function, given = FUNCTIONS[name], dict[str, Node]()
        while (not given or self.accept(",")) and self.is_at_name() and self.next.text not in given:
            key, _ = self.tokens.pop().text, self.tokens.pop()
            given[key] = self.chain()
        if set(given) != set(function.named):
            self.fail(f"The arguments of {name} are named. Write {name}({function.arguments}).", at)
        self.close()
        return [given[key] for key in function.named]

    def of_arrays(self, name: str, at: _Token) -> Node:
        if name not in REDUCTIONS:
            return self.node("array", (name, None), self.arguments(), at)
        array = self.chain()
        along = self.tokens.pop().text.strip("`") if self.accept(",") and self.next.kind == "name" else None
        self.close()
        return self.node("array", (name, along), [array], at)

    def call(self, name: str, at: _Token) -> Node:
        if name in OF_ARRAYS:
            return self.of_arrays(name, at)
        is_function = name in FUNCTIONS and (not FUNCTIONS[name].named or self.is_at_name())
        if name in self.names and not is_function:
            self.fail(
                f"{name} is not a function. To multiply, write {name} * (...). Only a species can be "
                "delayed, and only in an equation or a helper.",
                at,
            )
        if name not in FUNCTIONS:
            self.fail(unknown("function", name[:60], [*self.lagged, *self.terms, *FUNCTIONS]), at)
        function = FUNCTIONS[name]
        parts = self.named_arguments(name, at) if function.named else self.arguments()
        if not function.fewest <= len(parts) <= function.most:
            self.fail(f"Wrong number of arguments ({len(parts)}). Write {name}({function.arguments}).", at)
        return self.node("call", name, parts, at)

    def lag(self, name: str, at: _Token) -> Node:
        match self.arguments():
            case [Node("name", "t")]:
                return Node("name", name)
            case [Node("sum", ("-",), (Node("name", "t"), Node("number", length)))] if length >= 0:
                return Node("lag", (name, float(length))) if length else Node("name", name)
            case [Node("sum", ("-",), (Node("name", "t"), Node("name", delay)))] if delay in self.delays:
                return Node("lag", (name, delay))
        self.fail(
            f"To multiply, write {name} * (...). For a delay, write {name}(t - tau), where tau is one "
            "parameter or a positive number.",
            at,
        )


def _constant(kind: str, operators: Sequence[str] | None, values: list[np.float64]) -> float:
    """Arithmetic on plain numbers, in floating point so that a tower of powers overflows at once."""
    with np.errstate(all="ignore"):
        if kind == "negative":
            return -values[0]
        if kind == "power":
            return values[0] ** values[1]
        total = values[0]
        for mark, value in zip(operators or (), values[1:], strict=True):
            total = ARITHMETIC[mark](total, value)
        return total
