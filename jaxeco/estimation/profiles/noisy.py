"""Profiles of a likelihood by particles, in steps long enough to stand out from its Monte Carlo error.

The Monte Carlo error widens the interval, in the spirit of Ionides et al. (2017).
"""

import numpy as np

from jaxeco.estimation.estimator import Estimator
from jaxeco.estimation.profiles.result import Side
from jaxeco.estimation.profiles.smooth import farthest
from jaxeco.estimation.search.optima import Optimum
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.study import Study

_MOST_POINTS = 16  # on a side, each of which is a climb


def deviance_of(top: MonteCarlo, found: MonteCarlo) -> tuple[float, float]:
    """Twice the drop, and its error."""
    return 2 * (top - found), 2 * float(np.hypot(top.error, found.error))


def noisy_side(
    estimator: Estimator,
    study: Study,
    optimum: Optimum,
    top: MonteCarlo,
    i: int,
    sign: int,
    target: float,
    rng: np.random.Generator,
) -> Side:
    """Follow one side until its deviance passes `target` by its own error."""
    free, information = optimum.free, dense(optimum.information)
    is_moving, root, far = np.arange(free.size) != i, np.sqrt(target), farthest(study, free, i, sign)
    column = np.linalg.solve(information + 0.25 * np.eye(free.size), ~is_moving * 1.0)
    ridge, step = column / column[i], min(0.6 * root * np.sqrt(column[i]), 1.0)
    inside, reached, points = free, 0.0, []
    for _ in range(_MOST_POINTS):
        start = inside + sign * step * np.where(is_moving, np.clip(ridge, -1 / step, 1 / step), 1)
        point, found = estimator.highest_near(study.packed, start, lambda: information, rng, is_moving)
        deviance, error = deviance_of(top, found)
        rise = np.sqrt(max(deviance - error, 0)) if np.isfinite(deviance + error) else np.inf
        if rise > root and rise - reached > root:  # too long a step to interpolate in
            step /= 2
            continue
        points.append((float(point[i]), deviance, error))
        if rise > root:
            return Side(points, inside[i] + sign * step * (root - reached) / (rise - reached))
        if sign * point[i] > far:
            return Side(points, sign * np.inf)
        if step > np.sqrt(column[i]):  # The last step shows the ridge's course better than the curvature.
            ridge = (point - inside) / (sign * step)
        step *= 2 if len(points) > 1 and rise < root / 2 else 1
        inside, reached = point, rise
    return Side(points, np.nan)
