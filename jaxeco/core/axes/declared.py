"""The initial values and parameters that a model is given, as numbers with their shapes."""

from collections.abc import Container, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import Axis, Shape
from jaxeco.core.axes.labelled import Along, in_shape, own_axes
from jaxeco.core.axes.sharing import SharedAxes, check_size, parameter_values
from jaxeco.core.axes.species import Species
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.expressions import compile_expression
from jaxeco.core.formulas.given import is_formula


class Declared(NamedTuple):
    species: Species
    shapes: dict[str, tuple[int, ...]]  # of the parameters
    values: list[Numbers]  # of those, and then of the species, with 1 in place of a formula
    formulas: dict[str, object]  # of initial values, by species


def _check_names(argument: str, given: object) -> None:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise ModelError(f'{argument} must be a dict of numbers by name, as in {{"x": 1.0}}.')


def declared(
    initial: Mapping[str, object], params: Mapping[str, object], unlabelled: Container[str]
) -> Declared:
    """The `unlabelled` parameters are coefficients, which no axis applies to."""
    for pair in (("initial", initial), ("params", params)):
        _check_names(*pair)
    if not initial:
        raise ModelError('initial must give a number for each species, as in {"hare": 30, "lynx": 4}.')
    check_size(initial)
    plain = {name: given.value if isinstance(given, Along) else given for name, given in initial.items()}
    formulas = {name: given for name, given in plain.items() if is_formula(given)}
    starts = dict(initial)
    for name in formulas:
        starts[name] = given._replace(value=1.0) if isinstance(given := starts[name], Along) else 1.0

    shared = SharedAxes()
    with_labels = {
        name: shared.species_shape(name, given) for name, given in starts.items() if own_axes(name, given)
    }
    has_arrays = bool(with_labels) or any(map(np.ndim, starts.values()))  # type: ignore[arg-type]
    if not has_arrays:  # A dict by species then takes their order.
        shared.axes.append(Axis("species", tuple(starts)))
    values, shapes = parameter_values(params, shared, has_arrays)
    own = {name: with_labels.get(name) or shared.species_shape(name, given) for name, given in starts.items()}
    if has_arrays:
        shapes |= {
            name: shared.plain_shape(shape)
            for name, shape in shapes.items()
            if not isinstance(shape, Shape) and name not in unlabelled
        }
    for name in [*formulas] * len(formulas):  # One may read another.
        with suppress(ModelError):  # A formula's faults are told once the model has its names.
            known = shapes | {f"{other}_0": shape for other, shape in own.items()}
            if not own[name] and isinstance(text := formulas[name], str) and any(known.values()):
                axes = compile_expression(text, known).axes
                own[name] = Shape.of(axes) if all(axis.name for axis in axes) and axes else ()
    numbers = (in_shape(name, starts[name], shape) * np.ones(shape) for name, shape in own.items())
    return Declared(Species.of(own), shapes, [*values.values(), *numbers], formulas)
