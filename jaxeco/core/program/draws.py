"""The random draws in a traced program.

A draw is traced as a call with a name of its own, which returns the mean. So the program as it stands is the
deterministic skeleton, and a random run is the same program with those calls taken over.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Bool, Float

from jaxeco.core.arrays import Numbers, Quantity
from jaxeco.core.errors import ModelError
from jaxeco.core.program.listing import DRAW, Listing, Step, Values, inner_programs

FLOW = "flow"
Sampler = Callable[[int, str, Sequence[Array]], Array]  # of a draw's number, its family and its arguments

_MEANS: dict[str, Callable[..., Array]] = {
    "binomial": lambda n, p: n * p,
    "lognormal": lambda log_mean, log_sd: jnp.exp(log_mean + log_sd**2 / 2),
}
_is_allowed = ContextVar("is_allowed", default=False)


@contextmanager
def drawing(allowed: bool) -> Iterator[None]:
    token = _is_allowed.set(allowed)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def _unstacked(arguments: Float[Array, "*shape arguments"]) -> list[Float[Array, "*shape"]]:
    return [arguments[..., i] for i in range(arguments.shape[-1])]


@cache
def _call(family: str) -> Callable[[Array], Array]:
    def mean(arguments: Float[Array, "*shape arguments"]) -> Float[Array, "*shape"]:
        return _MEANS.get(family, lambda first, *_: first)(*_unstacked(arguments))

    mean.__name__ = DRAW + family
    return jax.jit(mean)


def mark(family: str, *arguments: Quantity) -> Float[Array, "..."]:
    """A draw. Its arguments go in one array, so that JAX drops none that the mean does not need."""
    if not _is_allowed.get():
        raise ModelError(
            "A random draw or a flow belongs in the rates or the step of a model, where je.simulate makes "
            "it. A history, an event's condition and an observed quantity cannot hold one, and for random "
            "numbers of your own there is numpy.random."
        )
    alike = jnp.broadcast_arrays(*(jnp.asarray(argument, dtype=float) for argument in arguments))
    return _call(family)(jnp.stack(alike, axis=-1))


def _holds_draw(equation: JaxprEqn) -> bool:
    inner = (own for _, program in inner_programs(equation) for own in program.eqns)
    return str(equation.params.get("name")).startswith(DRAW) or any(map(_holds_draw, inner))


class Draws:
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
                "A random draw cannot be made inside a loop of jax.lax, or under a derivative. Write the "
                "loop in plain Python, or draw a whole array at once."
            )

    def run(self, inputs: Sequence[Numbers], sample: Sampler) -> Array:
        """The program's result, with each draw made by `sample`."""

        def drawn(number: int, step: Step, values: Values) -> Array:
            return sample(number, self.families[number], _unstacked(values[step.inputs[0]]))

        replaced = {step.outputs[0]: partial(drawn, i) for i, step in enumerate(self.steps)}
        return self.listing.run(list(map(jnp.asarray, inputs)), replaced, self.listing.outputs)[0]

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
