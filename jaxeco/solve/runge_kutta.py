"""One step of diffrax's Tsit5 method, for the loops that diffrax has no counterpart of.

States have their components on the first axis. Any further axis holds independent runs.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.solve.outcome import Status

_TABLEAU = diffrax.Tsit5.tableau
NODES = (0.0, *_TABLEAU.c.tolist())


@cache
def _dense_weights() -> np.ndarray:
    """The weights of the stages in each power (1 to 4) of diffrax's interpolating polynomial."""
    points = np.linspace(0.25, 1, 4)

    def weights(point: Any) -> Any:
        piece = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7))
        return piece.evaluate(point)

    with jax.core.eval_context(), jax.enable_x64():
        values = np.asarray(jax.jit(jax.vmap(weights))(points))
    return np.linalg.solve(points[:, None] ** np.arange(1, 5), values)


def _combine(weights: np.ndarray, stages: Sequence[Any]) -> Any:
    terms = [
        weight * stage for weight, stage in zip(weights.tolist(), stages, strict=False) if abs(weight) > 1e-12
    ]
    return sum(terms[1:], terms[0])


def attempt(rate: Callable[[int, Any], Any], y: Any, first: Any, h: Any) -> tuple[Any, list[Any]]:
    """The state after a step of length `h`, and the stages. `rate(i, y)` is the rate at `NODES[i]`."""
    stages, end = [first], y
    for i, row in enumerate(_TABLEAU.a_lower, start=1):
        end = y + h * _combine(row, stages)
        stages.append(rate(i, end))
    return end, stages


def polynomial(y: Any, stages: Sequence[Any], h: Any) -> tuple[Any, ...]:
    """The solution within a step, as coefficients in the fraction of the step."""
    return (y, *(h * _combine(row, stages) for row in _dense_weights()))


def interpolate(coefficients: Sequence[Any], t: Any, start: Any, h: Any) -> Any:
    fraction = jnp.minimum((t - start) / jnp.where(h > 0, h, 1), 3)
    value = coefficients[4]
    for power in (3, 2, 1, 0):
        value = coefficients[power] + fraction * value
    return value


def squared_norm(error: Any, y: Any, end: Any, tolerances: tuple[Any, Any]) -> Any:
    """The mean square of an error in units of the tolerance; NaN if the step is not finite."""
    allowed = tolerances[0] + tolerances[1] * jnp.maximum(jnp.abs(y), jnp.abs(end))
    squares = lax.stop_gradient(error / allowed) ** 2
    return (sum(squares[1:], squares[0]) if len(squares) <= 8 else squares.sum(0)) / len(squares)


def step_error(stages: Sequence[Any], h: Any, y: Any, end: Any, tolerances: tuple[Any, Any]) -> Any:
    return squared_norm(h * _combine(_TABLEAU.b_error, stages), y, end, tolerances)


def resize(h: Any, error: Any) -> Any:
    """The next step's length, from this step's squared error."""
    factor = 0.9 * jnp.exp(-0.1 * jnp.log(error.astype(np.float32) + 1e-30))
    return lax.stop_gradient(h) * jnp.where(factor > 0.2, jnp.minimum(factor, 8), 0.2).astype(h.dtype)


def first_step(rate: Any, rtol: Any, span: Any) -> Any:
    guess = (0.5 * rtol**0.2 / jnp.abs(rate).max(0)).astype(rate.dtype)
    return lax.stop_gradient(jnp.where(guess < span / 10, guess, span / 10))


def verdict(t: Any, h: Any, error: Any, steps: Any, most: Any, span: Any) -> Any:
    """The status of a run that has further to go."""
    stalled = ~(h > 4 * float(np.finfo(h.dtype).eps) * t + 1e-30 * span)
    reason = jnp.where(jnp.isfinite(error), int(Status.STALLED), int(Status.NOT_FINITE))
    return jnp.where(stalled, reason, jnp.where(steps >= most, int(Status.TOO_MANY_STEPS), 0)).astype(
        np.int32
    )
