"""The plan of a descent from one start, and where it ended, whichever method takes the steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.compiling.padding import lengthened
from jaxeco.core.arrays import Free, Numbers, ScalarLike
from jaxeco.study.matrices.algebra import Matrix
from jaxeco.study.packed import PackedStudy
from jaxeco.study.rows import after, up_to

STAGES = 8  # With each half as long again as the last, they reach from a tenth of a series to all of it.
_LONGEST_STEP, _LONGEST_SHARE = 2.0, 0.2  # in a free coordinate; and of it, where a signed one is large


class Stage(NamedTuple):
    """One stretch of a descent, or all `STAGES` of them on a leading axis."""

    horizon: Float[Numbers, "*stages"]  # the share of each series that counts
    pull: Float[Numbers, "*stages"]  # back to where the stage began
    moving: Bool[Numbers, "*stages unknowns"]
    iterations: Int[Numbers, "*stages"]  # 0 skips the stage; 1 only evaluates
    goal: Float[Numbers, "*stages"]  # it ends when less than this is left to gain
    wait: Float[Numbers, "*stages"] = np.zeros(STAGES)  # how much later than each series the run begins
    guided: Bool[Numbers, "*stages"] = np.zeros(STAGES, bool)  # whether it fits the route's guide


class Route(NamedTuple):
    start: Free
    stages: Stage
    counts: Float[Numbers, "series times channels"] | None = None  # in place of the study's own
    guide: Float[Numbers, "series times channels"] | None = None  # idealised counts, for the first stages


class Point(NamedTuple):
    """Where a descent ended. `gain` estimates how much lower the value could still go."""

    free: Free
    value: ScalarLike
    gradient: Free
    information: Matrix
    gain: ScalarLike


def direct_route(
    start: Free,
    iterations: int,
    goal: float,
    moving: bool | Bool[np.ndarray, " unknowns"] = True,
    pull: float = 0.0,
) -> Route:
    """A route with one stage, on all the data."""
    last = np.arange(STAGES) == STAGES - 1
    moves = np.broadcast_to(moving, (STAGES, start.size))
    return Route(start, Stage(np.ones(STAGES), pull * last, moves, iterations * last, np.full(STAGES, goal)))


def completed(packed: PackedStudy, route: Route) -> Route:
    """The route with all its arrays, as long as the study's, so that every kind shares the descent."""
    counts = packed.rows.counts if route.counts is None else route.counts
    guide, length = counts if route.guide is None else route.guide, packed.rows.times.shape[1]
    return route._replace(
        counts=lengthened(counts, length, 1, np.nan), guide=lengthened(guide, length, 1, np.nan)
    )


def study_for(packed: PackedStudy, route: Route, stage: Stage) -> PackedStudy:
    """What one stage of a completed route fits."""
    assert route.counts is not None and route.guide is not None
    rows = packed.rows._replace(counts=jnp.where(stage.guided, route.guide, route.counts))
    return packed.replace(rows=up_to(after(rows, stage.wait), stage.horizon))


def shortened(step: Free, free: Free) -> Free:
    """The step, cut so that no coordinate moves by much more than 2, which is a factor of about 7."""
    longest = _LONGEST_STEP + _LONGEST_SHARE * jnp.abs(free)
    return step / jnp.maximum(1, (jnp.abs(step) / longest).max())


def stacked(routes: list[Route]) -> Route:
    """The routes on a leading axis."""
    start, stages, counts, guide = jax.tree.map(lambda *parts: np.array(parts), *routes)
    kinds: tuple[type, ...] = (float, float, bool, int, float, float, bool)
    return Route(start.astype(float), Stage(*map(np.asarray, stages, kinds)), counts, guide)
