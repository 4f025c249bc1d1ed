"""Profiles of a likelihood with a gradient, in steps that its curvature sizes.

Each step predicts along the ridge that the curvature gives, and corrects by a refit (Bates and Watts 1988,
chapter 6).
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.estimation.descent.levenberg_marquardt import descend, evaluate, evaluate_each
from jaxeco.estimation.descent.routes import Point, Route, direct_route
from jaxeco.estimation.descent.steps import covariance_at
from jaxeco.estimation.profiles.result import BETTER, Side
from jaxeco.estimation.search.optima import Peak, spike
from jaxeco.estimation.search.starts import distinct
from jaxeco.study.study import Study

_REACH = np.log(1e4)  # how far past the estimate and the guess a profile goes before it is called open
_MOST_POINTS = 80  # on a side; about five reach the cutoff if the likelihood is normal

_Stepper = Generator[Route, Point, Side]  # It hands out each refit that it needs, and is sent the result.
# As shares of the root of the cutoff: the rise that a step aims at, and the most over which to interpolate.
_RISE, _LONGEST_RISE = 0.3, 0.35
_CONVERGED = 0.02  # left to gain, which is 1% of the drop at the end of a 95% interval
_SHORTEST_STEP = 1e-6  # A crossing that is still not resolved is a cliff.
_ON_PLATEAU = 4.0  # a variance in a free coordinate: a factor of 50 either way
_MOST_ANCHORS = 2  # Each adds the cost of every refit.
_FURTHER = 0.05  # of a side's width, which is within the accuracy of a table's interval


class Effort(NamedTuple):
    """Of each refit: its most iterations, and what it may leave to gain."""

    iterations: int
    goal: float


_THOROUGH = Effort(100, 1e-5)  # An end then has five digits.
_ROUGH = Effort(25, 1e-2)  # An anchor need only be near the ridge.


class Way(NamedTuple):
    """One side of one unknown's profile."""

    unknown: int
    sign: int
    cutoff: float


def farthest(study: Study, free: Free, i: int, sign: int) -> float:
    """How far one side of a profile goes, as `sign` times the free coordinate."""
    transform = study.packed.transform
    guess = transform.free(study.unknowns.guess)[i]
    return float(
        max(sign * free[i], sign * guess) + (1e3 if transform.is_real[i] else _REACH) * study.leeways[i]
    )


def _steps(study: Study, best: Point, origin: Point, way: Way, effort: Effort) -> _Stepper:
    """Follow one side of a profile, from an optimum to the cutoff."""
    i, sign, target = way
    moving, root, far = np.arange(best.free.size) != i, np.sqrt(target), farthest(study, origin.free, i, sign)
    behind = max(2 * float(origin.value - best.value), 0)
    points = [] if origin is best else [(float(origin.free[i]), behind, 0.0)]
    inside, height, limit = origin, np.sqrt(behind), np.inf
    for _ in range(_MOST_POINTS):
        column = covariance_at(inside).column(i)
        longest = 0.5 + abs(inside.free[i] - origin.free[i]) / 2
        rise = min(_RISE * root, 1.05 * (root - height) + 0.02)  # The last goes just past the cutoff.
        step = float(min(np.sqrt(column[i]) * rise, longest, limit))
        start = inside.free + sign * step * np.clip(column / column[i], -2 / step, 2 / step)
        start[i] = inside.free[i] + sign * step
        point = yield direct_route(start, effort.iterations, effort.goal, moving)
        deviance = 2 * float(point.value - best.value)
        if deviance < -BETTER and spike(study.packed, point.free, is_settled=False):
            # The likelihood rules nothing out on the way to a spike, but that is no better optimum.
            deviance, points = 0.0, [(place, max(drop, 0.0), 0.0) for place, drop, _ in points]
        reached = np.sqrt(max(deviance, 0))
        # A crossing counts only when it is made in a small step, by a refit that converged.
        if not np.isfinite(deviance) or (
            reached > root and (reached - height > _LONGEST_RISE * root or point.gain > _CONVERGED)
        ):
            if step > _SHORTEST_STEP:
                limit = step / 3
                continue
            if not np.isfinite(deviance) or point.gain > _CONVERGED:
                break
        points.append((start[i], deviance, 0.0))
        if reached > root:
            return Side(
                points, inside.free[i] + sign * step * (root - height) / (reached - height), inside.free
            )
        if sign * start[i] > far:
            return Side(points, sign * np.inf, point.free)
        inside, height, limit = point, reached, 2 * limit
    return Side(points, np.nan, inside.free)


