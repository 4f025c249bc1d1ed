"""The random draws in a traced program.

A draw is traced as a call with a name of its own, which returns the mean. So the program as it stands is the
deterministic skeleton, and a random run is the same program with those calls taken over. That is the idea of
NumPyro's effect handlers (Phan, Pradhan and Jankowiak 2019), here applied after tracing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float

from jaxeco.core.arrays import Numbers, Quantity
from jaxeco.core.errors import ModelError
from jaxeco.core.names import is_traced
from jaxeco.core.program.listing import Listing, Step, Values
from jaxeco.core.program.primitives import DRAW, EACH, inner_programs

FLOW = "flow"
Sampler = Callable[[int, str, Sequence[Array]], Array]  # of a draw's number, its family and its arguments

_MEANS: dict[str, Callable[..., Array]] = {
    "binomial": lambda n, p: n * p,
    "lognormal": lambda log_mean, log_sd: jnp.exp(log_mean + log_sd**2 / 2),
}
_SDS: dict[str, Callable[..., Array]] = {
    "binomial": lambda n, p: jnp.sqrt(n * p * (1 - p)),
    "lognormal": lambda log_mean, log_sd: (
        _mean("lognormal", log_mean, log_sd) * jnp.sqrt(jnp.expm1(log_sd**2))
    ),
    "normal": lambda mean, sd: sd,
    "gamma": lambda mean, sd: sd,
    "poisson": jnp.sqrt,
    FLOW: jnp.sqrt,
}


def _mean(family: str, *arguments: Array) -> Array:
    return _MEANS[family](*arguments) if family in _MEANS else arguments[0]


class _Caller(NamedTuple):
    """Of a function that may draw."""

    state: object  # JAX's, which changes within a transform
    is_tracing: bool


_caller = ContextVar[_Caller | None]("caller", default=None)


@contextmanager
def drawing(allowed: bool = True, is_tracing: bool = True) -> Iterator[None]:
    """Put this directly around the call of a user's function."""
    token = _caller.set(_Caller(get_opaque_trace_state(), is_tracing) if allowed else None)
    try:
        yield
    finally:
        _caller.reset(token)


def is_tracing_a_model() -> bool:
    return (caller := _caller.get()) is not None and caller.is_tracing


def is_in_users_transform() -> bool:
    """Whether the model's function has itself entered a transform or a loop of JAX."""
    return (caller := _caller.get()) is not None and get_opaque_trace_state() != caller.state


def _spread(axis: Any, arguments: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    (value,), (place,) = arguments, axes
    if place is None:
        return _each.bind(jnp.broadcast_to(value, (axis.size, *value.shape))), 0
    return _each.bind(jnp.moveaxis(value, place, 0)), 0


# `vmap` computes only once what is the same for all elements, and they would then share a draw. This step
# changes no value, but gives each element its own copy.
_each = Primitive(EACH)
_each.def_impl(lambda value: value)
_each.def_abstract_eval(lambda kind: kind)
mlir.register_lowering(_each, lambda _, value: [value])
ad.deflinear2(_each, lambda cotangent, _: [cotangent])
batching.fancy_primitive_batchers[_each] = _spread


def _unstacked(arguments: Float[Array, "*shape arguments"]) -> list[Float[Array, "*shape"]]:
    return [arguments[..., i] for i in range(arguments.shape[-1])]


@cache
def _call(family: str) -> Callable[[Array], Array]:
    def mean(arguments: Float[Array, "*shape arguments"]) -> Float[Array, "*shape"]:
        return _mean(family, *_unstacked(arguments))

    mean.__name__ = DRAW + family
    return jax.jit(mean)


def mark(family: str, *arguments: Quantity) -> Float[Array, "..."]:
    """A draw. Its arguments go in one array, so that JAX drops none that the mean does not need."""
    if (caller := _caller.get()) is None:
        raise ModelError(
            "A random draw or a flow belongs in the rates or the step of a model, where je.simulate makes "
            "it. A history, an event's condition and an observed quantity cannot hold one, and for random "
            "numbers of your own there is numpy.random."
        )
    alike = jnp.broadcast_arrays(*(jnp.asarray(argument, dtype=float) for argument in arguments))
    stacked = jnp.stack(alike, axis=-1)
    if caller.is_tracing and not is_traced(stacked):
        raise ModelError(
            "A random model must be built outside jax.ensure_compile_time_eval, or it loses draws."
        )
    return _call(family)(_each.bind(stacked) if is_in_users_transform() else stacked)


def _holds_draw(equation: JaxprEqn) -> bool:
    inner = (own for program in inner_programs(equation) for own in program.eqns)
    return str(equation.params.get("name")).startswith(DRAW) or any(map(_holds_draw, inner))


class DrawCalls:
    """The draws that a program's result depends on, in the order in which it makes them."""

    def __init__(self, program: ClosedJaxpr) -> None:
        self.listing = listing = Listing(program)
        needed = listing.needed_for(listing.outputs)
        steps = [step for step in listing.steps if needed.intersection(step.outputs)]
        self.steps = [step for step in steps if step.name.startswith(DRAW) and len(step.inputs) == 1]
        self.families = tuple(step.name.removeprefix(DRAW) for step in self.steps)
        found = {step.outputs for step in self.steps}
        if any(step.equation and _holds_draw(step.equation) for step in steps if step.outputs not in found):
            raise ModelError(
                "A random draw cannot be made inside a loop of jax.lax, or a function with its own "
                "derivative. Write the loop in plain Python, or draw a whole array at once."
            )

    def run(self, inputs: Sequence[Numbers], sample: Sampler) -> Array:
        """The program's result, with each draw made by `sample`."""

        def drawn(number: int, step: Step, values: Values) -> Array:
            return sample(number, self.families[number], _unstacked(values[step.inputs[0]]))

        replaced = {step.outputs[0]: partial(drawn, i) for i, step in enumerate(self.steps)}
        return self.listing.run(list(map(jnp.asarray, inputs)), replaced, self.listing.outputs)[0]

    @property
    def count(self) -> int:
        """How many numbers are drawn."""
        return sum(self.listing.types[step.outputs[0]].size for step in self.steps)

    def at_scores(self, inputs: Sequence[Numbers], scores: Float[Array, " count"]) -> Array:
        """The program's result, with each number drawn so many standard deviations from its mean."""
        ends = np.cumsum([self.listing.types[step.outputs[0]].size for step in self.steps])
        own = jnp.split(scores, ends[:-1])

        def sample(number: int, family: str, arguments: Sequence[Array]) -> Array:
            mean = _mean(family, *arguments)
            sd = jnp.nan_to_num(_SDS[family](*arguments))
            return mean + sd * own[number].reshape(mean.shape)

        return self.run(inputs, sample)

    def means(self, inputs: Sequence[Numbers]) -> list[Array]:
        """The value of each draw in the skeleton."""
        wanted = [step.outputs[0] for step in self.steps]
        return self.listing.run(list(map(jnp.asarray, inputs)), {}, wanted)

    @property
    def reach(self) -> Bool[np.ndarray, " species"]:
        """Which elements of the result a draw enters. One that was computed as an array counts whole."""
        listing = self.listing
        reached = listing.depending_on([step.outputs[0] for step in self.steps])
        makers = {place: step for step in listing.steps for place in step.outputs}

        def flags(place: int) -> list[bool]:
            step = makers.get(place)
            if step and step.name in ("concatenate", "stack", "convert_element_type", "copy"):
                return [flag for part in step.inputs for flag in flags(part)]
            return [place in reached] * listing.types[place].size

        return np.array(flags(listing.outputs[0]))
