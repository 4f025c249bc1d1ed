"""The search for the best optimum: rounds of unlike starts, until several kinds agree on one."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from jaxeco.batch.workers import compile_ahead
from jaxeco.checks.rhythms import explained_share
from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Estimates, Free
from jaxeco.core.errors import FitError
from jaxeco.estimation import starts as kinds
from jaxeco.estimation.levenberg_marquardt import descend, evaluate, lowered_descent, settle
from jaxeco.estimation.optima import Peak, spike
from jaxeco.estimation.polish import POLISHED, polish
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.proposals import ROUND, Proposer, Standing
from jaxeco.estimation.routes import Point, Route, direct_route
from jaxeco.estimation.smoothing import choose_roughness
from jaxeco.estimation.starts import FIRST_ITERATIONS, GOAL, distinct
from jaxeco.solve.integrate import integrate
from jaxeco.solve.outcome import explain
from jaxeco.study.likelihood import terms_at
from jaxeco.study.packed import PackedStudy
from jaxeco.study.solving import turn_implicit_if_stiff
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import optax

OptimizerChoice: TypeAlias = Union["optax.GradientTransformation", None]  # None is Levenberg-Marquardt
Descent = Callable[[PackedStudy, list[Route], Watch], list[Point]]

_SAME_OPTIMUM = 0.05  # in log-likelihood
_CONFIRMED = 3  # starts that must reach the best optimum before the search ends early
_FILTERED_ROUND = 16  # starts; a filter has fewer optima, and dearer steps
_ROUNDS, _FILTERED_ROUNDS = 8, 6
_CLEAR_GAIN = 0.5  # in a round, after which the search always goes on
_CLEARLY_BETTER = 2.0  # in log-likelihood, about the width of a 95% interval
_PROMISING, _FINALISTS = 10.0, 6  # how far behind the best a descent may be, and how many, to go on
_POORLY_EXPLAINED = 0.5  # of the counts' variance
_MOST_OPTIMA, _MOST_SPIKES = 10, 6


class Found(NamedTuple):
    point: Point
    starts: int
    peaks: list[Peak]

    @property
    def reached(self) -> int:
        return sum(self.peaks[0].starts.values())


class _End(NamedTuple):
    kind: str
    point: Point
    is_checked: bool = False


def _descent(study: Study, optimizer: OptimizerChoice) -> Descent:
    if optimizer is None:
        return descend
    from jaxeco.estimation.optax_descent import OptaxDescent

    method = OptaxDescent(optimizer)
    method.check(len(study.names))
    return method.descend


class _Search:
    def __init__(self, study: Study, descent: Descent, count: int, seed: int, watch: Watch) -> None:
        self.study, self.descend, self.watch = study, descent, watch
        self.budget = 3000 + 50 * study.packed.rows.times.shape[1]  # of steps in one solve
        self._thrift = 1  # by which the rough descents divide that
        self.proposer = Proposer(study, count, seed, watch, self.rough)
        self.ends: list[_End] = []
        self.quiet_rounds = 0  # since the last clear gain

    def rough(self, packed: PackedStudy) -> PackedStudy:
        """Solved loosely, and given up early. A filter forgets its errors, so it can be looser still."""
        rtol = max(packed.settings.rtol, 1e-4 if packed.structure.filtered else 1e-5)
        return packed.solving(rtol=rtol, budget=self.budget // self._thrift)

    def _economise(self) -> None:
        """Starts that stray into stiff corners take most of the time, so they get fewer steps if good
        points need few: never under four times what the cheapest point near the lead takes."""
        lowest, rough = self.ends[0].point.value, self.rough(self.study.packed)
        good = [end.point.free for end in self.ends if end.point.value < lowest + _CLEARLY_BETTER]
        routes = [direct_route(free, 1, 0) for free in distinct(good, ROUND)]

        def suffices(budget: int) -> bool:
            return any(np.isfinite(point.value) for point in descend(rough.solving(budget=budget), routes))

        self._thrift = next((by for by in (4, 2) if routes and suffices(self.budget // (4 * by))), 1)

    def try_nested(self) -> None:
        """The fit without process noise is a limit of this one, and may be better than any found."""
        if (start := self.proposer.nested()) is None or self.watch.must_stop():
            return
        (point,) = self.descend(self.rough(self.study.packed), [direct_route(start, 100, GOAL)], self.watch)
        if abs(float(point.value - self.ends[0].point.value)) > _SAME_OPTIMUM:
            ends = [_End(kinds.DETERMINISTIC, point), *self.ends[:-1]]
            self.ends = sorted(ends, key=lambda end: end.point.value)
            self._demote_artefacts()

    def finish(self, to_optimum: Callable[[Free], Point]) -> Point:
        """The best optimum, solved properly. One that then runs into a spike gives way to the next."""
        first = best = to_optimum(self.ends[0].point.free)
        ends = self.ends
        for dropped in range(_MOST_SPIKES):
            if not (np.isfinite(best.value) and spike(self.study.packed, best.free, bool(best.gain < GOAL))):
                return best
            groups = self._groups()
            if len(groups) < 2 or self.watch.must_stop():
                break
            self.ends = [end for group in groups[1:] for end in group]
            self._demote_artefacts()
            if not dropped:  # The nested fit may have been among the unfinished descents.
                self.try_nested()
            best = to_optimum(self.ends[0].point.free)
        self.ends = ends
        return first

    def run_round(self, count: int) -> None:
        if self.ends:
            self._economise()
        optima = [group[0].point for group in self._groups()]
        standing = Standing([end.point for end in self.ends], optima, self.quiet_rounds, self.is_confirmed)
        chosen, rough = self.proposer.next_round(standing, count), self.rough(self.study.packed)
        self.watch.begin(f"Descending from {count} {'more ' if self.ends else ''}starts")
        points = self.descend(rough, [start.route for start in chosen], self.watch)
        if self.watch.timed_out:  # Some were still on a part of the counts.
            points = descend(rough, [direct_route(point.free, 1, 0) for point in points])
        else:
            self._finish_promising(rough, points)
        ends = (_End(start.kind, point) for start, point in zip(chosen, points, strict=False))
        before = self.ends[0].point.value if self.ends else np.inf
        self.ends = sorted([*self.ends, *ends], key=lambda end: end.point.value)
        self._demote_artefacts()
        self.quiet_rounds = 0 if self.ends[0].point.value < before - _CLEAR_GAIN else self.quiet_rounds + 1

    def _demote_artefacts(self) -> None:
        """A leader must keep its lead when solved properly, and without a spike at a first count."""
        exact = self.study.packed.solving(
            budget=min(30 * self.budget, int(self.study.packed.settings.budget))
        )
        while np.isfinite((leader := self.ends[0]).point.value) and not leader.is_checked:
            value = evaluate(exact, leader.point.free).value + spike(exact, leader.point.free)
            is_flattered = value > leader.point.value + _CLEAR_GAIN
            point = leader.point._replace(value=value) if is_flattered else leader.point
            self.ends = sorted(
                [_End(leader.kind, point, True), *self.ends[1:]], key=lambda end: end.point.value
            )

    def _finish_promising(self, rough: PackedStudy, points: list[Point]) -> None:
        """Take on the unfinished descents that may yet lead. Hopeless ones then cost no more time."""
        lowest = min(point.value for point in (*points, *(end.point for end in self.ends[:1])))
        ranked = sorted(range(len(points)), key=lambda i: points[i].value)
        unfinished = [i for i in ranked if np.isfinite(points[i].value) and points[i].gain > GOAL]
        going = [i for i in unfinished if points[i].value - points[i].gain < lowest + _PROMISING][:_FINALISTS]
        if going:
            routes = [direct_route(points[i].free, 100, GOAL) for i in going]
            for i, point in zip(going, self.descend(rough, routes, self.watch), strict=False):
                points[i] = point

    def _groups(self) -> list[list[_End]]:
        """The descents that reached each distinct optimum, the best first."""
        groups: list[list[_End]] = []
        for end in (end for end in self.ends if np.isfinite(end.point.value)):
            if groups and end.point.value < groups[-1][0].point.value + _SAME_OPTIMUM:
                groups[-1].append(end)
            elif not groups or end.point.gain < _SAME_OPTIMUM:
                groups.append([end])
        return groups

    def peaks(self) -> list[Peak]:
        values = self.study.packed.transform.values
        return [
            Peak(
                float(group[0].point.value - self.ends[0].point.value),
                dict(Counter(end.kind for end in group).most_common()),
                dict(zip(self.study.names, values(group[0].point.free).tolist(), strict=True)),
            )
            for group in self._groups()[:_MOST_OPTIMA]
        ]

    @property
    def _reached(self) -> Counter[str]:
        """The starts that found the best optimum, by kind."""
        return Counter(end.kind for group in self._groups()[:1] for end in group)

    @property
    def is_agreed(self) -> bool:
        """Whether enough starts of two independent kinds agree."""
        return self._reached.total() >= _CONFIRMED and len(set(self._reached) - {kinds.NEARBY}) >= 2

    def is_confirmed(self) -> bool:
        """Whether to stop. Agreement is not enough where optima abound: on many cycles, or with a poor fit.

        On many cycles a third of the starts must agree, or a tenth after a round that gained nothing.
        Where a model that can cycle explains little, each way to ring is an optimum with a narrow basin.
        """
        if not self.is_agreed:
            return False
        share, best = self._reached.total() / len(self.ends), self.ends[0].point.free
        starts = self.proposer.starts
        is_long = starts.rhythm and starts.censuses >= kinds.LONG
        if is_long and explained_share(self.study, starts.transform.values(best)) < _POORLY_EXPLAINED:
            return self.quiet_rounds >= (2 if share >= 1 / 3 else 4)
        is_common = share >= 1 / 3 or (share >= 0.1 and self.quiet_rounds > 0)
        return is_common or not self.proposer.has_many_cycles

    def turns_implicit(self) -> bool:
        """A best point that needs much of the budget of steps may have been kept from a better one by it.

        Implicit steps slow every start, so a leader that only drifts towards a stiff limit does not get them.
        """
        rough, best, budget = self.rough(self.study.packed), self.ends[0].point, self.budget // 2
        if self.watch.timed_out or rough.settings.by_diffrax:
            return False
        if np.isfinite(evaluate(rough.solving(budget=budget), best.free).value):
            return False
        freed = settle(
            rough.solving(budget=10 * self.budget), best.free, FIRST_ITERATIONS, GOAL, watch=self.watch
        )
        value = freed.value + spike(rough.solving(budget=10 * self.budget), freed.free)
        if np.isfinite(best.value) and value > best.value - _CLEARLY_BETTER:
            return False
        return turn_implicit_if_stiff(self.study, rough.transform.values(best.free), budget)


def _programs(study: Study, later: Iterable[Lowered]) -> Iterator[Lowered]:
    """The descent comes first, as the slowest to compile. Each is traced only when it is asked for."""
    yield lowered_descent(study.packed)
    yield from later


def check_starts(starts: int | None) -> None:
    if starts is not None and not 1 <= starts <= 100_000:
        raise FitError(f"starts must be from 1 to 100,000, not {starts}.")


def search(
    study: Study,
    starts: int | None,
    optimizer: OptimizerChoice,
    seed: int,
    watch: Watch,
    later: Iterable[Lowered] = (),
) -> Found:
    """The best optimum found. Unless `starts` is given, more rounds follow while few starts agree.

    The programs that the caller will run `later` are compiled meanwhile.
    """
    check_starts(starts)
    # Many series pin the first guesses down and make each start dear, so rounds are smaller for them.
    most, rounds = (_FILTERED_ROUND, _FILTERED_ROUNDS) if study.structure.filtered else (ROUND, _ROUNDS)
    count = min(starts, most) if starts else int(np.clip(480 // len(study.series), 8, most))
    descent = _descent(study, optimizer)
    watch.begin("Compiling the model")
    compiling = compile_ahead(_programs(study, later))
    own = _Search(study, descent, count, seed, watch)
    compiling[0].result()
    total, is_lifted = starts or (4 if own.proposer.is_wide else rounds * count), False
    while len(own.ends) < total and not (own.ends and watch.must_stop()):
        own.run_round(min(count, total - len(own.ends)))
        # A later leader that strays into a stiff corner is cheaper to finish with the full budget of steps.
        if len(own.ends) <= count and own.turns_implicit():
            wait(compiling)
            return search(study, starts, optimizer, seed, watch)
        if not np.isfinite(own.ends[0].point.value):
            if is_lifted:
                break
            own.budget, is_lifted = int(study.packed.settings.budget), True
        elif not starts and own.is_confirmed():
            break
    own.try_nested()
    leader, tried = own.ends[0].point, len(own.ends)

    def to_optimum(free: Free) -> Point:
        if optimizer is None:
            return settle(study.packed, free, goal=POLISHED, watch=watch)
        return polish(study.packed, evaluate(study.packed, free), watch)

    best = own.finish(to_optimum)
    if not np.isfinite(best.value):
        suspect = (
            study.packed.transform.values(leader.free) if np.isfinite(leader.value) else study.unknowns.guess
        )
        raise FitError("No start gave a finite likelihood. " + why_impossible(study, suspect))
    best = choose_roughness(study, best, watch)
    wait(compiling)
    return Found(best, tried, own.peaks() or [Peak(0.0, {own.ends[0].kind: 1}, {})])


def why_impossible(study: Study, values: Estimates) -> str:
    """The first failed solve or impossible count at these values, in words."""
    terms, rows = terms_at(study.packed, values), study.packed.rows
    for row, series in enumerate(study.series):
        model = study.model_at(values, row)
        where = f"In series {series.name}: " if len(study.series) > 1 else ""
        if terms.status[row]:
            path = integrate(model, series.times, study.packed.settings)
            return where + explain(
                model, path.status or terms.status[row], path.last_time, path.last_state, series.times[0]
            )
        for census, i in np.argwhere(~np.isfinite(terms.density.log[row])):
            channel = study.channels[i]
            return (
                f"{where}at t = {rows.times[row, census]:g}, "
                f"{channel.column} is {rows.counts[row, census, i]:g} where the model expects "
                f"{terms.expected[row, census, i]:g}, which {channel.noise} noise cannot give. "
                f"Check the fixed values, or choose other noise.\n{model}"
            )
    return (
        "The likelihood's gradient or a prior is not finite there. Look for a root, power or logarithm of "
        "0 in the model."
    )
