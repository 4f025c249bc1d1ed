"""One random run of any model."""

from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.core.arrays import Integer, IntegerLike, Scalar, ScalarLike, State, Times
from jaxeco.core.model import Model
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.lattice import Lane
from jaxeco.solve.chance.map_walk import MapWalk
from jaxeco.solve.chance.splitting import integrate_split
from jaxeco.solve.chance.streams import Key, Stream, branch, stream_of
from jaxeco.solve.chance.timed_walk import TimedWalk
from jaxeco.solve.integrate import screen
from jaxeco.solve.outcome import Solution, logarithms
from jaxeco.solve.recurrence import laid_out
from jaxeco.solve.settings import Settings

_MOVES_PER_STEP = 100  # over a whole run, for each of `max_steps`
_STEPS_PER_KNOT = 8  # of `history_size`


class Position(Protocol):
    """Where a run has come to, with all that its future depends on."""

    @property
    def status(self) -> Integer: ...


Own = TypeVar("Own", bound=Position)


class Walk(Protocol[Own]):
    """Each call on one run takes the same stream."""

    def begin(self, state: State, status: IntegerLike, stream: Stream, /) -> Own: ...

    def advance(self, position: Own, since: ScalarLike, until: ScalarLike, stream: Stream, /) -> Own: ...

    def state_of(self, position: Own, /) -> State: ...

    def time_of(self, position: Own, /) -> Scalar: ...


def walk_of(
    model: Model,
    environment: Environment | None,
    times: Times,
    settings: Settings,
    most: IntegerLike,
    lane: Lane | None = None,
) -> Walk:
    """The walk over `times`, which gives up after `most` moves in continuous time between two of them.

    The particles of a map share one stream, and differ by their `lane`.
    """
    model = laid_out(model, times[0])
    if model.step_length is not None:
        return MapWalk(model, environment, times, lane)
    return TimedWalk(model, environment, times, most, max(settings.history_size // _STEPS_PER_KNOT, 8))


def integrate_noisy(
    model: Model, times: Times, settings: Settings, environment: Environment | None, key: Key
) -> Solution:
    """A run with its draws, and with any environmental noise."""
    if environment is not None and not (model.spec.draws or model.delays):
        return integrate_split(model, times, settings, environment, key)
    return integrate_walk(model, times, settings, environment, key)


def integrate_walk(
    model: Model, times: Times, settings: Settings, environment: Environment | None, key: Key
) -> Solution:
    """The same by the moves that particles make, which cost far less than a solver's."""
    stream, dtype = branch(stream_of(key), 0), model.vector.dtype
    model, times = jax.tree.map(jnp.asarray, (model.with_vector(model.vector.astype(np.float64)), times))
    most = _MOVES_PER_STEP * settings.max_steps
    walk = walk_of(model, environment, times, settings, max(most // times.size, settings.max_steps))

    def output(position: Own, span: tuple[Scalar, Scalar]) -> tuple[Own, State]:
        position = walk.advance(position, *span, stream)
        return position, jnp.where(position.status == 0, walk.state_of(position), jnp.nan)

    first = walk.begin(model.initial_state, screen(model, times), stream)
    last, values = lax.scan(output, first, (jnp.append(times[0], times[:-1]), times))
    values, state = values.astype(dtype), walk.state_of(last).astype(dtype)
    return Solution(values, logarithms(values), last.status, walk.time_of(last), state)
