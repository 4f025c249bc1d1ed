"""A formula as a user gives it: text, or a function. Either reads some names, and gives one number."""

import graphlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.core.arrays import NumbersLike, Quantity
from jaxeco.core.axes.species import Shapes, as_species
from jaxeco.core.errors import ModelError, counted
from jaxeco.core.formulas.expressions import Expression, compile_expression
from jaxeco.core.names import species_vector
from jaxeco.core.program.frozen import Frozen, Missing, Signature, check_signature
from jaxeco.core.program.listing import Listing

TIME = "t"

_WITNESSES = 8  # points at which a saved file holds a function's values
_IRRATIONAL = 0.6180339887498949  # Its multiples scatter evenly over 0 to 1.


@dataclass(frozen=True)
class PythonFormula:
    """A function of `p`, or of `n` and `p`. `names` are those on which its value depends."""

    function: Frozen | Missing
    names: tuple[str, ...]
    text = "a Python function"

    def __call__(self, values: Mapping[str, NumbersLike]) -> jax.Array:
        if isinstance(self.function, Missing):
            self.function()
        signature = self.function.signature

        def value(name: str, shape: tuple[int, ...] = ()) -> jax.Array:
            return jnp.asarray(values[name] if name in self.names else np.ones(shape), float)

        own = {name: value(name, shape) for name, shape in as_species(signature.species).shapes.items()}
        state = [jnp.asarray(species_vector(signature.species, own, "The state"))] if signature.states else []
        inputs = [*state, *(value(*pair) for pair in signature.params)]
        return jnp.asarray(self.function(*signature.named(inputs)), float)


Formula: TypeAlias = Expression | PythonFormula
FormulaLike: TypeAlias = str | Callable[..., Quantity]


def is_formula(given: object) -> bool:
    return isinstance(given, str) or callable(given)


def is_missing(formula: object) -> bool:
    """Whether it stands in for a function that a saved file could not hold."""
    return isinstance(formula, PythonFormula) and isinstance(formula.function, Missing)


def as_formula(
    given: FormulaLike,
    shapes: Shapes,
    title: str,
    species: Sequence[str] = (),
    fills: tuple[int, ...] | None = (),
) -> Formula:
    """A function takes `p`; with `species`, it takes `n` before it. `title` begins any message.

    It gives one number. Text may also give the array that it `fills`, or with None any array.
    """
    if isinstance(given, Expression | PythonFormula):
        return given
    if callable(given):
        return _frozen(given, shapes, title, as_species(species))
    try:
        formula = compile_expression(
            given, {**dict.fromkeys(species, ()), **as_species(species).arrays, **shapes}
        )
        return formula if fills is None else formula.filling(fills)
    except ModelError as error:
        raise ModelError(f"{title}: {error}") from None


def needs_two_arguments(function: Callable[..., object]) -> bool:
    """As a function of (n, p) does, and one of p alone does not."""
    try:
        inspect.signature(function).bind("p")
    except TypeError:
        return True
    return False


def _frozen(
    function: Callable[..., Quantity], shapes: Shapes, title: str, species: tuple[str, ...]
) -> Formula:
    arguments = ("n", "p") if species else ("p",)
    check_signature(function, arguments, title)
    frozen = Frozen(
        function, Signature(arguments, species, (), tuple(shapes.items())), title, by_species=False
    )
    listing = Listing(frozen.program)
    needed = listing.needed_for(listing.outputs)
    groups = [*([list(as_species(species).shapes)] if species else []), *([name] for name in shapes)]
    read = (
        name for names, place in zip(groups, listing.inputs, strict=True) if place in needed for name in names
    )
    return PythonFormula(frozen, tuple(read))


def witness(formula: PythonFormula) -> list[float]:
    """Its values at points between 0 and 1, by which a file knows it again. They are part of the format."""
    shapes = dict[str, tuple[int, ...]]()
    if isinstance(function := formula.function, Frozen):
        shapes = {**as_species(function.signature.species).arrays, **dict(function.signature.params)}

    def at(point: int) -> float:
        values = {}
        for i, name in enumerate(sorted(formula.names)):
            places = np.arange(np.prod(shapes.get(name, ()))).reshape(shapes.get(name, ()))
            values[name] = 0.1 + 0.8 * (_IRRATIONAL * (1 + point + 11 * i + 101 * places) % 1)
        return float(formula(values))

    return list(map(at, range(_WITNESSES)))


def in_order(names_read: Mapping[str, Sequence[str]]) -> list[str]:
    """The names of formulas that may read each other, each after those that it reads."""
    reads = {name: [one for one in read if one in names_read] for name, read in names_read.items()}
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise ModelError(
            f"A circle of {counted(len(circle) - 1, 'formula')} has no value: {' reads '.join(circle[:8])}. "
            "Give one of them a number."
        ) from None
