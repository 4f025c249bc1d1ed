"""The formula of a parameter's effects, in the notation of Wilkinson and Rogers (1973) and of lme4.

It is parsed here, and never run. formulaic expands its terms and codes its factors, and is given only
operators and placeholders, so that it never sees a user's own words.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.formulas.expressions import Expression, compile_expression

if TYPE_CHECKING:
    import formulaic

SERIES = "series"  # the name by which a formula reads each row's series
MOST_COLUMNS = 200  # of one formula's design matrix
_LONGEST, _MOST_VARIABLES = 1000, 12  # characters; and variables, whose interactions double with each
_TOKEN = re.compile(r"\s*(`[^`]+`|[^\W\d][\w.]*|\d+(?:\.\d+)?|\|\||\*\*|\S)")
_OPERATORS = ("+", "-", "*", ":", "/", "(", ")")
_AS_FACTOR = ("factor", "as.factor", "C")
_EXAMPLE = '"temperature + (1 | jar)"'

Levels = Mapping[str, Sequence[str]]  # of each variable that is a factor, with its reference level first


class Variable(NamedTuple):
    """A column, or a function of columns."""

    name: str
    columns: tuple[str, ...]
    expression: Expression | None = None
    is_factor: bool = False  # even if it holds numbers
    is_scaled: bool = False  # to a mean of 0 and a standard deviation of 1


class Terms(NamedTuple):
    """A sum of terms. In its `text`, the variables are v0, v1 and so on."""

    text: str
    variables: tuple[Variable, ...]

    def _parsed(self) -> "formulaic.SimpleFormula":
        import formulaic

        return formulaic.SimpleFormula(formulaic.Formula(self.text))

    def products(self) -> list[tuple[Variable, ...]]:
        """The variables in each term. The intercept has none."""
        if self.text == "1":
            return [()]
        return [
            tuple(self.variables[int(factor.expr[1:])] for factor in term.factors if factor.expr != "1")
            for term in self._parsed()
        ]

    def matrix(
        self, values: Mapping[str, Shaped[np.ndarray, " rows"]], levels: Levels, size: int
    ) -> tuple[list[str], Float[np.ndarray, "rows columns"]]:
        """The design matrix with treatment contrasts, and its columns' names. The intercept's is ""."""
        if self.text == "1":
            return [""], np.ones((size, 1))
        import pandas as pd

        widths = [math.prod(len(levels.get(one.name, "1")) for one in term) for term in self.products()]
        if sum(widths) > MOST_COLUMNS:
            widest = ":".join(one.name for one in self.products()[int(np.argmax(widths))])
            raise ModelError(
                f"A formula has up to {MOST_COLUMNS} effects, and this has about {sum(widths):,}. Make "
                f"{widest} a group, as in (1 | {widest}), or leave some interactions out."
            )
        frame = pd.DataFrame(index=range(size))
        for i, (name, *_) in enumerate(self.variables):
            frame[f"v{i}"] = values[name]
            if name in levels:
                codes = pd.Index(levels[name]).get_indexer(values[name])
                frame[f"v{i}"] = pd.Categorical(codes, range(len(levels[name])))
        found = self._parsed().get_model_matrix(frame, context={}, na_action="ignore")

        def named(match: re.Match[str]) -> str:
            name = self.variables[int(match[1])].name
            return name if match[2] is None else f"{name}[{levels[name][int(match[2])]}]"

        titles = ("" if title == "Intercept" else title for title in found.columns)
        return [re.sub(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?", named, title) for title in titles], found.to_numpy(
            float
        )


class RandomTerm(NamedTuple):
    """`(terms | factors)`. Those of several parameters with one `tie` are correlated, as in brms."""

    terms: Terms
    factors: tuple[str, ...]
    tie: str = ""
    are_independent: bool = False

    @property
    def group(self) -> str:
        return ":".join(self.factors)


class Predictor(NamedTuple):
    text: str
    fixed: Terms
    random: tuple[RandomTerm, ...]

    @property
    def variables(self) -> list[Variable]:
        return [
            one for terms in (self.fixed, *(term.terms for term in self.random)) for one in terms.variables
        ]

    @property
    def columns(self) -> list[str]:
        read = (name for one in self.variables for name in one.columns)
        return list(dict.fromkeys([*read, *(name for term in self.random for name in term.factors)]))


class _Token(NamedTuple):
    text: str
    start: int
    end: int
    depth: int  # of the brackets around it


def parse_effects(text: str, columns: Sequence[str]) -> Predictor:
    """A name is any of the `columns`, in any letter case unless that is ambiguous."""
    if len(text) > _LONGEST:
        raise ModelError(f"A formula has up to {_LONGEST:,} characters, not {len(text):,}.")
    text = text.strip().removeprefix("~").strip()
    parser, fixed, random = _Parser(text, columns), list[_Token](), list[RandomTerm]()
    for summand in _summands(_tokens(text)):
        body = summand[1:] if summand[0].text in "+-" else summand
        if not any(token.text in ("|", "||") for token in body):
            fixed += summand
        elif summand[0].text == "-" or [token.text for token in body if not token.depth] != ["(", ")"]:
            raise ModelError(f"A group stands in brackets of its own, and is added, as in {_EXAMPLE}.")
        else:
            random += parser.random_terms(body[1:-1])
    if not (fixed or random):
        raise ModelError(f"The formula is empty. Write one such as {_EXAMPLE}.")
    return Predictor(text, parser.terms(fixed), tuple(random))


def _tokens(text: str) -> list[_Token]:
    tokens, depth = [], 0
    for found in _TOKEN.finditer(text):
        if (depth := depth - (found[1] == ")")) < 0:
            break
        tokens.append(_Token(found[1], *found.span(1), depth))
        depth += found[1] == "("
    if depth:
        raise ModelError("Its brackets do not match.")
    return tokens


def _summands(tokens: list[_Token]) -> Iterator[list[_Token]]:
    """Each with the sign before it."""
    cuts = [i for i, token in enumerate(tokens) if not i or (token.text in "+-" and not token.depth)]
    return (tokens[first:last] for first, last in zip(cuts, [*cuts[1:], None], strict=False))


def _is_name(token: _Token) -> bool:
    return token.text[0].isalpha() or token.text[0] == "_" or (token.text[0] == "`" and len(token.text) > 2)


class _Parser(NamedTuple):
    text: str
    columns: Sequence[str]

    def column(self, typed: str) -> str:
        name = typed.strip().strip("`")
        alike = [column for column in self.columns if column.casefold() == name.casefold()]
        if name not in self.columns and len(alike) != 1:
            raise ModelError(unknown("column", name, self.columns))
        return name if name in self.columns else alike[0]

    def call(self, function: str, inside: str) -> Variable:
        if function in _AS_FACTOR:
            return Variable(name := self.column(inside), (name,), is_factor=True)
        if function in ("poly", "s", "offset"):
            raise ModelError(f"{function}() is not known. Write a curve as x + I(x^2), or log(x).")
        name = re.sub(r"\s|`", "", f"{function}({inside})")
        text = inside if function in ("I", "scale") else f"{function}({inside})"
        expression = compile_expression(text, self.columns)
        return Variable(name, expression.names, expression, is_scaled=function == "scale")

    def terms(self, tokens: list[_Token]) -> Terms:
        words, variables, i = list[str](), list[Variable](), 0
        while i < len(tokens):
            token, following = tokens[i], [one.text for one in tokens[i + 1 : i + 2]]
            if _is_name(token):
                if following == ["("]:
                    opening = tokens[i + 1]
                    i = next(k for k in range(i + 2, len(tokens)) if tokens[k].depth == token.depth)
                    variable = self.call(token.text, self.text[opening.end : tokens[i].start])
                else:
                    variable = Variable(name := self.column(token.text), (name,))
                variables += [] if variable in variables else [variable]
                words.append(f"v{variables.index(variable)}")
            elif token.text in ("^", "**"):
                if words[-1:] != [")"] or following not in (["2"], ["3"]):
                    raise ModelError("Write the power of a column as in x + I(x^2).")
                words.append(f"**{following[0]}")
                i += 1
            elif token.text in (*_OPERATORS, "0", "1"):
                words.append(token.text)
            else:
                cure = (
                    "Give only what stands to its right."
                    if token.text == "~"
                    else "Put arithmetic in I(...)."
                )
                raise ModelError(f"{token.text!r} has no meaning here. {cure}")
            i += 1
        return _checked(Terms(" ".join(words).removeprefix("+ ") or "1", tuple(variables)))

    def random_terms(self, tokens: list[_Token]) -> list[RandomTerm]:
        """`(1 | site/plot)` is `(1 | site) + (1 | site:plot)`."""
        bars = [i for i, token in enumerate(tokens) if token.text in ("|", "||")]
        tie, groups = tokens[bars[0] + 1 : bars[-1]], tokens[bars[-1] + 1 :]
        is_tied = [tokens[i].text for i in bars] == ["|", "|"] and len(tie) == 1
        marks = [token.text for token in groups[1::2]]
        are_names = len(groups) % 2 and all(map(_is_name, groups[::2])) and set(marks) <= {":", "/"}
        if not (bars[0] and are_names and (len(bars) == 1 or is_tied)):
            raise ModelError(
                "Write a group as (1 | jar), (1 + food | jar), (1 | site/plot) or (1 | site:year). To "
                "correlate the effects on two parameters, give both the same middle, as in (1 | p | jar)."
            )
        terms, factors = self.terms(tokens[: bars[0]]), [self.column(token.text) for token in groups[::2]]
        if not terms.products():
            raise ModelError("Nothing varies between its groups. Write 1 before the |, as in (1 | jar).")
        ends = [*(i + 1 for i, mark in enumerate(marks) if mark == "/"), len(factors)]
        label, are_independent = tie[0].text if tie else "", tokens[bars[0]].text == "||"
        return [RandomTerm(terms, tuple(factors[:end]), label, are_independent) for end in ends]


def _checked(terms: Terms) -> Terms:
    if len(terms.variables) > _MOST_VARIABLES:
        raise ModelError(f"A formula reads up to {_MOST_VARIABLES} variables, not {len(terms.variables)}.")
    if len({one.name for one in terms.variables}) < len(terms.variables):
        raise ModelError("It reads one column both as numbers and as a factor. Choose one.")
    if terms.text == "1":
        return terms
    from formulaic.errors import FormulaicError

    try:
        terms.products()
    except (FormulaicError, ValueError, TypeError):
        raise ModelError(
            f"Its terms cannot be read. Join them with +, : or *, as in {_EXAMPLE}, and put a name that "
            "has spaces in backticks."
        ) from None
    return terms
