"""The Hessian of a marginal likelihood, by central differences of its gradient.

It is joined with that of the random effects, so that its inverse holds their uncertainty too: both that at
known parameters, and that which the parameters pass on (Kass and Steffey 1989).
"""

import numpy as np
from jaxtyping import Float

from jaxeco.batch.workers import in_threads
from jaxeco.core.arrays import Free
from jaxeco.study.laplace.marginal import marginal_at
from jaxeco.study.matrices.algebra import Matrix, as_arrow, scaled, shifted
from jaxeco.study.matrices.arrow import Arrow
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.packed import PackedStudy

Ways = Float[np.ndarray, "ways unknowns"]
_STEP = 0.1  # in standard errors, or in free coordinates if that is less


def random_places(packed: PackedStudy) -> np.ndarray:
    return np.isin(
        np.arange(packed.centre.size), np.concatenate([one.members.ravel() for one in packed.groups])
    )


def marginal_hessian(packed: PackedStudy, free: Free) -> Matrix:
    """The blocks do not meet, so one difference serves an unknown in each (Curtis, Powell and Reid 1974)."""
    centre, is_random = marginal_at(packed, free), random_places(packed)
    mixed, given = as_arrow(centre.mixed), Covariance.of(scaled(centre.mixed, is_random), null=0)
    partition, axes = mixed.partition, np.eye(mixed.partition.shared.size)
    is_shared, is_own = (np.asarray(part) > 0 for part in partition.split(1.0 * ~is_random))

    def whole(shared: np.ndarray, own: np.ndarray) -> Ways:
        return np.asarray(partition.join(shared, own))

    # The shared parameters move along the axes of their covariance, since they may trade off.
    singly = whole(axes[is_shared], np.zeros((is_shared.sum(), *is_own.shape)))
    covariance = Covariance.of(shifted(centre.information, np.ones(free.size)), null=0)
    variances, turns = np.linalg.eigh((covariance @ singly) @ singly.T)
    moves = _STEP * np.sqrt(variances) * turns
    columns = np.flatnonzero(is_own.any(0))
    steps = _STEP / np.sqrt(np.asarray(partition.split(centre.information.diagonal())[1]) + 1)
    by_column = steps * is_own * (np.arange(is_own.shape[1]) == columns[:, None, None])
    ways = np.vstack([moves.T @ singly, whole(np.zeros((columns.size, len(axes))), by_column)])

    responses = -(given @ (mixed @ ways))
    points = centre.free + np.vstack([ways + responses, -ways - responses])
    found = in_threads(lambda point: marginal_at(packed, point), points)
    ahead, behind = np.split(
        np.array([one.gradient + 0 * one.value for one in found]).reshape(-1, free.size), 2
    )
    changes = ((ahead - behind) / 2 - mixed @ responses) * ~is_random

    shared, own = map(np.asarray, partition.split(np.linalg.solve(moves.T, changes[: len(moves)])))
    corner, border, blocks = (np.zeros(part.shape) for part in (mixed.corner, mixed.border, mixed.blocks))
    corner[is_shared], border[..., is_shared] = shared, own.transpose(1, 2, 0)
    in_blocks = np.asarray(partition.split(changes[len(moves) :])[1]).transpose(1, 2, 0)
    blocks[..., columns] = in_blocks * (is_own / steps)[:, None, columns]
    corner = np.asarray(mixed.corner) + (corner + corner.T) / 2
    if packed.partition is None:
        return corner
    return Arrow(partition, corner, mixed.border + border, mixed.blocks + (blocks + blocks.mT) / 2)
