"""What a model does between two censuses, in terms that are the same for every kind of model.

A Gaussian belief about the log state is carried by linearising, as in the prediction step of the extended
Kalman filter (Jazwinski 1970).
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.compiling.kernels import product
from jaxeco.core.arrays import Integer, Numbers, ScalarLike, SpeciesMask, State
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.timing import SLACK
from jaxeco.solve.integrate import integrate, starting_from
from jaxeco.solve.linear_noise import bend, flow
from jaxeco.solve.outcome import Status
from jaxeco.solve.recurrence import laid_out, lasting
from jaxeco.solve.settings import Settings
from jaxeco.solve.vector_field import rarest

Matrix = Float[Array, "species species"]
Moments = tuple[Float[Array, " species"], Matrix, Matrix]  # the mean, its Jacobian and the covariance

_FLOOR = rarest(np.float64)
_MOST_MAP_STEPS = 200_000  # the filter pauses at each; more suggest a `step_length` in the wrong unit
_RUNS = 12  # to each interval of a model with switches; more spread the noise better, and take longer
_SECOND_OPINION_RUNS = 4  # times as many
_LEAST_RATIO = 1e-3  # under it a logarithm goes on as a straight line, so a negative state is only a bad one
_EVENT_ROUNDINGS = 4  # of the time, within which a repeated event falls on the start of an interval


def rough_change(
    model: Model, start: ScalarLike, end: ScalarLike, state_at: Callable[[ScalarLike], State]
) -> State:
    """The change in log abundance (in abundance, if signed) that the model gives along a known curve."""
    signed = np.array(model.spec.signed)
    if model.step_length is None:
        middle = (start + end) / 2
        state = state_at(middle)
        rate = model.evaluate(middle, state, [state_at(middle - delay) for delay in model.delay_values])
        return (end - start) * rate / jnp.where(signed, 1, state)
    state = state_at(start)
    after = model.evaluate(start, state, [state_at(start - lag) for lag in model.delay_values])
    ratio = jnp.where(signed, 1, after / jnp.where(signed, 1, state))
    growth = jnp.log(jnp.maximum(ratio, _LEAST_RATIO)) + jnp.minimum(ratio - _LEAST_RATIO, 0)
    return (end - start) / model.step_length * jnp.where(signed, after - state, growth)


def noise_grid(model: Model, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " pauses"]:
    """The further times at which a filter must pause: each step of a map, events, and covariates' knots."""
    start, end = times[0], times[-1]
    if model.step_length is not None:
        steps = np.round((times - start) / model.step_length)
        if steps[-1] > _MOST_MAP_STEPS:
            raise ModelError(
                f"Process noise is limited to {_MOST_MAP_STEPS:,} steps of a map. Check step_length."
            )
        return start + model.step_length * np.setdiff1d(np.arange(steps[-1]), steps)
    model = laid_out(lasting(model, times), start)
    sources = [*model.curves().values(), None if model.has_moving_events else model.drivers.events]
    knots = np.concatenate([[], *(source.times for source in sources if source is not None)])
    return np.setdiff1d(knots[(knots > start) & (knots < end)], times)


def noise_time(model: Model, interval: float) -> float:
    """How many units of process variance an interval holds: steps of a map, or time."""
    return interval / (model.step_length or 1)


