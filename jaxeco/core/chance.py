"""The draws of a whole model, and in continuous time its flows of individuals.

Flows are the reactions of a Markov jump process, each with a rate and a stoichiometry (Gillespie 1977). Here
both are read from the user's function, whose Jacobian by the flows is the stoichiometry.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxeco.core.arrays import Numbers, ScalarLike, SpeciesMask, State
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.model import LaggedStates, Model
from jaxeco.core.names import Returned, is_traced, species_vector
from jaxeco.core.probe import trial
from jaxeco.core.program.draws import FLOW, DrawCalls
from jaxeco.core.program.frozen import Signature, trace
from jaxeco.core.spec import Spec

WHOLE_DRAWS = ("binomial", "poisson")
# The points at which a map's slopes are taken, and the spread of their logarithms. More points, spread wider,
# are likelier to enter every branch of the function.
_TRIALS, _LOG_SPREAD = 64, 3
_TRIAL_TIME = 0.37  # not round, so that no seasonal term is likely to be 0 there
_LINEAR_SLACK = 1e-9  # the share of an equation's terms that is put down to rounding


class Flows(NamedTuple):
    """A continuous model's function, as `changes @ rates + rest`."""

    rates: Float[Array, " flows"]
    changes: Float[Array, "species flows"]  # that one event of each flow makes (the stoichiometry)
    rest: Float[Array, " species"]


def draws_of(spec: Spec) -> DrawCalls:
    return _find(spec.function, spec.signature())


@lru_cache(maxsize=256)
def _find(function: Callable[..., Returned], signature: Signature) -> DrawCalls:
    def whole(*arguments: Any) -> Array:
        return jnp.asarray(species_vector(signature.species, function(*arguments), "The function"), float)

    with jax.enable_x64(True):
        return DrawCalls(trace(whole, signature, (np.dtype(float),) * len(signature.shapes)))


def counted(spec: Spec) -> SpeciesMask:
    """The species that are whole individuals: those with a flow in their equation, unless signed."""
    if FLOW not in spec.draws:
        return np.zeros(len(spec.species), bool)
    return draws_of(spec).reach & ~np.array(spec.signed)


def whole_in_map(spec: Spec) -> SpeciesMask:
    """The species of a map that count individuals: sums of whole-number draws, and of other such species."""
    if not set(spec.draws) & set(WHOLE_DRAWS):
        return np.zeros(len(spec.species), bool)
    return _find_whole(spec.function, spec.signature())


@lru_cache(maxsize=256)
def _find_whole(function: Callable[..., Returned], signature: Signature) -> SpeciesMask:
    """They are known by their slopes, at scattered values of everything that the function reads or draws."""
    draws = _find(function, signature)
    rng = np.random.default_rng(0)
    kinds = [draws.listing.types[step.outputs[0]] for step in draws.steps]

    def slopes(inputs: list[Array], drawn: list[Array]) -> Float[Array, "species sources"]:
        def result(states: list[Array], drawn: list[Array]) -> Array:
            given = [*inputs[: signature.states.start], *states, *inputs[signature.states.stop :]]
            return draws.run(given, lambda number, *_: drawn[number])

        parts = jax.jacfwd(result, (0, 1))([inputs[i] for i in signature.states], drawn)
        return jnp.hstack([part.reshape(len(signature.species), -1) for part in (*parts[0], *parts[1])])

    def scattered(shapes: Iterable[tuple[int, ...]]) -> list[np.ndarray]:
        return [rng.lognormal(0, _LOG_SPREAD, (_TRIALS, *shape)) for shape in shapes]

    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        trials, run = (scattered(signature.shapes), scattered(kind.shape for kind in kinds)), jax.jit(slopes)
        reads, is_sum = np.array(False), np.array(True)
        for i in range(_TRIALS):
            found = np.nan_to_num(np.asarray(run(*jax.tree.map(itemgetter(i), trials))), posinf=0, neginf=0)
            reads, is_sum = reads | (found != 0), is_sum & (found == found.round()).all(1)
    is_whole_draw = np.repeat(np.isin(draws.families, WHOLE_DRAWS), [kind.size for kind in kinds])

    def sources(species: SpeciesMask) -> Bool[np.ndarray, " sources"]:
        return np.append(np.tile(species, len(signature.states)), is_whole_draw)

    is_reached = np.zeros_like(is_sum)
    for _ in signature.species:
        before = is_sum, is_reached
        is_sum = is_sum & ~(reads & ~sources(is_sum)).any(1)
        is_reached = (reads & sources(is_reached)).any(1)
        if np.array_equal(before, (is_sum, is_reached)):
            break
    return is_sum & is_reached


def flows_at(
    model: Model, t: ScalarLike, state: State, lagged: LaggedStates | None, covariates: Mapping[str, Numbers]
) -> Flows:
    draws = draws_of(model.spec)
    inputs = model.program_inputs(t, state, lagged, covariates)
    rates, unravel = ravel_pytree(draws.means(inputs))

    def function(flows: Float[Array, " flows"]) -> tuple[Array, Array]:
        result = draws.run(inputs, lambda number, *_: unravel(flows)[number])
        return result, result

    return Flows(rates, *jax.jacfwd(function, has_aux=True)(jnp.zeros_like(rates)))


def check_draws(model: Model) -> None:
    """Refuse draws that do not suit the kind of model."""
    families = set(model.spec.draws)
    if model.step_length is not None and FLOW in families:
        raise ModelError(
            f"A flow is a rate in continuous time, and {model.name} is a map. Draw the individuals of one "
            "step with poisson or binomial instead."
        )
    if model.step_length is not None or not families:
        return
    if others := sorted(families - {FLOW}):
        raise ModelError(
            f"{model.name} draws from {listing(others)}, but continuous time has no steps in which to draw. "
            "Mark the rates at which individuals are born, die or move with flow(rate); give environmental "
            "noise as process_noise; or write a map."
        )
    draws_of(model.spec)  # Found within the eager trial below, a flow of a constant would be folded away.
    if not model.spec.tallies:
        _check_whole_start(model)
    _check_linear(model)


def _check_whole_start(model: Model) -> None:
    if is_traced(model.vector):
        return
    for i in np.flatnonzero(counted(model.spec) & (model.initial_state % 1 != 0)):
        raise ModelError(
            f"{model.species[i]} has a flow, so it counts individuals, but it starts at "
            f"{model.initial_state[i]:g}. Give a whole number. If it is a density, write its equation "
            "without flows, or multiply it by the area."
        )


def _check_linear(model: Model) -> None:
    @jax.jit
    def excess(vector: Numbers, states: Numbers, drivers: Numbers) -> Float[Array, " species"]:
        own = model.with_vector(vector)
        named = dict(zip(model.spec.covariates, drivers, strict=True))
        rates, changes, rest = flows_at(own, _TRIAL_TIME, states[0], states[1:], named)
        miss = own.evaluate(_TRIAL_TIME, states[0], states[1:], named) - changes @ rates - rest
        return jnp.abs(miss) - _LINEAR_SLACK * (jnp.abs(changes) @ jnp.abs(rates) + jnp.abs(rest))

    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        is_nonlinear = np.asarray(excess(*trial(model, np.random.default_rng(0)))) > 0
    if is_nonlinear.any():
        raise ModelError(
            f"The equation of {listing(np.array(model.species)[is_nonlinear])} does more with a flow than "
            "add it, subtract it or multiply it by the individuals in one event. Put the whole rate inside "
            "flow(...)."
        )
