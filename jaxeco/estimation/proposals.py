"""Which starts each round of a search tries: fresh ones, jumps from its optima, and those of easier fits."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxeco.core.arrays import Free
from jaxeco.estimation import relaxed
from jaxeco.estimation import starts as kinds
from jaxeco.estimation.levenberg_marquardt import descend
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.routes import Point, Route, direct_route
from jaxeco.estimation.starts import FIRST_ITERATIONS, GOAL, Start, Starts, distinct, staged_route
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

ROUND = 24  # starts of a deterministic fit
_MANY_CYCLES = 2.5  # from which optima that differ in phase abound


class Standing(NamedTuple):
    """How a search stands before a round."""

    points: list[Point]  # where each descent ended, the best first
    optima: list[Point]  # the distinct ones
    quiet_rounds: int  # since the last clear gain
    is_confirmed: Callable[[], bool]


def _best_of(points: Sequence[Point], count: int) -> list[Free]:
    ranked = sorted((point for point in points if np.isfinite(point.value)), key=lambda point: point.value)
    return distinct((point.free for point in ranked), count)


class Proposer:
    """`rough` gives a study the settings with which the search descends."""

    def __init__(
        self, study: Study, count: int, seed: int, watch: Watch, rough: Callable[[PackedStudy], PackedStudy]
    ) -> None:
        self.study, self.watch, self.filtered, self._rough = study, watch, study.structure.filtered, rough
        self.is_wide = study.packed.rows.positions.shape[1] > 100
        watch.begin("Matching the data's slopes for first guesses")
        self.starts = Starts(
            study, 2 if self.is_wide else max(2 * count, 16), np.random.default_rng(seed), watch
        )
        rhythm = self.starts.rhythm
        self.has_many_cycles = bool(rhythm and rhythm.is_plausible and rhythm.cycles >= _MANY_CYCLES)
        self._deterministic: list[Free] = []

    def _optima_of(self, packed: PackedStudy, routes: list[Route], count: int) -> list[Free]:
        """The best of an easier version of the study, in the study's own unknowns."""
        points = descend(self._rough(packed), routes, self.watch, shown=False)
        size = len(self.study.names)
        return _best_of([point._replace(free=point.free[:size]) for point in points], count)

    @cached_property
    def _shooting(self) -> relaxed.Shooting:
        rhythm = self.starts.rhythm
        pieces = min(rhythm.cycles / 1.2 if rhythm else np.inf, self.starts.censuses / 7)
        return relaxed.Shooting(
            self.study, 2 ** max(1, round(np.log2(pieces)))
        )  # Few shapes are ever compiled.

    def _by_shooting(self, centres: list[Free]) -> list[Free]:
        shooting, starts = self._shooting, self.starts
        levels = starts.slopes.levels[shooting.rows, shooting.censuses]
        beginnings = (
            starts.with_counts_at(centre, shooting.copied, shooting.rows, levels) for centre in centres
        )
        routes = [staged_route(start, starts.is_noise[shooting.copied], 0.6) for start in beginnings]
        return self._optima_of(shooting.packed, routes, 3)

    def _deterministic_optima(self, centres: list[Free], count: int) -> list[Free]:
        """A deterministic search runs alongside a filter's, for its starts are several times as cheap."""
        starts, known = self.starts, self._deterministic
        hops = [starts.hop(starts.pick(known), False) for _ in range(6 if known else 0)]
        around = [*known, *centres[:2]] if known else starts.leaders
        routes = [
            start.route for start in self._plain_starts(ROUND if known else 3 * count, False, around, hops)
        ]
        routes += [direct_route(free, FIRST_ITERATIONS, GOAL) for free in known]
        self._deterministic = self._optima_of(relaxed.without_process_noise(self.study), routes, 3)
        return self._deterministic

    def _from_easier_fits(self, standing: Standing, centres: list[Free], count: int) -> list[Start]:
        """`count` starts from multiple shooting, and as many from the model with or without process noise."""
        study, starts, seeds = self.study, self.starts, {}
        self.watch.begin("Fitting easier versions of the model for further starts")
        # Shooting from the same centres gives the same, so it rests while the search gains nothing.
        if relaxed.Shooting.suits(study) and standing.quiet_rounds % 3 == 0:
            seeds[kinds.SHOOTING] = self._by_shooting(centres)
        if self.filtered:
            seeds[kinds.DETERMINISTIC] = self._deterministic_optima(centres, count)
        elif standing.points and relaxed.can_add_process_noise(study):
            routes = [starts.route(centre, True) for centre in centres[:count]]
            seeds[kinds.STATE_SPACE] = self._optima_of(relaxed.with_process_noise(study), routes, 2)
        is_first = not standing.points
        return [
            self._seeded(kind, found, i, is_first)
            for i in range(count)
            for kind, found in seeds.items()
            if found
        ]

    @cached_property
    def _is_process(self) -> Bool[np.ndarray, " unknowns"]:
        return np.char.startswith(self.study.names, "process_") & self.starts.is_noise

    def _seeded(self, kind: str, seeds: list[Free], turn: int, is_first_round: bool) -> Start:
        starts, seed = self.starts, seeds[turn % len(seeds)]
        if self.filtered and turn == 0:  # Nearly the deterministic fit itself.
            faint = starts.guess - (1.5 if is_first_round else 3)
            return Start(kind, starts.route(np.where(self._is_process, faint, seed), True))
        if self.filtered or not starts.rhythm or turn == 0:
            return starts.around(kind, seed, self.filtered, 0.5 * (turn >= len(seeds)))
        return starts.in_phase(kind, seed)

    def _plain_starts(
        self, count: int, filtered: bool, centres: list[Free], first: list[Start]
    ) -> list[Start]:
        """`first`, then cycles if the counts have one, later stretches, and scatter."""
        starts, chosen = self.starts, first[:count]
        if starts.rhythm and not self.is_wide and (left := count - len(chosen)):
            chosen += starts.cycles(max(1, left // 2), filtered)
        kind = kinds.NEARBY if centres is not starts.leaders else kinds.SLOPES
        for turn in range(count - len(chosen)):
            centre = starts.pick(centres)
            if turn % 4 == 0 and not filtered and starts.censuses >= 12:
                chosen.append(starts.later_stretch(centre))
            elif turn % 4 == 2 and not filtered and starts.rhythm and kind == kinds.NEARBY:
                chosen.append(starts.in_phase(kind, centre))
            elif turn % 4 == 3:
                chosen.append(starts.around(kinds.GUESS, starts.guess, filtered))
            else:
                chosen.append(starts.around(kind, centre, filtered))
        return chosen

    def _jumps(self, optima: list[Point], count: int) -> list[Start]:
        """Basin hopping (Wales and Doye 1997) from the best optima so far."""
        return [
            self.starts.along_valley(optimum, self.filtered)
            if turn % 2 == 0
            else self.starts.hop(optimum.free, self.filtered)
            for turn in range(count if optima else 0)
            for optimum in [self.starts.pick(optima)]
        ]

    def next_round(self, standing: Standing, count: int) -> list[Start]:
        starts, is_later = self.starts, bool(standing.points)
        centres = _best_of(standing.points, 6) or starts.leaders
        first = self._jumps(standing.optima[:6], count // 4) if is_later else starts.first(self.filtered)
        # Each easier version must be compiled, which a short series that is soon settled does not repay.
        is_needed = self.has_many_cycles or (is_later and not standing.is_confirmed())
        if count >= 12 and is_needed and not self.watch.must_stop():
            tries = self._plain_starts(8, True, centres, [])
            seeds = [*centres[:2], *(start.route.start for start in tries)]
            first += self._from_easier_fits(standing, seeds, 2 if is_later else count // 8 + 1)
        return self._plain_starts(count, self.filtered, centres, first)

    def nested(self) -> Free | None:
        """The best fit without process noise, if one was made, as a start with next to none."""
        if not self._deterministic:
            return None
        return np.where(self._is_process, self.starts.guess - 8, self._deterministic[0])
