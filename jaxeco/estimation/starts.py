"""Starts of different kinds. Optima on which unlike starts agree are seldom beaten."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.checks.rhythms import counts_of, find_rhythm, levels_of, sinusoids
from jaxeco.core.arrays import Free, Numbers
from jaxeco.estimation.gradient_matching import cycle_curves, data_curves, match, matched_starts, scatter
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.routes import STAGES, Point, Route, Stage, direct_route
from jaxeco.study.likelihood import terms_at
from jaxeco.study.study import Study

# The kinds, as a result names them.
SLOPES, GUESS, CYCLE, STRETCH = "slopes", "guess", "cycle", "later stretch"
SHOOTING, DETERMINISTIC, STATE_SPACE, NEARBY = (
    "shooting",
    "deterministic fit",
    "state-space fit",
    "near an optimum",
)

FIRST_ITERATIONS, GOAL = 40, 1e-3  # on all the counts; only promising descents go on from there
_EARLY = np.arange(STAGES) < STAGES - 1
LONG = 24  # censuses


Centre = TypeVar("Centre")


class Start(NamedTuple):
    kind: str
    route: Route


def distinct(candidates: Iterable[Free], count: int) -> list[Free]:
    chosen: list[Free] = []
    for candidate in candidates:
        if len(chosen) < count and all(np.abs(candidate - other).max() > 0.3 for other in chosen):
            chosen.append(candidate)
    return chosen


def staged_route(start: Free, is_noise: Bool[np.ndarray, " unknowns"], shortest: float) -> Route:
    """A short stretch has few optima, and its best leads to a longer one's. The noise is held meanwhile."""
    stages = int(np.clip(np.ceil(np.log(shortest) / np.log(1 / 1.5)) + 1, 1, STAGES - 1))
    horizons = np.concatenate([np.zeros(STAGES - 1 - stages), np.geomspace(1, shortest, stages)[::-1], [1]])
    iterations = np.where(_EARLY, 15 * (horizons > 0), FIRST_ITERATIONS)
    moving = ~(_EARLY[:, None] & is_noise)
    return Route(start, Stage(horizons, 0.3 * _EARLY, moving, iterations, np.where(_EARLY, 0.05, GOAL)))


def _guided(route: Route, guide: Float[Numbers, "series times channels"]) -> Route:
    return route._replace(stages=route.stages._replace(guided=_EARLY), guide=guide)


