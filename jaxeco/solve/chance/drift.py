"""The move between two kicks of noise, for a continuous model without flows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.core.arrays import Scalar, State
from jaxeco.core.model import Model
from jaxeco.solve.chance.streams import Stream

# The time, state, lagged states and covariates for the model's function, so long into a move at a state.
Arguments = tuple[Scalar, State, Float[Array, "delays species"], dict[str, Scalar]]
Along = Callable[[Scalar | float, State], Arguments]

_TOLERANCE = 2e-3  # of a step's second difference, relative to the state


class Move(NamedTuple):
    length: Scalar  # at most what was asked for
    middle: State
    rates: State  # at the middle, or 0 for a path that goes by jumps
    end: State
    foreseen: State  # where the move was heading, before anything was drawn
    error: Scalar  # above 1, the move is too long


def responses(model: Model, arguments: Arguments) -> tuple[Float[Array, "lags species species"], State]:
    """The sizes of the skeleton's Jacobians, by the present and each lagged state, and its rates."""
    t, state, lagged, covariates = arguments

    def rates(states: Float[Array, "lags species"]) -> tuple[State, State]:
        value = model.evaluate(t, states[0], states[1:], covariates)
        return value, value

    jacobians, value = jax.jacfwd(rates, has_aux=True)(jnp.concatenate([state[None], lagged]))
    return jnp.nan_to_num(jnp.abs(jacobians.swapaxes(0, 1)), posinf=0), value


class Drift:
    """The classical Runge-Kutta step. `moment` is a time too short to matter, which gives 0 a size."""

    def __init__(self, model: Model, moment: Scalar) -> None:
        self.model, self.moment = model, moment
        # A step's length times the fastest rate. An event's jump is blurred in the past over half a step.
        has_jumps = model.timed_events is not None or model.spec.triggers
        self.resolution = 0.04 if model.delays and has_jumps else 0.25

    def whole(self, state: State) -> State:
        return state

    def settled(self, state: State, _: Stream) -> State:
        return state

    def _sizes(self, state: State, rates: State) -> State:
        return jnp.maximum(jnp.abs(state), jnp.abs(rates) * self.moment) + 1e-300

    def speed(self, arguments: Arguments) -> Scalar:
        """The fastest relative rate at which a species changes, or responds to a change."""
        jacobians, rates = responses(self.model, arguments)
        states = jnp.abs(jnp.concatenate([arguments[1][None], arguments[2]]))
        turnover = jnp.maximum(jnp.abs(rates), (jacobians * states[:, None]).sum((0, 2)))
        return (turnover / self._sizes(states[0], turnover)).max()

    def move(self, along: Along, state: State, h: Scalar, _: Stream) -> Move:
        first = self.model.evaluate(*along(0.0, state))
        second = self.model.evaluate(*along(h / 2, state + h / 2 * first))
        third = self.model.evaluate(*along(h / 2, state + h / 2 * second))
        fourth = self.model.evaluate(*along(h, state + h * third))
        end = state + h * (first + 2 * (second + third) + fourth) / 6
        bend = (
            h
            * jnp.abs(first - second - third + fourth)
            / self._sizes(state, jnp.abs(first) + jnp.abs(fourth))
        )
        middle = (state + end) / 2 + h * (first - fourth) / 8
        return Move(h, middle, (second + third) / 2, end, end, lax.stop_gradient(bend.max()) / _TOLERANCE)
