"""The design of a study: which numbers have effects, and the matrix of each.

On its link's scale, such a number is an intercept plus X beta plus Z b, as in a generalised linear mixed
model (Bates et al. 2015). The intercept is the number's own unknown, and the b are normal.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.core.errors import DataError, JaxecoError, ModelError, listing
from jaxeco.core.layout import Block, Key, Role
from jaxeco.core.varying.link import Link
from jaxeco.study.effects.formula import SERIES, Levels, Predictor, RandomTerm, Terms, Variable, parse_effects
from jaxeco.study.effects.table import Column, Table, as_numbers, as_text, ordered
from jaxeco.study.parameters.slots import Slots

Formulas = Mapping[str, str]  # of effects, by the name of a parameter, an initial value or a noise
Matrix = Float[np.ndarray, "periods columns"]


class Coding(NamedTuple):
    """What was learnt of the variables, so that other rows are coded as the study's were."""

    levels: Levels
    moments: Mapping[str, tuple[float, float]]  # the mean and the standard deviation of each that is scaled

    @classmethod
    def of(cls, variables: Sequence[Variable], table: Table) -> "Coding":
        levels, moments = {}, {}
        for one in variables:
            if one.expression is None:
                column = table.columns[one.name]
                if one.is_factor or one.name == SERIES or as_numbers(column) is None:
                    levels[one.name] = ordered(column)
            elif one.is_scaled:
                numbers = _numbers(one, table)
                moments[one.name] = (numbers.mean(), numbers.std(ddof=1) if np.ptp(numbers) else 1.0)
        return cls(levels, moments)

    def matrix(self, terms: Terms, table: Table) -> tuple[list[str], Matrix]:
        values = {}
        for one in terms.variables:
            if one.name in self.levels:
                values[one.name] = as_text(table.columns[one.name])
                for level in set(values[one.name]).difference(self.levels[one.name]):
                    raise DataError(
                        f"{one.name} has no level {level}, only {listing(self.levels[one.name])}."
                    )
            else:
                mean, sd = self.moments.get(one.name, (0, 1))
                values[one.name] = (_numbers(one, table) - mean) / sd
        return terms.matrix(values, self.levels, table.series.size)


def _numbers(variable: Variable, table: Table) -> Column:
    columns = {}
    for name in variable.columns:
        if (numbers := as_numbers(table.columns[name])) is None:
            raise DataError(
                f"{variable.name} needs numbers, but {name} holds {listing(ordered(table.columns[name]), 4)}."
            )
        columns[name] = numbers
    if variable.expression is None:
        return columns[variable.name]
    values = np.broadcast_to(variable.expression(columns), table.times.shape)
    for row in np.flatnonzero(~np.isfinite(values)):
        where = listing(f"{name} is {column[row]:g}" for name, column in columns.items())
        raise DataError(f"{variable.name} has no value where {where}. Choose another function.")
    return values


class Coefficient(NamedTuple):
    """One column of X or of Z. A random one has a value for each level of its term's factors."""

    of: str  # the number that it acts on
    column: str  # "" for a random intercept
    weights: Float[np.ndarray, " periods"]
    term: RandomTerm | None = None
    levels: Column | None = None  # of that term, in each period

    @property
    def label(self) -> str:
        return f"{self.of}:{self.column}" if self.column else self.of

    @property
    def name(self) -> str:
        return self.label if self.term is None else Role.GROUP.value.format(self.label, self.term.group)

    @property
    def size(self) -> float:
        """The effect that changes its number by a moderate amount."""
        is_indicator = np.isin(self.weights, (0, 1)).all()
        return 1.0 if is_indicator else 1 / float(self.weights.std() or np.abs(self.weights).max())


class Target(NamedTuple):
    """A number with effects."""

    key: Key
    link: Link
    predictor: Predictor
    coding: Coding
    is_hierarchical: bool  # by that option, which has shorter names

    @property
    def cells(self) -> tuple[str, ...]:
        """In a formula such as "0 + food", the factors for whose every level there is an intercept."""
        products = self.predictor.fixed.products()
        is_factor = [all(one.name in self.coding.levels for one in product) for product in products]
        return tuple(one.name for one in products[0]) if is_factor == [True] else ()

    @property
    def has_intercept(self) -> bool:
        return bool(self.cells) or () in self.predictor.fixed.products()

    def coefficients(self, table: Table) -> list[Coefficient]:
        name, found = self.key.name, list[Coefficient]()
        if not self.cells:
            columns, matrix = self.coding.matrix(self.predictor.fixed, table)
            found += [Coefficient(name, *pair) for pair in zip(columns, matrix.T, strict=True) if pair[0]]
        for term in self.predictor.random:
            (columns, matrix), levels = self.coding.matrix(term.terms, table), table.labels(term.factors)
            found += [Coefficient(name, *pair, term, levels) for pair in zip(columns, matrix.T, strict=True)]
        return found


