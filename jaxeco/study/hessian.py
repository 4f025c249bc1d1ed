"""The exact Hessian of the negative log posterior, in the free coordinates.

Each series gives a block. With many unknowns, a row of it is the derivative of the gradient along one axis
(Pearlmutter 1994), so the memory is that of a few gradients.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.batch.workers import interruptibly, map_members
from jaxeco.compiling.jit import compiled
from jaxeco.core.arrays import Estimates, Free, Numbers, Scalar
from jaxeco.solve.derivatives import MOST_FORWARD
from jaxeco.solve.outcome import is_overflow_in_implicit_step
from jaxeco.study.likelihood import (
    gather,
    goes_in_reverse,
    over_series,
    series_gradient,
    series_terms,
    with_curvature_beside_counts,
)
from jaxeco.study.matrices.algebra import Matrix, scaled, shifted, zeros
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import Own, Rows

Gradients = Float[Numbers, "series own"]
Blocks = Float[Array, "series own own"]

_SMALL_HESSIAN = 10**6  # counts times directions, under which it takes longer to compile than to run


def _whole(packed: PackedStudy, free: Free, gradients: Gradients, blocks: Blocks) -> Matrix:
    _, slopes, bends = packed.transform.expand(free)
    gradient, matrix = gather(packed, gradients, (blocks + blocks.mT) / 2)
    hessian = with_curvature_beside_counts(packed, free, shifted(scaled(matrix, slopes), gradient * bends))
    return jax.tree.map(lambda part: -part if jnp.issubdtype(part.dtype, jnp.floating) else part, hessian)


def _at_once(packed: PackedStudy, free: Free) -> Matrix:
    """One map over the upper triangle traces much faster than nested Jacobians."""

    def one(own: Own, rows: Rows) -> tuple[Own, Float[Array, "own own"]]:
        def total(own: Own) -> Scalar:
            return series_terms(packed, own, rows).total

        def second(first_way: Own, second_way: Own) -> tuple[Scalar, Scalar]:
            return jax.jvp(lambda own: jax.jvp(total, (own,), (first_way,))[1], (own,), (second_way,))

        above, beside = np.triu_indices(own.size)
        firsts, seconds = jax.vmap(second)(np.eye(own.size)[above], np.eye(own.size)[beside])
        place = np.zeros((own.size, own.size), int)
        place[above, beside] = place[beside, above] = np.arange(above.size)
        return firsts[np.diag(place)], seconds[place]

    return _whole(packed, free, *over_series(one, packed, packed.transform.values(free)))


def _along(
    gradient: Callable[[Own, Rows], Own], packed: PackedStudy, values: Estimates, way: Own
) -> tuple[Gradients, Gradients]:
    """Each series' gradient, and its derivative along a way."""

    def one(own: Own, rows: Rows) -> tuple[Own, Own]:
        return jax.jvp(lambda own: gradient(own, rows), (own,), (way,))

    return over_series(one, packed, values)


def _reverse_row(shared: tuple[PackedStudy, Estimates], way: Own) -> tuple[Gradients, Gradients]:
    return _along(lambda own, rows: series_gradient(shared[0], own, rows)[0], *shared, way)


def _forward_row(shared: tuple[PackedStudy, Estimates], way: Own) -> tuple[Gradients, Gradients]:
    return _along(jax.jacfwd(lambda own, rows: series_terms(shared[0], own, rows).total), *shared, way)


def _by_rows(packed: PackedStudy, free: Free) -> Matrix:
    shared, axes = (packed, packed.transform.values(free)), np.eye(packed.rows.positions.shape[1])
    for row in (_reverse_row, _forward_row) if goes_in_reverse(packed) else (_forward_row,):
        gradients, blocks = map_members(row, shared, axes, chunk=16)
        if np.isfinite(blocks).all():
            break
    return compiled(_whole, light=True)(packed, free, gradients[0], np.swapaxes(blocks, 0, 1))


def hessian_at(packed: PackedStudy, free: Free) -> Matrix:
    """NaN if second derivatives overflow on the way."""
    packed, own = packed.padded(), packed.rows.positions.shape[1]
    is_small = packed.rows.counts.size * own**2 < _SMALL_HESSIAN
    try:
        if own > MOST_FORWARD:
            return jax.device_get(_by_rows(packed, free))
        return jax.device_get(interruptibly(partial(compiled(_at_once, light=is_small), packed, free)))
    except Exception as error:
        if not is_overflow_in_implicit_step(error):
            raise
    return shifted(zeros(packed.partition, free.size), np.full(free.size, np.nan))
