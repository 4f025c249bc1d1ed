"""Formulas given as text, evaluated by walking their tree. No text is ever run as code."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxeco.core.arrays import FlagLike, NumbersLike, Quantity
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.formulas.functions import ARITHMETIC, COMPARISONS, CONDITIONALS, FUNCTIONS
from jaxeco.core.formulas.powers import power
from jaxeco.core.formulas.syntax import Node, parse
from jaxeco.core.names import is_traced

Key = str | tuple[str, str | float]  # a name, or a species and its delay
Lookup = Callable[[Key], Quantity]


@dataclass(frozen=True)
class Expression:
    """A formula: call it with a mapping of name to value. `names` are those that it uses."""

    text: str
    names: tuple[str, ...]
    tree: Node = field(compare=False, repr=False)

    @classmethod
    def of(cls, text: str, tree: Node) -> "Expression":
        return cls(
            text, tuple(dict.fromkeys(node.value for node in tree.walk() if node.kind == "name")), tree
        )

    def __call__(self, values: Mapping[str, NumbersLike]) -> jax.Array:
        try:
            arrays: dict[Key, Array] = {name: jnp.asarray(values[name], dtype=float) for name in self.names}
        except KeyError:
            raise ModelError(f"{self.text!r} needs values for {listing(self.names)}.") from None
        return jnp.asarray(evaluate(self.tree, arrays.__getitem__), dtype=float)


def compile_expression(text: str, names: Sequence[str]) -> Expression:
    """Check a formula such as "larvae + pupae", which may use `names` and the model files' functions."""
    if not isinstance(text, str):
        raise ModelError(f'A formula must be text, such as "larvae + pupae", not {text!r:.60}.')
    return Expression.of(text, parse(text, dict.fromkeys(names)))


def evaluate(node: Node, lookup: Lookup) -> Quantity:
    """The value of a tree. `lookup` gives that of a name, or of a pair (species, delay)."""
    if node.kind == "number":
        return node.value
    if node.kind in ("name", "lag"):
        return lookup(node.value)
    if node.kind == "call" and node.value in CONDITIONALS:
        return _choose(node, lookup)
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
    return jnp.where(holds, evaluate(then, _only(holds, lookup)), evaluate(otherwise, _only(fails, lookup)))


def _only(taken: FlagLike, lookup: Lookup) -> Lookup:
    """Cut the gradient of a branch that is not taken, which is often NaN: `if(x > 0, x * log(x), 0)`."""

    def guarded(key: Key) -> Quantity:
        value = lookup(key)
        return jnp.where(taken, value, jax.lax.stop_gradient(value)) if is_traced(value) else value

    return guarded
