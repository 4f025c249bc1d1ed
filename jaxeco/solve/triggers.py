"""Events that wait on the state, where it moves in jumps: in a map, and under the kicks of process noise."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxeco.core.arrays import ScalarLike, State
from jaxeco.core.change import as_at
from jaxeco.core.model import Model
from jaxeco.core.names import named_state

Above = Bool[Array, " triggers"]  # for each such event, whether its condition is above 0


def conditions(model: Model, t: ScalarLike, state: State) -> Above:
    if not model.spec.triggers:
        return jnp.zeros(0, bool)
    n, p = named_state(model.species, state), model.named_params(model.covariates_at(t))
    return jnp.array([trigger.when(t, n, p) > 0 for trigger in model.spec.triggers])


def after_triggers(model: Model, t: ScalarLike, state: State, was_above: Above) -> State:
    """The state after each event whose condition has risen through 0."""
    if (events := as_at(model, t).triggered_events) is None:
        return state
    add, multiply = events.combined(conditions(model, t, state) & ~was_above)
    return (state * multiply + add).astype(state.dtype)
