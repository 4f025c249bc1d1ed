"""Single starts of each kind, with the route by which each descends.

A long series has an optimum for each way to slip a cycle. So most routes fit a short stretch first, and
lengthen it in stages, which is continuation in the horizon; some first follow a wave through the counts.
"""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.checks.rhythms import counts_of, find_rhythm, levels_of, sinusoids
from jaxeco.core.arrays import Free, Numbers
from jaxeco.estimation.descent.levenberg_marquardt import descend
from jaxeco.estimation.descent.routes import STAGES, Point, Route, Stage, direct_route
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search import relaxed
from jaxeco.estimation.search.gradient_matching import (
    cycle_curves,
    data_curves,
    match,
    matched_starts,
    scatter,
    with_matched_noise,
)
from jaxeco.study.matrices.axes import principal_axes
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

# The kinds, as a result names them.
SLOPES, GUESS, CYCLE, STRETCH = "slopes", "guess", "cycle", "later stretch"
SHOOTING, DETERMINISTIC, STATE_SPACE = "shooting", "deterministic fit", "state-space fit"
NEARBY = "near an optimum"

FIRST_ITERATIONS, GOAL = 40, 1e-3  # on all the counts; only promising descents go on from there
LONG = 24  # censuses, from which even a faint cycle can be worth more than a level line
_MANY_CYCLES = 2.5  # from which optima that differ in phase abound
_DISTINCT = 0.3  # in a free coordinate; nearer starts end alike

# The early stages of a route need only come near, and are pulled back so that few counts cannot mislead them.
_EARLY_ITERATIONS, _EARLY_GOAL, _EARLY_PULL = 15, 0.05, 0.3
_EARLY = np.arange(STAGES) < STAGES - 1
_FIRST_CENSUSES, _GROWTH = 5, 1.5  # the first stretch, and the factor by which each is longer

# Sizes of scatter, in free coordinates. Wider finds more distant optima, and loses more starts.
_SCATTER = (0.2, 1.2)  # the range of a start's standard deviation
_COUNTED_SCATTER = 0.2  # as a share of that, for an initial value that was counted
_VALLEY_ERRORS, _LONGEST_JUMP = (
    5.5,
    1.5,
)  # a jump along a valley: so many standard errors, but no more than this
_WAITS = (0.1, 0.6)  # the share of a series that a later stretch skips
_TRIES = 3  # of gradient matching for each cycle, of which the best is kept
_SCREENED, _SCREENING_STEPS = 64, 3  # scattered points, and the evaluations that each gets

Centre = TypeVar("Centre")
Wave = tuple[float, float]  # a period, and a boost for `sinusoids`


class Start(NamedTuple):
    kind: str
    route: Route


def distinct(candidates: Iterable[Free], count: int) -> list[Free]:
    chosen: list[Free] = []
    for candidate in candidates:
        if len(chosen) < count and all(np.abs(candidate - other).max() > _DISTINCT for other in chosen):
            chosen.append(candidate)
    return chosen


def staged_route(start: Free, is_added: Bool[np.ndarray, " unknowns"], shortest: float) -> Route:
    """From the `shortest` share of each series to the whole. The noise is held meanwhile."""
    lengthenings = np.ceil(np.log(1 / shortest) / np.log(_GROWTH))
    used = int(np.clip(lengthenings + 1, 1, STAGES - 1))
    horizons = np.concatenate([np.zeros(STAGES - 1 - used), np.geomspace(1, shortest, used)[::-1], [1]])
    stages = Stage(
        horizon=horizons,
        pull=_EARLY_PULL * _EARLY,
        moving=~(_EARLY[:, None] & is_added),
        iterations=np.where(_EARLY, _EARLY_ITERATIONS * (horizons > 0), FIRST_ITERATIONS),
        goal=np.where(_EARLY, _EARLY_GOAL, GOAL),
    )
    return Route(start, stages)


def _guided(route: Route, guide: Float[Numbers, "series times channels"]) -> Route:
    return route._replace(stages=route.stages._replace(guided=_EARLY), guide=guide)


