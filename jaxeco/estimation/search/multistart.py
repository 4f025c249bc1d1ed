"""The search for the best optimum, by rounds of descents as `strategy.py` directs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from jaxeco.batch.workers import await_all, awaited, compile_ahead
from jaxeco.checks.rhythms import explained_share, find_rhythm
from jaxeco.compiling.jit import Lowered
from jaxeco.core.errors import FitError
from jaxeco.estimation.descent.levenberg_marquardt import (
    descend,
    evaluate,
    evaluate_each,
    lowered_descent,
    settle,
)
from jaxeco.estimation.descent.polish import POLISHED, polish
from jaxeco.estimation.descent.routes import Point, Route, direct_route
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search import starts as kinds
from jaxeco.estimation.search.basins import End, far_optima, peaks_of
from jaxeco.estimation.search.optima import SAME_HEIGHT, Optimum, Peak, spike
from jaxeco.estimation.search.proposals import Proposer, Standing, is_wide
from jaxeco.estimation.search.starts import FIRST_ITERATIONS, GOAL, Starts, distinct
from jaxeco.estimation.search.strategy import (
    DEAR_WORK,
    TRIAL_SIZE,
    WIDE_TRIAL_SIZE,
    Evidence,
    Strategy,
    is_confirmed,
)
from jaxeco.estimation.smoothing import choose_roughness
from jaxeco.study.packed import PackedStudy
from jaxeco.study.solving import why_impossible, with_stiff_solver
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import optax

OptimizerChoice: TypeAlias = Union["optax.GradientTransformation", None]  # None is Levenberg-Marquardt
Optimiser = Callable[[PackedStudy, list[Route], Watch], list[Point]]

# Differences in log-likelihood.
_CLEAR_GAIN = 0.5  # It moves an estimate by a standard error.
_CLEARLY_BETTER = 2.0  # about the width of a 95% interval
_FAR_WORSE = 20.0  # than any interval would allow, whatever the error in a spike's gain
_PROMISING = 10.0  # how far behind the best an unfinished descent may be, and still go on

_FINALISTS, _FINAL_ITERATIONS = 6, 100  # the most of those that go on, and for how long
_POORLY_EXPLAINED = 0.5  # of the counts' variance: the model then leaves more than it accounts for
_MOST_OPTIMA, _MOST_SPIKES = 10, 6  # that a result lists, and that are passed over
_MOST_STARTS = 100_000  # They would take hours.
# Many series pin the first guesses down and make each start dear, so their rounds are smaller.
_SERIES_IN_A_ROUND, _SMALLEST_ROUND, _WIDE_STARTS = 480, 8, 4
_FEW_MATCHES = 2  # of the slopes, for a trial or a wide study
_STEPS, _STEPS_PER_CENSUS = 3000, 50  # the budget of a loose solve: far more than a plausible model takes


@dataclass(frozen=True)
class SearchRequest:
    """The options of `fit` that steer a search."""

    starts: int | None
    optimizer: OptimizerChoice
    seed: int
    watch: Watch

    def __post_init__(self) -> None:
        if self.starts is not None and not 1 <= self.starts <= _MOST_STARTS:
            raise FitError(f"starts must be from 1 to {_MOST_STARTS:,}, not {self.starts}.")


class Found(NamedTuple):
    study: Study  # with what the search has learnt: typical sizes, the solver, the smoothness, the particles
    point: Point
    starts: int
    peaks: list[Peak]

    @property
    def reached(self) -> int:
        return sum(self.peaks[0].starts.values())

    def optimum(self, watch: Watch) -> Optimum:
        free, _, _, information, gain = self.point
        return Optimum(free, information, float(gain), self.starts, self.reached, self.peaks, watch.timed_out)


def search(study: Study, request: SearchRequest, strategy: Strategy, later: Iterable[Lowered] = ()) -> Found:
    """The best optimum found. The programs that the caller will run `later` are compiled meanwhile."""
    starts, watch = request.starts, request.watch
    by_series = int(np.clip(_SERIES_IN_A_ROUND // len(study.series), _SMALLEST_ROUND, strategy.size))
    size = min(starts, strategy.size) if starts else by_series
    total = starts or (_WIDE_STARTS if is_wide(study) else strategy.most_rounds * size)
    optimiser = _optimiser(study, request.optimizer)
    watch.begin("Compiling the model")
    compiling = compile_ahead(_programs(study.packed, later))
    rounds = None
    if not starts and _deserves_a_trial(study):
        rounds = _Rounds(study, request, strategy, optimiser, _FEW_MATCHES)
        awaited(compiling[0])
        rounds.run(WIDE_TRIAL_SIZE if is_wide(study) else TRIAL_SIZE, is_trial=True)
    if rounds is None or not (rounds.is_unanimous or watch.must_stop()):
        matches = _FEW_MATCHES if is_wide(study) else 2 * max(size, _SMALLEST_ROUND)
        rounds = _Rounds(study, request, strategy, optimiser, matches)
        awaited(compiling[0])
        rounds.run(min(size, total))
    # A later leader that strays into a stiff corner is cheaper to finish with the full budget of steps.
    if stiff := rounds.stiff_study():
        await_all(compiling)
        return search(stiff, request, strategy)
    while len(rounds.ends) < total and rounds.goes_on() and not watch.must_stop():
        rounds.run(min(size, total - len(rounds.ends)))
    rounds.try_nested()
    rounds.try_far_sides()

    tried = len(rounds.ends)
    best = rounds.best_optimum()
    study, best = choose_roughness(rounds.study, best, watch)
    await_all(compiling)
    return Found(study, best, tried, rounds.peaks())


def _deserves_a_trial(study: Study) -> bool:
    if study.packed.work < DEAR_WORK:
        return False
    return not ((rhythm := find_rhythm(study)) and rhythm.is_clear)


def _optimiser(study: Study, optimizer: OptimizerChoice) -> Optimiser:
    if optimizer is None:
        return descend
    from jaxeco.estimation.descent.optax_descent import OptaxDescent

    method = OptaxDescent(optimizer)
    method.check(len(study.names))
    return method.descend


def _programs(packed: PackedStudy, later: Iterable[Lowered]) -> Iterator[Lowered]:
    """The descent comes first, as the slowest to compile. Each is traced only when it is asked for."""
    yield lowered_descent(packed)
    yield from later


def _ranked(ends: Iterable[End]) -> list[End]:
    return sorted(ends, key=lambda end: end.point.value)


class _Rounds:
    """The ends of all descents so far, the best first."""

    def __init__(
        self, study: Study, request: SearchRequest, strategy: Strategy, optimiser: Optimiser, matches: int
    ) -> None:
        self.request, self.strategy, self.descend, self.watch = request, strategy, optimiser, request.watch
        self.watch.begin("Matching the data's slopes for first guesses")
        self.starts = Starts(
            study, matches, strategy.follows_counts, np.random.default_rng(request.seed), self.watch
        )
        self.study, self.proposer = self.starts.study, Proposer(self.starts, strategy, self.loosely)
        self.budget = _STEPS + _STEPS_PER_CENSUS * study.packed.rows.times.shape[1]
        self._thrift = 1  # by which the loose solves divide that
        self._has_full_budget = False
        self.ends: list[End] = []
        self.quiet_rounds = 0
        self.is_unanimous = False  # whether all the starts of a trial round reached one optimum

    @property
    def lowest(self) -> float:
        return float(self.ends[0].point.value) if self.ends else np.inf

    def loosely(self, packed: PackedStudy) -> PackedStudy:
        """Solved roughly, and given up early."""
        return packed.solving(
            rtol=max(packed.settings.rtol, self.strategy.rtol), budget=self.budget // self._thrift
        )

    def run(self, size: int, is_trial: bool = False) -> None:
        standing, before = Standing(), self.lowest
        if self.ends:
            self._economise()
            optima = [group[0].point for group in self._groups()]
            standing = Standing([end.point for end in self.ends], optima, is_confirmed(self._evidence()))
        loose, has_slopes = self.loosely(self.study.packed), self.starts.slopes.weights.any()
        if np.isinf(before) and (self.ends or not has_slopes) and not is_wide(self.study):
            self.starts.screen(loose)
        chosen = self.proposer.trial_round(size) if is_trial else self.proposer.next_round(standing, size)
        self.watch.begin(f"Descending from {size} {'more ' if self.ends else ''}starts")
        points = self.descend(loose, [start.route for start in chosen], self.watch)
        if self.watch.timed_out:  # Some were still on a part of the counts, and some had not begun.
            begun = [i for i, point in enumerate(points) if np.isfinite(point.value)] or range(len(points))
            chosen = [chosen[i] for i in begun]
            points = evaluate_each(loose, [points[i].free for i in begun])
        else:
            points = self._with_promising_finished(loose, points)
        self._rank(
            [*self.ends, *(End(start.kind, point) for start, point in zip(chosen, points, strict=False))]
        )
        self.quiet_rounds = 0 if self.lowest < before - _CLEAR_GAIN else self.quiet_rounds + 1
        self.is_unanimous = is_trial and list(map(len, self._groups())) == [size]

    def goes_on(self) -> bool:
        """If no start could be solved, one more round has all the steps that the user allows."""
        if np.isfinite(self.lowest):
            return bool(self.request.starts) or not (self.is_unanimous or is_confirmed(self._evidence()))
        had_full_budget, self._has_full_budget = self._has_full_budget, True
        self.budget = int(self.study.packed.settings.budget)
        return not had_full_budget

    def _evidence(self) -> Evidence:
        reached = Counter(end.kind for group in self._groups()[:1] for end in group)
        could_cycle = reached and self.starts.rhythm and self.starts.censuses >= kinds.LONG
        best = self.starts.transform.values(self.ends[0].point.free)
        is_poor = bool(could_cycle and explained_share(self.study, best) < _POORLY_EXPLAINED)
        return Evidence(
            starts=reached.total(),
            share=reached.total() / len(self.ends),
            kinds=len(set(reached) - {kinds.NEARBY}),
            quiet_rounds=self.quiet_rounds,
            has_many_cycles=self.starts.has_many_cycles,
            is_poor=is_poor,
        )

    def _economise(self) -> None:
        """Starts that stray into stiff corners take most of the time, so good ones set the steps of all.

        That is a half or a quarter, and never under four times what the cheapest point near the lead takes.
        """
        loose = self.loosely(self.study.packed)
        near_the_lead = (
            end.point.free for end in self.ends if end.point.value < self.lowest + _CLEARLY_BETTER
        )
        good = distinct(near_the_lead, self.strategy.size)

        def suffices(budget: int) -> bool:
            return any(
                np.isfinite(point.value) for point in evaluate_each(loose.solving(budget=budget), good)
            )

        self._thrift = next((by for by in (4, 2) if good and suffices(self.budget // (4 * by))), 1)

    def _with_promising_finished(self, loose: PackedStudy, points: list[Point]) -> list[Point]:
        """Only the unfinished descents that may yet lead go on, so hopeless ones cost no more time."""
        lowest = min(self.lowest, *(point.value for point in points))

        def is_promising(point: Point) -> bool:
            return bool(
                np.isfinite(point.value)
                and point.gain > GOAL
                and point.value - point.gain < lowest + _PROMISING
            )

        ranked = sorted(range(len(points)), key=lambda i: points[i].value)
        if not (going := [i for i in ranked if is_promising(points[i])][:_FINALISTS]):
            return points
        routes = [direct_route(points[i].free, _FINAL_ITERATIONS, GOAL) for i in going]
        finished = dict(zip(going, self.descend(loose, routes, self.watch), strict=False))
        # One that the clock stopped before it began has no value.
        return [
            min(finished.get(i, point), point, key=lambda one: one.value) for i, point in enumerate(points)
        ]

    def _rank(self, ends: Iterable[End]) -> None:
        """A leader must keep its lead when solved properly, and without a spike at a first count."""
        packed, self.ends = self.study.packed, _ranked(ends)
        exact = packed.solving(
            budget=min(30 * self.budget, int(packed.settings.budget))
        )  # Tight steps are shorter.
        while np.isfinite(self.lowest) and not self.ends[0].is_checked:
            (kind, point, _), *others = self.ends
            is_exact = self.study.model.step_length is not None  # A map is never solved loosely.
            value = (point if is_exact else evaluate(exact, point.free)).value + spike(exact, point.free)
            if value > point.value + _CLEAR_GAIN:
                point = point._replace(value=value)
            self.ends = _ranked([End(kind, point, is_checked=True), *others])

    def _groups(self) -> list[list[End]]:
        """The descents that reached each distinct height, the best first."""
        groups: list[list[End]] = []
        for end in (end for end in self.ends if np.isfinite(end.point.value)):
            if groups and end.point.value < groups[-1][0].point.value + SAME_HEIGHT:
                groups[-1].append(end)
            elif not groups or end.point.gain < SAME_HEIGHT:
                groups.append([end])
        return groups

    def stiff_study(self) -> Study | None:
        """A best point that needs half the budget of steps may have been kept from a better one by it.

        Implicit steps slow every start, so a leader that only drifts towards a stiff limit does not get them.
        """
        loose, best, half = self.loosely(self.study.packed), self.ends[0].point, self.budget // 2
        if self.watch.timed_out or loose.settings.by_diffrax or self.study.model.step_length:
            return None
        if np.isfinite(evaluate(loose.solving(budget=half), best.free).value):
            return None
        generous = loose.solving(budget=10 * self.budget)
        freed = settle(generous, best.free, FIRST_ITERATIONS, GOAL, watch=self.watch)
        if (
            np.isfinite(best.value)
            and freed.value + spike(generous, freed.free) > best.value - _CLEARLY_BETTER
        ):
            return None
        return with_stiff_solver(self.study, loose.transform.values(best.free), half)

    def try_nested(self) -> None:
        """The fit without process noise is a limit of this one, and may be better than any found."""
        if (start := self.proposer.nested_optimum()) is None or self.watch.must_stop():
            return
        route = direct_route(start, _FINAL_ITERATIONS, GOAL)
        (point,) = self.descend(self.loosely(self.study.packed), [route], self.watch)
        if abs(float(point.value) - self.lowest) > SAME_HEIGHT:
            self._rank([End(kinds.DETERMINISTIC, point), *self.ends[:-1]])

    def try_far_sides(self) -> None:
        """A start that finds a new optimum near the best in height is added to the others."""
        if np.isfinite(self.lowest) and not self.watch.must_stop():
            known = [end.point for end in self.ends]
            found = far_optima(self.study, self.loosely(self.study.packed), known, self.watch)
            self._rank([*self.ends, *(End(kinds.NEARBY, point) for point in found)])

    def _leader_solved(self) -> Point:
        packed, free = self.study.packed, self.ends[0].point.free
        if self.watch.is_overdue():
            return evaluate(packed, free)
        if self.request.optimizer is None:
            return settle(packed, free, goal=POLISHED, watch=self.watch)
        return polish(packed, evaluate(packed, free), self.watch)

    def best_optimum(self) -> Point:
        """The leader, solved properly. One that then runs into a spike gives way to the next.

        But a spike, with its warning, says more than an optimum that fits all the other counts far worse.
        """
        study, ends = self.study, self.ends
        first = best = self._leader_solved()
        if not np.isfinite(first.value):
            was_finite = np.isfinite(self.lowest)
            suspect = self.starts.transform.values(ends[0].point.free) if was_finite else study.unknowns.guess
            raise FitError("No start gave a finite likelihood. " + why_impossible(study, suspect))
        for passed in range(_MOST_SPIKES):
            gained = spike(study.packed, best.free, is_settled=bool(best.gain < GOAL))
            if np.isfinite(best.value) and not gained:
                return best
            if len(groups := self._groups()) < 2 or self.watch.must_stop():
                break
            if groups[1][0].point.value > first.value + spike(study.packed, first.free) + _FAR_WORSE:
                break
            self._rank(end for group in groups[1:] for end in group)
            if not passed:  # The nested fit may have been among the unfinished descents.
                self.try_nested()
            best = self._leader_solved()
        self.ends = ends
        return first

    def peaks(self) -> list[Peak]:
        if not (groups := self._groups()[:_MOST_OPTIMA]):
            return [Peak(0.0, {self.ends[0].kind: 1}, {})]
        return peaks_of(self.study.names, self.loosely(self.study.packed), groups, self.watch)[:_MOST_OPTIMA]
