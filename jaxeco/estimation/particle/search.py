"""The search by particles: starts from easier fits, iterated filtering from each, and a last climb."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.core.errors import FitError
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.particle.iterated import iterate_filters
from jaxeco.estimation.particle.surface import check_size, climb, height
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search import relaxed, strategy
from jaxeco.estimation.search import starts as kinds
from jaxeco.estimation.search.multistart import Found, SearchRequest, search
from jaxeco.estimation.search.optima import Peak
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.particles.estimate import estimate, filter_warnings, particles_for
from jaxeco.study.study import Study

_ROUND, _ROUNDS = 6, 3  # starts, and rounds of them while fewer than three agree
_EASIER_STARTS = 12  # They need only come near.
_KNOWN = 0.5  # information that leaves a free coordinate less uncertain than a guess is
_SCATTER, _COUNTED_SCATTER = 0.7, 0.1  # of a seed that is used again: a factor of 2, and a census's error
_LARGEST_ERROR = 3.0  # of a height that is allowed for, lest one wild estimate join all the groups
_SAME_OPTIMUM = 3.0  # in log-likelihood; iterated filtering ends about that near
_FAR_DROP = 10 * _SAME_OPTIMUM  # that the top's curvature foresees at an end which is not on its slopes
_ROUGH_SPREAD, _SPREAD = 1.4, 0.7  # of a pass's log-likelihood, by which the particles are chosen
_MOST_REFINED = 4  # times the particles for the second climb, whose surfaces average many passes


class _End(NamedTuple):
    kind: str
    free: Free
    height: MonteCarlo


def _seeds(study: Study, request: SearchRequest) -> tuple[Study, list[tuple[str, Free]]]:
    """The guess, and the optima of easier fits in whatever those determine. The best of each come first.

    Those fits also give the study its typical sizes.
    """
    found: list[tuple[int, str, Free]] = [(0, kinds.GUESS, study.unknowns.guess)]
    easier = [(kinds.DETERMINISTIC, strategy.DETERMINISTIC, relaxed.without_process_noise(study.packed))]
    if relaxed.can_add_process_noise(study):
        easier.append((kinds.STATE_SPACE, strategy.STATE_SPACE, relaxed.with_process_noise(study)))
    for kind, suited, packed in easier:
        skeleton = dataclasses.replace(study, model=study.model.skeleton(), packed=packed)
        with suppress(FitError):  # The skeleton may be unable to give a count that the model can.
            result = search(skeleton, dataclasses.replace(request, starts=_EASIER_STARTS), suited)
            study = study.rescaled(result.study.packed.transform.scale)
            is_known = (result.point.information.diagonal() > _KNOWN) & ~study.unknowns.is_added
            for rank, peak in enumerate(peak for peak in result.peaks[:2] if peak.estimates):
                found.append(
                    (rank, kind, np.where(is_known, list(peak.estimates.values()), study.unknowns.guess))
                )
    request.watch.best = -np.inf
    found.sort(key=lambda one: one[0])
    return study, [(kind, study.packed.transform.free(values)) for _, kind, values in found]


def _groups(ends: list[_End]) -> list[list[_End]]:
    groups: list[list[_End]] = []
    for end in (end for end in ends if np.isfinite(end.height)):
        lead = groups[-1][0].height if groups else end.height
        error = min(np.hypot(lead.error, end.height.error), _LARGEST_ERROR)
        if groups and lead - end.height < _SAME_OPTIMUM + 2 * error:
            groups[-1].append(end)
        else:
            groups.append([end])
    return groups


def _twins(study: Study, group: list[_End], top: Point, rng: np.random.Generator, watch: Watch) -> list[_End]:
    """Of the ends at the best height, those that lie far from the top, and beyond a dip."""
    twins = []
    for end in group[1:]:
        way = end.free - top.free
        if way @ (top.information @ way) / 2 > _FAR_DROP and not watch.must_stop():
            middle = height(study.packed, top.free + way / 2, rng)
            if not end.height - middle < _SAME_OPTIMUM + 2 * min(middle.error, _LARGEST_ERROR):
                twins.append(end)
    return twins


def _filtered_ends(
    study: Study, seeds: list[tuple[str, Free]], starts: int | None, rng: np.random.Generator, watch: Watch
) -> list[_End]:
    """Where each start ends, the best first. Once the seeds are used up, they are used again with scatter."""
    ends: list[_End] = []
    total = starts or _ROUND * _ROUNDS
    while len(ends) < total and not (ends and watch.must_stop()):
        chosen = []
        for turn in range(len(ends), min(len(ends) + _ROUND, total)):
            kind, free = (kinds.NEARBY, ends[0].free) if ends and turn % 3 == 0 else seeds[turn % len(seeds)]
            scatter = np.where(study.unknowns.is_counted, _COUNTED_SCATTER, _SCATTER) * (turn >= len(seeds))
            chosen.append((kind, free + scatter * rng.standard_normal(free.size)))
        watch.begin(f"Iterating the particle filter from {len(chosen)} {'more ' if ends else ''}starts")
        reached = iterate_filters(study, np.array([free for _, free in chosen]), rng, watch)
        for (kind, _), free in zip(chosen, reached, strict=True):
            if not (any(np.isfinite(end.height) for end in ends) and watch.is_overdue()):
                ends.append(_End(kind, free, height(study.packed, free, rng)))
        ends.sort(key=lambda end: -end.height)
        watch.advance(1, ends[0].height)
        if not starts and sum(map(len, _groups(ends)[:1])) >= 3:
            break
    return ends


def _prepared(study: Study, points: Sequence[Free]) -> Study:
    return study.repacked(
        study.engine.prepared(study.packed, study.packed.transform.values(np.array(points)))
    )


def particle_search(study: Study, request: SearchRequest) -> Found:
    """The best optimum found. If the number of particles was not given, it is chosen on the way."""
    check_size(study.packed)
    rng, watch, is_choosing = np.random.default_rng(request.seed), request.watch, study.leaves_particles_open
    study, seeds = _seeds(study, request)
    study, values = _prepared(study, [free for _, free in seeds[:3]]), study.packed.transform.values
    ends = _filtered_ends(study, seeds, request.starts, rng, watch)
    # Short pasts may have held the climb back.
    while (longer := _prepared(study, [ends[0].free])).packed.history_share < study.packed.history_share:
        study = longer
        ends = _filtered_ends(study, [(ends[0].kind, ends[0].free), *seeds], request.starts, rng, watch)
    if not (groups := _groups(ends)):
        found = estimate(study.packed, values(ends[0].free), rng)
        reasons = filter_warnings(study.packed, found, study.unknowns.series_names)
        raise FitError(" ".join(["No start gave a finite likelihood.", *reasons]))

    def with_enough_particles(study: Study, free: Free, spread: float) -> Study:
        if not is_choosing or watch.must_stop():
            return study
        watch.begin("Choosing the number of particles")
        return study.with_particles(particles_for(study.packed, values(free), spread, rng))

    study = with_enough_particles(study, ends[0].free, _ROUGH_SPREAD)
    watch.begin("Climbing to the optimum")
    summit, before = climb(study.packed, ends[0].free, rng, watch=watch), study.packed.particles
    study = with_enough_particles(study, summit.free, _SPREAD)
    if study.packed.particles > before:
        finer = study.packed.with_particles(min(study.packed.particles, _MOST_REFINED * before))
        watch.begin(f"Climbing on, with {finer.particles:,} particles")
        summit = climb(finer, summit.free, rng, summit.information, rounds=(2, 10), watch=watch)
    twins = _twins(study, groups[0], summit.point(), rng, watch)
    groups = [
        [end for end in groups[0] if not any(end is twin for twin in twins)],
        *([twin] for twin in twins),
        *groups[1:],
    ]
    peaks = [
        Peak(
            ends[0].height - group[0].height,
            dict(Counter(end.kind for end in group).most_common()),
            dict(zip(study.names, values(group[0].free if i else summit.free).tolist(), strict=True)),
            is_apart=0 < i <= len(twins),
        )
        for i, group in enumerate(groups)
    ]
    return Found(study, summit.point(), len(ends), peaks)