def to_log(state: Float[Numbers, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.log(state + _FLOOR)


def is_present(log_state: Float[Numbers, "*shape"]) -> Bool[Numbers, "*shape"]:
    return log_state > np.log(_FLOOR) + 1


def from_log(log_state: Float[Numbers, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(is_present(log_state), jnp.exp(log_state), 0)


def _among_present(noise: Matrix, log_state: Float[Array, " species"]) -> Matrix:
    present = is_present(log_state)
    return noise * (present & present[:, None])


def _rescaled(moments: tuple[Array, ...], mean: Array, slope: Array) -> tuple[Array, ...]:
    return mean, moments[1] * slope * slope[:, None], *(jacobian * slope[:, None] for jacobian in moments[2:])


def _as_amounts(is_tally: SpeciesMask, moments: tuple[Array, ...]) -> tuple[Array, ...]:
    """A tally grows from 0, which has no logarithm, so a flow carries its moments on the natural scale."""
    if not is_tally.any():
        return moments
    amounts = from_log(moments[0])
    return _rescaled(moments, jnp.where(is_tally, amounts, moments[0]), jnp.where(is_tally, amounts, 1))


def _as_logarithms(is_tally: SpeciesMask, moments: tuple[Array, ...]) -> tuple[Array, ...]:
    if not is_tally.any():
        return moments
    amounts = jnp.where(is_tally, moments[0], 1)
    logs = to_log(amounts)
    slope = is_present(logs) / jnp.where(is_present(logs), amounts, 1)
    return _rescaled(moments, jnp.where(is_tally, logs, moments[0]), jnp.asarray(slope))


def goes_by_runs(model: Model) -> bool:
    """Whether a filter must cross times that it cannot know beforehand."""
    return model.step_length is None and bool(model.switches or model.has_moving_events)


def transition(
    model: Model,
    start: ScalarLike,
    end: ScalarLike,
    mean: Float[Array, " species"],
    covariance: Matrix,
    noise: Matrix,
    settings: Settings,
    with_jacobian: bool,
    is_bent: bool,
) -> tuple[Float[Array, " species"], Matrix, Matrix, Integer]:
    """Carry a log state across one interval of `noise_grid`, beginning with any event at its start.

    `noise` is the covariance of the process noise. If the mean `is_bent`, it is right to second order.
    Returns the mean, its Jacobian by the old one (right only `with_jacobian`), the covariance and a status.
    """
    if goes_by_runs(model):
        return _by_runs(model, start, end, mean, covariance, noise, settings)
    model = laid_out(model.with_spec(most_periods=1), start)
    jacobian = jnp.eye(mean.size)
    if (events := model.timed_events) is not None:
        rounding = _EVENT_ROUNDINGS * np.finfo(float).eps * jnp.abs(start) * (model.period is not None)
        is_at_start = jnp.abs(events.times - start) <= SLACK * (model.step_length or 0) + rounding
        due = is_at_start & (end > start)
        add, multiply = events.combined(due)
        mean, slope = jax.jvp(lambda x: to_log(from_log(x) * multiply + add), (mean,), (jnp.ones_like(mean),))
        jacobian = jacobian * slope
        covariance = covariance * slope * slope[:, None]
    if model.step_length is None:
        before = (mean, covariance, jacobian) if with_jacobian else (mean, covariance)
        is_tally, driving = np.arange(mean.size) >= len(model.own_species), _among_present(noise, mean)
        moments, status = flow(
            model,
            start,
            end,
            _as_amounts(is_tally, before),
            driving,
            is_present(mean) | is_tally,
            settings,
            is_bent,
        )
        mean, covariance, *followed = _as_logarithms(is_tally, moments)
        return mean, followed[0] if followed else jacobian, covariance, status

    def step(x: Float[Array, " species"]) -> tuple[Float[Array, " species"], Float[Array, " species"]]:
        covariates = model.covariates_at(start, start + SLACK * (model.step_length or 1))
        after = to_log(model.evaluate(start, from_log(x), covariates=covariates))
        after = jnp.where(end - start > (model.step_length or 1) / 2, after, x)
        return after, after

    stepped, after = jax.jacfwd(step, has_aux=True)(mean)
    if is_bent:
        after += jnp.where(is_present(after), bend(lambda x: step(x)[0], mean, covariance), 0)
    added = _among_present(noise, after) * (end - start > model.step_length / 2)
    status = jnp.where(jnp.isfinite(after).all(), 0, int(Status.NOT_FINITE)).astype(np.int32)
    covariance = product(product(stepped, covariance), stepped.T) + added
    return after, product(stepped, jacobian), covariance, status


def _by_runs(
    model: Model,
    start: ScalarLike,
    end: ScalarLike,
    mean: Float[Array, " species"],
    covariance: Matrix,
    noise: Matrix,
    settings: Settings,
) -> tuple[Float[Array, " species"], Matrix, Matrix, Integer]:
    """`transition` across switches, by the Jacobians of short runs, with half the noise at each end."""
    count = _RUNS * jnp.where(settings.fewest_steps > 1, _SECOND_OPINION_RUNS, 1)
    each = dataclasses.replace(settings, fewest_steps=1.0)

    def run(i: Integer, carry: tuple[Moments, Integer]) -> tuple[Moments, Integer]:
        (mean, jacobian, covariance), status = carry
        share = (i + jnp.arange(2)) / count
        times = jnp.where(share == 1, end, start + (end - start) * share)

        def step(x: Float[Array, " species"]) -> tuple[Array, tuple[Array, Integer]]:
            solution = integrate(starting_from(model, from_log(x)), times, each)
            after = to_log(solution.values[1])
            return after, (after, jnp.asarray(solution.status))

        slope, (after, outcome) = jax.jacfwd(step, has_aux=True)(mean)
        before, behind = (_among_present(noise, x) * (end - start) / count / 2 for x in (mean, after))
        covariance = product(product(slope, covariance + before), slope.T) + behind
        return (after, product(slope, jacobian), covariance), jnp.where(status == 0, outcome, status)

    first = (mean, jnp.eye(mean.size), covariance)
    moments, status = lax.fori_loop(0, count * (end > start), run, (first, jnp.int32(0)))
    return *moments, status