class Starts:
    """Draws starts. Its `study` has the typical sizes that gradient matching from `count` points found.

    If the likelihood `follows_counts`, as a filter's does, a start needs no stages and its noise is
    scattered.
    """

    def __init__(
        self, study: Study, count: int, follows_counts: bool, rng: np.random.Generator, watch: Watch
    ) -> None:
        self.follows_counts, self.rng, self.watch = follows_counts, rng, watch
        self.slopes, self.is_added = data_curves(study), study.unknowns.is_added
        self.study, matched, self._unexplained = matched_starts(study, self.slopes, count, rng, watch)
        self.transform = self.study.packed.transform
        self.guess = self.transform.free(study.unknowns.guess)
        self.leaders = distinct(self.transform.free(matched), max(1, count // 8))
        self.censuses = max(len(series.times) for series in study.series)
        rhythm, model = find_rhythm(study), study.model
        can_cycle = len(model.species) > 1 or model.delays or model.step_length
        is_worth_trying = rhythm and (rhythm.is_plausible or (can_cycle and self.censuses >= LONG))
        self.rhythm = rhythm if is_worth_trying and self.slopes.weights.any() else None

    def screen(self, loose: PackedStudy) -> None:
        """Take the leaders from a wide scatter, by their likelihood.

        That is for counts with no slopes to match, or where nothing near the guess can be solved, as when a
        stock would have collapsed under its catches.
        """
        candidates = scatter(self.study, self.slopes, _SCREENED, self.rng)
        routes = [direct_route(free, _SCREENING_STEPS, GOAL) for free in candidates]
        points = sorted(descend(loose, routes, self.watch, shown=False), key=lambda point: point.value)
        possible = (point.free for point in points if np.isfinite(point.value))
        self.leaders = distinct(possible, len(self.leaders)) or self.leaders

    @property
    def has_many_cycles(self) -> bool:
        return bool(self.rhythm and self.rhythm.is_plausible and self.rhythm.cycles >= _MANY_CYCLES)

    def without_process_noise(self) -> "Starts":
        """Those for the deterministic version of the study, from the same random numbers."""
        other = copy.copy(self)
        other.study, other.follows_counts = (
            self.study.repacked(relaxed.without_process_noise(self.study.packed)),
            False,
        )
        return other

    def route(self, start: Free) -> Route:
        """A filter needs no short stretch, but its noise is held at first, lest it explain everything."""
        shortest = 1.0 if self.follows_counts else min(1.0, _FIRST_CENSUSES / self.censuses)
        return staged_route(start, self.is_added, shortest)

    def opening(self) -> list[Start]:
        """The best matches of the slopes, and the user's guess, each with and without stages."""
        given = self.transform.free(self.study.unknowns.given)
        return [
            Start(SLOPES, self.route(self.leaders[0])),
            Start(GUESS, direct_route(given, FIRST_ITERATIONS, GOAL)),
            Start(GUESS, self.route(self.guess)),
            Start(SLOPES, direct_route(self.leaders[0], FIRST_ITERATIONS, GOAL)),
            *(Start(SLOPES, self.route(leader)) for leader in self.leaders[1:3]),
        ]

    def from_regression(self) -> Start:
        """The best match of the slopes; for a filter, with the noise that its misses suggest."""
        start = self.leaders[0]
        if self.follows_counts:
            values = self.transform.values(start)
            start = self.transform.free(
                with_matched_noise(self.study, self.slopes, self._unexplained, values)
            )
        return Start(SLOPES, direct_route(start, FIRST_ITERATIONS, GOAL))

    def pick(self, centres: Sequence[Centre]) -> Centre:
        """One of them, each half as likely as the one before."""
        return centres[min(self.rng.geometric(0.5) - 1, len(centres) - 1)]

    def near(self, centre: Free, spread: float = 1.0) -> Free:
        """A parameter moves alike in every series."""
        unknowns = self.study.unknowns
        moves = self.rng.standard_normal(len(unknowns.layout.keys))[unknowns.slot] * self.rng.uniform(
            *_SCATTER
        )
        moves *= ~unknowns.is_random
        parameters = np.where(
            unknowns.is_counted, self.guess + _COUNTED_SCATTER * moves, centre + spread * moves
        )
        return np.where(self.is_added, self.guess + moves * self.follows_counts, parameters)

    def around(self, kind: str, centre: Free, spread: float = 1.0) -> Start:
        return Start(kind, self.route(self.near(centre, spread)))

    def along_valley(self, optimum: Point) -> Start:
        """A long jump in the directions that the counts hardly determine, which keeps the optimum's phase.

        The descent first follows the optimum's own run, to regain what the jump lost of it.
        """
        curvatures, directions = principal_axes(optimum.information)
        lengths = (np.abs(curvatures) / _VALLEY_ERRORS**2 + _LONGEST_JUMP**-2) ** -0.5
        jump = directions.combined(lengths * self.rng.standard_normal(lengths.size))
        packed = self.study.packed
        run = packed.terms(self.transform.values(optimum.free)).expected
        guide = np.where(np.isnan(packed.rows.counts), np.nan, run)
        return Start(NEARBY, _guided(self.route(optimum.free + jump * ~self.is_added), guide))

    def with_counts_at(
        self,
        start: Free,
        unknowns: Int[np.ndarray, " _"],
        rows: Sequence[int],
        levels: Float[Numbers, "_ species"],
    ) -> Free:
        """The start, where each initial value among `unknowns` is set to its level if it was counted."""
        own, model = self.study.unknowns, self.study.model
        is_initial = own.is_initial[unknowns]
        species = np.where(is_initial, own.slot[unknowns] - own.layout.initial.start, 0)
        level, is_signed = levels[np.arange(len(unknowns)), species], np.array(model.spec.signed)[species]
        transform = self.transform.take(unknowns)
        counted = transform.free(transform.inside(np.where(is_signed, level, np.exp(level * ~is_signed))))
        return np.where(is_initial & ~self.slopes.is_hidden[rows, species], counted, start[unknowns])

    def _beginning_at(self, start: Free, levels: Float[Numbers, "series species"]) -> Free:
        rows = np.maximum(self.study.unknowns.owner, 0)
        return self.with_counts_at(start, np.arange(start.size), rows.tolist(), levels[rows])

    def later_stretch(self, centre: Free) -> Start:
        """The first counts may be a transient. Skipping whole periods keeps the phase right for the start."""
        times, step = np.asarray(self.study.packed.rows.times), self.study.model.step_length
        wait = self.rng.uniform(*_WAITS) * np.ptp(times, axis=1).max()
        for unit in filter(None, (self.rhythm and self.rhythm.periods[0], step)):
            wait = unit * max(round(wait / unit), 1)
        census = np.abs(times - times[:, :1] - wait).argmin(1)
        levels = self.slopes.levels[np.arange(len(times)), census]
        route = self.route(self._beginning_at(self.near(centre, 0.3), levels))
        return Start(STRETCH, route._replace(stages=route.stages._replace(wait=wait * _EARLY)))

    def _some_wave(self) -> Wave:
        """A period from the periodogram's peaks, or one time in five from around the highest."""
        assert self.rhythm is not None
        periods = self.rhythm.periods
        favour = 0.45 if self.rhythm.is_plausible else 0.2  # of each peak over the lower ones
        period = periods[(self.rng.geometric(favour) - 1) % periods.size]
        if self.rng.random() < 0.2:  # The drift is about as wide as a peak, which narrows with more cycles.
            period = periods[0] * np.exp(self.rng.normal() * min(0.25, 1.5 / self.rhythm.cycles))
        return float(period), float(self.rng.random())

    @cached_property
    def _levels(self) -> Float[np.ndarray, "series times channels"]:
        return levels_of(self.study, self.study.packed.rows.counts)

    def in_phase(self, kind: str, start: Free, wave: Wave | None = None) -> Start:
        """A descent that first follows a wave through the counts, and so arrives with that wave's phase."""
        wave, times = wave or self._some_wave(), self.study.packed.rows.times
        guide = counts_of(self.study, sinusoids(times, self._levels, *wave))
        levels = sinusoids(times, np.asarray(self.slopes.levels), *wave)[:, 0]
        route = self.route(self._beginning_at(np.where(self.is_added, self.guess, start), levels))
        return Start(kind, _guided(route, guide))

    def cycles(self, count: int) -> list[Start]:
        """Starts with an equilibrium at the data's geometric means, and a period like theirs."""
        waves = [self._some_wave() for _ in range(count)]
        scattered = scatter(self.study, self.slopes, _TRIES * count + 1, self.rng)[1:]
        scattered[::_TRIES] = [self.pick(self.leaders) for _ in waves]
        curves = [cycle_curves(self.study, self.slopes, *wave, self.rng) for wave in waves]
        points = match(self.study, scattered, [own for own in curves for _ in range(_TRIES)], self.watch)
        tries = (points[first : first + _TRIES] for first in range(0, len(points), _TRIES))
        best = [min(own, key=lambda point: point.value).free for own in tries]
        if self.follows_counts:
            return [self.around(CYCLE, start, 0) for start in best]
        return [self.in_phase(CYCLE, start, wave) for start, wave in zip(best, waves, strict=True)]
