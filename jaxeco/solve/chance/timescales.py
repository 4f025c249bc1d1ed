"""How fast a model moves, which bounds the steps of its random runs where no error shows."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.core.arrays import Scalar, ScalarLike, State
from jaxeco.core.chance import draws_of
from jaxeco.core.model import Model
from jaxeco.core.program.listing import Listing, Step

# The time, state, lagged states and covariates, as the model's function takes them.
Arguments = tuple[Scalar, State, Float[Array, "delays species"], dict[str, Scalar]]

_TURNS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "tan": np.pi}  # after which each function repeats
_ROUNDINGS = ("floor", "ceil", "round")


def responses(
    model: Model, arguments: Arguments, per_head: bool = False
) -> Float[Array, "lags species species"]:
    """The sizes of the skeleton's Jacobians, by the present state and by each lagged one.

    With `per_head`, a species on the log scale responds to itself only as far as its rate a head changes.
    """
    t, state, lagged, covariates = arguments

    def rates(states: Float[Array, "lags species"]) -> tuple[State, State]:
        return (value := model.evaluate(t, states[0], states[1:], covariates)), value

    jacobians, value = jax.jacfwd(rates, has_aux=True)(jnp.concatenate([state[None], lagged]))
    jacobians = jacobians.swapaxes(0, 1)
    if per_head:
        growth = jnp.where(np.array(model.spec.log_scale) & (state > 0), value / state, 0)
        jacobians = jacobians.at[0].add(-jnp.diag(growth))
    return jnp.nan_to_num(jnp.abs(jacobians), posinf=0)


def fastest_response(model: Model, arguments: Arguments) -> Scalar:
    """The rate of the strongest feedback of a species, direct or through one other, in any units of size."""
    jacobians, state, lagged = responses(model, arguments, True), jnp.abs(arguments[1]), jnp.abs(arguments[2])
    # Noise is relative, so a past that was far smaller than the present passes little of it on.
    shares = jnp.where(lagged < state, lagged / jnp.where(state > 0, state, 1), 1)
    sizes = jacobians[0] + (jacobians[1:] * shares[:, None]).sum(0)
    return jnp.sqrt((sizes * sizes.T).sum(1).max())


def _gives_a_date(listing: Listing, step: Step, timed: set[int]) -> bool:
    """Whether a rounded time is taken from the time itself, as in `t - floor(t)`."""
    rounded = listing.depending_on(step.outputs)
    differences = (other.inputs for other in listing.steps if other.name == "sub")
    return any(
        not rounded.isdisjoint(pair) and not (timed - rounded).isdisjoint(pair) for pair in differences
    )


def _acts_smoothly(listing: Listing, sources: Sequence[int]) -> bool:
    """Whether the result follows these values, and not only the switches that they set."""
    moving = set(sources)
    for step in listing.steps:
        if moving.intersection(step.inputs) and step.name not in (*_ROUNDINGS, "sign"):
            moving.update(filter(listing.is_real, step.outputs))
    return listing.outputs[0] in moving


def drifts_with_time(model: Model) -> bool:
    """Whether time changes the rates between their switches, or moves a threshold."""
    if model.switches is not None and model.switches.moves_with_time:
        return True
    listing = draws_of(model.spec).listing
    return _acts_smoothly(listing, listing.inputs[:1])


def shortest_cycle(model: Model, t: ScalarLike, smooth: bool = False) -> Scalar:
    """The model's period, or a shorter one that is written in its function; infinite if there is none.

    With `smooth`, those that only set switches are left out.
    """
    declared = jnp.asarray(np.inf if model.period is None else model.period)
    if not model.spec.uses_time:
        return declared
    listing = draws_of(model.spec).listing
    timed = listing.depending_on(listing.inputs[:1])
    steps = [
        step
        for step in listing.steps
        if step.inputs
        and step.inputs[0] in timed
        and listing.is_real(step.inputs[0])
        and (
            step.name in (*_TURNS, "rem") or (step.name in _ROUNDINGS and _gives_a_date(listing, step, timed))
        )
    ]

    steps = [step for step in steps if not smooth or _acts_smoothly(listing, step.outputs)]

    def phases(t: Scalar) -> list[Array]:
        inputs = model.program_inputs(t, model.initial_state, None, model.covariates_at(t))
        given = list(map(jnp.asarray, inputs))
        arguments = (listing.run(given, {}, step.inputs) for step in steps)
        return [
            own[0] / (own[1] if step.name == "rem" else _TURNS.get(step.name, 1))
            for step, own in zip(steps, arguments, strict=True)
        ]

    frequencies = jax.jvp(phases, (jnp.asarray(t, float),), (jnp.ones((), float),))[1]
    cycles = [1 / jnp.abs(jnp.nan_to_num(own, posinf=0, neginf=0)).max() for own in frequencies]
    return lax.stop_gradient(jnp.array([declared, *cycles]).min())
