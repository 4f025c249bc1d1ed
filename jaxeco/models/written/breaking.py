"""Formulas that break across lines. A browser cannot break MathML, so a wide one is set in narrow pieces."""

import unicodedata
from collections.abc import Iterator, Sequence
from html import escape
from itertools import pairwise
from typing import NamedTuple
from xml.etree import ElementTree

from jaxeco.core.formulas.functions import CONDITIONALS
from jaxeco.core.formulas.syntax import Node
from jaxeco.models.written import mathml, terms
from jaxeco.models.written.mathml import FACTORS, LOOSE, bracketed, element, fence, operator, row, words

_WIDEST = 15.0  # in em, of a piece, which then fits on a phone
_SCRIPT = 0.75  # the size of a power or a subscript
_COLUMN = "display:inline-flex;flex-direction:column;vertical-align:middle;max-width:100%;text-indent:0"


class Part(NamedTuple):
    """A formula, with the MathML that must stay beside it."""

    node: Node
    before: str = ""
    after: str = ""
    loose: (
        Sequence[str] | None
    ) = ()  # the kinds of node that need brackets here; None if not even a test does

    def whole(self) -> str:
        inside = mathml.formula(self.node) if self.loose is None else bracketed(self.node, self.loose)
        return self.before + inside + self.after


def _letter_width(letter: str) -> float:
    """In em, of a broad font."""
    return (
        1.0
        if letter in "mwMW" or unicodedata.east_asian_width(letter) in "WF"
        else 0.65 + 0.2 * letter.isupper()
    )


def _width(tag: ElementTree.Element) -> float:
    inner = [_width(child) for child in tag]
    match tag.tag:
        case "mfrac" | "mtable" | "munder":
            return max(inner) + 0.2
        case "msup" | "msub":
            return inner[0] + _SCRIPT * inner[1]
        case "mo":
            return 0.55 if tag.get("lspace") == "0" else 1.4
        case "msqrt" | "mtd":
            return sum(inner) + 0.9
        case "mspace":
            return 0.25
    return sum(inner) + sum(map(_letter_width, tag.text or ""))


def _parsed(markup: str) -> ElementTree.Element:
    """A name may hold characters that XML forbids."""
    return ElementTree.fromstring(row("".join(mark if mark.isprintable() else " " for mark in markup)))


def fits(markup: str) -> bool:
    return _width(_parsed(markup)) <= _WIDEST


def inline(markup: str) -> str:
    """The empty row keeps the space around an operator that begins a piece."""
    return f'<math displaystyle="true">{row(row(), markup)}</math>' if markup else ""


def _fraction(above: str, below: str) -> str:
    lower = f'<span style="border-top:1px solid;padding-top:.15em">{below}</span>'
    return f'<span class="fraction" style="{_COLUMN};text-align:center"><span>{above}</span>{lower}</span>'


def _cases(node: Node) -> str:
    cases, otherwise = mathml.cases_of(node)
    lines = [[Part(then), Part(test, words(" if "), loose=None)] for then, test in cases]
    lines.append([Part(otherwise, after=words(" otherwise"))])
    spans = "".join(f"<span>{broken(*line)}</span>" for line in lines)
    brace = "border-left:1px solid;border-radius:.4em;padding:0 .4em;box-sizing:border-box"
    return f'<span class="cases" style="{_COLUMN};{brace}">{spans}</span>'


def _name(name: str) -> str:
    return f'<span class="name" style="font:1.1em math;overflow-wrap:anywhere">{escape(name)}</span>'


def _factors(nodes: Sequence[Node]) -> list[Part]:
    if len(nodes) == 1:
        return [Part(nodes[0])]
    shown = (bracketed(node, FACTORS) for node in nodes)
    gaps = ["", *(mathml.gap_between(*pair) for pair in pairwise(shown))]
    return [Part(node, gap, loose=FACTORS) for node, gap in zip(nodes, gaps, strict=True)]


def _between(before: str, parts: Sequence[Part], after: str) -> list[Part]:
    parts = [parts[0]._replace(before=before + parts[0].before), *parts[1:]]
    return [*parts[:-1], parts[-1]._replace(after=parts[-1].after + after)]


