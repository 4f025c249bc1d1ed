"""Newton's method on a noisy log-likelihood, by response surfaces (Box and Wilson 1951).

Each round runs the filter at points strewn over about one standard error, and fits a quadratic to them. That
gives a step, the curvature, and so the region of the next round. Each series has a quadratic of its own, in
only the parameters that it uses, so replicates need no more points than one series does.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.batch.workers import worker_devices
from jaxeco.core.arrays import Curvature, Free
from jaxeco.core.errors import FitError
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.progress import Watch
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.likelihood import curvature_beside_counts
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.estimate import estimate
from jaxeco.study.particles.passes import run_passes

Points = Float[np.ndarray, "points unknowns"]
Heights = Float[np.ndarray, "points series"]
Root = Float[np.ndarray, "moving moving"]  # from units of one standard error to free coordinates

MOST_OWN = 40  # parameters in one series; the points of a round grow with their square
_WIDEST = 1.0  # in free coordinates: the reach of the points along a direction that the counts leave flat
_FLAT = 0.25  # curvature that cannot be told from none, in the units of a round
_LONGEST_STEP = 3.0  # standard errors
_SETTLED = 0.1  # log-likelihood left to gain, beyond what the noise would suggest
_POOLED = 3  # rounds
_DEEPEST = 50.0  # how far under the best a point can count
_TRIAL_STEPS = np.array([0.005, 0.02, 0.08, 0.32, 1.28])  # in free coordinates, for the first standard errors
_CLEAR_DROP = 3.0  # in log-likelihood, which stands out from a pass's noise
_TRUSTED_DROP = 5.0  # Points that lie deeper count less, since the likelihood is not quadratic there.
_IN_SCALE = 3.0  # the factor by which a curvature may differ from the last round's, for the climb to end
_UNKNOWN = 1e-4  # the curvature that stands in where there was no time to find it
_SHARPEST = 16.0  # curvature that a round may hand on, so that the region shrinks at most fourfold


class Summit(NamedTuple):
    """`gain` is 0 once the climb has settled, and else what its last step hoped for."""

    free: Free
    information: Curvature
    gain: float

    def point(self, value: float = 0.0) -> Point:
        return Point(self.free, value, 0 * self.free, self.information, self.gain)


def check_size(packed: PackedStudy) -> None:
    if (count := packed.rows.positions.shape[1]) > MOST_OWN:
        raise FitError(
            f"A fit by particles estimates up to {MOST_OWN} numbers in a series, not {count}. Fix some."
        )


def height(packed: PackedStudy, free: Free, rng: np.random.Generator, passes: int = 8) -> MonteCarlo:
    """The log posterior, from passes that played no part in choosing the point."""
    total = estimate(packed, packed.transform.values(free), rng, passes).total
    return MonteCarlo(total + float(curvature_beside_counts(packed, free)[0]), total.error)


class _OverdueError(Exception):
    """The time ran out in the middle of a surface."""


def _heights(packed: PackedStudy, points: Points, rng: np.random.Generator, watch: Watch | None) -> Heights:
    """Against a clock, a few at a time."""
    size = 2 * len(worker_devices()) if watch and watch.has_limit else len(points)
    parts = []
    for first in range(0, len(points), size):
        if watch and watch.is_overdue():
            raise _OverdueError
        values = packed.transform.values(points[first : first + size])
        parts.append(np.sum(run_passes(packed, values, rng).log, axis=(2, 3)))
    return np.concatenate(parts)


def _first_root(
    packed: PackedStudy,
    free: Free,
    moving: Int[np.ndarray, " moving"],
    rng: np.random.Generator,
    watch: Watch | None,
) -> Root:
    """Each coordinate's standard error with the others held, from the least step that clearly costs."""
    steps = _TRIAL_STEPS
    offsets = np.eye(free.size)[moving, None, None] * (steps[:, None] * [-1, 1])[..., None]
    heights = _heights(packed, (free + offsets).reshape(-1, free.size), rng, watch).sum(1)
    means = np.maximum(heights, -1e300).reshape(offsets.shape[:3]).mean(2)
    drops = np.median(means[:, 0]) - means
    is_clear = drops > _CLEAR_DROP
    first = np.where(is_clear.any(1), is_clear.argmax(1), -1)
    scales = steps[first] / np.sqrt(2 * np.clip(drops[np.arange(moving.size), first], 0.5, _DEEPEST))
    of_priors = np.maximum(-np.diag(curvature_beside_counts(packed, free)[2])[moving], 0)
    return np.diag((scales**-2 + of_priors) ** -0.5)


def _root_of(information: Curvature) -> Root:
    curvatures, axes = np.linalg.eigh(information)
    return axes / np.sqrt(np.maximum(curvatures, _WIDEST**-2))


def _quadratic(
    offsets: Float[np.ndarray, "points own"], heights: Float[np.ndarray, " points"]
) -> tuple[Free, Curvature, float]:
    """The slope and curvature at 0, and the variance around them. Far points, and deep ones, count less."""
    size = offsets.shape[1]
    above, beside = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(offsets)), offsets, offsets[:, above] * offsets[:, beside]])
    top = np.quantile(np.maximum(heights, -1e300), 0.9)
    drops = np.minimum(top - heights, _DEEPEST)
    depths = np.maximum(drops, (offsets**2).sum(1) / 2)  # as found, or as foreseen
    weights = 1 / np.hypot(1, depths / _TRUSTED_DROP) ** 1.5
    fitted = np.linalg.lstsq(terms * weights[:, None], drops * weights)[0]
    curvature = np.zeros((size, size))
    curvature[above, beside] = fitted[1 + size :]
    variance = (((drops - terms @ fitted) * weights) ** 2).sum() / max(len(terms) - fitted.size, 1)
    return -fitted[1 : 1 + size], curvature + curvature.T, float(variance)


