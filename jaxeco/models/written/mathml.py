"""Formulas as MathML, which a browser or a notebook typesets with no script. Every name is escaped."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from html import escape
from itertools import pairwise

from jaxeco.core.formulas.functions import CONDITIONALS
from jaxeco.core.formulas.syntax import Node
from jaxeco.models.written import terms

_MARKS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
DRAWS = ("poisson", "binomial", "multinomial", "negative_binomial", "normal", "lognormal", "gamma")
_ARGUMENTS = {"gamma": ("mean", "sd"), "negative_binomial": ("mean", "σ"), "normal": ("mean", "sd")}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
TESTS = ("compare", "and", "or")
LOOSE = ("sum", "negative", *TESTS)  # need brackets as a term
FACTORS = (*LOOSE, "total")  # need brackets as a factor
THIN = '<mspace width="0.22em"></mspace>'
MOST_LISTED = 6  # entries of a table that are shown, so that it fits on a line
_PI_SLACK = 1e-14  # A number is shown as a multiple of π only if no more than rounding parts them.


def element(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(parts)}</{name}>"


def row(*parts: str) -> str:
    return element("mrow", *parts)


def operator(text: str) -> str:
    return element("mo", escape(_MARKS.get(text, text)))


def words(text: str) -> str:
    return element("mtext", escape(text).replace(" ", "\N{NO-BREAK SPACE}"))


def fence(mark: str, stretchy: bool = False) -> str:
    return f'<mo stretchy="{str(stretchy).lower()}" lspace="0" rspace="0">{mark}</mo>'


def fenced(inside: str, fences: str = "()") -> str:
    """Only what is tall gets brackets that stretch, since some fonts space those widely."""
    left, right = (fence(mark, "<mfrac" in inside or "<mtable" in inside) for mark in fences)
    return row(left, inside, right)


def _letters(word: str) -> str:
    if word.isascii() and word.isalpha() and (word.islower() or word.istitle()):
        case = "SMALL" if word.islower() else "CAPITAL"
        spelt = word.upper().replace("LAMBDA", "LAMDA")
        with suppress(KeyError):
            if "Α" <= (letter := unicodedata.lookup(f"GREEK {case} LETTER {spelt}")) <= "ω":
                word = letter
    return element("mn" if word.isdecimal() else "mi", escape(word))


def symbol(name: str) -> str:
    """`alpha_1`, `b2` and `A[0,1]` get subscripts, and a Greek letter's name becomes the letter."""
    if match := re.fullmatch(r"(.+)\[([^\[\]]+)\]", name):
        kind = "mn" if re.fullmatch(r"[\d,]+", match[2]) else "mi"
        return element("msub", symbol(match[1]), element(kind, escape(match[2])))
    match = re.fullmatch(r"([^\W\d_]+)_?(\d+)", name) or re.fullmatch(r"([^\W\d_]+)_([^\W_]+)", name)
    if match and (match[2].isdecimal() or len(re.sub("<.*?>", "", _letters(match[1]))) == 1):
        return element("msub", _letters(match[1]), _letters(match[2]))
    return _letters(name)


def number(value: float) -> str:
    for factor in (1, 2, 4):
        if math.isclose(value, factor * math.pi, rel_tol=_PI_SLACK):
            return row(element("mn", str(factor)) if factor > 1 else "", element("mi", "π"))
    digits, _, power = f"{value:.6g}".replace("inf", "∞").partition("e")
    if not power:
        return element("mn", digits)
    ten = element("msup", element("mn", "10"), element("mn", str(int(power)).replace("-", "−")))
    return ten if digits == "1" else row(element("mn", digits), operator("×"), ten)


def brackets(node: Node, kinds: Sequence[str]) -> str:
    """A comparison that is used as a number is 1 or 0, which Iverson's square brackets say."""
    return "[]" if node.kind in TESTS else "()" if node.kind in kinds else ""


def bracketed(node: Node, kinds: Sequence[str]) -> str:
    fences = brackets(node, kinds)
    return fenced(formula(node), fences) if fences else formula(node)


def gap_between(left: str, right: str) -> str:
    """Two words would read as one name, and a number after anything as a part of it."""
    opening, word = "(<(mrow|msup|msub)>)*", "<mi>[^<]{2,}</mi>"
    is_words = re.match(opening + word, left) and re.match(opening + word, right)
    return operator("·") if is_words or re.match("(<(mrow|msup|mfrac)>)*<mn>", right) else THIN


