"""The search of a study with random effects.

It is the usual search with those as penalised coefficients, whose spreads `smoothing.py` then chooses. Each
optimum found is the start of a descent of the marginal likelihood.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable

import numpy as np

from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Free
from jaxeco.core.errors import FitError
from jaxeco.core.layout import OF_GROUPS, Role
from jaxeco.estimation.descent.levenberg_marquardt import descend, settle
from jaxeco.estimation.descent.marginal import FINEST_GOAL
from jaxeco.estimation.descent.routes import Point, direct_route
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search.basins import is_beside
from jaxeco.estimation.search.multistart import Found, SearchRequest, search
from jaxeco.estimation.search.optima import Peak
from jaxeco.estimation.search.strategy import Strategy
from jaxeco.estimation.smoothing import balanced_roughness, shrinkage_at
from jaxeco.study.penalty import FIRST_ROUGHNESS
from jaxeco.study.study import AT_ZERO, Study

_ITERATIONS = 60
_WITHIN_REACH = 15.0  # under the best, which the marginal likelihood is unlikely to make up
_FAINT = 1e-2  # information on a standard deviation's logarithm, under which it may be on its way to 0
_NO_LOSS = 1e-4  # in log-likelihood


def _name(group: int, column: int) -> str:
    return f"(group {group}, {column})"


def penalised(study: Study) -> Study:
    if not study.packed.groups:
        return study
    places = {
        _name(g, k): np.asarray(members)
        for g, group in enumerate(study.packed.groups)
        for k, members in enumerate(group.members.T)
    }
    penalty = study.penalty.including(places, study.unknowns.has_role(*OF_GROUPS))
    held = dataclasses.replace(study, packed=study.packed.given_groups(), penalty=penalty)
    return held.smoothed(
        dict.fromkeys(places, FIRST_ROUGHNESS) | dict(study.roughness), dict(study.shrinkage)
    )


def released(study: Study, held: Study, point: Point) -> tuple[Study, Free]:
    """The study with what the search of its `penalised` form has learnt, and that point with its spreads."""
    if not study.packed.groups:
        return held, point.free
    transform, spreads = held.packed.transform, balanced_roughness(held, point, shrinkage_at(held, point))
    values = np.array(transform.values(point.free))
    for g, group in enumerate(study.packed.groups):
        for k in np.flatnonzero(np.isnan(group.held[: group.members.shape[1]])).tolist():
            values[group.positions[k]] = spreads[_name(g, k)] * transform.unit[group.members[0, k]]
    packed = held.packed.replace(engine=study.engine, groups=study.packed.groups)
    whole = dataclasses.replace(held, packed=packed, penalty=study.penalty)
    learned = ({name: found[name] for name in study.roughness} for found in (held.roughness, held.shrinkage))
    is_spread = study.unknowns.has_role(Role.SPREAD)
    return whole.smoothed(*learned), np.where(is_spread, transform.free(transform.inside(values)), point.free)


def search_with_groups(
    study: Study, request: SearchRequest, strategy: Strategy, later: Iterable[Lowered] = ()
) -> Found:
    """As `search`, for a study with or without them."""
    found, watch = search(penalised(study), request, strategy, later), request.watch
    if not study.packed.groups:
        return found
    study, best = released(study, found.study, found.point)
    watch.begin("Integrating the random effects out")
    near = [peak for peak in found.peaks[1:] if peak.estimates and peak.behind < _WITHIN_REACH]
    is_spread = study.unknowns.has_role(*OF_GROUPS)
    starts = [best, *(np.where(is_spread, best, peak.free(study.packed)) for peak in near)]
    points = descend(study.packed, [direct_route(start, _ITERATIONS, FINEST_GOAL) for start in starts], watch)
    ranked = sorted(zip(points, [found.peaks[0], *near], strict=True), key=lambda pair: pair[0].value)
    if not np.isfinite(ranked[0][0].value):
        raise FitError(
            "The random effects have no single best value at the optimum, so Laplace's approximation fails. "
            "Give fewer parameters random effects, or use je.sample."
        )
    peaks = _merged(study, ranked) + [peak for peak in found.peaks[1:] if peak not in near]
    return Found(study, _with_zeros(study, ranked[0][0], watch), found.starts, peaks)


def _merged(study: Study, ranked: list[tuple[Point, Peak]]) -> list[Peak]:
    """The marginal likelihood may join optima that were apart."""
    kept: list[tuple[Point, Peak]] = []
    for point, peak in (pair for pair in ranked if np.isfinite(pair[0].value)):
        if (
            same := next((i for i, (other, _) in enumerate(kept) if is_beside(other, point)), None)
        ) is not None:
            other, first = kept[same]
            kept[same] = other, first._replace(starts=dict(Counter(first.starts) + Counter(peak.starts)))
            continue
        estimates = dict(zip(study.names, study.packed.transform.values(point.free).tolist(), strict=True))
        is_apart = bool(kept) and (peak.is_apart or ranked[0][1].is_apart)
        kept.append((point, Peak(float(point.value - ranked[0][0].value), peak.starts, estimates, is_apart)))
    return [peak for _, peak in kept]


def _with_zeros(study: Study, point: Point, watch: Watch) -> Point:
    """A descent only nears a standard deviation of 0. It is put there if that loses nothing."""
    transform, unknowns = study.packed.transform, study.unknowns
    is_faint = unknowns.has_role(Role.SPREAD) & (point.information.diagonal() < _FAINT) & (transform.low == 0)
    if not is_faint.any() or watch.must_stop():
        return point
    start = np.where(is_faint, transform.free(AT_ZERO / 2 * unknowns.given), point.free)
    there = settle(study.packed, start, _ITERATIONS, FINEST_GOAL, ~is_faint)
    return there if there.value < point.value + _NO_LOSS else point
