"""A map's random steps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.core.arrays import Integer, IntegerLike, Numbers, Scalar, ScalarLike, State, Times
from jaxeco.core.chance import draws_of
from jaxeco.core.model import Model
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.lattice import Lane
from jaxeco.solve.chance.streams import Stream, branch, spread, standard_normal
from jaxeco.solve.chance.variates import FAMILIES
from jaxeco.solve.loops import maps


class MapWalk:
    """A step's draws depend on its number, so a run is the same at whichever times it is read."""

    def __init__(
        self, model: Model, environment: Environment | None, times: Times, lane: Lane | None
    ) -> None:
        self.model, self.environment, self.start, self.lane = model, environment, times[0], lane
        self.length = model.step_length or 1.0

    def begin(self, state: State, status: IntegerLike, _: Stream) -> maps.Orbit:
        return maps.begin(self.model, self.start, state, status)

    def _streams(self, stream: Stream, index: Integer, shapes: list[tuple[int, ...]]) -> list[Stream]:
        """For each of a step's draws. The lattice numbers all their elements, on from the last step's."""
        streams = [spread(branch(branch(stream, index), i), shape) for i, shape in enumerate(shapes)]
        if self.lane is None:
            return streams
        *firsts, total = np.cumsum([0, *(own.size for own in streams)])
        return [
            self.lane.streams(own, index * total + first + np.arange(own.size).reshape(own.shape))
            for own, first in zip(streams, firsts, strict=True)
        ]

    def _next(
        self,
        stream: Stream,
        index: Integer,
        t: Scalar,
        state: State,
        lagged: Numbers,
        covariates: dict[str, Scalar],
    ) -> State:
        model, kicks = self.model, [] if self.environment is None else [state.shape]
        if model.spec.draws:
            draws, inputs = draws_of(model.spec), model.program_inputs(t, state, lagged, covariates)
            shapes = [mean.shape for mean in jax.eval_shape(draws.means, inputs)]
            streams = self._streams(stream, index, shapes + kicks)
            new = draws.run(inputs, lambda i, family, arguments: FAMILIES[family](streams[i], *arguments))
        else:
            streams = self._streams(stream, index, kicks)
            new = jnp.asarray(model.evaluate(t, state, lagged, covariates))
        if self.environment is None:
            return new
        return new * jnp.exp(self.environment.kicks(standard_normal(streams[-1])))

    def advance(self, orbit: maps.Orbit, since: ScalarLike, until: ScalarLike, stream: Stream) -> maps.Orbit:
        def step(index: Integer, orbit: maps.Orbit) -> maps.Orbit:
            return maps.step(self.model, self.start, index, orbit, partial(self._next, stream, index))

        steps = jnp.nan_to_num((jnp.stack([since, until]) - self.start) / self.length, posinf=0)
        first, last = jnp.round(steps).astype(np.int32)
        return lax.fori_loop(first, last, step, orbit)

    def state_of(self, orbit: maps.Orbit) -> State:
        return orbit.state

    def time_of(self, orbit: maps.Orbit) -> Scalar:
        return jnp.asarray(self.start + orbit.steps * self.length)
