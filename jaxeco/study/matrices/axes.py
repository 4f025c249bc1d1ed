"""Directions along which a curvature is diagonal: its eigenvectors, if it is dense.

With blocks, they are each block's eigenvectors, and the Ritz vectors (Parlett 1998) of the directions in
which the shared unknowns move and every block follows at the least cost. A null direction is found exactly.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Free
from jaxeco.study.matrices.algebra import Matrix, as_arrow
from jaxeco.study.matrices.arrow import Arrow, Blocks
from jaxeco.study.matrices.partition import Partition, Whole

Values = Float[np.ndarray, " unknowns"]  # one for each axis, or for each unknown
Vectors = Float[np.ndarray, "*vectors unknowns"]

_ROUNDING = 1e-13  # of a block's greatest eigenvalue


@dataclass(frozen=True, eq=False)
class Axes:
    """A square matrix with an axis in each column. A shared unknown's is wide; any other is in a block."""

    partition: Partition
    wide: Float[np.ndarray, "unknowns shared"]
    blocks: Float[np.ndarray, "blocks own own"]

    def combined(self, scores: Whole) -> Vectors:
        """The sum of the axes, each times its score."""
        shared, own = self.partition.split(scores)
        in_blocks = self.partition.join(np.zeros(shared.shape), (self.blocks @ own[..., None])[..., 0])
        return np.asarray(shared @ self.wide.T + in_blocks)

    def projections(self, vectors: Whole) -> Vectors:
        """Their products with each axis."""
        own = self.partition.split(vectors)[1]
        return np.asarray(self.partition.join(vectors @ self.wide, (self.blocks.mT @ own[..., None])[..., 0]))

    def stretched(self, factors: Free) -> "Axes":
        """With each axis multiplied."""
        shared, own = map(np.asarray, self.partition.split(factors))
        return Axes(self.partition, self.wide * shared, self.blocks * own[:, None])

    def in_units(self, factors: Free) -> "Axes":
        """With each unknown's part in them multiplied."""
        own = np.asarray(self.partition.split(factors)[1])
        return Axes(self.partition, self.wide * np.asarray(factors)[:, None], self.blocks * own[..., None])

    def __matmul__(self, other: "Axes") -> "Axes":
        return Axes(self.partition, self.combined(other.wide.T).T, self.blocks @ other.blocks)

    @property
    def squares_by_unknown(self) -> Values:
        return Axes(self.partition, self.wide**2, self.blocks**2).combined(np.ones(len(self.wide)))

    @property
    def largest_by_axis(self) -> Values:
        largest = np.abs(self.wide).max(0), np.abs(self.blocks).max(1, initial=0)
        return np.asarray(self.partition.join(*largest))

    def coordinates_of(self, matrix: Matrix) -> Arrow:
        """A curvature, by the scores of these axes."""
        arrow = as_arrow(matrix)
        corner, border = self.partition.split(self.projections(arrow @ self.wide.T))
        blocks = self.blocks.mT @ arrow.blocks @ self.blocks
        return Arrow(self.partition, corner, border.transpose(1, 2, 0), blocks)

    def orthonormal(self) -> "Axes":
        """Unit axes with the same span, of which any that are 0 must come last in their part."""
        wide, blocks = (np.linalg.qr(part)[0] for part in (self.wide, self.blocks))
        return Axes(self.partition, wide, blocks).stretched(self.largest_by_axis > 0)

    def components(self) -> tuple[Values, "Axes"]:
        """Variances and unit axes that give the same covariance as these do, with standard normal scores."""
        if self.blocks.size:
            wide, sizes, _ = np.linalg.svd(self.wide, full_matrices=False)
            variances = sizes**2
        else:
            variances, wide = np.linalg.eigh(self.wide @ self.wide.T)
        own, blocks = _of_blocks(self.partition, self.blocks @ self.blocks.mT)
        return np.asarray(self.partition.join(variances, own)), Axes(self.partition, wide, blocks)


def _of_blocks(
    partition: Partition, blocks: Blocks
) -> tuple[Float[np.ndarray, "blocks own"], Float[np.ndarray, "blocks own own"]]:
    """The eigenvalues and eigenvectors of each, with 0 where a short one is filled out."""
    values, vectors = np.zeros(blocks.shape[:2]), np.zeros(blocks.shape)
    sizes = np.sum(np.asarray(partition.own) < partition.order.size, axis=1)
    for size in np.unique(sizes):
        these = sizes == size
        values[these, :size], vectors[these, :size, :size] = np.linalg.eigh(blocks[these, :size, :size])
    return values, vectors


def principal_axes(matrix: Matrix) -> tuple[Values, Axes]:
    """The curvature along each unit axis, and those. In each part the least comes first."""
    arrow = as_arrow(matrix)
    partition, (own, blocks) = arrow.partition, _of_blocks(arrow.partition, arrow.blocks)
    if not blocks.size:
        values, vectors = np.linalg.eigh(arrow.corner)
        return values, Axes(partition, vectors, blocks)
    is_curved = np.abs(own) > _ROUNDING * np.abs(own).max(1, keepdims=True)
    inverses = (blocks * (is_curved / np.where(is_curved, own, 1))[:, None]) @ blocks.mT
    responses = -(inverses @ np.asarray(arrow.border)).reshape(own.size, -1)
    complement = arrow.corner + arrow.border.reshape(responses.shape).T @ responses
    ways, triangle = np.linalg.qr(np.vstack([np.eye(len(complement)), responses]))
    back = np.linalg.inv(triangle)
    values, turns = np.linalg.eigh(back.T @ complement @ back)
    return np.asarray(partition.join(values, own)), Axes(partition, (ways @ turns)[partition.order], blocks)
