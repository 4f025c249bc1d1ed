"""The intervals of a fit's table: Wald's, where the likelihood bears them out, and otherwise the profile's.

One refit at each end of a Wald interval gives the profile there. If that is not at the cutoff, the profile is
followed to where it is, and on from any other optimum within the cutoff.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import ParameterSets
from jaxeco.core.errors import listing
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.estimation.descent.routes import Point, direct_route
from jaxeco.estimation.profiles.result import BETTER, OPENINGS, Side
from jaxeco.estimation.profiles.smooth import Effort, Profiler, Way
from jaxeco.estimation.search.starts import distinct
from jaxeco.estimation.wald import Wald
from jaxeco.study.features import Feature
from jaxeco.study.laplace.marginal import gradients_per_value
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.study import Study

_AGREEING = 0.05  # of a side's width; such an error moves a 95% interval's cover by about 1 point
_EFFORT = Effort(25, 1e-3)  # less than a profile's own, since each refit starts beside its optimum
# The unknowns times `PackedStudy.work` that are checked, which takes a few seconds; and the fewest unknowns,
# unless one series has so many that two would tell little.
_MOST_WORK, _FEWEST_CHECKED = 3e5, 2
_DEAR = 30  # how many times its `work` a filter can take, where it must stop at switches or events
_MOST_ANCHORS = 3  # Each adds the cost of a bootstrap.


class Source(IntEnum):
    """Where the end of an interval comes from. Saved files hold these numbers."""

    UNCHECKED = 0
    CURVATURE = 1
    PROFILE = 2
    LOST = 3  # The profile could not be followed, so the true end may lie further out.


class Ends(NamedTuple):
    """Of the intervals at one level, in free coordinates. An open end is infinite."""

    free: Float[np.ndarray, "2 unknowns"]
    sources: Int[np.ndarray, "2 unknowns"]
    # A refit can neither leave a plateau nor go far out on one, so these are further starts: a point at each
    # open end, and at the closed one if the estimate lies on the plateau.
    anchors: ParameterSets
    lowest_deviance: float = 0.0  # that any profile met

    @property
    def is_open(self) -> Bool[np.ndarray, "2 unknowns"]:
        return np.isinf(self.free)

    def values(self, transform: Transform) -> Float[np.ndarray, "2 unknowns"]:
        """An open end is the parameter's own limit."""
        closed = transform.values(np.where(self.is_open, 0, self.free))
        return np.where(self.is_open, [transform.low, transform.high], closed)

    def remark(self, i: int) -> str:
        if opening := OPENINGS.get(tuple(self.is_open[:, i].tolist())):
            return opening
        sources = self.sources[:, i]
        return "not confirmed" if Source.LOST in sources else "profile" if Source.PROFILE in sources else ""

    def diagnose(self, names: Sequence[str]) -> Iterator[Diagnostic]:
        if self.lowest_deviance < -BETTER:
            yield Diagnostic(
                Code.BETTER_OPTIMUM,
                f"Checking the intervals found a log-likelihood {-self.lowest_deviance / 2:.2g} higher than "
                "the fit's. Fit again with more starts.",
            )
        if (lost := np.array(names)[(self.sources == Source.LOST).any(0)]).size:
            yield Diagnostic(
                Code.FAILED_RUNS,
                f"The interval of {listing(lost)} may be too narrow, since solves or refits failed before "
                "its profile reached the cutoff. Give it bounds or a prior, or use je.sample.",
            )


def wald_ends(wald: Wald, level: float) -> Ends:
    free = np.asarray(wald.ends(level))
    return Ends(free, np.full(free.shape, Source.UNCHECKED), free[:0])


def unchecked_ends(wald: Wald, level: float) -> Ends:
    """Wald's, stretched to take in the same interval around each rival optimum."""
    ends, best = wald_ends(wald, level), wald.optimum.free
    shifts = np.array([0 * best, *(peak.free(wald.study.packed) - best for peak in wald.rivals(level))])
    return ends._replace(free=ends.free + np.array([shifts.min(0), shifts.max(0)]))


def _worth_checking(wald: Wald) -> Int[np.ndarray, " chosen"]:
    """The least precise first, and initial values last. A sigma keeps its chi-squared interval."""
    study, found = wald.study, wald.identifiability
    is_hopeless = np.isin(
        study.names, [*found.no_effect, *(name for group in found.inseparable for name in group)]
    )
    is_exact = (wald.allowance.is_sigma > 0) & np.isfinite(wald.errors)
    errors = np.array(list(found.precision.values()))
    order = np.lexsort((-errors / study.leeways[: errors.size], study.unknowns.is_initial[: errors.size]))
    return order[~(is_hopeless | is_exact | study.penalty.is_coefficient)[order]]


def _affordable(study: Study) -> int:
    """How many unknowns are checked."""
    is_filtered_ode = study.is_stochastic and Feature.CONTINUOUS_TIME in study.features
    is_dear = is_filtered_ode and not study.features.isdisjoint({Feature.SWITCHES, Feature.TIMED_EVENTS})
    work = study.packed.work * (_DEAR if is_dear else 1) * gradients_per_value(study.packed)
    return max(int(_MOST_WORK / work), 0 if study.packed.has_dear_steps else _FEWEST_CHECKED)


