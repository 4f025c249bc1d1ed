"""A positive definite curvature's determinant, and those parts of its inverse that one series meets, in JAX.

That is the selected inverse of Takahashi, Fagan and Chen (1973), for a block arrowhead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Free, Numbers, Scalar
from jaxeco.study.matrices.algebra import Matrix
from jaxeco.study.matrices.arrow import Arrow, eliminated
from jaxeco.study.matrices.partition import Partition

Squares = Float[Array, "terms read read"]
_NOTHING_LEFT = 1e-10  # of a variance, once those before it are known


class Inverse(NamedTuple):
    """The blocks' own inverses, plus `ways @ corner @ ways.T`. It is NaN if the curvature is no peak."""

    log_determinant: Scalar  # of the curvature
    corner: Float[Array, "shared shared"]
    partition: Partition | None = None
    ways: Float[Array, "unknowns shared"] | None = None  # how all follow each shared unknown
    blocks: Float[Array, "blocks own own"] | None = None

    @classmethod
    def of(cls, matrix: Matrix) -> "Inverse":
        if not isinstance(matrix, Arrow):
            root = jnp.linalg.cholesky(matrix)
            inverse = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(root)))
            return cls(2 * jnp.log(root.diagonal()).sum(), inverse)
        _, own, shared = matrix.border.shape
        sides = jnp.concatenate([matrix.border, jnp.broadcast_to(jnp.eye(own), matrix.blocks.shape)], -1)
        solutions, of_blocks = eliminated(matrix.whole_blocks, sides)
        responses, blocks = solutions[..., :shared], solutions[..., shared:]
        rest = cls.of(matrix.corner - jnp.einsum("bos,bot->st", matrix.border, responses))
        ways = jnp.concatenate([jnp.eye(shared), -responses.reshape(-1, shared)])[matrix.partition.order]
        return cls(of_blocks + rest.log_determinant, rest.corner, matrix.partition, ways, blocks)

    def times(self, vector: Free) -> Free:
        if self.partition is None or self.ways is None or self.blocks is None:
            return self.corner @ vector
        shared, own = self.partition.split(vector)
        in_blocks = self.partition.join(jnp.zeros_like(shared), (self.blocks * own[:, None]).sum(-1))
        return in_blocks + self.ways @ (self.corner @ (vector @ self.ways))

    def among(self, positions: Int[Numbers, "terms read"]) -> Squares:
        """Each term must keep to one block, and the shared unknowns."""
        if self.partition is None or self.ways is None or self.blocks is None:
            return self.corner[positions[:, :, None], positions[:, None]]
        ways, order = self.ways[positions], jnp.asarray(self.partition.order)[positions] - len(self.corner)
        block, place = jnp.divmod(jnp.maximum(order, 0), self.blocks.shape[1])
        own = self.blocks[block[:, :, None], place[:, :, None], place[:, None]]
        are_own = (order[:, :, None] >= 0) & (order[:, None] >= 0)
        return jnp.where(are_own, own, 0) + ways @ self.corner @ ways.mT


def roots(squares: Squares) -> Squares:
    """The columns of each one's Cholesky factor, as rows. It may be singular, which gives rows of 0."""
    variances = squares.diagonal(0, 1, 2)

    def peel(left: Squares, k: Array) -> tuple[Squares, Array]:
        pivot = left[:, k, k]
        is_left = pivot > _NOTHING_LEFT * variances[:, k]
        column = left[:, k] * (is_left / jnp.sqrt(jnp.where(is_left, pivot, 1)))[:, None]
        return left - column[:, :, None] * column[:, None], column

    return jax.lax.scan(peel, squares, jnp.arange(squares.shape[1]))[1].swapaxes(0, 1)
