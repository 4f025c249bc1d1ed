"""Telling optima apart by where they lie. Descents that end at one height need not have ended in one place.

Two ends are one optimum if each lies within about a standard error of the other, or on a ridge that joins
them. The test for a ridge is our own: it looks for a dip in the profile likelihood, half way between them.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.estimation.descent.levenberg_marquardt import descend, evaluate_each
from jaxeco.estimation.descent.routes import Point, Route, direct_route
from jaxeco.estimation.descent.steps import covariance_at
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search.optima import SAME_HEIGHT, Peak
from jaxeco.estimation.search.starts import FIRST_ITERATIONS, GOAL
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

_WITHIN_REACH = 8.0  # under the best: beyond the cutoff of any usual interval, where a place matters little
_MOST_WORK = 2e4  # in `PackedStudy.work`; a scan of a larger study would take seconds
_BESIDE = 0.5  # the drop in log-likelihood that the curvature foresees at one standard error
_SCAN = (0.5, 1.1, 1.8, 2.6, 3.5)  # steps in a free coordinate, so up to a factor of 33
_MOST_SCANNED, _SCAN_ITERATIONS = 16, 8  # parameters; and the steps along one of them, from a dip
_ITERATIONS = 60  # to regain a curved ridge from its chord


class End(NamedTuple):
    """Of a descent, with the kind of its start."""

    kind: str
    point: Point
    is_checked: bool = False  # whether it has been solved properly


def is_beside(one: Point, other: Point) -> bool:
    way = other.free - one.free
    return bool(max(way @ (point.information @ way) for point in (one, other)) / 2 < _BESIDE)


def _halfway(one: Point, other: Point) -> Route:
    """The unknown in which they differ by the most standard errors is held between them."""
    way = other.free - one.free
    held = np.argmax(way**2 / covariance_at(one).variances)
    return direct_route(one.free + way / 2, _ITERATIONS, GOAL, np.arange(way.size) != held)


def _are_apart(packed: PackedStudy, best: Point, others: Sequence[Point], watch: Watch) -> list[bool]:
    """Whether the likelihood dips on the way to each of the others. With no time to tell, it may."""
    distant = [i for i, other in enumerate(others) if not is_beside(best, other)]
    if not distant or watch.must_stop():
        return [i in distant for i in range(len(others))]
    middles = descend(packed, [_halfway(best, others[i]) for i in distant], watch, shown=False)
    dips = {
        i: middle.value - max(best.value, others[i].value) for i, middle in zip(distant, middles, strict=True)
    }
    return [bool(i in dips and not dips[i] < SAME_HEIGHT) for i in range(len(others))]


def _basins(packed: PackedStudy, ends: Sequence[Point], watch: Watch) -> list[list[int]]:
    """Ends of about one height, the best first, as the places of those in each optimum.

    An end that has not settled may be on its way anywhere, and stays with the first.
    """
    found, left = list[list[int]](), list(range(len(ends)))
    while left:
        first, *rest = left
        settled = [i for i in rest if ends[i].gain < SAME_HEIGHT]
        apart = _are_apart(packed, ends[first], [ends[i] for i in settled], watch)
        left = [i for i, is_apart in zip(settled, apart, strict=True) if is_apart]
        found.append([first, *(i for i in rest if i not in left)])
    return found


def peaks_of(
    names: Sequence[str], packed: PackedStudy, by_height: Sequence[list[End]], watch: Watch
) -> list[Peak]:
    """From the ends at each height, the best first. Those near the best are told apart by their place."""
    best = by_height[0][0].point
    high = [group for group in by_height if group[0].point.value < best.value + _WITHIN_REACH]
    near = [
        [group[i] for i in places]
        for group in high
        for places in _basins(packed, [end.point for end in group], watch)
    ]
    apart = _are_apart(packed, best, [group[0].point for group in near[1:]], watch)

    def peak(group: list[End], is_apart: bool = False) -> Peak:
        point, by_kind = group[0].point, dict(Counter(end.kind for end in group).most_common())
        estimates = dict(zip(names, packed.transform.values(point.free).tolist(), strict=True))
        return Peak(float(point.value - best.value), by_kind, estimates, is_apart)

    return [peak(near[0]), *map(peak, near[1:], apart), *map(peak, by_height[len(high) :])]


def _far_sides(study: Study, packed: PackedStudy, best: Point, watch: Watch) -> list[Point]:
    """Where else each parameter does best, with the others held. Two values may give the same counts.

    That is so on the two sides of a hump, or with the other sign, and few random starts may reach both.
    """
    unknowns, starts = study.unknowns, list[tuple[int, Free]]()
    chosen = np.flatnonzero(
        ~unknowns.is_noise & ~unknowns.is_counted & ~unknowns.is_random & ~study.penalty.is_coefficient
    )[:_MOST_SCANNED]
    axes = np.eye(best.free.size)
    lines = [(i, sign * axes[i]) for i in chosen.tolist() for sign in (-1, 1)]
    points = evaluate_each(packed, (best.free + step * way for _, way in lines for step in _SCAN))
    for k, (i, way) in enumerate(lines):
        own = points[k * len(_SCAN) : (k + 1) * len(_SCAN)]
        beyond_a_dip = [
            point
            for before, point in zip([best, *own], own, strict=False)
            if np.isfinite(point.value)
            and min(point.gradient @ way, point.value - before.value) < -SAME_HEIGHT
        ]
        if beyond_a_dip:
            starts.append((i, min(beyond_a_dip, key=lambda point: point.value).free))
    starts += [(i, best.free * (1 - 2 * axes[i])) for i in chosen.tolist() if packed.transform.is_real[i]]
    routes = [direct_route(start, _SCAN_ITERATIONS, GOAL, axes[i] > 0) for i, start in starts]
    return descend(packed, routes, watch, shown=False)


def far_optima(study: Study, packed: PackedStudy, known: Sequence[Point], watch: Watch) -> list[Point]:
    """Optima on the far sides that are near the best in height, and not among the known. That comes first."""

    def new(points: list[Point]) -> list[Point]:
        high = (point for point in points if point.value < known[0].value + _WITHIN_REACH)
        return [point for point in high if not any(is_beside(other, point) for other in known)]

    starts = new(_far_sides(study, packed, known[0], watch)) if packed.work <= _MOST_WORK else []
    routes = [direct_route(point.free, FIRST_ITERATIONS, GOAL) for point in starts]
    found = new(descend(packed, routes, watch))
    return list(compress(found, _are_apart(packed, known[0], found, watch)))
