"""The formulas of a model with arrays, with indices: one for each species, however long its axes.

Each value of the traced program becomes a function from indices to a formula, which asks its inputs for the
indices that it needs. So a broadcast drops an index, a slice shifts one, and a sum brings a new one.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from jaxeco.core.axes.axis import Axis, Shape, axes_of, element_name
from jaxeco.core.axes.species import Shapes, as_species
from jaxeco.core.formulas.syntax import Node
from jaxeco.core.names import Named
from jaxeco.core.program.draws import FLOW
from jaxeco.core.program.frozen import Argument, Frozen
from jaxeco.core.program.listing import Listing, Step
from jaxeco.core.program.primitives import DRAW, TERM
from jaxeco.core.program.records import marked
from jaxeco.models.written import terms
from jaxeco.models.written.rules import WHOLE, elementwise_rule, longest_part, size_of, unwritable, used_by

_LETTERS = "ijklmuvwqz"


class Subscript(NamedTuple):
    """A letter plus an offset; without a letter, a position."""

    letter: str
    offset: int = 0

    def shifted(self, by: int) -> "Subscript":
        return self._replace(offset=self.offset + by)

    def text(self, labels: Sequence[str] | None = None) -> str:
        if not self.letter:
            return labels[self.offset] if labels else str(self.offset + 1)
        return f"{self.letter}{self.offset:+d}" if self.offset else self.letter


Indices = Sequence[Subscript]
Indexed = Callable[[Indices, str], Node]  # The text has the letters that are still free for sums.
_FIRST = Subscript("")


def _element(name: str, shape: tuple[int, ...], delay: str | None = None) -> Indexed:
    def at(indices: Indices, _: str) -> Node:
        pairs = zip(indices, axes_of(shape), strict=True)
        element = element_name(name, (index.text(axis.labels) for index, axis in pairs))
        return Node("name", element) if delay is None else Node("lag", (element, delay))

    return at


def _from_one(shape: Sequence[int]) -> Shape:
    return Shape.of(Axis("", tuple(map(str, range(1, length + 1)))) for length in shape)


def _program(function: Frozen) -> tuple[ClosedJaxpr, list[Indexed], Shapes]:
    """With an input and a result for each array; then the inputs' symbols, and the results' shapes."""
    signature = function.signature
    species, has_time = as_species(signature.species), "t" in signature.arguments
    moments = [None, *signature.delays][: len(signature.states)]
    named = [("t", (), None)] * has_time + [
        (*pair, delay) for delay in moments for pair in species.shapes.items()
    ]
    inputs = named + [(*pair, None) for pair in signature.params]
    results = species.shapes if function.by_species else {"": ()}

    def whole(*values: Array) -> list[Array]:
        given = iter(values)
        made: dict[str, object] = {"t": next(given)} if has_time else {}
        states = []
        for _ in moments:
            own = {name: next(given) for name in species.shapes}
            states.append(Named("species", own, jnp.concatenate([x.ravel() for x in own.values()]), species))
        made |= {"n": states[0]} if states else {}
        made["past"] = Named("delay", dict(zip(signature.delays, states[1:], strict=False)))
        made["p"] = Named("parameter", {name: next(given) for name, _ in signature.params})
        returned = function.returned(*(cast(Argument, made[name]) for name in signature.arguments))
        if isinstance(returned, Mapping):
            returned = [returned[name] for name in results]
        elif not (isinstance(returned, list | tuple) and len(returned) == len(results)):
            ends = list(accumulate(int(np.prod(shape)) for shape in results.values()))
            returned = jnp.split(jnp.asarray(returned).ravel(), ends[:-1]) if ends[1:] else [returned]
        return [jnp.asarray(value) for value in returned]

    with function.for_reading():
        program = jax.make_jaxpr(whole)(*(jax.ShapeDtypeStruct(tuple(one[1]), float) for one in inputs))
    return program, [_element(*one) for one in inputs], results


class _Reader:
    def __init__(self, function: Frozen, names: Iterator[str], letters: str) -> None:
        program, symbols, results = _program(function)
        listing = self._listing = Listing(program, whole=tuple(WHOLE), opened_rules="all")
        self._names, self._letters = names, letters
        self._numbers = {place: np.asarray(value) for place, value in listing.constants.items()}
        self._values = dict(zip(listing.inputs, symbols, strict=True))
        self.helpers: dict[str, Node] = {}
        self._titles = {step.inputs[0]: name for step in listing.steps if (name := marked(step.equation))}
        needed = listing.needed_for(listing.outputs)
        steps = [step for step in listing.steps if needed.intersection(step.outputs)]
        self._uses = Counter(place for step in steps for place in step.inputs)
        for step in steps:
            self._take(step)
        self.results = {}
        for (name, shape), place in zip(results.items(), listing.outputs, strict=True):
            if self._shape(place) not in ((), tuple(shape)):
                raise unwritable("they flatten an array")
            self.results[element_name(name, letters[: len(shape)])] = self._in_general(
                self._spread(place), shape
            )

    def _shape(self, place: int) -> tuple[int, ...]:
        return self._listing.types[place].shape

    def _in_general(self, value: Indexed, shape: Sequence[int]) -> Node:
        return value(
            [Subscript(letter) for letter in self._letters[: len(shape)]], self._letters[len(shape) :]
        )

    def _value(self, place: int) -> Indexed:
        if place not in self._values:
            self._values[place] = self._constant(self._numbers[place].astype(float))
        return self._values[place]

    def _constant(self, known: np.ndarray) -> Indexed:
        if known.size and (known == known.flat[0]).all():
            return lambda *_: terms.number(known.flat[0])
        if known.ndim == 2 and np.array_equal(known, np.eye(len(known))):
            return _element("delta", known.shape)
        if known.ndim == 2 and np.array_equal(1 - known, np.eye(len(known))):
            return lambda *at: terms.minus(terms.number(1), _element("delta", known.shape)(*at))
        self.helpers[name := next(self._names)] = Node(
            "list", parts=tuple(map(terms.number, known.flat[:20]))
        )
        general = _element(name, _from_one(known.shape))
        return lambda indices, free: (
            general(indices, free)
            if any(index.letter for index in indices)
            else terms.number(known[tuple(index.offset for index in indices)])
        )

    def _spread(self, place: int) -> Indexed:
        """As an operand that is broadcast."""
        value, shape = self._value(place), self._shape(place)

        def at(indices: Indices, free: str) -> Node:
            own = zip(shape, indices[len(indices) - len(shape) :], strict=True)
            return value([_FIRST if length == 1 else index for length, index in own], free)

        return at

    def _take(self, step: Step) -> None:
        is_draw = step.name.startswith(DRAW)
        if not is_draw and all(place in self._numbers for place in step.inputs):
            found = step.apply(*(self._numbers[place] for place in step.inputs))
            self._numbers |= zip(step.outputs, map(np.asarray, found), strict=True)
            return
        output, shape = step.outputs[0], self._shape(step.outputs[0])
        if len(step.outputs) > 1 or len(shape) >= len(self._letters):
            raise unwritable(f"they use {step.name}")
        moved = self._moved(step)
        value = self._values[output] = moved or self._computed(step)
        longest = 0 if is_draw and step.name != DRAW + FLOW else longest_part(self._uses[output])
        if output in self._titles or (moved is None and size_of(self._in_general(value, shape)) > longest):
            name = self._titles.get(output) or next(self._names)
            self.helpers[element_name(name, self._letters[: len(shape)])] = self._in_general(value, shape)
            self._values[output] = _element(name, _from_one(shape))

    def _moved(self, step: Step) -> Indexed | None:
        """For a step that only moves elements."""
        params, first = step.equation.params if step.equation else {}, step.inputs[0]
        before, after = self._shape(first), self._shape(step.outputs[0])
        asked: Callable[[Indices], Indices]
        match step.name:
            case "broadcast_in_dim":
                pairs = list(zip(before, params["broadcast_dimensions"], strict=True))
                asked = lambda own: [_FIRST if length == 1 else own[axis] for length, axis in pairs]  # noqa: E731
            case "transpose":
                asked = lambda own: [own[axis] for axis in np.argsort(params["permutation"])]  # noqa: E731
            case "reshape" | "squeeze" | "pad" if [n for n in before if n > 1] == [n for n in after if n > 1]:
                asked = partial(_with_single_axes, before, after)
            case "slice" if set(params["strides"] or [1]) == {1}:
                starts = params["start_indices"]
                asked = lambda own: [  # noqa: E731
                    (_FIRST if length == 1 else index).shifted(start)
                    for index, start, length in zip(own, starts, after, strict=True)
                ]
            case "concatenate":
                return partial(self._joined, step.inputs, params["dimension"])
            case "stack":
                parts, axis = list(map(self._value, step.inputs)), params["axis"]
                return partial(_stacked, parts, axis)
            case _:
                return None
        value = self._value(first)
        return lambda indices, free: value(asked(indices), free)

    def _joined(self, places: Sequence[int], axis: int, indices: Indices, free: str) -> Node:
        """A case for each part. Positions count from 1, as on paper."""
        index, cases, start = indices[axis], [], 0
        for place in places:
            length = self._shape(place)[axis]
            if length and (index.letter or start <= index.offset < start + length):
                own = [
                    *indices[:axis],
                    _FIRST if length == 1 else index.shifted(-start),
                    *indices[axis + 1 :],
                ]
                mark, last = "==" if length == 1 else "<=", terms.number(start + length - index.offset)
                cases.append(
                    (terms.compared(mark, Node("name", index.letter), last), self._value(place)(own, free))
                )
            start += length
        formula = cases.pop()[1]
        for test, then in reversed(cases):
            formula = terms.call("if", test, then, formula)
        return formula

    def _computed(self, step: Step) -> Indexed:
        name, params = step.name, step.equation.params if step.equation else {}
        if rule := elementwise_rule(step, self._listing):
            operands = list(map(self._spread, step.inputs))
            return lambda indices, free: rule(*(operand(indices, free) for operand in operands))
        if name.startswith((DRAW, TERM)):  # Its arguments are stacked along the last axis of one input.
            place = step.inputs[0 if name.startswith(DRAW) else -3]
            kind, title = (
                ("call", name.removeprefix(DRAW))
                if name.startswith(DRAW)
                else ("term", name.removeprefix(TERM))
            )
            stack, count = self._value(place), self._shape(place)[-1]
            if self._shape(place)[:-1] != self._shape(step.outputs[0]):
                raise unwritable(f"they use {title}")
            return lambda indices, free: Node(
                kind, title, tuple(stack([*indices, Subscript("", i)], free) for i in range(count))
            )
        if name == "reduce_sum":
            return self._summed(step.inputs, [params["axes"]], [()])
        if name == "dot_general":
            return self._summed(step.inputs, *params["dimension_numbers"])
        raise unwritable("they hold a loop" if name in ("scan", "while") else f"they use {name}")

    def _summed(
        self, places: Sequence[int], summed: Sequence[Sequence[int]], shared: Sequence[Sequence[int]]
    ) -> Indexed:
        """A product's sum over some axes. It has the shared axes, and then each factor's others."""
        factors = list(map(self._value, places))

        def at(indices: Indices, free: str) -> Node:
            if len(free) < (count := len(summed[0])):
                raise unwritable("they nest too many sums")
            others, product = iter(indices[len(shared[0]) :]), terms.number(1)
            for place, factor, over, common in zip(places, factors, summed, shared, strict=True):
                set_axes = dict(zip(over, map(Subscript, free), strict=False)) | dict(
                    zip(common, indices, strict=False)
                )
                own = [set_axes.get(axis) or next(others) for axis in range(len(self._shape(place)))]
                product = terms.times(product, factor(own, free[count:]))
            return Node("total", ",".join(free[:count]), (product,)) if count else product

        return at


def _with_single_axes(before: Sequence[int], after: Sequence[int], indices: Indices) -> Indices:
    kept = (index for index, length in zip(indices, after, strict=True) if length > 1)
    return [next(kept) if length > 1 else _FIRST for length in before]


def _stacked(parts: Sequence[Indexed], axis: int, indices: Indices, free: str) -> Node:
    if indices[axis].letter:
        raise unwritable("they build an array element by element")
    return parts[indices[axis].offset]([*indices[:axis], *indices[axis + 1 :]], free)


def index_letters(taken: Collection[str]) -> str:
    return "".join(letter for letter in _LETTERS if letter not in taken) + "αβγ"


def indexed_formulas(
    function: Frozen, names: Iterator[str], letters: str
) -> tuple[dict[str, Node], dict[str, Node]]:
    """A formula for each of a function's arrays, as in `vole[i]`, and the parts that they use."""
    with jax.enable_x64(True):
        reader = _Reader(function, names, letters)
    return reader.results, used_by(reader.results.values(), reader.helpers)
