"""The descent from each start by an optax optimiser, which moves the free coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxeco.batch.workers import map_members, worker_devices
from jaxeco.core.arrays import Flag, Free, Integer, Scalar
from jaxeco.core.errors import ModelError
from jaxeco.core.program.placement import for_width, on_cpu
from jaxeco.estimation.descent.levenberg_marquardt import evaluate_each
from jaxeco.estimation.descent.routes import (
    Point,
    Route,
    Stage,
    completed,
    shortened,
    stacked,
    study_for,
)
from jaxeco.estimation.progress import Watch
from jaxeco.study.likelihood import log_beside_counts, log_likelihood
from jaxeco.study.packed import PackedStudy

_STEPS_PER_ITERATION = 40  # of a route, whose iterations are counted in second-order steps
_PATIENCE = 200  # steps without a gain, after which a stage ends


class _Descent(NamedTuple):
    free: Free
    state: optax.OptState
    best: Free
    lowest: Scalar
    stride: Scalar  # the share of each update that is taken; it halves at every impossible value
    steps: Integer
    gained_at: Integer  # the last step that brought the value under `mark`
    mark: Scalar
    going: Flag


@dataclass(frozen=True)
class OptaxDescent:
    """Follows routes with one optimiser. Each stage starts it afresh, and ends at the best point seen."""

    optimizer: optax.GradientTransformation

    def check(self, size: int) -> None:
        """Refuse, before any work, what cannot step on a vector of this size."""
        example = "such as optimizer=optax.adam(0.05)"
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            hint = "Call it, to make one" if callable(self.optimizer) else "Give one"
            raise ModelError(f"{self.optimizer!r:.60} is not an optax optimiser. {hint} {example}.")

        def trial(free: Free) -> tuple[Free, optax.OptState]:
            return self._update(jnp.sum, free, free.sum(), free, self.optimizer.init(free))

        try:
            jax.eval_shape(trial, jax.ShapeDtypeStruct((size,), float))
        except Exception as error:
            raise ModelError(
                f"The optimizer needs more than a vector of parameters, a loss and its gradient ({error}). "
                f"Give one {example}."
            ) from error

    def descend(self, packed: PackedStudy, routes: list[Route], watch: Watch) -> list[Point]:
        """Where each route ends, with the gradient and the information there; fewer if the watch stops."""
        padded, series, points = packed.padded(), len(packed.rows.times), list[Point]()
        with for_width(len(routes), series):
            together = 2 * len(worker_devices()) if on_cpu() else len(routes)
        while len(points) < len(routes) and not (points and watch.must_stop()):
            some = [completed(padded, route) for route in routes[len(points) :][:together]]
            ends = map_members(self, padded, stacked(some), chunk=1, lanes=series)
            points += evaluate_each(packed, ends)
            watch.advance(len(points) / len(routes), -float(min(point.value for point in points)))
        return points

    def _update(
        self, loss: Callable[[Free], Scalar], free: Free, value: Scalar, gradient: Free, state: optax.OptState
    ) -> tuple[Free, optax.OptState]:
        """Line searches and Polyak's step need the loss as well as its gradient."""
        update = optax.with_extra_args_support(self.optimizer).update
        return update(gradient, state, free, value=value, grad=gradient, value_fn=loss)

    def __call__(self, packed: PackedStudy, route: Route) -> Free:
        """Follow one route. As a call of the whole object, equal optimisers share compiled code."""

        def stage(start: Free, plan: Stage) -> tuple[Free, None]:
            return self._stage(study_for(packed, route, plan), start, plan), None

        return lax.scan(stage, route.start, route.stages)[0]

    def _stage(self, packed: PackedStudy, start: Free, plan: Stage) -> Free:
        def loss(free: Free) -> Scalar:
            free = jnp.where(plan.moving, free, start)
            log = log_likelihood(packed, packed.transform.values(free))[0] + log_beside_counts(packed, free)
            return jnp.where(jnp.isfinite(log), 0.5 * plan.pull * ((free - start) ** 2).sum() - log, jnp.inf)

        fresh, most = self.optimizer.init(start), _STEPS_PER_ITERATION * plan.iterations

        def step(descent: _Descent) -> _Descent:
            value, gradient = jax.value_and_grad(loss)(descent.free)
            is_sound = jnp.isfinite(value + gradient.sum())
            is_best, has_gained = is_sound & (value < descent.lowest), is_sound & (value < descent.mark)
            best, lowest = (
                jnp.where(is_best, descent.free, descent.best),
                jnp.where(is_best, value, descent.lowest),
            )
            gained_at, steps = jnp.where(has_gained, descent.steps, descent.gained_at), descent.steps + 1

            def onward() -> tuple[Free, optax.OptState]:
                update, state = self._update(loss, descent.free, value, gradient, descent.state)
                return descent.free + descent.stride * shortened(update * plan.moving, descent.free), state

            free, state = lax.cond(is_sound, onward, lambda: (best, fresh))
            is_level = is_sound & (jnp.abs(gradient).max() < plan.goal)
            return _Descent(
                free,
                state,
                best,
                lowest,
                jnp.where(is_sound, descent.stride, descent.stride / 2),
                steps,
                gained_at,
                jnp.where(has_gained, value - plan.goal, descent.mark),
                jnp.isfinite(lowest) & ~is_level & (steps < most) & (steps - gained_at < _PATIENCE),
            )

        unknown, none = jnp.asarray(jnp.inf), jnp.zeros((), int)
        first = _Descent(
            start, fresh, start, unknown, jnp.ones(()), none, none, unknown, jnp.asarray(most > 0)
        )
        return lax.while_loop(lambda descent: descent.going, step, first).best
