"""A map's random steps."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.core.arrays import Integer, IntegerLike, Numbers, Scalar, ScalarLike, State, Times
from jaxeco.core.chance import draws_of
from jaxeco.core.model import Model
from jaxeco.solve.chance import variates
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.streams import Stream, branch, spread, standard_normal
from jaxeco.solve.loops import maps


class MapWalk:
    """A step's draws depend on its number, so a run is the same at whichever times it is read."""

    def __init__(self, model: Model, environment: Environment | None, times: Times) -> None:
        self.model, self.environment, self.start = model, environment, times[0]
        self.length = model.step_length or 1.0

    def begin(self, state: State, status: IntegerLike, _: Stream) -> maps.Orbit:
        return maps.begin(self.model, self.start, state, status)

    def _next(
        self, stream: Stream, t: Scalar, state: State, lagged: Numbers, covariates: dict[str, Scalar]
    ) -> State:
        model = self.model
        if model.spec.draws:
            inputs = model.program_inputs(t, state, lagged, covariates)
            new = draws_of(model.spec).run(inputs, partial(variates.sample, branch(stream, 0)))
        else:
            new = jnp.asarray(model.evaluate(t, state, lagged, covariates))
        if self.environment is None:
            return new
        return new * jnp.exp(self.environment.kicks(standard_normal(spread(branch(stream, 1), new.shape))))

    def advance(self, orbit: maps.Orbit, since: ScalarLike, until: ScalarLike, stream: Stream) -> maps.Orbit:
        def step(index: Integer, orbit: maps.Orbit) -> maps.Orbit:
            return maps.step(self.model, self.start, index, orbit, partial(self._next, branch(stream, index)))

        steps = jnp.nan_to_num((jnp.stack([since, until]) - self.start) / self.length, posinf=0)
        first, last = jnp.round(steps).astype(np.int32)
        return lax.fori_loop(first, last, step, orbit)

    def state_of(self, orbit: maps.Orbit) -> State:
        return orbit.state

    def time_of(self, orbit: maps.Orbit) -> Scalar:
        return jnp.asarray(self.start + orbit.steps * self.length)
