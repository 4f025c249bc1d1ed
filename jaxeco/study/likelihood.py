"""The log-likelihood and the log prior, with their gradient, Fisher information and Hessian.

All derive from the terms that the engine gives for one series. The information is the expected one of a model
with a location and a spread (Smyth 1989), so it needs only first derivatives, and is never indefinite.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.batch.workers import interruptibly
from jaxeco.compiling.jit import Lowered, compiled
from jaxeco.core.arrays import Curvature, Estimates, Flag, Free, Numbers, Scalar
from jaxeco.core.program.placement import on_cpu
from jaxeco.solve.adjoint import integrate_reversibly
from jaxeco.solve.derivatives import by_forward_jacobian
from jaxeco.solve.integrate import integrate, is_smooth
from jaxeco.solve.outcome import is_overflow_in_implicit_step
from jaxeco.solve.settings import Settings
from jaxeco.study.assessment import Terms
from jaxeco.study.features import Feature
from jaxeco.study.observation.family import Density
from jaxeco.study.packed import PackedStudy, Solve
from jaxeco.study.rows import Own, Rows, local_vector

Answer = TypeVar("Answer")

_SMALL_HESSIAN = 10**6  # counts times directions, under which it takes longer to compile than to run
_MOST_FORWARD = 40  # parameters in a series, beyond which reverse mode is the faster


def series_terms(packed: PackedStudy, own: Own, rows: Rows, solve: Solve = integrate) -> Terms:
    """One series' terms, from the estimated parameters that it uses."""
    return packed.engine.series_terms(packed.structure, local_vector(rows, own), rows, packed.settings, solve)


def over_series(function: Callable[[Own, Rows], Answer], rows: Rows, values: Estimates) -> Answer:
    """`function(own parameters, series)` for each series."""
    own = values[rows.positions]
    if len(own) == 1:
        return jax.tree.map(
            lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], (own, rows)))
        )
    if on_cpu():
        return lax.map(lambda pair: function(*pair), (own, rows))
    return jax.vmap(function)(own, rows)


def gather(
    rows: Rows, size: int, gradients: Float[Numbers, "series own"], matrices: Float[Array, "series own own"]
) -> tuple[Free, Curvature]:
    """Each series' gradient and matrix, added up over all the estimated parameters."""
    matrix = jnp.zeros((size, size)).at[rows.positions[:, :, None], rows.positions[:, None, :]].add(matrices)
    return jnp.zeros(size).at[rows.positions].add(gradients), matrix


def is_wide(packed: PackedStudy) -> bool:
    """Whether gradients are taken in reverse mode."""
    rows = packed.rows
    if rows.positions.shape[1] <= _MOST_FORWARD or Feature.REVERSE_MODE not in packed.engine.supports:
        return False
    return is_smooth(packed.structure.process(rows.base[0], rows.take(0))) and not packed.settings.by_diffrax


def _series_total(packed: PackedStudy) -> Callable[[Own, Rows, Settings], tuple[Scalar, Int[Numbers, ""]]]:
    structure, engine, wide = packed.structure, packed.engine, is_wide(packed)
    solve = integrate_reversibly if wide else integrate

    def total(own: Own, rows: Rows, settings: Settings) -> tuple[Scalar, Int[Numbers, ""]]:
        terms = engine.series_terms(structure, local_vector(rows, own), rows, settings, solve)
        return terms.total, terms.status

    return total if wide else by_forward_jacobian(total)


def log_likelihood(packed: PackedStudy, values: Estimates) -> tuple[Scalar, Flag]:
    """The log-likelihood (-inf if a solve fails), and whether one did."""
    total = _series_total(packed)
    totals, status = over_series(lambda own, rows: total(own, rows, packed.settings), packed.rows, values)
    return totals.sum(), (status != 0).any()


def log_prior(packed: PackedStudy, free: Free) -> Scalar:
    values, slopes, _ = packed.transform.expand(free)
    total = (packed.jacobian * jnp.log(slopes)).sum() - 0.5 * (
        packed.precision * (free - packed.centre) ** 2
    ).sum()
    for where, prior in packed.priors:
        shape = prior.batch_shape + prior.event_shape
        total += prior.log_prob(values[where].reshape(shape) if np.prod(shape) > 1 else values[where]).sum()
    return jnp.asarray(packed.prior_weight * total)


@jax.jit  # The descent and the Hessian then share one trace.
def prior_terms(packed: PackedStudy, free: Free) -> tuple[Scalar, Free, Free]:
    """The log prior, its gradient, and its Hessian's row sums: the diagonal, unless a prior is joint."""
    prior = jax.value_and_grad(partial(log_prior, packed))
    (log, gradient), (_, curvature) = jax.jvp(prior, (free,), (jnp.ones_like(free),))
    return log, gradient, curvature


def log_of_side_terms(packed: PackedStudy, values: Estimates) -> Scalar:
    return sum((term.log(values) for term in packed.side_terms), jnp.zeros(()))


def log_beside_counts(packed: PackedStudy, free: Free) -> Scalar:
    """All of the log posterior but the counts' likelihood."""
    log = log_prior(packed, free)
    return log + log_of_side_terms(packed, packed.transform.values(free)) if packed.side_terms else log


