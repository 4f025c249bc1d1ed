"""The starts of one round: a method for each row of a strategy's table."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.core.layout import Role
from jaxeco.estimation.descent.levenberg_marquardt import descend
from jaxeco.estimation.descent.routes import Point, Route, direct_route
from jaxeco.estimation.search import relaxed
from jaxeco.estimation.search import starts as kinds
from jaxeco.estimation.search.starts import FIRST_ITERATIONS, GOAL, Start, Starts, distinct, staged_route
from jaxeco.estimation.search.strategy import Strategy
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

_MANY_UNKNOWNS = 100  # in one series; a step's cost grows with their square
_SMALLEST_ROUND = 12  # that is worth compiling an easier version of the study for
_CENTRES = 6  # the best ends, which starts are made from
_SEEDS = 3  # the best ends that an easier version hands on
# The least that a segment holds, so that it still shows the period.
_SEGMENT_CYCLES, _SEGMENT_CENSUSES = 1.2, 7
_SEGMENT_TRIES = 8  # scattered starts for the segments, beside the two best ends
_NESTED_FIRST_ROUND = 9  # starts; they are several times as cheap as a filter's
_FEWEST_TO_SKIP = 12  # censuses
# How far process noise is turned down in its logarithm: to a tenth, or until it moves no digit of a
# likelihood.
_FAINT, _NONE = 2.3, 8.0


def is_wide(study: Study) -> bool:
    """Whether a series has so many unknowns that only a few starts can be afforded."""
    return study.packed.rows.positions.shape[1] > _MANY_UNKNOWNS


class Standing(NamedTuple):
    """How a search stands before a round."""

    ends: Sequence[Point] = ()  # of every descent, the best first
    optima: Sequence[Point] = ()  # the distinct ones
    is_confirmed: bool = False


def _best_of(points: Sequence[Point], count: int) -> list[Free]:
    ranked = sorted((point for point in points if np.isfinite(point.value)), key=lambda point: point.value)
    return distinct((point.free for point in ranked), count)


class Proposer:
    """Each row gives the starts that it is asked for, or none if it does not suit the study.

    `loosely` gives a study the settings with which the search descends.
    """

    def __init__(
        self, starts: Starts, strategy: Strategy, loosely: Callable[[PackedStudy], PackedStudy]
    ) -> None:
        self.starts, self.strategy, self._loosely = starts, strategy, loosely
        self._standing, self._centres, self._may_compile = Standing(), starts.leaders, False
        self._deterministic_ends: list[Point] = []

    def next_round(self, standing: Standing, size: int) -> list[Start]:
        starts, is_first = self.starts, not standing.ends
        self._standing, self._centres = standing, _best_of(standing.ends, _CENTRES) or starts.leaders
        # Each easier version must be compiled, which a short series that is soon settled does not repay.
        is_hard = starts.has_many_cycles or not (is_first or standing.is_confirmed)
        self._may_compile = is_hard and size >= _SMALLEST_ROUND and not starts.watch.must_stop()

        chosen = starts.opening()[:size] if is_first else []
        for row, count in (self.strategy.first_round if is_first else self.strategy.later_rounds).items():
            if count := min(math.ceil(count * size / self.strategy.size), size - len(chosen)):
                chosen += getattr(self, row)(count)
        return chosen + self.scattered(size - len(chosen))

    def trial_round(self, size: int) -> list[Start]:
        matched, given, guess, *_ = self.starts.opening()
        chosen = [self.starts.from_regression(), given, guess, matched][:size]
        return chosen + self.scattered(size - len(chosen))

    def scattered(self, count: int) -> list[Start]:
        """Around the best so far; every fourth, around the user's guess."""
        starts = self.starts
        kind = kinds.SLOPES if self._centres is starts.leaders else kinds.NEARBY
        return [
            starts.around(kinds.GUESS, starts.guess)
            if turn % 4 == 1
            else starts.around(kind, starts.pick(self._centres))
            for turn in range(count)
        ]

    def cycles(self, count: int) -> list[Start]:
        return self.starts.cycles(count) if self.starts.rhythm and not is_wide(self.starts.study) else []

    def later_stretches(self, count: int) -> list[Start]:
        if self.starts.censuses < _FEWEST_TO_SKIP:
            return []
        return [self.starts.later_stretch(self.starts.pick(self._centres)) for _ in range(count)]

    def valleys(self, count: int) -> list[Start]:
        optima = self._standing.optima[:_CENTRES]
        return [self.starts.along_valley(self.starts.pick(optima)) for _ in range(count if optima else 0)]

    def segments(self, count: int) -> list[Start]:
        """The optima of the series cut into pieces, none of which is long enough to slip a cycle."""
        starts = self.starts
        if not (self._may_compile and relaxed.Segmented.suits(starts.study)):
            return []
        starts.watch.begin("Fitting the counts in segments, for further starts")
        cut = self._segmented
        levels = starts.slopes.levels[cut.rows, cut.censuses]
        tries = self.cycles(_SEGMENT_TRIES // 2)
        tries += self.scattered(_SEGMENT_TRIES - len(tries))
        routes = [
            staged_route(
                starts.with_counts_at(centre, cut.copied, cut.rows, levels), starts.is_added[cut.copied], 0.6
            )
            for centre in (*self._centres[:2], *(one.route.start for one in tries))
        ]
        return self._from_seeds(kinds.SHOOTING, self._descend(cut.packed, routes), count)

    def deterministic_fits(self, count: int) -> list[Start]:
        """A search without process noise runs alongside a filter's, one round for each."""
        if not self._may_compile:
            return []
        self.starts.watch.begin("Fitting the model without process noise, for further starts")
        nested, ends = self._nested, self._deterministic_ends
        size = nested.strategy.size if ends else _NESTED_FIRST_ROUND
        routes = [start.route for start in nested.next_round(Standing(ends, ends[:1]), size)]
        routes += [direct_route(free, FIRST_ITERATIONS, GOAL) for free in _best_of(ends, _SEEDS)]
        found = [
            point for point in self._descend(nested.starts.study.packed, routes) if np.isfinite(point.value)
        ]
        self._deterministic_ends = sorted([*ends, *found], key=lambda point: point.value)
        return self._from_seeds(kinds.DETERMINISTIC, self._deterministic_ends, count)

    def nested_optimum(self) -> Free | None:
        """The best fit without process noise, if one was made, as a start with next to none."""
        return (
            self._turned_down(self._deterministic_ends[0].free, _NONE) if self._deterministic_ends else None
        )

    @cached_property
    def _nested(self) -> "Proposer":
        assert self.strategy.nested is not None
        return Proposer(self.starts.without_process_noise(), self.strategy.nested, self._loosely)

    @cached_property
    def _segmented(self) -> relaxed.Segmented:
        """Their number is a power of 2, so that few shapes are ever compiled."""
        rhythm = self.starts.rhythm
        by_cycles = rhythm.cycles / _SEGMENT_CYCLES if rhythm else np.inf
        pieces = min(by_cycles, self.starts.censuses / _SEGMENT_CENSUSES)
        return relaxed.Segmented(self.starts.study, 2 ** max(1, round(np.log2(pieces))))

    def _descend(self, easier: PackedStudy, routes: list[Route]) -> list[Point]:
        """The ends on an easier version of the study, in the study's own unknowns."""
        points = descend(self._loosely(easier), routes, self.starts.watch, shown=False)
        return [point._replace(free=point.free[: self.starts.guess.size]) for point in points]

    def _turned_down(self, free: Free, by: float) -> Free:
        return np.where(self.starts.study.unknowns.has_role(Role.PROCESS), self.starts.guess - by, free)

    def _from_seeds(self, kind: str, ends: Sequence[Point], count: int) -> list[Start]:
        """The best end as it is, and then each of the best few in turn, varied."""
        starts, seeds = self.starts, _best_of(ends, _SEEDS)
        if not seeds:
            return []
        if starts.follows_counts:
            chosen = [Start(kind, starts.route(self._turned_down(seeds[0], _FAINT)))]
        else:
            chosen = [starts.around(kind, seeds[0], 0)]
        for turn in range(1, count):
            seed, is_repeat = seeds[turn % len(seeds)], turn >= len(seeds)
            if starts.rhythm and not starts.follows_counts:
                chosen.append(starts.in_phase(kind, seed))
            else:
                chosen.append(starts.around(kind, seed, 0.5 if is_repeat else 0))
        return chosen
