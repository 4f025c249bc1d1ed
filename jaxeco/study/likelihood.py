"""The log-likelihood and the log prior, with their gradient and Fisher information.

All derive from the terms that the engine gives for one series. The information is the expected one of a model
with a location and a spread (Smyth 1989), so it needs only first derivatives, and is never indefinite.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.batch.workers import interruptibly
from jaxeco.compiling.jit import Lowered, compiled
from jaxeco.compiling.kernels import product
from jaxeco.core.arrays import Curvature, Estimates, Flag, Free, Numbers, Scalar
from jaxeco.core.program.placement import on_cpu
from jaxeco.solve.derivatives import MOST_FORWARD, in_both_modes, reverse_gradient
from jaxeco.solve.settings import Settings
from jaxeco.study.assessment import Terms
from jaxeco.study.matrices.algebra import Matrix, added, scaled, shifted, zeros
from jaxeco.study.observation.family import Density
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import Own, Rows, after_effects, local_vector

Answer = TypeVar("Answer")

_FEWEST_SIDE_BY_SIDE = 8  # series, which fill the lanes


def series_terms(packed: PackedStudy, own: Own, rows: Rows) -> Terms:
    """One series' terms, from the estimated parameters that it uses."""
    return packed.engine.series_terms(packed.structure, local_vector(rows, own), rows, packed.settings)


def over_series(
    function: Callable[..., Answer], packed: PackedStudy, values: Estimates, *more: object
) -> Answer:
    """`function(own parameters, series, *more)` for each series, on whose axis `more` are stacked.

    Small ones of a map go side by side, in the processor's vector lanes. In continuous time each would wait
    for the slowest one's steps, which only a GPU repays.
    """
    rows, own = packed.rows, values[packed.rows.positions]
    if len(own) == 1:
        return jax.tree.map(
            lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], (own, rows, *more)))
        )
    are_many_and_small = len(own) >= _FEWEST_SIDE_BY_SIDE and own.shape[1] <= MOST_FORWARD
    if on_cpu() and not (packed.structure.spec.step_length and are_many_and_small):
        return lax.map(lambda parts: function(*parts), (own, rows, *more))
    return jax.vmap(function)(own, rows, *more)


def gather(
    packed: PackedStudy, gradients: Float[Numbers, "series own"], matrices: Float[Array, "series own own"]
) -> tuple[Free, Matrix]:
    """Each series' gradient and matrix, added up over all the estimated parameters."""
    positions, size = packed.rows.positions, packed.centre.size
    matrix = added(zeros(packed.partition, size), positions, matrices)
    return jnp.zeros(size).at[positions].add(gradients), matrix


def goes_in_reverse(packed: PackedStudy) -> bool:
    """Whether gradients are taken in reverse mode."""
    rows = packed.rows
    if rows.positions.shape[1] <= MOST_FORWARD:
        return False
    return packed.engine.can_reverse(packed.structure.process(rows.base[0], rows.take(0)), packed.settings)


def _series_total(packed: PackedStudy) -> Callable[[Own, Rows, Settings], tuple[Scalar, Int[Numbers, ""]]]:
    def total(own: Own, rows: Rows, settings: Settings) -> tuple[Scalar, Int[Numbers, ""]]:
        terms = packed.engine.series_terms(packed.structure, local_vector(rows, own), rows, settings)
        return terms.total, terms.status

    def reversibly(own: Own, rows: Rows, settings: Settings) -> tuple[Scalar, Int[Numbers, ""]]:
        return total(own, rows, settings.reversed())

    return in_both_modes(total, reversible=reversibly if goes_in_reverse(packed) else None)


def series_gradient(packed: PackedStudy, own: Own, rows: Rows) -> tuple[Own, Scalar]:
    """Of one series' log-likelihood in reverse mode, and that. It is NaN if only forward mode can give it."""
    backward = packed.solving(reverse=True)
    return reverse_gradient(lambda own: series_terms(backward, own, rows).total, own)


def log_likelihood(packed: PackedStudy, values: Estimates) -> tuple[Scalar, Flag]:
    """The log-likelihood (-inf if a solve fails), and whether one did."""
    total = _series_total(packed)

    def one(own: Own, rows: Rows) -> tuple[Scalar, Int[Numbers, ""]]:
        rows, own = after_effects(rows, own)
        return total(own, rows, packed.settings)

    totals, status = over_series(one, packed, values)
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
    log = log_of_parameters(packed, free)
    return log + log_of_groups(packed, free) if packed.groups else log


def log_of_groups(packed: PackedStudy, free: Free) -> Scalar:
    values = packed.transform.values(free)
    return sum((group.log(values) for group in packed.groups), jnp.zeros(()))