def _places(packed: PackedStudy, moving: Int[np.ndarray, " moving"]) -> list[Int[np.ndarray, " own"]]:
    """For each series, which of the moving coordinates it uses."""
    rows, slots = packed.rows, packed.rows.base.shape[1]
    used = (
        own[source[source >= slots] - slots] for own, source in zip(rows.positions, rows.source, strict=True)
    )
    return [np.flatnonzero(np.isin(moving, own)) for own in used]


def _surface(
    offsets: Float[np.ndarray, "points moving"],
    heights: Heights,
    places: list[Int[np.ndarray, " own"]],
    root: Root,
) -> tuple[Free, Curvature, float]:
    """The sum of the series' quadratics."""
    gradient, information, variance = np.zeros(len(root)), np.zeros_like(root), 0.0
    for own, column in zip(places, heights.T, strict=True):
        whiten = np.linalg.inv(np.linalg.cholesky(root[own] @ root[own].T))
        slope, curvature, scatter = _quadratic(offsets[:, own] @ whiten.T, column)
        gradient[own] += whiten.T @ slope
        information[np.ix_(own, own)] += whiten.T @ curvature @ whiten
        variance += scatter
    return gradient, information, variance


def climb(
    packed: PackedStudy,
    start: Free,
    rng: np.random.Generator,
    information: Curvature | None = None,
    is_moving: bool | Bool[np.ndarray, " unknowns"] = True,
    rounds: tuple[int, int] = (3, 20),
    watch: Watch | None = None,
) -> Summit:
    """The optimum nearest to a start, in from and to so many `rounds`. `information` sizes the first."""
    summit = Summit(start, _UNKNOWN * np.eye(start.size) if information is None else information, np.inf)
    with suppress(_OverdueError):
        for reached in _rounds(packed, start, rng, information, is_moving, rounds, watch):
            summit = reached
    return summit


def _rounds(
    packed: PackedStudy,
    start: Free,
    rng: np.random.Generator,
    information: Curvature | None,
    is_moving: bool | Bool[np.ndarray, " unknowns"],
    rounds: tuple[int, int],
    watch: Watch | None,
) -> Iterator[Summit]:
    free, moving = np.array(start), np.flatnonzero(np.broadcast_to(is_moving, start.shape))
    block, places, whole = np.ix_(moving, moving), _places(packed, moving), np.zeros((free.size, free.size))
    if not moving.size:
        yield Summit(free, whole, 0.0)
        return
    root = (
        _first_root(packed, free, moving, rng, watch) if information is None else _root_of(information[block])
    )
    size = max(map(len, places))
    pairs = max(3 * (size + 1) * (size + 2) // 4, 16)  # of points: three for each coefficient of a quadratic
    reach = min(1.2, np.sqrt(6 / size))  # in standard errors, so that a point lies about 3 under the top
    pool: list[tuple[Points, Heights]] = []
    for done in range(1, rounds[1] + 1):
        offsets = reach * rng.standard_normal((pairs, moving.size)) @ root.T @ np.eye(free.size)[moving]
        points = free + np.concatenate([offsets, -offsets])
        pool = [*pool[1 - _POOLED :], (points, _heights(packed, points, rng, watch))]
        points, heights = map(np.concatenate, zip(*pool, strict=True))
        gradient, curvature, variance = _surface((points - free)[:, moving], heights, places, root)
        _, prior_slope, prior_bend = (np.asarray(part) for part in curvature_beside_counts(packed, free))
        gradient, curvature = gradient + prior_slope[moving], curvature - prior_bend[block]

        # A Newton step along the curvature's own axes.
        bends, axes = np.linalg.eigh(root.T @ curvature @ root)
        root = root @ axes
        slopes, unwhiten = root.T @ gradient, np.linalg.inv(root)
        step = slopes / np.maximum(np.abs(bends), _FLAT)
        gain = float(step @ slopes / 2)
        excess = np.linalg.norm(step) / _LONGEST_STEP / np.sqrt(max(1, moving.size / size))
        free[moving] += root @ step / max(1, excess)
        credited = np.where(bends > _FLAT, bends, _FLAT / 25)  # A flat direction gets a very wide error.
        whole[block] = unwhiten.T @ (credited[:, None] * unwhiten)

        goes_in_reversest = np.linalg.norm(root, axis=0) > _WIDEST / 2
        is_in_scale = (
            (bends < _IN_SCALE) & (bends > np.where(goes_in_reversest, -2 * _FLAT, 1 / _IN_SCALE))
        ).all()
        by_noise = min(variance * moving.size / len(points) / reach**2, 0.1 * moving.size)
        is_settled = is_in_scale and gain < _SETTLED + 2 * by_noise
        yield Summit(free, whole, 0.0 if is_settled else max(gain, _SETTLED))
        if (is_settled and done >= rounds[0]) or (watch and watch.must_stop()):
            break
        root = _root_of(unwhiten.T @ (np.clip(bends, _FLAT, _SHARPEST)[:, None] * unwhiten))
        if watch:
            watch.advance(done / (done + 1))
