"""Quantities that a model's function names as it goes, such as a catch or a rate of infection.

A record leaves a mark in the traced program, on a branch that no result reads. So the program computes and
compiles as it would without, and whoever wants the quantity reads it off at that mark.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

from jaxeco.core.arrays import Quantity
from jaxeco.core.errors import ModelError
from jaxeco.core.names import Returned, species_vector
from jaxeco.core.program.draws import is_in_users_transform, is_tracing_a_model
from jaxeco.core.program.frozen import Argument, Precision, Signature, trace
from jaxeco.core.program.listing import Listing, Step
from jaxeco.core.program.primitives import DRAW

Value = TypeVar("Value", bound=Quantity)
Function = Callable[..., Returned]

_MARK = "jaxeco_record_"


def record(name: str, value: Value) -> Value:
    """Name a quantity inside a model's function, so that it can be read, plotted and observed.

    Args:
        name: by which a run, a forecast and `Observed` then know it.
        value: a number or an array, which is returned as it is.

    Examples:
        >>> def step(t, n, p):
        ...     catch = je.record("catch", p.h * n.fish)
        ...     return {"fish": n.fish - catch}
        >>> model = je.Map(step, {"fish": 100}, {"h": 0.1})
        >>> je.simulate(model, [0, 1, 2])["catch"].round(1).tolist()
        [10.0, 9.0, 8.1]
    """
    if not isinstance(name, str) or not name:
        raise ModelError('Give record a name and then a value, as in je.record("catch", p.h * n.fish).')
    if not is_tracing_a_model():
        return value
    if is_in_users_transform():
        raise ModelError(
            f"{name} is recorded inside jax.jit, vmap or a loop or condition of jax.lax. Return the value "
            "from there, and record it outside."
        )
    checkpoint_name(jnp.asarray(value, dtype=float), _MARK + name)
    return value


def marked(equation: JaxprEqn | None) -> str | None:
    """The name of the record, if this step marks one."""
    if equation is None or equation.primitive.name != "name":
        return None
    name = equation.params["name"]
    return name.removeprefix(_MARK) if name.startswith(_MARK) else None


def records_in(program: ClosedJaxpr) -> list[tuple[str, tuple[int, ...]]]:
    """Each one's name and shape."""
    marks = ((marked(equation), equation.outvars) for equation in program.jaxpr.eqns)
    return [(name, getattr(outputs[0].aval, "shape", ())) for name, outputs in marks if name]


@lru_cache(maxsize=256)
def _program(function: Function, signature: Signature, precision: Precision) -> ClosedJaxpr:
    def whole(*arguments: Argument) -> Array:
        return jnp.asarray(species_vector(signature.species, function(*arguments), "The function"))

    return trace(whole, signature, precision)


def run_recording(
    function: Function, signature: Signature, arguments: Sequence[Argument]
) -> tuple[Array, dict[str, Array]]:
    """The function's result and its records, from one call, so that they share every draw."""
    inputs = list(map(jnp.asarray, signature.inputs(arguments)))
    program = _program(function, signature, tuple(value.dtype for value in inputs))
    jaxpr, recorded = program.jaxpr, {}
    values: dict[object, Array] = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True)
    )

    def read(atom: object) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = Step("", equation, (), ()).apply(*map(read, equation.invars))
        values |= zip(equation.outvars, results, strict=True)
        if name := marked(equation):
            recorded[name] = jnp.asarray(results[0])
    return jnp.asarray(read(jaxpr.outvars[0])), recorded


class Reads(NamedTuple):
    """What a record depends on, besides the present state and the parameters."""

    time: bool
    past: bool
    draws: bool
    idle_draws: bool  # that change no species, and so are never made


@lru_cache(maxsize=256)
def reads_of(function: Function, signature: Signature) -> dict[str, Reads]:
    precision = (np.dtype(jax.dtypes.canonicalize_dtype(float)),) * len(signature.shapes)
    listing = Listing(_program(function, signature, precision))
    lagged = {listing.inputs[i] for i in signature.states[1:]}
    drawn = {step.outputs[0] for step in listing.steps if step.name.startswith(DRAW)}
    idle = drawn - listing.needed_for(listing.outputs)
    found = {}
    for step in listing.steps:
        if name := marked(step.equation):
            needed = listing.needed_for(step.inputs)
            found[name] = Reads(
                listing.inputs[0] in needed, bool(needed & lagged), bool(needed & drawn), bool(needed & idle)
            )
    return found