def with_information_of_groups(packed: PackedStudy, free: Free, information: Matrix) -> Matrix:
    for group in packed.groups:
        information = added(information, group.places, group.informations(packed.transform, free))
    return information


def log_of_parameters(packed: PackedStudy, free: Free) -> Scalar:
    """The priors, and the side terms."""
    log = log_prior(packed, free)
    return log + log_of_side_terms(packed, packed.transform.values(free)) if packed.side_terms else log


def with_curvature_beside_counts(packed: PackedStudy, free: Free, matrix: Matrix) -> Matrix:
    """The matrix, plus the Hessian of that part."""
    diagonal = jnp.asarray(prior_terms(packed, free)[2])
    for group in packed.groups:
        matrix = added(matrix, group.places, group.hessians(packed.transform, free))
    if not (packed.side_terms or any(prior.event_shape for _, prior in packed.priors)):
        return shifted(matrix, diagonal)
    joint, whole = packed.partition.shared if packed.partition else np.arange(free.size), jnp.asarray(free)
    square = jax.hessian(lambda part: log_of_parameters(packed, whole.at[joint].set(part)))(whole[joint])
    return added(shifted(matrix, diagonal.at[joint].set(0)), joint[None], square[None])


@jax.jit
def curvature_beside_counts(packed: PackedStudy, free: Free) -> tuple[Scalar, Free, Curvature]:
    """That part's value, gradient and dense Hessian."""
    hessian = with_curvature_beside_counts(packed, free, zeros(None, free.size))
    return *jax.value_and_grad(partial(log_beside_counts, packed))(free), cast(Curvature, hessian)


def all_terms(packed: PackedStudy, values: Estimates) -> Terms:
    """The terms of every series, on a leading axis."""
    return over_series(partial(series_terms, packed), packed, values)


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


def value_and_gradient(packed: PackedStudy, free: Free) -> tuple[Scalar, Free]:
    """The first two parts of `quadratic_model`, by `series_gradient`."""
    values, slopes, _ = packed.transform.expand(free)
    gradients, totals = over_series(partial(series_gradient, packed), packed, values)
    log, gradient = jax.value_and_grad(partial(log_beside_counts, packed))(free)
    of_counts = jnp.zeros(free.size).at[packed.rows.positions].add(gradients) * slopes
    return -totals.sum() - log, -gradient - of_counts


def series_quadratic(
    packed: PackedStudy, own: Own, rows: Rows
) -> tuple[Scalar, Own, Float[Array, "own own"]]:
    """One series' log-likelihood, its gradient and its Fisher information."""
    if rows.effects is not None:
        chain, (plain, moved) = (
            jax.jacfwd(lambda own: after_effects(rows, own)[1])(own),
            after_effects(rows, own),
        )
        total, gradient, information = series_quadratic(packed, moved, plain)
        return total, gradient @ chain, product(chain.T, product(information, chain))

    def outputs(own: Own) -> tuple[tuple[Scalar, Float[Array, "2 times channels"]], Terms]:
        terms = series_terms(packed, own, rows)
        return (terms.total, jnp.stack([terms.density.location, terms.density.log_spread])), terms

    (gradient, jacobian), terms = jax.jacfwd(outputs, has_aux=True)(own)
    weights = jnp.stack([terms.density.location_weight, terms.density.spread_weight])
    return terms.total, gradient, weighted_square(jacobian, weights)


def quadratic_model(packed: PackedStudy, free: Free) -> tuple[Scalar, Free, Matrix]:
    """The negative log posterior, its gradient and its Fisher information, in the free coordinates."""
    values, slopes, _ = packed.transform.expand(free)

    totals, gradients, matrices = over_series(partial(series_quadratic, packed), packed, values)
    gradient, information = gather(packed, gradients, matrices)
    log, prior_gradient, curvature = prior_terms(packed, free)
    information = shifted(scaled(information, slopes), jnp.maximum(-curvature, 0))
    for term in packed.side_terms:
        if (where := term.function.where).size:
            own_gradient, own_information = term.quadratic(values, slopes[where])
            prior_gradient = prior_gradient.at[where].add(own_gradient)
            information = added(information, where[None], own_information[None])
    if packed.side_terms:
        log += log_of_side_terms(packed, values)
    if packed.groups:
        of_groups, own_gradient = jax.value_and_grad(partial(log_of_groups, packed))(free)
        log, prior_gradient = log + of_groups, prior_gradient + own_gradient
        information = with_information_of_groups(packed, free, information)
    return -totals.sum() - log, -gradient * slopes - prior_gradient, information