def _factors(nodes: Sequence[Node]) -> str:
    if len(nodes) == 1:
        return bracketed(nodes[0], ())
    shown = [bracketed(node, FACTORS) for node in nodes]
    gaps = [gap_between(*pair) for pair in pairwise(shown)]
    return row(shown[0], *(gap + text for gap, text in zip(gaps, shown[1:], strict=True)))


def above_and_below(node: Node) -> tuple[Sequence[Node], Sequence[Node]]:
    """A product's factors over and under the line. a b / c / d e is set as one fraction, times e."""
    marks = ["*", *node.value]
    last = max((i for i, mark in enumerate(marks) if mark == "/"), default=None)
    if last is None:
        return node.parts, ()
    if rest := node.parts[last + 1 :]:
        return [Node("product", node.value[:last], node.parts[: last + 1]), *rest], ()
    above, below = (
        [part for part, mark in zip(node.parts, marks, strict=True) if mark == own] for own in "*/"
    )
    return above, below


def _product(node: Node) -> str:
    above, below = above_and_below(node)
    return element("mfrac", _factors(above), _factors(below)) if below else _factors(above)


def cases_of(node: Node) -> tuple[list[tuple[Node, Node]], Node]:
    """Each value with its test, and the value otherwise."""
    cases = []
    while node.kind == "call" and node.value in CONDITIONALS:
        test, then, node = node.parts
        cases.append((then, test if test.kind in TESTS else terms.compared("!=", test, terms.number(0))))
    return cases, node


def _cases(node: Node) -> str:
    cases, otherwise = cases_of(node)
    rows = [(bracketed(then, ()), words("if ") + formula(test)) for then, test in cases]
    rows.append((bracketed(otherwise, ()), words("otherwise")))
    cell = '<mtd style="text-align:left">{}</mtd>'.format
    return fenced(element("mtable", *(element("mtr", *map(cell, case)) for case in rows)), "{}")


def title_of(call: Node) -> str:
    return words(call.value.capitalize() if call.value in DRAWS else call.value)


def labels_of(call: Node) -> list[str]:
    """What stands before each argument."""
    labels = [words(f"{label} ") for label in _ARGUMENTS.get(call.value, ())]
    return labels + [""] * (len(call.parts) - len(labels))


def _call(node: Node) -> str:
    name, arguments = node.value, [bracketed(part, ()) for part in node.parts]
    if name in CONDITIONALS:
        return _cases(node)
    if name == "sqrt":
        return element("msqrt", *arguments)
    if name in _FENCES:
        return fenced(arguments[0], _FENCES[name])
    labelled = (label + argument for label, argument in zip(labels_of(node), arguments, strict=False))
    return row(title_of(node), fenced(operator(",").join(labelled)))


def _sum(node: Node) -> str:
    later = zip(node.value, node.parts[1:], strict=True)
    return row(
        bracketed(node.parts[0], ()), *(operator(mark) + bracketed(part, LOOSE) for mark, part in later)
    )


def sigma(total: Node) -> str:
    return element("munder", operator("∑"), element("mi", total.value))


def formula(node: Node) -> str:
    match node.kind:
        case "number":
            return number(node.value)
        case "name":
            return symbol(node.value)
        case "lag":
            species, delay = node.value
            length = symbol(delay) if isinstance(delay, str) else number(delay)
            return row(symbol(species), fenced(symbol("t") + operator("-") + length))
        case "negative":
            return row(operator("-"), bracketed(node.parts[0], LOOSE))
        case "power":
            base, exponent = node.parts
            is_bare = base.kind == "name" or (base.kind == "number" and "msup" not in formula(base))
            return element(
                "msup", formula(base) if is_bare else fenced(formula(base)), bracketed(exponent, ())
            )
        case "sum":
            return _sum(node)
        case "product":
            return _product(node)
        case "call":
            return _call(node)
        case "term":
            return row(
                symbol(node.value), fenced(operator(",").join(bracketed(part, ()) for part in node.parts))
            )
        case "total":
            return row(sigma(node), bracketed(node.parts[0], LOOSE))
        case "list":
            listed = list(map(formula, node.parts[:MOST_LISTED]))
            if len(node.parts) > MOST_LISTED:
                listed.append(operator("…"))
            return fenced(operator(",").join(listed))
        case "compare":
            later = zip(node.value, node.parts[1:], strict=True)
            return row(
                bracketed(node.parts[0], ()), *(operator(m) + bracketed(part, ()) for m, part in later)
            )
    tests = (fenced(formula(part)) if part.kind in ("and", "or") else formula(part) for part in node.parts)
    return row(words(f" {node.kind} ").join(tests))
