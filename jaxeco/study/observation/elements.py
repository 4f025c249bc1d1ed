"""What is said of a whole array, as an `Observed` for each element that has a column.

A column is matched by the words in its name, so `vole[north]`, `vole_north`, `North vole` and `north` all
see the same element. `unstacking.py` first gives a long table such columns.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxeco.core.axes.axis import Shape, axes_of, element_name
from jaxeco.core.errors import DataError, listing
from jaxeco.core.formulas.expressions import Expression
from jaxeco.core.formulas.given import as_formula
from jaxeco.core.formulas.of_a_model import readable
from jaxeco.core.model import Model
from jaxeco.counts.table import Counts
from jaxeco.study.observation.channels import Families, Observe, Observed, find_column
from jaxeco.study.observation.unstacking import unstacked, words_of


class Whole(NamedTuple):
    """An array that is observed."""

    name: str
    how: Observed
    shape: tuple[int, ...]
    is_asked_for: bool  # by `observe`, so that it must have columns

    @property
    def elements(self) -> dict[str, tuple[str, ...]]:
        """The labels of each."""
        every = itertools.product(*(axis.labels for axis in axes_of(self.shape)))
        return {element_name(self.name, labels): labels for labels in every}

    @property
    def text(self) -> str:
        """Its formula."""
        return f"({self.how.of})" if self.how.of else f"`{self.name}`"

    def of(self, labels: tuple[str, ...], model: Model) -> str | None:
        if self.how.of is None and self.name in model.species.arrays:
            return None
        return element_name(self.text, labels)


Owners = Mapping[str, Whole]  # of each element that is observed


def _shape_seen(model: Model, name: str, how: Observed, columns: Mapping[str, object]) -> tuple[int, ...]:
    spec = model.spec
    if how.of is None:
        return spec.species.arrays.get(name) or spec.recorded.arrays.get(name, ())
    if not isinstance(how.of, str) or not (
        spec.species.arrays or spec.record_shapes or any(dict(spec.shapes).values())
    ):
        return ()
    names = {column: () for column in columns if column not in spec.species.spans} | readable(spec)
    formula = as_formula(how.of, names, f"The quantity {name}", spec.species, fills=None)
    assert isinstance(formula, Expression)
    return Shape.of(formula.axes) if any(len(axis.labels) > 1 for axis in formula.axes) else ()


def wholes_of(model: Model, observe: Observe, columns: Mapping[str, object]) -> Iterator[Whole]:
    """Those that `observe` names, and any other array of species that it does not cover."""
    for name, given in observe.items():
        how = given if isinstance(given, Observed) else Observed(given)
        if given is not None and (shape := _shape_seen(model, name, how, columns)):
            yield Whole(name, how, shape, True)
    for name, shape in model.species.arrays.items():
        if name not in observe and not observe.keys() >= set(model.species.elements(name)):
            yield Whole(name, Observed(), shape, False)


class _Columns:
    """The data's columns, by their words."""

    def __init__(self, data: Counts) -> None:
        self.data, self.by_words = data, dict[str, list[str]]()
        for column in data.columns:
            self.by_words.setdefault(words_of(column), []).append(column)

    def matching(self, stem: str, labels: tuple[str, ...]) -> str | None:
        if column := find_column(self.data, element_name(stem, labels) if stem else ",".join(labels)):
            return column
        spellings = dict.fromkeys(
            words_of(" ".join(order)) for order in itertools.permutations([stem, *labels])
        )
        found = [column for words in spellings for column in self.by_words.get(words, ())]
        if len(found) > 1:
            raise DataError(
                f"The columns {listing(found)} could each be {element_name(stem, labels)}. Keep one."
            )
        return found[0] if found else None

    def of(self, whole: Whole, may_be_bare: bool) -> dict[str, str]:
        """The column of each element that has one. A bare label serves where nothing else could mean it."""
        stems = [whole.how.column or whole.name, *[""] * (may_be_bare and not whole.how.column)]
        for stem in stems:
            found = {name: self.matching(stem, labels) for name, labels in whole.elements.items()}
            if matched := {name: column for name, column in found.items() if column}:
                if len(set(matched.values())) < len(matched):
                    example = next(iter(matched))
                    raise DataError(
                        f"One column could be two elements of {whole.name}. Name each as in {example}."
                    )
                return matched
        return {}


