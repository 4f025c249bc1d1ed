"""A symmetric block arrowhead matrix: a block for each series, bordered by the shared unknowns.

It is solved by eliminating the blocks, which leaves their Schur complement (Golub and Van Loan 2013).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Free, Numbers, Scalar, ScalarLike
from jaxeco.core.names import is_traced
from jaxeco.study.matrices.partition import Partition, Whole

Blocks = Float[Numbers, "blocks own own"]


def between(
    matrix: Float[Numbers, "*blocks m n"], rows: Float[Numbers, "*blocks m"], columns: Float[Numbers, "... n"]
) -> Float[Numbers, "*blocks m n"]:
    """With its rows and its columns multiplied. In NumPy, a factor of 0 clears even a NaN."""
    rows, columns = rows[..., None], columns[..., None, :]
    if not is_traced(matrix, rows, columns):
        matrix = np.where((rows != 0) & (columns != 0), matrix, 0)
    return matrix * columns * rows


def solved_by_cholesky(matrix: Float[Numbers, "n n"], vector: Float[Numbers, " n"]) -> Float[Array, " n"]:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), vector)


def eliminated(
    blocks: Blocks, sides: Float[Array, "blocks own sides"]
) -> tuple[Float[Array, "blocks own sides"], Scalar]:
    """Gauss-Jordan in all blocks at once, and the logarithm of their determinant.

    LAPACK's batches wait on XLA's thread pool, and can deadlock.
    """
    own = blocks.shape[1]

    def clear(k: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        system, log = carry
        pivot, log = system[:, k] / system[:, k, k, None], log + jnp.log(system[:, k, k]).sum()
        return (system - system[:, :, k, None] * pivot[:, None]).at[:, k].set(pivot), log

    system, log = lax.fori_loop(0, own, clear, (jnp.concatenate([blocks, sides], -1), jnp.zeros(())))
    return system[..., own:], log


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Arrow:
    partition: Partition
    corner: Float[Numbers, "shared shared"]
    border: Float[Numbers, "blocks own shared"]
    blocks: Blocks

    @classmethod
    def zeros(cls, partition: Partition) -> "Arrow":
        shared, (count, own) = partition.shared.size, partition.own.shape
        return cls(partition, *map(np.zeros, ((shared, shared), (count, own, shared), (count, own, own))))

    @property
    def whole_blocks(self) -> Blocks:
        """With 1 on the diagonal where a short one is filled out."""
        is_empty = self.partition.own == self.partition.order.size
        return self.blocks + is_empty[..., None] * np.eye(self.blocks.shape[1])

    def diagonal(self) -> Free:
        return self.partition.join(self.corner.diagonal(), self.blocks.diagonal(0, 1, 2))

    def sum(self) -> ScalarLike:
        return self.corner.sum() + 2 * self.border.sum() + self.blocks.sum()

    def __matmul__(self, vectors: Whole) -> Whole:
        """Its product with each of them."""
        xp, (shared, own) = jnp if is_traced(self, vectors) else np, self.partition.split(vectors)
        return self.partition.join(
            shared @ self.corner + xp.tensordot(own, self.border, 2),
            xp.inner(shared, self.border) + (self.blocks @ own[..., None])[..., 0],
        )

    def scaled(self, factors: Free) -> "Arrow":
        shared, own = self.partition.split(factors)
        parts = (self.corner, shared, shared), (self.border, own, shared), (self.blocks, own, own)
        return Arrow(self.partition, *(between(*part) for part in parts))

    def shifted(self, diagonal: Free) -> "Arrow":
        shared, own = self.partition.split(diagonal)
        corner = self.corner + shared * np.eye(shared.size)
        return Arrow(self.partition, corner, self.border, self.blocks + own[..., None] * np.eye(own.shape[1]))

    def added(
        self, positions: Int[Numbers, "terms read"], squares: Float[Numbers, "terms read read"]
    ) -> "Arrow":
        """Each term must keep to one block, and the shared unknowns."""
        count, own, shared = self.border.shape
        order = jnp.asarray(self.partition.order)[positions]
        is_shared = order < shared
        # An index past the end drops the number.
        among_shared = jnp.where(is_shared, order, shared)
        block, place = jnp.divmod(jnp.where(is_shared, count * own, order - shared), own)
        rows, beside = (block[:, :, None], place[:, :, None]), jnp.where(is_shared, own, place)[:, None]

        def add(part: Numbers, *index: Array) -> Array:
            return jnp.asarray(part).at[index].add(squares, mode="drop")

        return Arrow(
            self.partition,
            add(self.corner, among_shared[:, :, None], among_shared[:, None]),
            add(self.border, *rows, among_shared[:, None]),
            add(self.blocks, *rows, beside),
        )

    def solved(self, vector: Free) -> Free:
        """It must be positive definite."""
        partition, (shared, own) = self.partition, self.partition.split(vector)
        responses, _ = eliminated(self.whole_blocks, jnp.concatenate([self.border, own[..., None]], -1))
        passed_on = jnp.einsum("bos,bot->st", self.border, responses)
        answer = solved_by_cholesky(self.corner - passed_on[:, :-1], shared - passed_on[:, -1])
        return partition.join(answer, responses[..., -1] - responses[..., :-1] @ answer)
