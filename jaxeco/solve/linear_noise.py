"""The linear noise approximation: how a flow carries a Gaussian belief about the log abundances.

The mean follows the model, and the covariance follows dP/dt = J P + P J' + Q, for the Jacobian J and the
noise Q (van Kampen 1992). It restarts at each census, as in Fearnhead, Giagos and Sherlock (2014).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxeco.compiling.kernels import product
from jaxeco.core.arrays import Integer, Numbers, Scalar, ScalarLike
from jaxeco.core.drivers import Curve
from jaxeco.core.model import Model
from jaxeco.solve.loops.smooth import SmoothLoop
from jaxeco.solve.outcome import Status
from jaxeco.solve.reverse import loops as reverse
from jaxeco.solve.settings import Settings
from jaxeco.solve.vector_field import Parts, rarest

_Flowing = tuple[Array, ...]  # the mean, the covariance, and the Jacobian if it is wanted
_MomentRates = Callable[[Scalar, _Flowing], _Flowing]
_Tolerances = tuple[tuple[ScalarLike, ...], tuple[ScalarLike, ...]]  # absolute and relative, for each moment
_FLOOR = rarest(np.float64)
_REAL_INFLOW = _FLOOR**-0.5  # a rate a head that an absent species has only if something flows into it
_MOST_SPREAD = 3  # species whose moments are separate scalars; the code to compile grows as their square
_LEAST_VARIANCE = 1e-8  # gives the covariance a tolerance where there is no noise
_LOOSER = 10  # times `rtol`, for the covariance and the Jacobian, which matter less than the mean


def bend(function: Callable[[Array], Array], mean: Array, covariance: Array) -> Array:
    """What a function's curvature adds to its mean, in a second-order filter (Athans et al. 1968).

    That is half the trace of its Hessian times the covariance. It levels off where the variances pass 1.
    """

    def along(axis: Array, column: Array) -> Array:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (axis,))[1], (mean,), (column,))[1]

    return sum(map(along, jnp.eye(mean.size), covariance)) / (2 * jnp.hypot(1, covariance.trace()))


def flow(
    model: Model,
    start: ScalarLike,
    end: ScalarLike,
    before: _Flowing,
    driving: Float[Array, "species species"],
    present: Bool[Numbers, " species"],
    settings: Settings,
    is_bent: bool,
) -> tuple[_Flowing, Integer]:
    """The mean, the covariance and any Jacobian at `end`, solved together, and a status."""
    span = jnp.asarray(end - start)
    shifted = model.with_drivers(
        covariates=tuple(Curve(c.times - start, c.values) for c in model.curves().values())
    )
    size = present.size
    is_tally = np.arange(size) >= len(model.own_species)  # These are amounts, and not logarithms.
    # As separate scalars, the moments' derivatives lie side by side in the vector lanes, at twice the speed.
    is_spread = (
        size <= _MOST_SPREAD and len(before) == 2 and not (settings.by_diffrax or is_tally.any() or is_bent)
    )

    def split(vector: Shaped[Numbers, " species"]) -> Parts:
        return tuple(vector) if is_spread else (vector,)

    def join(parts: list[Array]) -> Array:
        return jnp.stack(parts) if is_spread else parts[0]

    def growth(s: Scalar, *x: Array) -> Parts:
        if is_tally.any():  # No rate reads a tally, and at 1 its rate a head is its rate.
            x = (jnp.where(is_tally, 0, x[0]),)
        state = [jnp.exp(part) + _FLOOR for part in x]
        changes = model.evaluate(start + s, join(state), covariates=shifted.covariates_at(s, span / 2))
        rates = map(jnp.divide, split(changes), state)
        return tuple(
            jnp.where(is_there, rate, jnp.where(jnp.abs(rate) < _REAL_INFLOW, 0, jnp.nan))
            for is_there, rate in zip(split(present), rates, strict=True)
        )

    def as_matrices(s: Scalar, y: _Flowing) -> _Flowing:
        slope, (rate,) = jax.jacfwd(lambda x: (growth(s, x)[0], growth(s, x)), has_aux=True)(y[0])
        slope = jnp.where(present[:, None], slope, 0)
        spread = product(slope, y[1])
        if is_bent:
            rate += jnp.where(present, bend(lambda x: jnp.asarray(growth(s, x)[0]), *y[:2]), 0)
        return (
            jnp.asarray(rate),
            spread + spread.T + driving,
            *(product(slope, jacobian) for jacobian in y[2:]),
        )

    def as_scalars(s: Scalar, y: _Flowing) -> _Flowing:
        rate, respond = jax.linearize(partial(growth, s), *y[:size])
        columns = [respond(*(y[size + k] for k in column)) for column in place]
        spread = [[jnp.where(present[i], column[i], 0) for column in columns] for i in range(size)]
        return *rate, *(spread[i][j] + spread[j][i] + driving[i, j] for i, j in pairs)

    rtol = settings.rtol
    own = len(model.own_species)
    variance = driving.max() * span + before[1][:own, :own].max() + _LEAST_VARIANCE
    absolute: tuple[ScalarLike, ...] = (rtol, rtol * variance, _LOOSER * rtol)
    relative: tuple[ScalarLike, ...] = (0 * rtol, _LOOSER * rtol, _LOOSER * rtol)
    if is_tally.any():  # A tally has a unit, so only its mean is controlled, and that relatively.
        unwatched = (is_tally | is_tally[:, None]) / _FLOOR
        absolute = (jnp.where(is_tally, _FLOOR, rtol), *(part + unwatched for part in absolute[1:]))
        relative = (rtol * is_tally, *relative[1:])
    if not is_spread:
        solve = _across_by_diffrax if settings.by_diffrax else _across
        return solve(as_matrices, (absolute[: len(before)], relative[: len(before)]), settings, span, before)
    pairs = list(zip(*np.triu_indices(size), strict=True))
    place = _triangle_places(size)
    absolute = (absolute[0],) * size + (absolute[1],) * len(pairs)
    relative = (relative[0],) * size + (relative[1],) * len(pairs)
    y = (*before[0], *(before[1][pair] for pair in pairs))
    y, status = _across(as_scalars, (absolute, relative), settings, span, y)
    mean = jnp.stack(y[:size])
    covariance = jnp.array([[y[size + k] for k in row] for row in place])
    return (mean, covariance), status


def _triangle_places(size: int) -> Int[np.ndarray, "size size"]:
    """Where each element of a symmetric matrix lies in the list of its upper triangle."""
    place = np.zeros((size, size), int)
    upper = np.triu_indices(size)
    place[upper] = place[upper[::-1]] = np.arange(upper[0].size)
    return place


def _across(
    rate: _MomentRates, tolerances: _Tolerances, settings: Settings, span: Scalar, y: _Flowing
) -> tuple[_Flowing, Integer]:
    """Solve one interval between censuses. It often takes a single step, so that is tried first."""
    loop = SmoothLoop(rate, tolerances, settings, span, span)
    first = loop.begin(y, 0, dense=False)._replace(h=lax.stop_gradient(span))
    last = reverse.across(loop, first) if settings.reverse else loop.advance(first, span)
    return last.y, last.status


def _across_by_diffrax(
    rate: _MomentRates, tolerances: _Tolerances, settings: Settings, span: Scalar, y: _Flowing
) -> tuple[_Flowing, Integer]:
    from jaxeco.solve.loops.diffeqsolve import solve_interval

    flat, unravel = ravel_pytree(y)
    absolute, relative = (
        ravel_pytree(list(map(jnp.full_like, y, sizes)))[0] for sizes in lax.stop_gradient(tolerances)
    )
    longest = lax.stop_gradient(span / jnp.sqrt(settings.fewest_steps))  # Those are for a whole series.
    last = solve_interval(
        lambda s, y: ravel_pytree(rate(s, unravel(y)))[0],
        (absolute, relative),
        settings,
        jnp.zeros_like(span),
        span,
        flat,
        longest,
        longest,
    )
    reason = jnp.where(last.attempted >= settings.max_steps, int(Status.TOO_MANY_STEPS), int(Status.STALLED))
    return unravel(last.y), jnp.where(last.ok, 0, reason).astype(np.int32)
