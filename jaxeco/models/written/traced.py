"""The formulas of a Python function, read off its traced program by running that on symbols.

Each array is followed as an array of positions in a list of formulas. A step that only moves elements is
applied to those positions as it stands, so slices, stacks and transposes need no rules of their own.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Int

from jaxeco.core.axes.axis import element_names
from jaxeco.core.formulas.syntax import Node
from jaxeco.core.program.draws import FLOW
from jaxeco.core.program.frozen import Frozen, Signature
from jaxeco.core.program.listing import Listing, Step
from jaxeco.core.program.primitives import DRAW, TERM
from jaxeco.models.written import terms
from jaxeco.models.written.rules import (
    ELEMENTWISE,
    WHOLE,
    elementwise_rule,
    longest_part,
    size_of,
    unwritable,
    used_by,
)
from jaxeco.models.written.terms import call, number

Places = Int[np.ndarray, "..."]  # in the list of formulas

_MOST_FORMULAS = 20_000  # A model with more parts would be slow to typeset, and too long to read.
_INTERPOLATION = "_interp"
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_MOVING = {"broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack"}
_MOVING |= {"tile", "transpose", "unstack"}
# For steps that take indices: which of their inputs are moved.
_INDEXED = {"gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1], "scatter": [0, 2]}


def _symbols(signature: Signature) -> Iterator[list[Node]]:
    """For each input of a program, the symbols of its elements."""
    if "t" in signature.arguments:
        yield [Node("name", "t")]
    if "n" in signature.arguments:
        yield [Node("name", name) for name in signature.species]
    for delay in signature.delays if "past" in signature.arguments else ():
        yield [Node("lag", (name, delay)) for name in signature.species]
    for name, shape in signature.params:
        yield [Node("name", element) for element in element_names(name, shape)]


class _Reader:
    """`helpers` are the parts that were given names, and `results` the function's values in those terms."""

    def __init__(self, program: ClosedJaxpr, signature: Signature, names: Iterator[str]) -> None:
        listing = self._listing = Listing(program, whole=(*WHOLE, _INTERPOLATION), opened_rules="all")
        self._names, self._formulas = names, list[Node]()
        self._numbers = {place: np.asarray(value) for place, value in listing.constants.items()}
        self._places: dict[int, Places] = {}
        self.helpers: dict[str, Node] = {}
        for place, symbols in zip(listing.inputs, _symbols(signature), strict=True):
            self._places[place] = self._listed(symbols).reshape(listing.types[place].shape)
        needed = listing.needed_for(listing.outputs)
        steps = [step for step in listing.steps if needed.intersection(step.outputs)]
        self._uses = Counter(place for step in steps for place in step.inputs)
        for step in steps:
            self._take(step)
        self.results = list(self._array(listing.outputs[0]).ravel())

    def _listed(self, formulas: Sequence[Node]) -> Places:
        self._formulas += formulas
        if len(self._formulas) > _MOST_FORMULAS:
            raise unwritable("they have too many terms")
        return np.arange(len(self._formulas) - len(formulas), len(self._formulas))

    def _places_of(self, place: int) -> Places:
        if place not in self._places:
            known = self._numbers[place]
            self._places[place] = self._listed([number(x) for x in known.flat]).reshape(known.shape)
        return self._places[place]

    def _array(self, place: int) -> np.ndarray:
        return _each(self._formulas.__getitem__, self._places_of(place))

    def _take(self, step: Step) -> None:
        is_draw = step.name.startswith(DRAW)
        if not is_draw and all(place in self._numbers for place in step.inputs):
            found = step.apply(*(self._numbers[place] for place in step.inputs))
            self._numbers |= zip(step.outputs, map(np.asarray, found), strict=True)
        elif step.name in (*_MOVING, *_INDEXED):
            self._move(step)
        else:
            output = step.outputs[0]
            formulas = np.broadcast_to(self._computed(step), self._listing.types[output].shape)
            longest = longest_part(self._uses[output])
            longest = 0 if is_draw and step.name != DRAW + FLOW else longest
            named = [self._named(one) if size_of(one) > longest else one for one in formulas.flat]
            self._places[output] = self._listed(named).reshape(formulas.shape)

    def _named(self, formula: Node) -> Node:
        self.helpers[name := next(self._names)] = formula
        return Node("name", name)

    def _move(self, step: Step) -> None:
        moved = _INDEXED.get(step.name, range(len(step.inputs)))
        if any(place not in self._numbers for i, place in enumerate(step.inputs) if i not in moved):
            raise unwritable("they look a value up in a table")
        inputs = (
            self._places_of(place).astype(float) if i in moved else self._numbers[place]
            for i, place in enumerate(step.inputs)
        )
        for output, found in zip(step.outputs, step.apply(*inputs), strict=True):
            if np.isnan(found).any():
                raise unwritable("they read beyond the end of an array")
            self._places[output] = np.asarray(found).astype(int)

    def _computed(self, step: Step) -> np.ndarray:
        name, params = step.name, step.equation.params if step.equation else {}
        arrays = [self._array(place) for place in step.inputs]
        if formula := elementwise_rule(step, self._listing):
            return _each(formula, *arrays)
        if name.startswith(DRAW):
            return _each(partial(call, name.removeprefix(DRAW)), *_unstacked(arrays[0], -1))
        if name.startswith(TERM):  # Its last inputs are the arguments, the coefficients and the size.
            return _each(
                lambda *parts: Node("term", name.removeprefix(TERM), parts), *_unstacked(arrays[-3], -1)
            )
        if name == _INTERPOLATION:
            tables = (_boxed(Node("list", parts=tuple(array.flat))) for array in arrays[1:])
            return _each(partial(call, "interpolate"), arrays[0], *tables)
        if (rule := _REDUCTIONS.get(name.removeprefix("reduce_"))) and name.startswith("reduce_"):
            return _reduced(ELEMENTWISE[rule], arrays[0], params["axes"])
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            return _contracted(arrays[0], arrays[1], params["dimension_numbers"][0])
        if name in ("cumsum", "scatter-add", "scatter_add"):
            return self._linear(step, arrays)
        raise unwritable("they hold a loop" if name in ("scan", "while") else f"they use {name}")

    def _linear(self, step: Step, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """A step that adds elements up, from its Jacobian. The second of three inputs is an index."""
        summed = [i for i in range(len(arrays)) if i != 1]
        if len(arrays) > 1 and step.inputs[1] not in self._numbers:
            raise unwritable("they look a value up in a table")
        given = [
            np.zeros(array.shape) if i in summed else self._numbers[step.inputs[1]]
            for i, array in enumerate(arrays)
        ]
        jacobians = jax.jacfwd(lambda *inputs: step.apply(*inputs)[0], summed)(*given)
        weights = np.hstack([np.reshape(part, (arrays[0].size, -1)) for part in jacobians])
        elements = np.concatenate([arrays[i].ravel() for i in summed])
        weighted = _each(lambda weight, element: terms.times(number(weight), element), weights, elements)
        return _reduced(terms.plus, weighted, (1,)).reshape(arrays[0].shape)


def _boxed(formula: Node) -> np.ndarray:
    """NumPy would take a formula for a tuple, and unpack it."""
    box = np.empty((), object)
    box[()] = formula
    return box


def _each(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    alike = np.broadcast_arrays(*arrays)
    found = np.empty(alike[0].shape, object)
    for index in np.ndindex(found.shape):
        found[index] = function(*(array[index] for array in alike))
    return found


def _unstacked(array: np.ndarray, axis: int) -> list[np.ndarray]:
    return [np.moveaxis(array, axis, 0)[i, ...] for i in range(array.shape[axis])]


def _reduced(function: Callable[[Node, Node], Node], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    for axis in sorted(axes, reverse=True):
        if not array.shape[axis]:
            raise unwritable("they reduce an empty array")
        array = reduce(partial(_each, function), _unstacked(array, axis))
    return array


def _contracted(left: np.ndarray, right: np.ndarray, axes: Sequence[Sequence[int]]) -> np.ndarray:
    count = len(axes[0])
    left, right = np.moveaxis(left, axes[0], range(count)), np.moveaxis(right, axes[1], range(count))
    products = _each(
        terms.times,
        left.reshape(left.shape + (1,) * (right.ndim - count)),
        right.reshape(right.shape[:count] + (1,) * (left.ndim - count) + right.shape[count:]),
    )
    return _reduced(terms.plus, products, range(count))


def formulas_of(function: Frozen, names: Iterator[str]) -> tuple[list[Node], dict[str, Node]]:
    """A formula for each of a function's values, and the parts that they use, which take the next `names`."""
    with jax.enable_x64(True):
        reader = _Reader(function.as_written(), function.signature, names)
    return reader.results, used_by(reader.results, reader.helpers)
