"""Iterating a discrete map."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeco.compiling.kernels import row
from jaxeco.core.arrays import Integer, IntegerLike, Numbers, Scalar, ScalarLike, State, Times
from jaxeco.core.model import Model
from jaxeco.core.timing import SLACK
from jaxeco.solve.outcome import Solution, health, logarithms
from jaxeco.solve.triggers import Above, after_triggers, conditions

Arguments = tuple[Scalar, State, Float[Numbers, "delays species"], dict[str, Scalar]]  # as `evaluate` takes
Rule = Callable[[*Arguments], State]


class MapState(NamedTuple):
    state: State
    past: Float[Numbers, "memory species"]  # the states from which the last steps were made, the latest first
    above: Above
    status: Integer
    steps: Integer


def between_steps(model: Model, elapsed: Times) -> Bool[Numbers, " times"]:
    """For each time since the start, whether it falls between two steps."""
    steps = elapsed / (model.step_length or 1)
    remainder = steps - steps.round()
    return (remainder > SLACK) | (remainder < -SLACK)


def steps_to(model: Model, times: Times) -> Int[Array, " times"]:
    steps = (times - times[0]) / (model.step_length or 1.0)
    return jnp.round(jnp.nan_to_num(steps, posinf=0)).astype(np.int32)


def begin(model: Model, start: ScalarLike, state: State, status: IntegerLike) -> MapState:
    earlier = start - (model.step_length or 1) * np.arange(1, model.spec.memory + 1)
    past = jax.vmap(model.history_at)(earlier) if model.delays else jnp.zeros((0, state.size))
    above = conditions(model, start, state)
    status = jnp.asarray(status, np.int32)
    return MapState(state, past.astype(state.dtype), above, status, steps=jnp.zeros((), np.int32))


def after_events(model: Model, start: ScalarLike, index: Integer, orbit: MapState) -> State:
    """The state from which a step is made."""
    length = model.step_length or 1.0
    state = orbit.state
    if (events := model.timed_events) is not None:
        add, multiply = events.combined(jnp.round((events.times - start) / length) == index)
        state = (state * multiply + add).astype(state.dtype)
    return after_triggers(model, start + index * length, state, orbit.above)


def step(
    model: Model, start: ScalarLike, index: Integer, orbit: MapState, state: State, rule: Rule
) -> MapState:
    """One step from `state`. An orbit stops at the first state that is not finite, or is negative."""
    length = model.step_length or 1.0
    t = start + index * length
    past = lagged = orbit.past
    if model.delays:
        recent = jnp.concatenate([state[None], past])
        lags = jnp.round(model.delay_values / length).astype(np.int32)
        lagged = jnp.stack([row(recent, lag) for lag in lags])
        past = recent[:-1]
    new = rule(jnp.asarray(t), state, lagged, model.covariates_at(t, t + SLACK * length))
    if model.drivers.events is not None or model.spec.triggers:
        new = jnp.where(health(model, state) == 0, new, state)
    running = orbit.status == 0
    return MapState(
        jnp.where(running, new, orbit.state),
        past,
        conditions(model, t, state),
        jnp.where(running, health(model, new), orbit.status),
        orbit.steps + running,
    )


def iterate(model: Model, times: Times, status: Integer) -> Solution:
    """The orbit at each time."""
    start, length = times[0], model.step_length or 1.0

    def stepped(index: Integer, orbit: MapState) -> MapState:
        return step(model, start, index, orbit, after_events(model, start, index, orbit), model.evaluate)

    def output(orbit: MapState, span: tuple[Integer, Integer]) -> tuple[MapState, State]:
        orbit = lax.fori_loop(*span, stepped, orbit)
        return orbit, jnp.where(orbit.status == 0, orbit.state, jnp.nan)

    counts = steps_to(model, times)
    spans = (jnp.concatenate([counts[:1], counts[:-1]]), counts)
    last, values = lax.scan(output, begin(model, start, model.initial_state, status), spans)
    return Solution(values, logarithms(values), last.status, start + last.steps * length, last.state)
