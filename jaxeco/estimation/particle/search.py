"""The search by particles: starts from easier fits, iterated filtering from each, and a last climb."""

import copy
import dataclasses
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.core.errors import FitError
from jaxeco.estimation import relaxed
from jaxeco.estimation import starts as kinds
from jaxeco.estimation.multistart import Found, OptimizerChoice, check_starts, search
from jaxeco.estimation.optima import Peak
from jaxeco.estimation.particle.iterated import iterate_filters
from jaxeco.estimation.particle.surface import check_size, climb, height
from jaxeco.estimation.progress import Watch
from jaxeco.study.packed import PackedStudy
from jaxeco.study.particles.estimate import MonteCarlo, doubts, estimate, make_room_for_pasts, particles_for
from jaxeco.study.study import Study

_ROUND, _ROUNDS = 6, 3  # starts, and rounds of them while fewer than three agree
_EASIER_STARTS = 12
_SAME_OPTIMUM = 3.0  # in log-likelihood; iterated filtering ends about that near
_ROUGH_SPREAD, _SPREAD = 1.4, 0.7  # of a pass's log-likelihood, by which the particles are chosen
_MOST_REFINED = 4  # times the particles for the second climb, whose surfaces average many passes


class _End(NamedTuple):
    kind: str
    free: Free
    height: MonteCarlo


def _easier_fits(study: Study) -> dict[str, PackedStudy]:
    """The skeleton, and the skeleton under the Gaussian filter."""
    structure = dataclasses.replace(study.structure, particles=0, spec=study.model.skeleton().spec)
    plain = copy.copy(study)
    plain.structure, plain.packed = structure, study.packed.replace(structure=structure)
    easier = {kinds.DETERMINISTIC: relaxed.without_process_noise(plain)}
    if relaxed.can_add_process_noise(study):
        easier[kinds.STATE_SPACE] = relaxed.with_process_noise(plain)
    return easier


def _seeds(study: Study, optimizer: OptimizerChoice, seed: int, watch: Watch) -> list[tuple[str, Free]]:
    """The guess, and the optima of easier fits in whatever those determine. The best of each come first."""
    found: list[tuple[int, str, Free]] = [(0, kinds.GUESS, study.unknowns.guess)]
    for kind, packed in _easier_fits(study).items():
        easier = copy.copy(study)
        easier.model, easier.notes, easier.options = study.model.skeleton(), [], study.options.copy()
        easier.structure, easier.packed = packed.structure, packed
        with suppress(FitError):  # The skeleton may be unable to give a count that the model can.
            result = search(easier, _EASIER_STARTS, optimizer, seed, watch)
            study.rescale(easier.packed.transform.scale)
            is_known = (np.diag(result.point.information) > 0.5) & ~study.unknowns.is_noise
            for rank, peak in enumerate(peak for peak in result.peaks[:2] if peak.estimates):
                found.append(
                    (rank, kind, np.where(is_known, list(peak.estimates.values()), study.unknowns.guess))
                )
    watch.best = -np.inf
    return [
        (kind, study.packed.transform.free(values))
        for _, kind, values in sorted(found, key=lambda one: one[0])
    ]


def _groups(ends: list[_End]) -> list[list[_End]]:
    groups: list[list[_End]] = []
    for end in (end for end in ends if np.isfinite(end.height)):
        lead = groups[-1][0].height if groups else None
        if lead is not None and lead - end.height < _SAME_OPTIMUM + 2 * min(
            np.hypot(lead.error, end.height.error), 3
        ):
            groups[-1].append(end)
        else:
            groups.append([end])
    return groups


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
            scatter = np.where(study.unknowns.is_counted, 0.1, 0.7) * (turn >= len(seeds))
            chosen.append((kind, free + scatter * rng.standard_normal(free.size)))
        watch.begin(f"Iterating the particle filter from {len(chosen)} {'more ' * bool(ends)}starts")
        reached = iterate_filters(study, np.array([free for _, free in chosen]), rng, watch)
        ends += [
            _End(kind, free, height(study.packed, free, rng))
            for (kind, _), free in zip(chosen, reached, strict=True)
        ]
        ends.sort(key=lambda end: -end.height)
        watch.advance(1, ends[0].height)
        if not starts and sum(map(len, _groups(ends)[:1])) >= 3:
            break
    return ends


def particle_search(
    study: Study, starts: int | None, optimizer: OptimizerChoice, seed: int, watch: Watch
) -> Found:
    """The best optimum found. If the number of particles was not given, the study is left with its choice."""
    check_starts(starts)
    check_size(study.packed)
    rng, is_choosing = np.random.default_rng(seed), study.chooses_particles
    seeds, values = _seeds(study, optimizer, seed, watch), study.packed.transform.values
    make_room_for_pasts(study, np.array([values(free) for _, free in seeds[:3]]))
    ends = _filtered_ends(study, seeds, starts, rng, watch)
    while make_room_for_pasts(study, values(ends[0].free)[None]):  # Short pasts may have held the climb back.
        ends = _filtered_ends(study, [(ends[0].kind, ends[0].free), *seeds], starts, rng, watch)
    if not (groups := _groups(ends)):
        messages = doubts(study, estimate(study.packed, values(ends[0].free), rng))
        raise FitError(" ".join(["No start gave a finite likelihood.", *messages]))

    def choose_particles(free: Free, spread: float) -> None:
        if is_choosing and not watch.must_stop():
            watch.begin("Choosing the number of particles")
            study.use_particles(particles_for(study.packed, values(free), spread, rng))

    choose_particles(ends[0].free, _ROUGH_SPREAD)
    watch.begin("Climbing to the optimum")
    summit, before = climb(study.packed, ends[0].free, rng, watch=watch), study.structure.particles
    choose_particles(summit.free, _SPREAD)
    if study.structure.particles > before:
        finer = study.packed.with_particles(min(study.structure.particles, _MOST_REFINED * before))
        watch.begin(f"Climbing on, with {finer.structure.particles:,} particles")
        summit = climb(finer, summit.free, rng, summit.information, rounds=(2, 10), watch=watch)
    peaks = [
        Peak(
            ends[0].height - group[0].height,
            dict(Counter(end.kind for end in group).most_common()),
            dict(zip(study.names, values(group[0].free if i else summit.free).tolist(), strict=True)),
        )
        for i, group in enumerate(groups)
    ]
    return Found(summit.point(), len(ends), peaks)
