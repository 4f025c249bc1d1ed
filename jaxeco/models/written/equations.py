"""Any model's equations, history and events as formulas."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxeco.core.errors import ModelError
from jaxeco.core.events import Events
from jaxeco.core.formulas.syntax import Node
from jaxeco.core.model import Model
from jaxeco.core.program.frozen import Frozen
from jaxeco.core.spec import EVENTS
from jaxeco.core.terms.binding import WithTerms
from jaxeco.models.files.equations import Equations, EventCondition, History
from jaxeco.models.written import terms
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
    if len(model.species) > _MOST_SPECIES:
        raise ModelError(f"its equations are typeset for up to {_MOST_SPECIES} species.")
    taken = {*model.species, *spec.layout.by_name, *spec.covariates}
    spare = (name for i in itertools.count(1) if (name := f"u{i}") not in taken)

    def read(function: Callable[..., object]) -> list[Node]:
        formulas, parts = _formulas(function, spare)
        helpers.update(parts)
        return formulas

    equations = dict(zip(model.species, read(spec.function), strict=True))
    history = dict(zip(model.species, read(spec.history), strict=True)) if spec.history else {}
    events = _timed(model, model.drivers.events) if model.drivers.events else []
    left_out = len(events) - _MOST_EVENTS
    events = events[:_MOST_EVENTS]
    for trigger in spec.triggers:
        event = trigger.event(model.species)
        becomes = {
            name: _becomes(name, _amount(event.multiply.get(name, 1)), _amount(event.add.get(name, 0)))
            for name in model.species
        }
        events.append(Change(read(trigger.when)[0], False, _changed(becomes)))
    remarks = []
    if left_out > 0:
        remarks.append(f"There are {left_out} more events at set times.")
    if EVENTS in spec.recurring:
        remarks.append("The events at set times happen again in every year.")
    remarks += [f"{name} is an unknown function: {term}." for name, term in spec.terms]
    return Written(equations, helpers, history, events, remarks)


def _formulas(function: Callable[..., object], spare: Iterator[str]) -> tuple[list[Node], dict[str, Node]]:
    if not isinstance(function, Frozen):
        raise ModelError("it was written in Python, and code is never saved. Pass the model in again.")
    source = function.source.function if isinstance(function.source, WithTerms) else function.source
    source = source.formula if isinstance(source, EventCondition) else source
    if isinstance(source, History):
        return [formula.tree for _, formula in source.formulas], {}
    if isinstance(source, Equations):
        helpers = {name: formula.tree for name, formula in source.helpers if formula.tree.kind != "part"}
        return [formula.tree for _, formula in source.equations], helpers
    return formulas_of(function, spare)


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