def _arguments(nodes: Sequence[Node], labels: Sequence[str] = ()) -> list[Part]:
    return [
        Part(node, labels[i] if labels else "", operator(",") if i < len(nodes) - 1 else "")
        for i, node in enumerate(nodes)
    ]


def _power(base: Node, exponent: Node) -> list[Part]:
    opening, closing = list(mathml.brackets(base, ()) or "()")
    if fits(raised := element("msup", fence(closing), bracketed(exponent, ()))):
        return [Part(base, fence(opening), raised, None)]
    return [
        Part(base, fence(opening), fence(closing), None),
        Part(exponent, operator("^") + fence("("), fence(")")),
    ]


def parts_of(node: Node) -> list[Part]:
    """The parts of a formula that is written along a line; none for one that is stacked, or is one word."""
    match node.kind:
        case "sum" | "compare":
            loose = LOOSE if node.kind == "sum" else ()
            later = zip(node.value, node.parts[1:], strict=True)
            return [Part(node.parts[0]), *(Part(part, operator(mark), loose=loose) for mark, part in later)]
        case "and" | "or":
            tests = (
                Part(part, fence("("), fence(")"), None)
                if part.kind in ("and", "or")
                else Part(part, loose=None)
                for part in node.parts
            )
            return [next(tests), *(_between(words(f" {node.kind} "), [test], "")[0] for test in tests)]
        case "negative":
            return [Part(node.parts[0], operator("-"), loose=LOOSE)]
        case "product":
            above, below = mathml.above_and_below(node)
            return [] if below else _factors(above)
        case "total":
            return [Part(node.parts[0], mathml.sigma(node), loose=LOOSE)]
        case "power":
            return _power(*node.parts)
        case "call" if node.value not in CONDITIONALS:
            arguments = _arguments(node.parts, mathml.labels_of(node))
            return _between(mathml.title_of(node) + fence("("), arguments, fence(")"))
        case "term":
            return [Part(Node("name", node.value)), *_between(fence("("), _arguments(node.parts), fence(")"))]
        case "list":
            more = operator(",") + operator("…") if len(node.parts) > mathml.MOST_LISTED else ""
            return _between(fence("("), _arguments(node.parts[: mathml.MOST_LISTED]), more + fence(")"))
        case "lag":
            species, delay = node.value
            length = Node("name", delay) if isinstance(delay, str) else terms.number(delay)
            earlier = fence("(") + mathml.symbol("t") + operator("-")
            return [Part(Node("name", species)), Part(length, earlier, fence(")"))]
    return []


def _stacked(node: Node) -> str:
    if node.kind == "product":
        above, below = mathml.above_and_below(node)
        return _fraction(broken(*_factors(above)), broken(*_factors(below)))
    return _cases(node) if node.kind == "call" else _name(str(node.value))


def _pieces(part: Part) -> Iterator[str]:
    if fits(whole := part.whole()):
        yield inline(whole)
        return
    node, before, after, loose = part
    if fences := "" if loose is None else mathml.brackets(node, loose):
        before, after = before + fence(fences[0]), fence(fences[1]) + after
    if fits(own := mathml.formula(node)):
        yield from (*_marks(before), inline(own), *_marks(after))
    elif parts := parts_of(node):
        yield broken(*_between(before, parts, after))
    else:
        yield from (*_marks(before), _stacked(node), *_marks(after))


def _marks(markup: str) -> list[str]:
    """Brackets and operators, singly if so many have gathered that they fill a line."""
    if fits(markup):
        return [inline(markup)] if markup else []
    return [inline(ElementTree.tostring(tag, "unicode")) for tag in _parsed(markup)]


def broken(*parts: Part) -> str:
    """HTML that a browser can break between any two pieces."""
    return "<wbr>".join(piece for part in parts for piece in _pieces(part))


def rate_of(species: str) -> str:
    above, below = words("d") + mathml.THIN, words("d") + mathml.symbol("t")
    whole = element("mfrac", row(above, mathml.symbol(species)), row(below))
    return (
        inline(whole) if fits(whole) else _fraction(broken(Part(Node("name", species), above)), inline(below))
    )