def element_options(
    whole: Whole, labels: tuple[str, ...], model: Model, column: str, data: Counts
) -> Observed:
    """A column of effort, errors or trials is the element's own if there is one, and else that of all."""
    columns, how = _Columns(data) if whole.how.effort or whole.how.se or whole.how.trials else None, whole.how

    def own(name: str | None) -> str | None:
        return (columns.matching(name, labels) or name) if columns and name else name

    trials = own(how.trials) if isinstance(how.trials, str) else how.trials
    changes = {"column": column, "effort": own(how.effort), "se": own(how.se), "trials": trials}
    return dataclasses.replace(how, of=whole.of(labels, model), **changes)  # type: ignore[arg-type]


def _long_column(model: Model, data: Counts, wholes: list[Whole], observe: Observe) -> list[Whole]:
    """A table with one column of numbers, for a model with one array, can only be of that."""
    columns = [name for name in data.columns if name not in model.spec.covariates]
    is_plain = len(wholes) == len(columns) == len(model.species.shapes) == 1 and not any(observe.values())
    if not is_plain or _Columns(data).of(wholes[0], True):
        return wholes
    is_label = any(words_of(columns[0]) in map(words_of, axis.labels) for axis in axes_of(wholes[0].shape))
    return wholes if is_label else [wholes[0]._replace(how=Observed(columns[0]))]


def by_elements(
    model: Model, data: Counts, observe: Observe | None, noise: Families | None
) -> tuple[Counts, Observe | None, Owners, list[str]]:
    """The data with a column for each element, `observe` by element, each element's array, and notes."""
    given = dict(observe or {})
    if not (wholes := _long_column(model, data, list(wholes_of(model, given, data.columns)), given)):
        ignored = [name for name in given if name in model.species.arrays]
        rest = {name: how for name, how in given.items() if name not in ignored}
        return data, dict.fromkeys(model.species.each(ignored)) | rest if ignored else observe, {}, []
    notes: list[str] = []
    for whole in wholes:
        if not _Columns(data).of(whole, len(wholes) == 1):
            data, told = unstacked(data, axes_of(whole.shape), whole.how.column or whole.name)
            notes += told
    columns, found, owners = _Columns(data), dict[str, str | Observed | None](), {}
    for whole in sorted(wholes, key=lambda whole: not whole.is_asked_for):
        rivals = [
            one
            for one in wholes
            if one is not whole and set(one.elements.values()) & set(whole.elements.values())
        ]
        may_be_bare = not any(one.is_asked_for >= whole.is_asked_for for one in rivals if not one.how.column)
        taken = {how.column for how in found.values() if isinstance(how, Observed)}
        matched = {
            name: column for name, column in columns.of(whole, may_be_bare).items() if column not in taken
        }
        if whole.is_asked_for and not matched:
            example = element_name(whole.how.column or whole.name, next(iter(whole.elements.values())))
            raise DataError(
                f"No column ({listing(data.columns)}) is of an element of {whole.name}. Name them as in "
                f"{example}, or give a long table with a column of the labels."
            )
        how, elements = whole.how, whole.elements
        if isinstance(noise, Mapping) and whole.name in noise and how.noise is None:
            whole = whole._replace(how=dataclasses.replace(how, noise=noise[whole.name]))
        for name in (name for name in matched if name not in given):
            found[name], owners[name] = (
                element_options(whole, elements[name], model, matched[name], data),
                whole,
            )
    names = {whole.name for whole in wholes}
    unseen = dict.fromkeys(model.species.each(name for name in given if name in model.species.arrays))
    rest = {
        name: how for name, how in given.items() if name not in names and name not in model.species.arrays
    }
    return data, unseen | found | rest, owners, notes