class Batch(NamedTuple):
    """Random coefficients that are jointly normal within each level of one group."""

    coefficients: tuple[Coefficient, ...]
    group: str
    suffix: str  # of the names of their standard deviations

    @property
    def spreads(self) -> list[Block]:
        return [Block(Role.SPREAD, (one.label, self.suffix)) for one in self.coefficients]

    @property
    def correlations(self) -> list[Block]:
        """Each but those with the first is partial, given the coefficients before the pair."""
        return [
            Block(Role.GROUP_CORRELATION, ("partial_" if i else "", first.label, second.label, self.group))
            for (i, first), (_, second) in combinations(enumerate(self.coefficients), 2)
        ]


@dataclass(frozen=True, eq=False)
class Design:
    table: Table
    targets: tuple[Target, ...]
    fitted: "Design | None" = None  # if this is of other rows: the design whose numbers it keeps

    def of_rows(self, table: Table) -> "Design":
        return Design(table, self.targets, self.fitted or self)

    @cached_property
    def coefficients(self) -> dict[str, list[Coefficient]]:
        """Of each target, by its name."""
        return {target.key.name: target.coefficients(self.table) for target in self.targets}

    @property
    def every_coefficient(self) -> Iterator[Coefficient]:
        return (one for own in self.coefficients.values() for one in own)

    @property
    def treatments(self) -> list[str]:
        """The columns that are read other than as groups."""
        variables = (one for target in self.targets for one in target.predictor.variables)
        return list(dict.fromkeys(name for one in variables for name in one.columns))

    @property
    def periods(self) -> int:
        """The most in a series."""
        return self.fitted.periods if self.fitted else int(self.table.periods.max()) + 1

    @cached_property
    def passing(self) -> frozenset[str]:
        """The names of the random coefficients whose level changes within a series."""
        if self.fitted:
            return self.fitted.passing
        random = (one for one in self.every_coefficient if one.levels is not None)
        return frozenset(one.name for one in random if self.table.changes(np.asarray(one.levels)).any())

    @cached_property
    def varying(self) -> tuple[Target, ...]:
        """The targets that change within a series. An initial value takes the first period's effects."""
        if self.fitted:
            return self.fitted.varying

        def varies(one: Coefficient) -> bool:
            return one.name in self.passing or bool(self.table.changes(one.weights).any())

        lasting = (one for one in self.targets if one.key.block.role not in (Role.INITIAL, Role.INITIAL_SD))
        return tuple(one for one in lasting if any(map(varies, self.coefficients[one.key.name])))

    @cached_property
    def batches(self) -> tuple[Batch, ...]:
        found = dict[object, Batch]()
        for target in self.targets:
            for one in self.coefficients[target.key.name]:
                if (term := one.term) is None:
                    continue
                key = one.name if term.are_independent else (term.tie or (one.of, term), term.factors)
                empty = Batch((), term.group, "" if target.is_hierarchical else f"_{term.group}")
                batch = found.get(key, empty)
                found[key] = batch._replace(coefficients=(*batch.coefficients, one))
        return tuple(found.values())


def parse_all(
    formulas: Formulas, hierarchical: Sequence[str], columns: Sequence[str]
) -> dict[str, Predictor]:
    """`hierarchical=["K"]` is `effects={"K": "(1 | series)"}`."""
    for name in set(formulas).intersection(hierarchical):
        raise ModelError(
            f"{name} is hierarchical, and has effects too. Add (1 | {SERIES}) to its formula instead."
        )
    predictors = {}
    for name, text in (dict.fromkeys(hierarchical, f"(1 | {SERIES})") | dict(formulas)).items():
        left, tilde, right = text.partition("~")
        try:
            predictors[name] = parse_effects(right if tilde and left.strip() == name else text, columns)
        except JaxecoError as error:
            raise ModelError(f"In the effects on {name}, {text!r:.80}: {error}") from None
    return predictors


def design_of(
    predictors: Mapping[str, Predictor], hierarchical: Sequence[str], slots: Slots, table: Table
) -> Design:
    """Each element of an array has effects of its own. The more specific name wins: A[0,1] over A."""
    targets = {}
    for name in sorted(predictors, key=len):
        predictor, is_hierarchical = predictors[name], name in hierarchical
        coding = Coding.of(predictor.variables, table)
        for slot in slots.find("hierarchical" if is_hierarchical else "effects", name).tolist():
            link = Link(float(slots.low[slot]), float(slots.high[slot]))
            targets[slot] = Target(slots.layout.keys[slot], link, predictor, coding, is_hierarchical)
    return Design(table, tuple(targets[slot] for slot in sorted(targets)))