def _borne_out(wald: Wald, profiler: Profiler, ways: Sequence[Way], ends: Sequence[float]) -> list[bool]:
    """Whether the profile is at its cutoff at each end. A refit starts where the curvature puts the ridge."""
    best, routes = profiler.best, {}
    for k, ((i, _, _), end) in enumerate(zip(ways, ends, strict=True)):
        if wald.covariance is not None and np.isfinite(end):
            ridge = wald.covariance.column(i)
            start = best.free + ridge / ridge[i] * (end - best.free[i])
            routes[k] = direct_route(start, _EFFORT.iterations, _EFFORT.goal, np.arange(start.size) != i)
    points = dict(zip(routes, profiler.refits(list(routes.values())), strict=True))

    def agrees(point: Point, cutoff: float) -> bool:
        height = np.sqrt(max(2 * float(point.value - best.value), 0) / cutoff)
        return bool(abs(height - 1) < _AGREEING and point.gain < _AGREEING)

    return [k in points and agrees(points[k], way.cutoff) for k, way in enumerate(ways)]


def checked_ends(wald: Wald, level: float) -> Ends:
    study, own, cutoffs = wald.study, np.asarray(wald.ends(level)), wald.allowance.cutoffs(level)
    chosen = _worth_checking(wald)[: _affordable(study)]
    at_zero = np.flatnonzero(study.is_at_zero(study.packed.transform.values(wald.optimum.free)))
    chosen = np.append(chosen, np.setdiff1d(at_zero, chosen))
    if not chosen.size and study.packed.has_dear_steps:
        return unchecked_ends(wald, level)
    ways = [Way(i, sign, float(cutoffs[i])) for i in chosen.tolist() for sign in (-1, 1)]
    places = [(int(way.sign > 0), way.unknown) for way in ways]
    profiler = Profiler(study, wald.optimum.free, float(cutoffs.min()), _EFFORT)

    sides = [Side([], own[place]) for place in places]
    doubted = np.flatnonzero(np.logical_not(_borne_out(wald, profiler, ways, [side.end for side in sides])))
    for k, side in zip(doubted, profiler.sides([ways[k] for k in doubted]), strict=True):
        sides[k] = side
    sides = profiler.with_other_optima(wald.optimum.peaks, ways, sides)

    free, sources, *_ = unchecked_ends(wald, level)
    for place, way, side in zip(places, ways, sides, strict=True):
        if side.last is not None and np.isnan(side.end):
            reached = np.fmax(way.sign * own[place], way.sign * side.last[way.unknown])
            free[place], sources[place] = way.sign * reached, Source.LOST
        else:
            free[place], sources[place] = side.end, Source.PROFILE if side.points else Source.CURVATURE
    is_noise = study.unknowns.is_noise
    far_out = (
        side.last
        for way, side in zip(ways, sides, strict=True)
        if np.isinf(side.end) and not is_noise[way.unknown]
    )
    anchors = distinct([*profiler.anchors, *(free for free in far_out if free is not None)], _MOST_ANCHORS)
    lowest = min((deviance for side in sides for _, deviance, _ in side.points), default=0.0)
    return Ends(free, sources, np.reshape(anchors, (-1, len(study.names))), lowest)


def unlimited(study: Study, ends: Ends) -> dict[str, str]:
    """The parameters with an open end, and which that is. To reach one of two bounds does not count."""
    is_bounded = np.isfinite(study.packed.transform.high - study.packed.transform.low)
    is_open = ends.is_open.any(0) & ~is_bounded & ~study.unknowns.is_noise
    return {study.names[i]: ends.remark(i) for i in np.flatnonzero(is_open).tolist()}


def remarks_on(wald: Wald, ends: Ends, level: float) -> dict[str, str]:
    """A few words on each interval that is not simply a t interval."""
    study, (low, high) = wald.study, wald.ends(level)
    places = np.reshape([peak.free(study.packed) for peak in wald.rivals(level)], (-1, low.size))
    spans = ((places < low) | (places > high)).any(0) & ~ends.is_open.any(0)
    remarks = {name: "spans optima" if spans[i] else ends.remark(i) for i, name in enumerate(study.names)}
    at_zero = np.array(study.names)[study.is_at_zero(study.packed.transform.values(wald.optimum.free))]
    return remarks | dict.fromkeys(at_zero.tolist(), "at 0; one-sided")


def unchecked_lines(wald: Wald, ends: Ends) -> Iterator[str]:
    chosen = _worth_checking(wald)
    unchecked = chosen[(ends.sources[:, chosen] == Source.UNCHECKED).any(0)]
    if unchecked.size:
        whose = (
            ""
            if unchecked.size == chosen.size
            else f" of {listing(np.array(wald.study.names)[unchecked], 4)}"
        )
        yield f"The intervals{whose} come from the curvature alone. profile() would check them."