class Profiler:
    """Follows profiles from the best optimum.

    A refit cannot leave a plateau, where there is no slope. So if an estimate lies on one, each refit is also
    made from a point where that parameter's profile begins to rise: an `anchor`.
    """

    def __init__(self, study: Study, free: Free, cutoff: float, effort: Effort = _THOROUGH) -> None:
        self._study, self._effort, self.best = study, effort, evaluate(study.packed, free)
        self.anchors: list[Free] = []
        variances = (
            covariance_at(self.best).variances
            * ~(study.penalty.is_coefficient | study.unknowns.is_random)
            / study.leeways**2
        )
        level = [i for i in np.argsort(-variances)[:_MOST_ANCHORS].tolist() if variances[i] > _ON_PLATEAU]
        ways = [Way(i, sign, cutoff) for i in level for sign in (-1, 1)]
        sides = self._side_by_side([_steps(study, self.best, self.best, way, _ROUGH) for way in ways])
        closed = (side.last for side in sides if side.last is not None and np.isfinite(side.end))
        self.anchors = distinct(closed, _MOST_ANCHORS)

    def refits(self, routes: Sequence[Route]) -> list[Point]:
        """The best end of each route, from its own start and from the anchors."""
        anchored = [
            route._replace(start=np.where(route.stages.moving[-1], anchor, route.start))
            for anchor in self.anchors
            for route in routes
        ]
        points = descend(self._study.packed, [*routes, *anchored])
        return [min(points[k :: len(routes)], key=lambda point: point.value) for k in range(len(routes))]

    def _side_by_side(self, steppers: Sequence[_Stepper]) -> list[Side]:
        """Take the next step of every side in one batch, until all have ended."""
        routes, sides = {i: next(stepper) for i, stepper in enumerate(steppers)}, {}
        while routes:
            for i, point in zip(list(routes), self.refits(list(routes.values())), strict=True):
                try:
                    routes[i] = steppers[i].send(point)
                except StopIteration as ended:
                    sides[i] = ended.value
                    del routes[i]
        return [sides[i] for i in range(len(steppers))]

    def sides(self, ways: Sequence[Way]) -> list[Side]:
        return self._side_by_side(
            [_steps(self._study, self.best, self.best, way, self._effort) for way in ways]
        )

    def with_other_optima(
        self, peaks: Sequence[Peak], ways: Sequence[Way], sides: Sequence[Side]
    ) -> list[Side]:
        """The sides, carried on from any other optimum within their cutoff that they might not have met."""
        study, best, highest = self._study, self.best, max((way.cutoff for way in ways), default=0)
        others = [peak for peak in peaks[1:] if 2 * peak.behind < highest]
        origins = evaluate_each(study.packed, [peak.free(study.packed) for peak in others])
        steppers, joined = list[tuple[int, _Stepper]](), list(sides)
        for peak, origin in zip(others, origins, strict=True):
            for k, (way, side) in enumerate(zip(ways, sides, strict=True)):
                # Each optimum has about the same width, so one that lies at all further out reaches further.
                width = way.sign * (side.end - best.free[way.unknown])
                distance = way.sign * (origin.free - best.free)[way.unknown]
                is_further = distance > (_FURTHER if peak.is_apart else 1) * width
                if is_further and 2 * (origin.value - best.value) < way.cutoff:
                    steppers.append((k, _steps(study, best, origin, way, self._effort)))
        for (k, _), side in zip(steppers, self._side_by_side([one for _, one in steppers]), strict=True):
            joined[k] = joined[k].joined(side, ways[k].sign)
        return joined