class Starts:
    """Draws starts for a study, and sets its typical sizes. `filtered` is for a state-space fit."""

    def __init__(self, study: Study, count: int, rng: np.random.Generator, watch: Watch) -> None:
        self.study, self.rng, self.watch = study, rng, watch
        self.slopes, self.is_noise = data_curves(study), study.unknowns.is_noise
        matched = matched_starts(study, self.slopes, count, rng, watch)
        self.transform = study.packed.transform
        self.guess = self.transform.free(study.unknowns.guess)
        self.leaders = distinct(self.transform.free(matched), max(1, count // 8))
        rhythm = find_rhythm(study)
        self.censuses = max(len(series.times) for series in study.series)
        model = study.model
        # In a long series even a faint cycle can be worth more than a level line.
        can_cycle = len(model.species) > 1 or model.delays or model.step_length
        is_worth_trying = rhythm and (rhythm.is_plausible or (can_cycle and self.censuses >= LONG))
        self.rhythm = rhythm if is_worth_trying and self.slopes.weights.any() else None

    def route(self, start: Free, filtered: bool) -> Route:
        """A filter follows the data by itself, but the noise is held at first, lest it explain them all."""
        return staged_route(start, self.is_noise, 1.0 if filtered else min(1.0, 5 / self.censuses))

    def first(self, filtered: bool) -> list[Start]:
        given = self.transform.free(self.study.unknowns.given)
        return [
            Start(SLOPES, self.route(self.leaders[0], filtered)),
            Start(GUESS, direct_route(given, FIRST_ITERATIONS, GOAL)),
            Start(GUESS, self.route(self.guess, filtered)),
            Start(SLOPES, direct_route(self.leaders[0], FIRST_ITERATIONS, GOAL)),
            *(Start(SLOPES, self.route(leader, filtered)) for leader in self.leaders[1:3]),
        ]

    def pick(self, centres: Sequence[Centre]) -> Centre:
        """One of them, the earlier the likelier."""
        return centres[min(self.rng.geometric(0.5) - 1, len(centres) - 1)]

    def near(self, centre: Free, filtered: bool, spread: float = 1.0) -> Free:
        unknowns = self.study.unknowns
        noise = self.rng.standard_normal(len(unknowns.slots.names))[unknowns.slot] * self.rng.uniform(
            0.2, 1.2
        )
        parameters = np.where(unknowns.is_counted, self.guess + noise / 5, centre + spread * noise)
        return np.where(self.is_noise, self.guess + noise * filtered, parameters)

    def around(self, kind: str, centre: Free, filtered: bool, spread: float = 1.0) -> Start:
        return Start(kind, self.route(self.near(centre, filtered, spread), filtered))

    def hop(self, centre: Free, filtered: bool) -> Start:
        """A short jump, and a descent on all the counts at once, which a first stretch cannot mislead.

        A filter has an optimum for each way to share out the noise, so some of its sources are all but shut.
        """
        start = self.near(centre, filtered, 0.5)
        if not filtered:
            return Start(NEARBY, direct_route(start, FIRST_ITERATIONS, GOAL))
        is_shut = self.is_noise & (self.rng.random(start.size) < 0.4)
        return Start(NEARBY, self.route(start - 2.5 * is_shut, True))

    def along_valley(self, optimum: Point, filtered: bool) -> Start:
        """A long jump in the directions that the counts hardly determine, which keeps the optimum's phase.

        A deterministic descent first follows the optimum's own run, to regain what the jump lost of it.
        """
        curvatures, directions = np.linalg.eigh(optimum.information)
        lengths = 1 / np.sqrt(np.abs(curvatures) / 30 + 1 / 1.5**2)
        jump = directions @ (lengths * self.rng.standard_normal(lengths.size))
        route = self.route(optimum.free + jump * (filtered | ~self.is_noise), filtered)
        if not filtered:
            packed = self.study.packed
            run = terms_at(packed, self.transform.values(optimum.free)).expected
            route = _guided(route, np.where(np.isnan(packed.rows.counts), np.nan, run))
        return Start(NEARBY, route)

    def with_counts_at(
        self,
        start: Free,
        unknowns: Int[np.ndarray, " _"],
        rows: Sequence[int],
        levels: Float[Numbers, "_ species"],
    ) -> Free:
        """The start, where each initial value among `unknowns` is set to its level if it was counted."""
        own, model = self.study.unknowns, self.study.model
        species = np.clip(
            own.slot[unknowns] - (len(model.names) - len(model.species)), 0, len(model.species) - 1
        )
        level, is_signed = levels[np.arange(len(unknowns)), species], np.array(model.spec.signed)[species]
        transform = self.transform.take(unknowns)
        counted = transform.free(transform.inside(np.where(is_signed, level, np.exp(level * ~is_signed))))
        return np.where(
            own.is_initial[unknowns] & ~self.slopes.is_hidden[rows, species], counted, start[unknowns]
        )

    def _beginning_at(self, start: Free, levels: Float[Numbers, "series species"]) -> Free:
        rows = np.maximum(self.study.unknowns.owner, 0)
        return self.with_counts_at(start, np.arange(start.size), rows.tolist(), levels[rows])

    def later_stretch(self, centre: Free) -> Start:
        """The first counts may be a transient. Skipping whole periods keeps the phase right for the start."""
        times, step = np.asarray(self.study.packed.rows.times), self.study.model.step_length
        wait = self.rng.uniform(0.1, 0.6) * np.ptp(times, axis=1).max()
        for unit in filter(None, (self.rhythm and self.rhythm.periods[0], step)):
            wait = unit * max(round(wait / unit), 1)
        census = np.abs(times - times[:, :1] - wait).argmin(1)
        levels = self.slopes.levels[np.arange(len(times)), census]
        route = self.route(self._beginning_at(self.near(centre, False, 0.3), levels), False)
        return Start(STRETCH, route._replace(stages=route.stages._replace(wait=wait * _EARLY)))

    def _some_wave(self) -> tuple[float, float]:
        """A period from the periodogram's peaks, or from around the highest, and a boost for its wave."""
        assert self.rhythm is not None
        periods = self.rhythm.periods
        favour = 0.45 if self.rhythm.is_plausible else 0.2  # of each peak over the lower ones
        period = periods[(self.rng.geometric(favour) - 1) % periods.size]
        if self.rng.random() < 0.2:
            period = periods[0] * np.exp(self.rng.normal() * min(0.25, 1.5 / self.rhythm.cycles))
        return float(period), float(self.rng.random())

    @cached_property
    def _levels(self) -> Float[np.ndarray, "series times channels"]:
        return levels_of(self.study, self.study.packed.rows.counts)

    def in_phase(self, kind: str, start: Free, wave: tuple[float, float] | None = None) -> Start:
        """A descent that first follows a wave through the counts, and so arrives with that wave's phase."""
        wave, times = wave or self._some_wave(), self.study.packed.rows.times
        guide = counts_of(self.study, sinusoids(times, self._levels, *wave))
        levels = sinusoids(times, np.asarray(self.slopes.levels), *wave)[:, 0]
        route = self.route(self._beginning_at(np.where(self.is_noise, self.guess, start), levels), False)
        return Start(kind, _guided(route, guide))

    def cycles(self, count: int, filtered: bool) -> list[Start]:
        """Starts with an equilibrium at the data's geometric means, and a period like theirs."""
        waves, tries = [self._some_wave() for _ in range(count)], 3
        scattered = scatter(self.study, self.slopes, tries * count + 1, self.rng)[1:]
        scattered[::tries] = [self.pick(self.leaders) for _ in waves]
        curves = [cycle_curves(self.study, self.slopes, *wave, self.rng) for wave in waves]
        points = match(self.study, scattered, [own for own in curves for _ in range(tries)], self.watch)
        best = [min(points[i * tries :][:tries], key=lambda point: point.value).free for i in range(count)]
        if filtered:
            return [self.around(CYCLE, start, True, 0) for start in best]
        return [self.in_phase(CYCLE, start, wave) for start, wave in zip(best, waves, strict=True)]
