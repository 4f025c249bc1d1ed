"""What is done to a curvature, whether it is dense or in blocks. Both have `@`, `diagonal` and `sum`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Curvature, Free, Numbers
from jaxeco.core.names import is_traced
from jaxeco.study.matrices.arrow import Arrow, between, solved_by_cholesky
from jaxeco.study.matrices.partition import Partition

Matrix = Curvature | Arrow


def zeros(partition: Partition | None, size: int) -> Matrix:
    return np.zeros((size, size)) if partition is None else Arrow.zeros(partition)


def scaled(matrix: Matrix, factors: Free) -> Matrix:
    """With each row and each column multiplied by its factor."""
    return matrix.scaled(factors) if isinstance(matrix, Arrow) else between(matrix, factors, factors)


def shifted(matrix: Matrix, diagonal: Free) -> Matrix:
    """With that added to its diagonal."""
    if isinstance(matrix, Arrow):
        return matrix.shifted(diagonal)
    return matrix + (jnp if is_traced(diagonal) else np).diag(diagonal)


def added(
    matrix: Matrix, positions: Int[Numbers, "terms read"], squares: Float[Numbers, "terms read read"]
) -> Matrix:
    """With each square added at its rows and columns, in JAX."""
    if isinstance(matrix, Arrow):
        return matrix.added(positions, squares)
    return jnp.asarray(matrix).at[positions[:, :, None], positions[:, None, :]].add(squares)


def solved(matrix: Matrix, vector: Free) -> Free:
    """The solution of a positive definite system, in JAX."""
    return matrix.solved(vector) if isinstance(matrix, Arrow) else solved_by_cholesky(matrix, vector)


def dense(matrix: Matrix) -> Float[np.ndarray, "unknowns unknowns"]:
    return np.asarray(matrix @ np.eye(matrix.partition.order.size) if isinstance(matrix, Arrow) else matrix)


def as_arrow(matrix: Matrix) -> Arrow:
    """A dense matrix is all corner."""
    if isinstance(matrix, Arrow):
        return matrix
    size = len(matrix)
    partition = Partition(np.arange(size), np.zeros((0, 0), int), np.arange(size))
    return Arrow(partition, np.asarray(matrix), np.zeros((0, 0, size)), np.zeros((0, 0, 0)))


def correlation_form(matrix: Matrix) -> tuple[Matrix, Float[np.ndarray, " unknowns"]]:
    """With 1 or 0 on its diagonal; and what it was divided by."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.where(sizes > 0, sizes, 1)
    return scaled(matrix, 1 / sizes), sizes
