"""Environmental noise around the ordinary solvers, for a model with no draws and no delays.

A map's next state is multiplied by exp(sd * z). For an ODE, d log N gains sd dW; that is solved by
Strang splitting, in pieces short against the time scale of the dynamics.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jaxeco.core.arrays import Numbers, Scalar, State, Times
from jaxeco.core.model import Model
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.streams import Key
from jaxeco.solve.integrate import integrate, screen
from jaxeco.solve.outcome import Solution, Status
from jaxeco.solve.settings import Settings
from jaxeco.solve.triggers import Above, after_triggers, conditions
from jaxeco.solve.vector_field import VectorField

_RESOLUTION = 0.1  # a piece's length times the fastest rate of change
# A stiff model's pieces may be longer: a share of the time between outputs, if the noise in that is small.
_MOST_PIECES, _SMALL_VARIANCE = 10_000, 1e-3
_PIECES_PER_STEP = 5000.0  # over the whole run, for each of `max_steps`

# The time, the state, the status, the next key, and the conditions of events before the last kick.
_Carry = tuple[Scalar, State, Int[Numbers, ""], Key, Above]


def starting_from(model: Model, state: State) -> Model:
    return model.with_vector(jnp.asarray(model.vector).at[-len(model.species) :].set(state))


def _piece_length(model: Model, t: Scalar, shortest: Scalar) -> Scalar:
    field = VectorField(model, t)
    (y,), base = field.initial()
    rate, respond = jax.linearize(lambda y: field.rate(0.0 * t, (y,), base)[0], y)
    speed = jnp.abs(jax.vmap(respond)(jnp.eye(y.size, dtype=y.dtype))).sum(0).max() + jnp.abs(rate).max()
    return lax.stop_gradient(jnp.maximum(jnp.nan_to_num(_RESOLUTION / speed), shortest))


def integrate_split(
    model: Model, times: Times, settings: Settings, environment: Environment, key: Key
) -> Solution:
    model, times = jax.tree.map(jnp.asarray, (model, times))
    length, most = model.step_length, _PIECES_PER_STEP * settings.max_steps

    def output(carry: _Carry, until: Scalar) -> tuple[_Carry, State]:
        interval = until - carry[0]
        shortest = jnp.minimum(
            interval / _MOST_PIECES, _SMALL_VARIANCE / (lax.stop_gradient(environment.sizes**2).max() + 1e-30)
        )

        def piece(carry: _Carry) -> _Carry:
            t, state, _, key, above = carry
            key, draw = jax.random.split(key)
            kicks = environment.kicks(jax.random.normal(draw, (2, state.size)))
            natural = length or _piece_length(starting_from(model, state), t, shortest)
            is_endless = until - t > natural * most * interval / (times[-1] - times[0])
            if length is None:
                longest = jnp.minimum(natural, interval / 4)
                end = jnp.where(t + 1.01 * longest < until, t + longest, until)
                before, after = jnp.exp(kicks * jnp.sqrt((end - t) / 2)).astype(state.dtype)
            else:
                end, before, after = t + length, 1, jnp.exp(kicks[0]).astype(state.dtype)
            state = after_triggers(model, t, state * before, above)
            solution = integrate(starting_from(model, state), jnp.stack([t, end]), settings)
            last = solution.last_state
            above = conditions(model, end, last) if length is None else conditions(model, t, state)
            return (
                jnp.where(solution.status == 0, end, solution.last_time),
                last * after,
                jnp.where(is_endless, int(Status.TOO_LONG), solution.status),
                key,
                above,
            )

        slack = 0 if length is None else length / 2
        carry = lax.while_loop(lambda carry: (carry[0] < until - slack) & (carry[2] == 0), piece, carry)
        return carry, jnp.where(carry[2] == 0, carry[1], jnp.nan)

    first: _Carry = (
        jnp.asarray(times[0]),
        model.initial_state,
        screen(model, times).astype(np.int32),
        key,
        conditions(model, times[0], model.initial_state),
    )
    (t, state, status, *_), values = lax.scan(output, first, jnp.asarray(times))
    return Solution(values, jnp.log(values), status, t, state)
