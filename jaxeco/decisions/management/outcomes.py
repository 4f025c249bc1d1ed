"""What a policy comes to in each future: its objective, and how far each species stays above its level."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxeco.batch.workers import map_members
from jaxeco.core.arrays import Numbers, Quantity, ScalarLike
from jaxeco.core.drivers import Curve
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import Named, NamedParams
from jaxeco.core.program.frozen import digest_of, in_users_words
from jaxeco.core.program.repeatable import traced_twice
from jaxeco.core.terms.binding import WithTerms
from jaxeco.decisions.management.controls import Choices, Controls
from jaxeco.decisions.management.futures import Futures
from jaxeco.solve.chance.runs import integrate_noisy, integrate_walk
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import Solution
from jaxeco.solve.settings import Settings
from jaxeco.solve.trajectory import Trajectory

Objective = Callable[[Trajectory, NamedParams], Quantity]
Shared = tuple[Model, Settings, ScalarLike]  # with the softness of a minimum over time
Member = tuple[Choices, Futures]
# The objective, then each kept species' least margin, and then those margins softened. NaN if the run failed.
Scores = Float[Numbers, "*futures 1+2*kept"]

_LOWEST_LOG = -700.0


def _with_troughs(
    times: Float[np.ndarray, " grid"], values: Float[Array, "kept grid"]
) -> Float[Array, "kept grid"]:
    """A value below both its neighbours is lowered to the bottom of the parabola through the three."""
    gaps, slopes = np.diff(times), jnp.diff(values) / np.diff(times)
    falling, rising = slopes[:, :-1], slopes[:, 1:]
    is_trough = (falling < 0) & (rising > 0)
    bend = jnp.where(is_trough, rising - falling, 1) / (gaps[:-1] + gaps[1:])
    depth = jnp.where(is_trough, (falling + bend * gaps[:-1]) ** 2 / (4 * bend), 0)
    return values.at[:, 1:-1].add(-depth)


class Levels(NamedTuple):
    species: tuple[int, ...]
    levels: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Runner:
    """Each is a new one to compiled code, since a variable that the objective reads may have changed."""

    objective: Objective
    controls: Controls
    levels: Levels
    times: Float[np.ndarray, " times"]  # that the objective sees
    grid: Float[np.ndarray, " grid"]  # at which the levels are watched; it holds the times

    def _run(self, shared: Shared, member: Member, watched: bool) -> tuple[Model, Solution]:
        (model, settings, _), (choices, future) = shared, member
        model = self.controls.applied(model, future.vectors, choices)
        if future.pasts is not None and model.drivers.history:
            knots = model.drivers.history[0].times
            model = model.with_drivers(history=tuple(Curve(knots, past) for past in future.pasts))
        if future.environments is not None or model.spec.draws:
            noisy = integrate_noisy if settings.by_diffrax else integrate_walk
            return model, noisy(model, self.grid, settings, future.environments, future.keys)
        return model, integrate(model, self.grid, settings, watched=watched, spread=not watched)

    def _objective(self, model: Model, run: Solution, choices: Choices) -> Array:
        rows = np.searchsorted(self.grid, self.times)
        start = model.named_params(jax.vmap(model.covariates_at)(self.times) if model.spec.covariates else {})
        names = (*model.spec.slots, *model.spec.covariates)
        chosen = self.controls.through_time(choices, self.times, model.step_length is not None)
        numbers = {name: chosen.get(name, start[name]) for name in names}
        inputs = (run.values[rows], run.log_values[rows], run.status), numbers

        def objective(states: tuple[Numbers, Numbers, Numbers], numbers: dict[str, Numbers]) -> Array:
            seen, p = Trajectory(self.times, *states, model.species), Named("parameter", numbers)
            return jnp.asarray(WithTerms(self.objective, model.spec.terms, names)(seen, p), dtype=float)

        def trace() -> ClosedJaxpr:
            return jax.make_jaxpr(lambda *own: objective(*own))(*inputs)  # anew, or JAX recalls the last

        with in_users_words("The objective"):
            traced_twice(self.objective, "The objective", trace, digest_of)
            value = objective(*inputs)
        if value.shape:
            cure = "Sum it over the times, as with jnp.trapezoid(..., run.times)."
            raise ModelError(
                f"The objective must return one number, not an array of shape {value.shape}. {cure}"
            )
        return value

    def _margins(self, model: Model, run: Solution, is_random: bool) -> Float[Array, "kept grid"]:
        """Near 0 they are relative distances above each level, and far from it they grow slowly."""
        above = [
            (run.values[:, i] - level) / (abs(level) or 1)
            if model.spec.signed[i]
            else jnp.where(run.log_values[:, i] < _LOWEST_LOG, _LOWEST_LOG, run.log_values[:, i])
            - np.log(level)
            + 1e-12
            for i, level in zip(*self.levels, strict=True)
        ]
        margins = jnp.array(above).reshape(-1, self.grid.size)
        jumps = model.step_length or model.drivers.events or model.switches or self.controls.starts.size > 1
        return jnp.arcsinh(margins if jumps or is_random else _with_troughs(self.grid, margins))

    def scores(self, shared: Shared, member: Member, watched: bool = False) -> Scores:
        model, run = self._run(shared, member, watched)
        margins, softness = (
            self._margins(model, run, member[1].environments is not None or bool(model.spec.draws)),
            shared[2],
        )
        softened = -softness * logsumexp(-margins / softness, axis=1)
        scores = jnp.concatenate([self._objective(model, run, member[0])[None], margins.min(1), softened])
        return jnp.where(run.status == 0, scores, jnp.nan)

    def slopes(self, shared: Shared, member: Member) -> Float[Array, "scores 1+choices"]:
        """The scores, and then their derivatives."""

        def twice(choices: Choices) -> tuple[Scores, Scores]:
            return (scores := self.scores(shared, (choices, member[1]), watched=True)), scores

        return jnp.column_stack(jax.jacfwd(twice, has_aux=True)(member[0])[::-1])

    def states(self, shared: Shared, member: Member) -> Float[Numbers, "grid species"]:
        return self._run(shared, member, False)[1].values


def in_each(
    function: Callable[[Shared, Member], Numbers], shared: Shared, choices: Choices, futures: Futures
) -> Float[np.ndarray, "futures ..."]:
    """A method of a `Runner`, in each future."""
    copies = np.broadcast_to(choices, (futures.size, len(choices)))
    return np.asarray(map_members(function, shared, (copies, futures)))
