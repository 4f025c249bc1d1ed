"""The optimum nearest to a fit, after its counts or a held value have changed, whichever the likelihood."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.arrays import Curvature, Free, Numbers
from jaxeco.estimation import levenberg_marquardt
from jaxeco.estimation.particle.surface import climb, height
from jaxeco.estimation.routes import Point
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.estimate import ROUGH_ERROR, MonteCarlo
from jaxeco.study.study import FIRST_PARTICLES

_ROUNDS = (1, 10)


def _thrifty(packed: PackedStudy) -> PackedStudy:
    """A surface averages many passes, so a refit makes do with half the particles."""
    count = packed.structure.particles
    return packed.with_particles(max(count // 2, min(count, FIRST_PARTICLES)))


def refit(
    packed: PackedStudy, sets: Iterable[Float[Numbers, "series times channels"]], start: Free, goal: float
) -> list[Point]:
    """For each set of counts. By particles, the values are not estimated, and are 0."""
    if not packed.structure.particles:
        return levenberg_marquardt.refit(packed, sets, start, goal)
    rng, packed = np.random.default_rng(0), _thrifty(packed)
    information = climb(packed, start, rng, rounds=(2, 2)).information
    return [
        climb(packed.with_counts(counts), start, rng, information, rounds=_ROUNDS).point() for counts in sets
    ]


def highest_near(
    packed: PackedStudy,
    start: Free,
    information: Curvature,
    rng: np.random.Generator,
    is_moving: bool | Bool[np.ndarray, " unknowns"] = True,
) -> tuple[Free, MonteCarlo]:
    """The optimum, and its log posterior."""
    if not packed.structure.particles:
        point = levenberg_marquardt.settle(packed, start, goal=1e-5, moving=is_moving)
        return point.free, MonteCarlo(-float(point.value))
    free = climb(_thrifty(packed), start, rng, information, is_moving, _ROUNDS).free
    found = height(packed, free, rng)
    if ROUGH_ERROR < found.error < np.inf:  # Values that suit the counts less need more particles.
        found = height(packed.with_particles(4 * packed.structure.particles), free, rng)
    return free, found
