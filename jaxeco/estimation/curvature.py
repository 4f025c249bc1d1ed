"""The Hessian at an optimum, without compiling second derivatives where the gradient gives it as well.

It is by central differences of the exact gradient (Nocedal and Wright 2006, section 8.1), or else by forward
mode twice.
"""

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Curvature, Free
from jaxeco.estimation.descent.levenberg_marquardt import descend
from jaxeco.estimation.descent.routes import direct_route
from jaxeco.study.hessian import hessian_at
from jaxeco.study.matrices.algebra import Matrix, dense
from jaxeco.study.packed import PackedStudy

Hessian = Float[np.ndarray, "unknowns unknowns"]

_STEP = 1e-3  # standard errors; the differences are then off by about its square
_ASYMMETRY = 1e-5  # of the least curvature, so that standard errors have about five digits
_UNLIKE = 10.0  # how many times the information, or how small a part of it, the curvature may be
_MOST_UNKNOWNS = 40  # With more, two gradients for each cost more than compiling second derivatives.
AT_LIMIT = 1e-2  # information that means a standard error above 10 on the log scale


def hessian(packed: PackedStudy, free: Free, information: Matrix) -> Matrix:
    """Of the negative log posterior, in the free coordinates."""
    differenced = by_differences(packed, free, dense(information)) if free.size <= _MOST_UNKNOWNS else None
    return hessian_at(packed, free) if differenced is None else differenced


def by_differences(packed: PackedStudy, free: Free, information: Curvature) -> Hessian | None:
    """Central differences of the exact gradient along the information's axes, or None if they are in doubt.

    Each mixed derivative is found twice, which shows the error. A kink, a ridge or a saddle shows as a
    curvature that is unlike the information.
    """
    if not np.isfinite(information).all():
        return None
    precisions, axes = np.linalg.eigh(information)
    if precisions[0] < AT_LIMIT:
        return None
    ways = (axes / np.sqrt(precisions)).T
    points = descend(packed, [direct_route(free + _STEP * way, 1, 0) for way in (*ways, *-ways)])
    if not all(np.isfinite(point.value) for point in points):
        return None
    ahead, behind = np.split(np.array([point.gradient for point in points]), 2)
    whitened = (ahead - behind) @ ways.T / (2 * _STEP)
    symmetric = (whitened + whitened.T) / 2
    least, greatest = np.linalg.eigvalsh(symmetric)[[0, -1]]
    if least < 1 / _UNLIKE or greatest > _UNLIKE or np.abs(whitened - symmetric).max() > _ASYMMETRY * least:
        return None
    back = axes * np.sqrt(precisions)
    return np.asarray(back @ symmetric @ back.T)
