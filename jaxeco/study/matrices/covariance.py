"""The inverse of a curvature. It is held as a root, since it is dense even where the curvature is not."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxeco.study.matrices.algebra import Matrix, correlation_form, scaled
from jaxeco.study.matrices.axes import Axes, Values, Vectors, principal_axes
from jaxeco.study.matrices.partition import Whole

if TYPE_CHECKING:
    from scipy import sparse

NULL = 1e-11  # an eigenvalue of the information in correlation form; exact trade-offs sit at rounding level


@dataclass(frozen=True, eq=False)
class Covariance:
    root: Axes  # With standard normal scores, they give a draw.

    @classmethod
    def of(cls, information: Matrix, null: float = NULL) -> "Covariance":
        """The inverse in the directions that it determines."""
        correlations, sizes = correlation_form(information)
        values, axes = principal_axes(correlations)
        errors = np.where(values > null, values, np.inf) ** -0.5
        return cls(axes.stretched(errors).in_units((information.diagonal() != 0) / sizes))

    def by(self, curvature: Matrix) -> "Covariance | None":
        """The inverse of another curvature in the same directions; None if it is no peak."""
        whitened = self.root.coordinates_of(scaled(curvature, self.variances > 0))
        if not np.isfinite(whitened.sum()):
            return None
        values, axes = principal_axes(whitened.shifted(self.root.largest_by_axis == 0))
        return Covariance(self.root @ axes.stretched(values**-0.5)) if values.min() > 0 else None

    @cached_property
    def variances(self) -> Values:
        return self.root.squares_by_unknown

    def __matmul__(self, vectors: Whole) -> Vectors:
        """Its product with each of them."""
        return self.root.combined(self.root.projections(vectors))

    def column(self, unknown: int) -> Values:
        return self @ (np.arange(self.variances.size) == unknown).astype(float)

    def variances_of(self, gradients: "sparse.csr_array") -> Float[np.ndarray, " functions"]:
        """Those of many linear functions, each of a few unknowns."""
        from scipy import sparse

        root, own = self.root, np.asarray(self.root.partition.own)
        rows = np.broadcast_to(own[..., None], root.blocks.shape)
        columns = np.broadcast_to(np.arange(own.size).reshape(len(own), 1, own.shape[1]), rows.shape)
        blocks = sparse.csr_array(
            (root.blocks.ravel(), (rows.ravel(), columns.ravel())), (len(root.wide) + 1, own.size)
        )
        return ((gradients @ root.wide) ** 2).sum(1) + ((gradients @ blocks[:-1]) ** 2).sum(1)

    def dense(self) -> Float[np.ndarray, "unknowns unknowns"]:
        return self @ np.eye(self.variances.size)

    def owed_to(self, part: Matrix) -> tuple[float, Values]:
        """For a part of the information: its leverage, and the variance that it gives each unknown.

        Those are the trace of C P and the diagonal of C P C.
        """
        root, whitened = self.root, self.root.coordinates_of(part)
        wide = root.partition.split(root.wide.T)[1].transpose(1, 2, 0)
        own = ((root.blocks @ whitened.blocks + 2 * wide @ whitened.border.mT) * root.blocks).sum(-1)
        in_blocks = root.partition.join(np.zeros(len(whitened.corner)), own)
        variances = ((root.wide @ whitened.corner) * root.wide).sum(1) + in_blocks
        return float(whitened.diagonal().sum()), np.asarray(variances)
