"""One random run of any model, or one future of it."""

import dataclasses
from functools import partial
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxeco.core.arrays import Integer, IntegerLike, Numbers, Scalar, ScalarLike, State, Times
from jaxeco.core.model import Model
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.flow_walk import FlowWalk
from jaxeco.solve.chance.lattice import Lane
from jaxeco.solve.chance.map_walk import MapWalk
from jaxeco.solve.chance.solver_walk import SolverWalk
from jaxeco.solve.chance.streams import RandomKey, Stream, branch, stream_of
from jaxeco.solve.integrate import screen
from jaxeco.solve.levels import Levels, Lookout, Watch
from jaxeco.solve.outcome import Solution, Status
from jaxeco.solve.recurrence import laid_out
from jaxeco.solve.settings import Settings

_ROUGHNESS = 4  # times as many steps as a smooth past, for a random one
_MAP_STEPS = 5000.0  # for each of `max_steps`. By default that is over a minute of one run.


class Position(Protocol):
    """Where a run has come to, with all that its future depends on."""

    @property
    def status(self) -> Integer: ...

    @property
    def watch(self) -> Watch | None: ...

    def with_past_for(self, steps: int, /) -> Self:
        """Ready to go on beyond its walk's last time; or failed, if it has lost a past that it will need."""

    def _replace(self, *, watch: Watch | None) -> Self: ...


Own = TypeVar("Own", bound=Position)


class Walk(Protocol[Own]):
    """It takes a run from one time to the next. In continuous time, each such leg needs its own stream."""

    def begin(self, state: State, status: IntegerLike, stream: Stream, /) -> Own: ...

    def advance(self, position: Own, since: ScalarLike, until: ScalarLike, stream: Stream, /) -> Own: ...

    def read(self, position: Own, /) -> tuple[State, State]:
        """The state and its logarithms."""

    def time_of(self, position: Own, /) -> Scalar: ...


class Course(NamedTuple):
    """A future: its run, and what that showed of each level. Margins are NaN after a failure."""

    run: Solution
    margins: Float[Numbers, "*runs times levels"]  # at each time
    lowest: Float[Numbers, "*runs times levels"]  # since the time before; infinite before the future begins
    crossed: Float[Numbers, "*runs levels"]
    emptied: Bool[Numbers, "*runs species"]


class _Seen(NamedTuple):
    """At the end of a leg."""

    lowest: Float[Numbers, "*times levels"]
    values: Float[Numbers, "*times species"]
    logs: Float[Numbers, "*times species"]
    margins: Float[Numbers, "*times levels"]


def walk_of(
    model: Model,
    environment: Environment | None,
    times: Times,
    settings: Settings,
    lookout: Lookout | None = None,
    lane: Lane | None = None,
    control_tangents: bool = False,
) -> Walk:
    """The walk over `times`. The particles of a map share one stream, and differ by their `lane`."""
    model, environment = laid_out(model, times[0]), environment and environment.covering(len(model.species))
    if model.step_length is not None:
        return MapWalk(model, environment, times, lookout, lane)
    if model.spec.draws:
        return FlowWalk(model, environment, times, settings, lookout)
    return SolverWalk(model, environment, times, settings, lookout, control_tangents)


def with_capacity_for_legs(settings: Settings, times: Times, is_random: bool) -> Settings:
    """A walk lands on every time, and its past must hold those steps too."""
    size = settings.history_size * (_ROUGHNESS if is_random else 1) + 2 * times.size
    return dataclasses.replace(settings, history_size=size)


def _screened(
    model: Model, times: Times, settings: Settings, environment: Environment | None
) -> tuple[Integer, Times]:
    """The status before the first step, and the times to walk.

    `max_steps` also limits a map that has environmental noise alone. One that is too long takes no step.
    """
    status = screen(model, times)
    if model.step_length is None or environment is None or model.spec.draws or model.delays:
        return status, times
    is_too_long = (times[-1] - times[0]) / model.step_length > _MAP_STEPS * settings.max_steps
    status = jnp.where((status == 0) & is_too_long, int(Status.TOO_LONG), status)
    return status, jnp.where(is_too_long, times[0], times)


def walked(
    walk: Walk, model: Model, position: Position, times: Times, stream: Stream, lookout: Lookout | None
) -> Course:
    """The run on from `position`, which is at the first of `times`."""
    levels = Levels(np.zeros(0)) if lookout is None else lookout.levels
    fresh = Watch.starting(levels, len(model.species))

    def leg(position: Position, span: tuple[Integer, Scalar, Scalar]) -> tuple[Position, _Seen]:
        number, since, until = span
        own = stream if model.step_length is not None else branch(stream, number)
        position = walk.advance(position, since, until, own)
        state, logs = walk.read(position)
        margins = levels.margins(model, until, state, logs)
        read = (jnp.where(position.status == 0, x, jnp.nan) for x in (state, logs, margins))
        seen = _Seen((position.watch or fresh).lowest, *read)
        watch = position.watch and position.watch._replace(lowest=fresh.lowest)
        return position._replace(watch=watch), seen

    spans = (jnp.arange(times.size), jnp.append(times[0], times[:-1]), jnp.asarray(times))
    last, seen = lax.scan(leg, position._replace(watch=None if lookout is None else fresh), spans)
    run = Solution(seen.values, seen.logs, last.status, walk.time_of(last), walk.read(last)[0])
    watch = last.watch or fresh
    return Course(run, seen.margins, seen.lowest, watch.crossed, watch.emptied)


def run_course(
    model: Model,
    times: Times,
    settings: Settings,
    environment: Environment | None,
    key: RandomKey,
    lookout: Lookout | None = None,
    control_tangents: bool = False,
    resumed: Position | None = None,
) -> Course:
    """A run with its draws and any environmental noise; with a `lookout`, a future.

    One that is `resumed` stands at the second of the times. A run is made in float64,
    which the streams need, whatever the precision of the answer.
    """
    dtype = model.vector.dtype
    is_random = environment is not None or bool(model.spec.draws)

    def cast(kind: np.dtype | type, leaf: Numbers) -> Numbers:
        return jnp.asarray(leaf, kind if jnp.issubdtype(jnp.result_type(leaf), np.floating) else None)

    with jax.enable_x64(True):
        model, times, environment, lookout = jax.tree.map(
            partial(cast, np.float64), (model, times, environment, lookout)
        )
        stream = stream_of(key)
        settings = with_capacity_for_legs(settings, times, is_random)
        walk = walk_of(model, environment, times, settings, lookout, control_tangents=control_tangents)
        if resumed is None:
            status, times = _screened(model, times, settings, environment)
            first = walk.begin(model.initial_state, status, branch(stream, 1))
        else:
            first = resumed.with_past_for(settings.history_size)
            times = jnp.maximum(times, times[1])
        course = walked(walk, model, first, times, branch(stream, 0), lookout)
        return jax.tree.map(partial(cast, dtype), course)


def integrate_noisy(
    model: Model, times: Times, settings: Settings, environment: Environment | None, key: RandomKey
) -> Solution:
    return run_course(model, times, settings, environment, key).run
