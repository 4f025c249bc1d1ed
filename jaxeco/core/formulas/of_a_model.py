"""The formulas that belong to a model, checked against its names: initial values and derived quantities."""

import inspect
from collections.abc import Mapping
from typing import Protocol, cast, runtime_checkable

from jaxeco.core.axes.sharing import SharedAxes
from jaxeco.core.axes.species import Shapes
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.given import TIME, Formula, FormulaLike, as_formula, in_order
from jaxeco.core.program.frozen import Frozen
from jaxeco.core.program.records import records_in
from jaxeco.core.spec import Spec


def readable(spec: Spec) -> dict[str, tuple[int, ...]]:
    """The names that a quantity may read at one time, besides the species, with their shapes."""
    return (
        dict.fromkeys([TIME, *spec.covariates, *spec.records], ())
        | dict(spec.record_shapes)
        | spec.layout.shapes
    )


def initial_formulas(spec: Spec, given: Mapping[str, object]) -> tuple[tuple[str, Formula], ...]:
    """From those that are `given` by species."""
    formulas = {}
    for species, start in given.items():
        title, name = f"The initial value of {species}", f"{species}_0"
        names = spec.layout.shapes | dict.fromkeys(spec.covariates, ())
        formulas[name] = formula = as_formula(cast(FormulaLike, start), names, title, fills=names[name])
        if not formula.names:
            raise ModelError(f"{title} must be a number without quotes, or a formula that reads a parameter.")
        for covariate in set(formula.names).intersection(spec.covariates):
            raise ModelError(
                f"{title} reads the covariate {covariate}. Give it a number here, and tie it to the data in "
                f"the fit: fixed={{{name!r}: {covariate!r}}} or --fix {name}={covariate}."
            )
    order = in_order({name: formula.names for name, formula in formulas.items()})
    return tuple((name, formulas[name]) for name in order)


def record_names(spec: Spec, function: Frozen) -> tuple[str, ...]:
    names = [name for name, _ in records_in(function.program)]
    for name in names:
        if names.count(name) > 1 or name in (*spec.species.spans, *spec.layout.by_name, *spec.covariates):
            raise ModelError(
                f"{name} is recorded twice, or already names something else. Choose another name."
            )
    return tuple(names)


@runtime_checkable
class _KnowsItsRecords(Protocol):
    """As a model file's equations do."""

    @property
    def record_shapes(self) -> Shapes: ...


def record_shapes(spec: Spec, function: Frozen) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Of the records that are arrays, with the labels of the axes that they match."""
    if isinstance(source := inspect.unwrap(function.source), _KnowsItsRecords):
        return tuple(source.record_shapes.items())
    shared = SharedAxes(spec.species.axes, spec.species.shapes.values())
    return tuple((name, shared.plain_shape(shape)) for name, shape in records_in(function.program) if shape)


def derived_formulas(spec: Spec, given: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    for name, text in given.items():
        if name in spec.names:
            raise ModelError(f"The derived quantity {name} has the name of a parameter. Choose another.")
        elements = dict.fromkeys(spec.names, ())
        as_formula(text, readable(spec) | elements, f"The derived quantity {name}", spec.species)
    return tuple(given.items())
