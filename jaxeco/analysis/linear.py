"""A model's function and its exact derivatives at many points: the one compiled piece of local analysis.

Derivatives come from forward-mode automatic differentiation (Griewank and Walther 2008).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import SpeciesMask, SpeciesSizes, State, States, Vector, Vectors
from jaxeco.core.model import Model

# An absent species is evaluated at FLOOR, since its rate may be NaN at 0. What that leaves behind in
# any rate is below TRACE.
FLOOR, TRACE = 1e-100, 1e-40
_PHASES = 24  # times of year over which a seasonal model is averaged; the mean is only a first guess

_LEAST_FACTOR = 1e-3  # of an event in that mean, so that a total cull has a logarithm
_BLOCK_NUMBERS = 2**17  # in one block of points, which bounds its memory
_WIDEST = 256  # points in a block; a wider one saves calls, but wastes more on padding
_WIDEST_AVERAGED = 32  # fewer, since each point is evaluated at every phase
INVADER_SHARE = 1e-60  # an invader, too rare to act on any resident
BYSTANDER_SHARE = 1e-120  # the other absent species, too rare to act on the invader

Jacobians = Float[np.ndarray, "rows lags species species"]  # by the present state, then each lagged one
Delays = Float[np.ndarray, "rows delays"]


class Linear(NamedTuple):
    """For each point: the function, its Jacobian by the present and each lagged state, and by a parameter."""

    values: States
    jacobians: Jacobians
    slopes: States


def _averaged(model: Model, period: float, state: State, lagged: Float[Array, "delays species"]) -> State:
    """A seasonal model's function averaged over its year, with its events spread evenly."""
    length = period if model.step_length is None else round(period / model.step_length)
    mean = jax.vmap(lambda t: model.evaluate(t, state, lagged))(year_times(model, _PHASES)).mean(0)
    if (events := model.timed_events) is None:
        return mean
    growth = jnp.log(jnp.maximum(events.multiply, _LEAST_FACTOR)).sum(0) / length
    inflow = events.add.sum(0) / length
    return inflow + (mean + growth * state if model.step_length is None else mean * jnp.exp(growth))


def year_times(model: Model, count: int) -> Float[np.ndarray, " times"]:
    """Up to `count` times spread over a seasonal model's year; for any other model, just 0."""
    if model.period is None:
        return np.zeros(1)
    times = model.period * (np.arange(count) + 0.5) / count
    return np.unique(np.floor(times / model.step_length)) * model.step_length if model.step_length else times


