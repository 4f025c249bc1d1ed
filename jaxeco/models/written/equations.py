"""Any model's equations, history and events as formulas."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxeco.core.axes.axis import Axis, Shape, axes_of, element_name
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.events import Events
from jaxeco.core.formulas.syntax import Node
from jaxeco.core.model import Model
from jaxeco.core.program.frozen import Frozen
from jaxeco.core.spec import EVENTS
from jaxeco.core.terms.binding import WithTerms
from jaxeco.models.files.equations import Equations, EventCondition, History
from jaxeco.models.written import terms
from jaxeco.models.written.indexed import index_letters, indexed_formulas
from jaxeco.models.written.traced import formulas_of

_MOST_SPECIES = 50  # as many as a model file may have; more equations would not be read
_MOST_EVENTS = 12  # at set times, which is a year of monthly ones. The rest are only counted.


class Change(NamedTuple):
    """An event: its time or its condition, and what each species becomes."""

    moment: Node
    is_timed: bool
    becomes: dict[str, Node]


class Written(NamedTuple):
    equations: dict[str, Node]  # each species' rate, or its next value
    helpers: dict[str, Node]
    history: dict[str, Node]  # empty unless it is a function
    events: list[Change]
    remarks: list[str]


def written(model: Model) -> Written:
    """Raises a `ModelError` that says why, if the equations are not fit for paper."""
    spec = model.spec
    helpers: dict[str, Node] = {}
    taken = {*model.species.spans, *spec.layout.by_name, *spec.covariates, *spec.records}
    spare = (name for i in itertools.count(1) if (name := f"u{i}") not in taken)
    letters = index_letters(taken)

    def read(function: Callable[..., object]) -> dict[str, Node]:
        formulas, parts = _formulas(function, model, spare, letters)
        helpers.update(parts)
        return formulas

    equations, history = read(spec.function), read(spec.history) if spec.history else {}
    events = _timed(model, model.drivers.events) if model.drivers.events else []
    left_out = len(events) - _MOST_EVENTS
    events = events[:_MOST_EVENTS]
    for trigger in spec.triggers:
        amounts = zip(model.species, trigger.multiply, trigger.add, strict=True)
        becomes = {name: _becomes(name, _amount(factor), _amount(added)) for name, factor, added in amounts}
        events.append(Change(next(iter(read(trigger.when).values())), False, _changed(becomes)))
    events = [event._replace(becomes=_by_array(model, event.becomes, letters)) for event in events]
    remarks = []
    by_shape = dict[tuple[Axis, ...], list[str]]()
    for name, shape in model.species.arrays.items():
        if element_name(name, letters[: len(shape)]) in equations:
            by_shape.setdefault(axes_of(shape), []).append(name)
    for axes, names in by_shape.items():
        along = (f"{letter} runs over {_span(axis)}" for letter, axis in zip(letters, axes, strict=False))
        remarks.append(f"In {listing(names)}, {' and '.join(along)}.")
    if left_out > 0:
        remarks.append(f"There are {left_out} more events at set times.")
    if EVENTS in spec.recurring:
        remarks.append("The events at set times happen again in every year.")
    remarks += [f"{name} is an unknown function: {term}." for name, term in spec.terms]
    return Written(equations, helpers, history, events, remarks)


def _formulas(
    function: Callable[..., object], model: Model, spare: Iterator[str], letters: str
) -> tuple[dict[str, Node], dict[str, Node]]:
    """By species, and the parts that they use. What indices cannot say is written element by element."""
    if not isinstance(function, Frozen):
        raise ModelError("it was written in Python, and code is never saved. Pass the model in again.")
    source = function.source.function if isinstance(function.source, WithTerms) else function.source
    source = source.formula if isinstance(source, EventCondition) else source
    is_too_long = len(model.species) > _MOST_SPECIES
    if any(isinstance(shape, Shape) for shape in model.layout.shapes.values()):
        try:
            return indexed_formulas(function, spare, letters)
        except ModelError:
            if is_too_long:
                raise
    elif is_too_long:
        raise ModelError(f"its equations are typeset for up to {_MOST_SPECIES} species.")
    elif isinstance(source, History):
        return {name: formula.tree for name, formula in source.formulas}, {}
    elif isinstance(source, Equations):
        helpers = {name: formula.tree for name, formula in source.helpers if formula.tree.kind != "part"}
        return {name: formula.tree for name, formula in source.equations}, helpers
    formulas, helpers = formulas_of(function, spare)
    return dict(zip(model.species, formulas, strict=False)), helpers


def _span(axis: Axis) -> str:
    return f"{axis.title} ({listing(axis.labels)})" if axis.title else listing(axis.labels)


def _by_array(model: Model, becomes: dict[str, Node], letters: str) -> dict[str, Node]:
    """With one formula for an array whose elements all change alike."""

    def general(node: Node, own: str, indices: str) -> Node:
        if node.kind == "name" and node.value.endswith(own):
            return Node("name", node.value.removesuffix(own) + indices)
        return node._replace(parts=tuple(general(part, own, indices) for part in node.parts))

    for name, shape in model.species.arrays.items():
        elements, indices = model.species.elements(name), element_name("", letters[: len(shape)])
        alike = {
            one in becomes and general(becomes[one], one.removeprefix(name), indices) for one in elements
        }
        if len(alike) == 1 and (formula := alike.pop()):
            others = set(becomes).difference(elements)
            becomes = {one: own for one, own in becomes.items() if one in others} | {name + indices: formula}
    return becomes


def _amount(given: float | str) -> Node:
    if not isinstance(given, str):
        return terms.number(given)
    return terms.negative(_amount(given[1:])) if given.startswith("-") else Node("name", given)


def _becomes(species: str, multiply: Node, add: Node) -> Node:
    return terms.plus(terms.times(multiply, Node("name", species)), add)


def _changed(becomes: dict[str, Node]) -> dict[str, Node]:
    return {name: formula for name, formula in becomes.items() if formula != Node("name", name)}


def _timed(model: Model, table: Events) -> list[Change]:
    count = len(model.species)
    numbers = np.column_stack([table.times, table.add, table.multiply])
    sources = np.full(numbers.shape, -1) if table.sources is None else table.sources
    changes = []
    for row, places in zip(numbers, sources, strict=True):
        time, *amounts = (
            terms.times(
                terms.number(value), Node("name", model.names[place]) if place >= 0 else terms.number(1)
            )
            for value, place in zip(row, places, strict=True)
        )
        becomes = {
            name: _becomes(name, amounts[count + i], amounts[i]) for i, name in enumerate(model.species)
        }
        changes.append(Change(time, True, _changed(becomes)))
    return changes