@jax.jit
def curvature_beside_counts(packed: PackedStudy, free: Free) -> tuple[Scalar, Free, Curvature]:
    """That part's value, gradient and Hessian."""
    log = partial(log_beside_counts, packed)
    if packed.side_terms or any(prior.event_shape for _, prior in packed.priors):
        return *jax.value_and_grad(log)(free), jax.hessian(log)(free)
    value, gradient, diagonal = prior_terms(packed, free)
    return value, gradient, jnp.diag(diagonal)


def all_terms(packed: PackedStudy, values: Estimates) -> Terms:
    """The terms of every series, on a leading axis."""
    return over_series(
        lambda own, rows: series_terms(packed, own, rows),
        packed.rows,
        values,
    )


def compiled_terms(packed: PackedStudy, values: Estimates) -> Terms:
    """`all_terms` as NumPy arrays."""
    run = partial(compiled(all_terms, light=True), packed.replace(priors=()).padded(), values)
    density, expected, status = jax.tree.map(np.asarray, interruptibly(run))
    censuses = packed.rows.times.shape[1]
    return Terms(Density(*(part[:, :censuses] for part in density)), expected[:, :censuses], status)


def lowered_terms(packed: PackedStudy) -> Lowered:
    """The program of `compiled_terms`, to be compiled ahead."""
    return compiled(all_terms, light=True).lower(packed.replace(priors=()).padded(), packed.centre)


def weighted_square(
    jacobian: Float[Array, "... own"], weights: Float[Numbers, "..."]
) -> Float[Array, "own own"]:
    flat = jacobian.reshape(-1, jacobian.shape[-1])
    return flat.T @ (weights.reshape(-1, 1) * flat)


def quadratic_model(packed: PackedStudy, free: Free) -> tuple[Scalar, Free, Curvature]:
    """The negative log posterior, its gradient and its Fisher information, in the free coordinates."""
    values, slopes, _ = packed.transform.expand(free)

    def one(own: Own, rows: Rows) -> tuple[Scalar, Own, Float[Array, "own own"]]:
        def outputs(own: Own) -> tuple[tuple[Scalar, Float[Array, "2 times channels"]], Terms]:
            terms = series_terms(packed, own, rows)
            return (terms.total, jnp.stack([terms.density.location, terms.density.log_spread])), terms

        (gradient, jacobian), terms = jax.jacfwd(outputs, has_aux=True)(own)
        weights = jnp.stack([terms.density.location_weight, terms.density.spread_weight])
        return terms.total, gradient, weighted_square(jacobian, weights)

    totals, gradients, matrices = over_series(one, packed.rows, values)
    gradient, information = gather(packed.rows, free.size, gradients, matrices)
    log, prior_gradient, curvature = prior_terms(packed, free)
    information = information * slopes * slopes[:, None] + jnp.diag(jnp.maximum(-curvature, 0))
    for term in packed.side_terms:
        if (where := term.function.where).size:
            own_gradient, own_information = term.quadratic(values, slopes[where])
            prior_gradient = prior_gradient.at[where].add(own_gradient)
            information = information.at[where[:, None], where].add(own_information)
    if packed.side_terms:
        log += log_of_side_terms(packed, values)
    return -totals.sum() - log, -gradient * slopes - prior_gradient, information


def exact_hessian(packed: PackedStudy, free: Free) -> Curvature:
    """The Hessian of the negative log posterior in the free coordinates."""
    values, slopes, bends = packed.transform.expand(free)

    def one(own: Own, rows: Rows) -> tuple[Own, Float[Array, "own own"]]:
        if is_wide(packed):
            gradient_of = jax.grad(lambda own: _series_total(packed)(own, rows, packed.settings)[0])
            gradients, matrix = lax.map(lambda way: jax.jvp(gradient_of, (own,), (way,)), jnp.eye(own.size))
            return gradients[0], matrix

        def total(own: Own) -> Scalar:
            return series_terms(packed, own, rows).total

        def second(first_way: Own, second_way: Own) -> tuple[Scalar, Scalar]:
            return jax.jvp(lambda own: jax.jvp(total, (own,), (first_way,))[1], (own,), (second_way,))

        # One map over the upper triangle traces much faster than nested Jacobians.
        above, beside = np.triu_indices(own.size)
        firsts, seconds = jax.vmap(second)(np.eye(own.size)[above], np.eye(own.size)[beside])
        place = np.zeros((own.size, own.size), int)
        place[above, beside] = place[beside, above] = np.arange(above.size)
        return firsts[np.diag(place)], seconds[place]

    gradient, matrix = gather(packed.rows, free.size, *over_series(one, packed.rows, values))
    hessian = matrix * slopes * slopes[:, None] + jnp.diag(gradient * bends)
    hessian += curvature_beside_counts(packed, free)[2]
    return -(hessian + hessian.T) / 2


def hessian_at(packed: PackedStudy, free: Free) -> Float[np.ndarray, "unknowns unknowns"]:
    """NaN if second derivatives overflow on the way."""
    packed = packed.padded()
    is_small = packed.rows.counts.size * packed.rows.positions.shape[1] ** 2 < _SMALL_HESSIAN
    try:
        return np.asarray(interruptibly(partial(compiled(exact_hessian, light=is_small), packed, free)))
    except Exception as error:
        if not is_overflow_in_implicit_step(error):
            raise
    return np.full((free.size, free.size), np.nan)
