"""Unknown functions inside a model: their numbers among its parameters, and `p.name(x)` in its function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxeco.core.arrays import Quantity, ScalarLike
from jaxeco.core.errors import ModelError
from jaxeco.core.names import Named, NamedParams, Returned
from jaxeco.core.program.primitives import TERM
from jaxeco.core.terms.curves import Coefficients, Inputs, first_coefficients, value_of
from jaxeco.core.terms.unknown import Unknown, size_name

Terms = tuple[tuple[str, Unknown], ...]


def as_numbers_and_terms(params: Mapping[str, object]) -> tuple[dict[str, object], Terms]:
    """Each unknown function becomes an array of coefficients under its own name, and perhaps a size."""
    numbers: dict[str, object] = {}
    for name, value in params.items():
        if not isinstance(value, Unknown):
            numbers[name] = value
            continue
        if size_name(name) in params:
            raise ModelError(
                f"{size_name(name)} is the size of the unknown function {name}. Rename the parameter."
            )
        numbers[name] = first_coefficients(value)
        numbers |= {} if value.is_linear else {size_name(name): value.size}
    return numbers, tuple((name, value) for name, value in params.items() if isinstance(value, Unknown))


@cache
def _call(name: str, term: Unknown) -> Callable[[Inputs, Coefficients, ScalarLike], Array]:
    """A call with a name of its own, by which its inputs are found, and in which no switch is looked for."""

    def value(inputs: Inputs, coefficients: Coefficients, size: ScalarLike) -> Array:
        return jnp.asarray(value_of(term, inputs, coefficients, size), inputs.dtype)

    value.__name__ = TERM + name
    return jax.jit(value)


def _evaluated(name: str, term: Unknown, p: NamedParams, *inputs: Quantity) -> Array:
    if len(inputs) != len(term.spans):
        raise ModelError(
            f"{name} has a span for {len(term.spans)} input(s), but is called with {len(inputs)}."
        )
    stacked = jnp.stack(jnp.broadcast_arrays(*(1.0 * jnp.asarray(x) for x in inputs)), axis=-1)
    return _call(name, term)(stacked, p[name], 1.0 if term.is_linear else p[size_name(name)])


@dataclass(frozen=True)
class WithTerms:
    """A model's function, for which each unknown function in `p` is one to call."""

    function: Callable[..., Returned]
    terms: Terms
    names: tuple[str, ...]  # all that `p` holds

    @property
    def __wrapped__(self) -> Callable[..., Returned]:
        return self.function

    def __call__(self, *arguments: Any) -> Returned:
        *rest, p = arguments
        functions = {name: partial(_evaluated, name, term, p) for name, term in self.terms}
        return self.function(*rest, Named("parameter", {name: p[name] for name in self.names} | functions))
