"""Telling optima apart by where they lie. Descents that end at one height need not have ended in one place.

Two ends are one optimum if each lies within about a standard error of the other, or on a ridge that joins
them. The test for a ridge is our own: it looks for a dip in the profile likelihood, half way between them.
"""

from collections.abc import Sequence

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.estimation.descent.levenberg_marquardt import descend, evaluate_each, regular
from jaxeco.estimation.descent.routes import Point, Route, direct_route
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search.optima import SAME_HEIGHT
from jaxeco.estimation.search.starts import GOAL
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

_BESIDE = 0.5  # the drop in log-likelihood that the curvature foresees at one standard error
_SCAN = (0.5, 1.1, 1.8, 2.6, 3.5)  # steps in a free coordinate, so up to a factor of 33
_MOST_SCANNED, _SCAN_ITERATIONS = 16, 8  # parameters; and the steps along one of them, from a dip
_ITERATIONS = 60  # to regain a curved ridge from its chord


def is_beside(one: Point, other: Point) -> bool:
    way = other.free - one.free
    return bool(max(way @ point.information @ way for point in (one, other)) / 2 < _BESIDE)


def _halfway(one: Point, other: Point) -> Route:
    """The unknown in which they differ by the most standard errors is held between them."""
    way = other.free - one.free
    variances = np.diag(np.linalg.inv(regular(one)))
    held = np.argmax(way**2 / variances)
    return direct_route(one.free + way / 2, _ITERATIONS, GOAL, np.arange(way.size) != held)


def are_apart(packed: PackedStudy, best: Point, others: Sequence[Point], watch: Watch) -> list[bool]:
    """Whether the likelihood dips on the way to each of the others. With no time to tell, it may."""
    distant = [i for i, other in enumerate(others) if not is_beside(best, other)]
    if not distant or watch.must_stop():
        return [i in distant for i in range(len(others))]
    middles = descend(packed, [_halfway(best, others[i]) for i in distant], watch, shown=False)
    dips = {
        i: middle.value - max(best.value, others[i].value) for i, middle in zip(distant, middles, strict=True)
    }
    return [bool(i in dips and not dips[i] < SAME_HEIGHT) for i in range(len(others))]


def basins(packed: PackedStudy, ends: Sequence[Point], watch: Watch) -> list[list[int]]:
    """Ends of about one height, the best first, as the places of those in each optimum.

    An end that has not settled may be on its way anywhere, and stays with the first.
    """
    found, left = list[list[int]](), list(range(len(ends)))
    while left:
        first, *rest = left
        settled = [i for i in rest if ends[i].gain < SAME_HEIGHT]
        apart = are_apart(packed, ends[first], [ends[i] for i in settled], watch)
        left = [i for i, is_apart in zip(settled, apart, strict=True) if is_apart]
        found.append([first, *(i for i in rest if i not in left)])
    return found


def far_sides(study: Study, packed: PackedStudy, best: Point, watch: Watch) -> list[Point]:
    """Where else each parameter does best, with the others held. Two values may give the same counts.

    That is so on the two sides of a hump, or with the other sign, and few random starts may reach both.
    """
    unknowns, starts = study.unknowns, list[tuple[int, Free]]()
    chosen = np.flatnonzero(~unknowns.is_noise & ~unknowns.is_counted & ~study.penalty.is_coefficient)[
        :_MOST_SCANNED
    ]
    axes = np.eye(best.free.size)
    lines = [(i, sign * axes[i]) for i in chosen.tolist() for sign in (-1, 1)]
    points = (
        evaluate_each(packed, (best.free + step * way for _, way in lines for step in _SCAN)) if lines else []
    )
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
    return descend(packed, routes, watch, shown=False) if routes else []
