"""Formulas given as text, evaluated by walking their tree. No text is ever run as code."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxeco.core.arrays import FlagLike, NumbersLike, Quantity
from jaxeco.core.axes.axis import Shape, axes_of
from jaxeco.core.axes.species import Shapes
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.formulas.arrays import NEW, WHOLE, Axes, Lined, in_words, lined_up, spread_over
from jaxeco.core.formulas.functions import ARITHMETIC, COMPARISONS, CONDITIONALS, FUNCTIONS
from jaxeco.core.formulas.powers import power
from jaxeco.core.formulas.syntax import Node, parse
from jaxeco.core.names import is_traced

Key = str | tuple[str, str | float]  # a name, or a species and its delay
Lookup = Callable[[Key], Quantity]
_REARRANGING = ("einsum", "pick", "diagonal", "filled", "single")


@dataclass(frozen=True)
class Expression:
    """A formula: call it with a mapping of name to value. `names` are those that it uses."""

    text: str
    names: tuple[str, ...]
    tree: Node = field(compare=False, repr=False)
    axes: Axes = ()  # of its value

    @classmethod
    def of(cls, text: str, tree: Node, axes: Axes = ()) -> "Expression":
        names = dict.fromkeys(node.value for node in tree.walk() if node.kind == "name")
        return cls(text, tuple(names), tree, axes)

    def filling(self, shape: tuple[int, ...]) -> "Expression":
        """As the value of an array of that shape, or of one number."""
        axes = axes_of(shape)
        if self.axes in ((), axes):
            return self
        if not axes and math.prod(Shape.of(self.axes)) == 1:
            return self.of(self.text, Node("pick", (0,) * len(self.axes), (self.tree,)))
        if (
            len(set(axes)) < len(axes)
            or len(set(self.axes)) < len(self.axes)
            or not set(self.axes) <= set(axes)
        ):
            cure = "Pick from it, as in x[north], or add it up, as in sum(x)."
            raise ModelError(
                f"It gives an array of {in_words(self.axes)}, where {in_words(axes)} is needed. {cure}"
            )
        spread = spread_over(Lined(self.tree, self.axes), axes)
        return self.of(self.text, Node("filled", tuple(shape), (spread,)), axes)

    def __call__(self, values: Mapping[str, NumbersLike]) -> jax.Array:
        try:
            arrays: dict[Key, Array] = {name: jnp.asarray(values[name], dtype=float) for name in self.names}
        except KeyError:
            raise ModelError(f"{self.text!r} needs values for {listing(self.names)}.") from None
        return jnp.asarray(evaluate(self.tree, arrays.__getitem__), dtype=float)


def compile_expression(text: str, names: Sequence[str] | Shapes) -> Expression:
    """Check a formula such as "larvae + pupae", which may use `names` and the model files' functions."""
    if not isinstance(text, str):
        raise ModelError(f'A formula must be text, such as "larvae + pupae", not {text!r:.60}.')
    shapes = names if isinstance(names, Mapping) else dict.fromkeys(names, ())
    return Expression.of(text, *lined_up(parse(text, shapes), lambda name: axes_of(shapes[name])))


def evaluate(node: Node, lookup: Lookup) -> Quantity:
    """The value of a tree. `lookup` gives that of a name, or of a pair (species, delay)."""
    if node.kind == "number":
        return node.value
    if node.kind in ("name", "lag"):
        return lookup(node.value)
    if node.kind == "call" and node.value in CONDITIONALS:
        return _choose(node, lookup)
    if node.kind in _REARRANGING:
        return _rearranged(node, lookup)
    values = [evaluate(part, lookup) for part in node.parts]
    match node.kind:
        case "call":
            apply, named = FUNCTIONS[node.value].apply, FUNCTIONS[node.value].named
            return apply(**dict(zip(named, values, strict=True))) if named else apply(*values)
        case "term":
            return cast(Callable[..., Quantity], lookup(node.value))(*values)
        case "part":
            return jnp.asarray(values[0])[node.value]
        case "negative":
            return -values[0]
        case "power":
            return power(*values)
        case "sum" | "product":
            total = values[0]
            for mark, value in zip(node.value, values[1:], strict=True):
                total = ARITHMETIC[mark](total, value)
            return total
        case "compare":
            pairs = zip(node.value, values, values[1:], strict=False)
            truths = [COMPARISONS[mark](left, right) for mark, left, right in pairs]
        case _:
            truths = [value != 0 for value in values]
    return 1.0 * reduce(jnp.logical_or if node.kind == "or" else jnp.logical_and, truths)


def _choose(node: Node, lookup: Lookup) -> Quantity:
    test, then, otherwise = node.parts
    holds = evaluate(test, lookup) != 0
    fails = jnp.logical_not(holds)
    return jnp.where(holds, evaluate(then, _Only(holds, lookup)), evaluate(otherwise, _Only(fails, lookup)))


@dataclass(frozen=True)
class _Only:
    """Cuts the gradient of a branch that is not taken, which is often NaN: `if(x > 0, x * log(x), 0)`."""

    taken: FlagLike
    lookup: Lookup

    def guarded(self, value: Quantity) -> Quantity:
        return jnp.where(self.taken, value, jax.lax.stop_gradient(value)) if is_traced(value) else value

    def __call__(self, key: Key) -> Quantity:
        return self.guarded(self.lookup(key))


def _rearranged(node: Node, lookup: Lookup) -> Quantity:
    """Its parts have other axes than a test by element, which so guards only the result."""
    if isinstance(lookup, _Only) and jnp.ndim(lookup.taken):
        return lookup.guarded(_rearranged(node, lookup.lookup))
    first, *others = (jnp.asarray(evaluate(part, lookup)) for part in node.parts)
    match node.kind:
        case "einsum":
            return jnp.einsum(node.value, first, *others)
        case "pick":
            return first[tuple({WHOLE: slice(None), NEW: None}.get(own, own) for own in node.value)]
        case "diagonal":
            return first * np.eye(first.size)
        case "filled":
            return jnp.broadcast_to(first, node.value)
    return first