@partial(Program, static=1)
def _differentiate(
    averaged_over: float | None, model: Model, rows: Float[Array, "rows inputs"]
) -> Float[Array, "rows outputs"]:
    """Each row is a model's vector, the place of the parameter in it, the time, then the states."""
    size, count = model.layout.size, len(model.species)

    def one(row: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        def function(vector: Vector, states: Float[Array, " lagged"]) -> State:
            own = model.with_vector(vector)
            state = states[:count]
            lagged = states[count:].reshape(-1, count)
            if averaged_over is None:
                return own.evaluate(row[size + 1], state, lagged)
            return _averaged(own, averaged_over, state, lagged)

        vector, states = row[:size], row[size + 2 :]
        direction = (np.arange(size) == row[size]).astype(row.dtype)
        value, slope = jax.jvp(lambda moved: function(moved, states), (vector,), (direction,))
        return jnp.concatenate([value, slope, jax.jacfwd(function, 1)(vector, states).ravel()])

    return jax.vmap(one)(rows)


def linearise(
    model: Model,
    vectors: Vectors,
    states: States | Float[np.ndarray, "rows lags species"],
    slot: int = 0,
    times: Float[np.ndarray, " rows"] | None = None,
) -> Linear:
    """`states` is (points, species), or (points, 1 + delays, species) to give the past as well.

    Without `times`, a seasonal model is averaged over its year, which tells its scales and gives first
    guesses.
    """
    points = len(states)
    count = len(model.species)
    size = model.layout.size
    lags = 1 + len(model.delays)
    averaged_over = model.period if times is None else None
    # One width for each model, so that it is compiled once however many points there are.
    width = int(
        np.clip(_BLOCK_NUMBERS // (lags * count**2 + size), 1, _WIDEST_AVERAGED if averaged_over else _WIDEST)
    )
    padded = -(-points // width) * width
    rows = np.ones((padded, size + 2 + lags * count))
    rows[:points, :size], rows[:points, size] = vectors, slot
    rows[:points, size + 1] = 0 if times is None else times
    rows[:points, size + 2 :] = np.tile(states, lags) if states.ndim == 2 else states.reshape(points, -1)
    # All blocks are sent before any is read, since waiting for one costs more than computing it.
    blocks = [
        _differentiate(averaged_over, model, rows[start : start + width]) for start in range(0, points, width)
    ]
    packed = np.concatenate([np.empty((0, count * (2 + lags * count))), *blocks])
    jacobians = packed[:points, 2 * count :].reshape(points, count, lags, count).transpose(0, 2, 1, 3)
    return Linear(packed[:points, :count], jacobians, packed[:points, count : 2 * count])


def unsigned(model: Model) -> SpeciesMask:
    return ~np.array(model.spec.signed)


def present_in(model: Model, states: Float[np.ndarray, "*rows species"]) -> Bool[np.ndarray, "*rows species"]:
    """Which species are present. A signed state always is."""
    return (states != 0) | ~unsigned(model)


def names_of(model: Model, mask: SpeciesMask) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(model.species, mask, strict=True) if flag)


def is_annual(model: Model, periods: float | Float[np.ndarray, "*cycles"]) -> Bool[np.ndarray, "*cycles"]:
    """Whether cycles repeat every year, and not every second or later one. Without seasons none does."""
    return np.asarray(periods) < 1.5 * (model.period or 0)


def initial_scale(model: Model) -> SpeciesSizes:
    """A first idea of each species' size."""
    sizes = np.abs(np.asarray(model.initial_state))
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def delays_of(model: Model, vectors: Vectors) -> Float[np.ndarray, "*rows delays"]:
    """In time, or for a map in steps."""
    delays = np.asarray(vectors)[..., [model.index(name) for name in model.delays]]
    return delays if model.step_length is None else np.round(delays / model.step_length)


def companions(jacobians: Jacobians, lags: Delays) -> Float[np.ndarray, "rows size size"]:
    """The Jacobians of a map whose whole state is the present and each step back to its longest lag."""
    count = len(jacobians)
    size = jacobians.shape[-1]
    depth = int(np.max(lags, initial=0)) + 1
    with_present = np.pad(np.broadcast_to(lags, (count, lags.shape[-1])), ((0, 0), (1, 0)))
    is_read = with_present[..., None] == np.arange(depth)
    matrices = np.tile(np.eye(depth * size, k=-size), (count, 1, 1))
    matrices[:, :size] = np.einsum("plk,plij->pikj", is_read, jacobians).reshape(count, size, -1)
    return matrices


def jacobians_at(
    model: Model, vectors: Vectors, states: States
) -> tuple[Jacobians, Bool[np.ndarray, " rows"]]:
    """The Jacobians at equilibria, and whether each exists as more than a limit.

    Where the function has no derivative at an absence, each absent species' column is taken with that
    species rare and the other absent ones far rarer, which is what its invasion meets.
    """
    jacobians = linearise(model, vectors, states).jacobians.copy()
    smooth = np.isfinite(jacobians).all((1, 2, 3))
    rough, count = np.flatnonzero(~smooth), len(model.species)
    if rough.size:
        floors = np.where(np.eye(count, dtype=bool), INVADER_SHARE, BYSTANDER_SHARE)
        lifted = np.where(present_in(model, states[rough])[:, None], states[rough, None], floors)
        each = np.repeat(np.broadcast_to(vectors, (len(states), len(model.names)))[rough], count, 0)
        found = linearise(model, each, lifted.reshape(-1, count)).jacobians
        columns = np.einsum("pjlij->plij", found.reshape(rough.size, count, -1, count, count))
        jacobians[rough] = np.where(np.abs(columns) < TRACE, 0, columns)
    return jacobians, smooth
