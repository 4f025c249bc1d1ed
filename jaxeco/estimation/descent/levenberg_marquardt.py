"""The default descent: Levenberg-Marquardt steps on the Fisher information (damped Fisher scoring).

The damping follows how well the quadratic model foresaw each step (Marquardt 1963; Nocedal and Wright 2006,
chapter 10). With many unknowns the information costs as much as dozens of gradients, so most steps only
update it from the change in the gradient (BFGS).
"""

import time
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxeco.batch.workers import lowered_member, map_members, worker_devices
from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import TINY, Curvature, Flag, Free, IntegerLike, Numbers, Scalar, ScalarLike
from jaxeco.estimation.descent.routes import (
    STAGES,
    Point,
    Route,
    Stage,
    completed,
    direct_route,
    shortened,
    stacked,
    study_for,
)
from jaxeco.estimation.progress import Watch
from jaxeco.solve.loops.runge_kutta import select
from jaxeco.solve.outcome import is_overflow_in_implicit_step
from jaxeco.study.likelihood import is_wide, quadratic_model, value_and_gradient
from jaxeco.study.matrices.algebra import Matrix, dense, scaled, shifted, solved, zeros
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.matrices.partition import Partition
from jaxeco.study.packed import PackedStudy

# Curvature below this, per squared free coordinate, counts as none: such a parameter has reached a limit.
FLAT = 1e-3


# The share of its promised gain that makes a step good or poor, and what the damping is then multiplied by.
# Nocedal and Wright's shares are 3/4 and 1/4; ours trusts sooner, since the information is seldom far off.
_GOOD, _POOR = 0.6, 0.25
_AFTER_GOOD, _AFTER_POOR, _AFTER_MISS = 0.2, 3.0, 5.0  # gentler than Marquardt's factor of 10
_LEAST_DAMPING = 1e-6  # a thousandth of FLAT, so that it never holds back a parameter that is determined
_MISS_DAMPING = 0.3  # of the curvature along a step that missed, so that the next is clearly shorter
_ROUNDING = 1e-13  # the share of the diagonal that keeps the matrix positive in spite of rounding
_SHORTEST_STEP = 1e-11  # Under it, values differ only by the solver's error.
_SLICE, _SLICE_PER_ROUTE = 0.4, 0.01  # seconds between chances to report progress or to stop
_FIRST_SLICE = 2e5  # in units of `PackedStudy.work`: about that long on one core
_CUBES_PER_WORK = 4e4  # of the number of unknowns, for the factorisations in a step
_ROUTES_PER_ITERATION = 0.5  # in a hurried slice, so that its routes and their iterations shrink together
_ROUTES_IN_A_CALL, _SMALL_ROUTE = 16, 2000  # the most; and the numbers in each, under which copies are cheap
_ITERATIONS = 200  # for a start that is already near its optimum, which seldom needs a tenth of them

_MOST_SCORED = 60  # unknowns in a series, beyond which updates repay the time that they take to compile
_UNKNOWNS_PER_UPDATE = 4  # so that the updates between two informations cost about as much as one
_UPDATES_PER_ITERATION = 5  # of a route's allowance
_LEAST_BEND = 0.2  # of the curvature along a step, that an update keeps (Powell 1978)

Shared = TypeVar("Shared")
Answer = TypeVar("Answer")
Terms = tuple[Scalar, Free, Matrix]  # a value, its gradient and the information


class Descent(NamedTuple):
    """A descent that can be taken up again."""

    stage: IntegerLike  # `STAGES` once it has ended
    iterations: IntegerLike  # in this stage
    point: Point  # the best in this stage
    anchor: Free  # where this stage began
    step: Free
    damping: ScalarLike
    updates: IntegerLike = 0  # of the point's information since it was computed; -1 if that is due next


Leg = tuple[Route, Descent, IntegerLike]  # with the most iterations to make


def _invertible(point: Point) -> Matrix:
    return shifted(point.information, FLAT + 10 * _ROUNDING * point.information.diagonal())


def regular(point: Point) -> Float[np.ndarray, "unknowns unknowns"]:
    """Its information as a dense matrix, with just enough added to be inverted."""
    return dense(_invertible(point))


def covariance_at(point: Point) -> Covariance:
    """The inverse of that."""
    return Covariance.of(_invertible(point), null=0)


def _newton(point: Point, moving: Bool[Numbers, " unknowns"], damping: ScalarLike) -> tuple[Free, Scalar]:
    """A damped step, and what it promises to gain."""
    matrix = scaled(point.information, moving)
    step = -solved(shifted(matrix, damping + _ROUNDING * matrix.diagonal()), point.gradient * moving)
    return step, -0.5 * jnp.dot(step, point.gradient)


def _updated(point: Point, step: Free, gradient: Free) -> Curvature:
    """The information after a step, by damped BFGS (Nocedal and Wright 2006, procedure 18.2)."""
    information = cast(Curvature, point.information)
    foreseen, change = information @ step, gradient - point.gradient
    bend, seen = step @ foreseen + TINY, step @ change
    share = jnp.where(seen < _LEAST_BEND * bend, (1 - _LEAST_BEND) * bend / (bend - seen), 1)
    change = share * change + (1 - share) * foreseen
    return (
        information
        + jnp.outer(change, change / (step @ change + TINY))
        - jnp.outer(foreseen, foreseen / bend)
    )


def _tried(
    descent: Descent, plan: Stage, free: Free, terms: Terms, is_update: bool | Flag = False
) -> Descent:
    """The descent after its step to `free`, where it found `terms`. An update ignores their information."""
    point, step, away = descent.point, descent.step, free - descent.anchor
    value = terms[0] + 0.5 * plan.pull * away @ away
    gradient, information = terms[1] + plan.pull * away, shifted(terms[2], jnp.full(free.size, plan.pull))
    if is_update is not False:
        information = select(is_update, _updated(point, step, gradient), information)
    is_first = (descent.iterations == 0) | (descent.updates < 0)
    before = jnp.where(is_first, jnp.inf, point.value)
    better = jnp.isfinite(value + gradient.sum() + information.sum()) & (value < before)
    promised = -step @ point.gradient - 0.5 * step @ (point.information @ step)
    quality = jnp.where(is_first, 1, (before - value) / promised)
    factor = jnp.where(quality > _GOOD, _AFTER_GOOD, jnp.where(quality > _POOR, 1, _AFTER_POOR))
    point = select(
        better, Point(free, value, gradient, information, point.gain), point._replace(value=before)
    )
    along = step @ (point.information @ step) / (step @ step + TINY)
    after_gain = jnp.maximum(descent.damping * factor, _LEAST_DAMPING)
    after_miss = jnp.maximum(descent.damping * _AFTER_MISS, _MISS_DAMPING * along)
    damping = jnp.where(better, after_gain, after_miss)
    # Not one vmap: a large batched factorisation waits on XLA's thread pool, so two can deadlock.
    step, gain = _newton(point, plan.moving, damping)[0], _newton(point, plan.moving, FLAT)[1]
    return Descent(
        descent.stage,
        descent.iterations + 1,
        point._replace(gain=gain),
        descent.anchor,
        shortened(step, point.free),
        damping,
        jnp.where(is_update, descent.updates + better, 0),
    )


def follow(
    evaluate: Callable[[Free, Stage], Terms],
    leg: Leg,
    cheaply: Callable[[Free, Stage], tuple[Scalar, Free]] | None = None,
) -> Descent:
    """Go on through a route's stages. `cheaply` gives the value and the gradient alone, or else NaN."""
    route, descent, most = leg

    def is_hopeful(descent: Descent, plan: Stage) -> Flag:
        allowed = 1 + (plan.iterations - 1) * (_UPDATES_PER_ITERATION if cheaply else 1)
        can_move = jnp.isfinite(descent.point.value) & (jnp.abs(descent.step).max() > _SHORTEST_STEP)
        return can_move & (descent.point.gain > plan.goal) & (descent.iterations < allowed)

    def by_scoring(descent: Descent, plan: Stage) -> tuple[Descent, Flag]:
        free = descent.point.free + descent.step
        descent = _tried(descent, plan, free, evaluate(free, plan))
        return descent, is_hopeful(descent, plan)

    def by_updates(descent: Descent, plan: Stage) -> tuple[Descent, Flag]:
        """The last stage ends with the true information, so that its gain and its errors are true."""
        assert cheaply is not None
        free, stale = descent.point.free + descent.step, descent.point.information
        is_due = (descent.iterations == 0) | (descent.updates < 0)
        value, gradient = lax.cond(is_due, lambda: (0.0, jnp.nan * free), lambda: cheaply(free, plan))
        is_update = jnp.isfinite(gradient).all() | jnp.isinf(value)
        terms = lax.cond(is_update, lambda: (value, gradient, stale), lambda: evaluate(free, plan))
        descent = _tried(descent, plan, free, terms, is_update)
        goes_on = is_hopeful(descent, plan)
        is_worn = descent.updates * _UNKNOWNS_PER_UPDATE > free.size
        is_due = jnp.where(goes_on, is_worn, (descent.updates > 0) & (descent.stage == STAGES - 1))
        return select(is_due, descent._replace(step=0 * free, updates=-1), descent), goes_on | is_due

    def iterate(carry: tuple[Descent, IntegerLike]) -> tuple[Descent, IntegerLike]:
        descent, made = carry
        plan = jax.tree.map(lambda stages: stages[descent.stage], route.stages)
        descent, goes_on = (by_updates if cheaply else by_scoring)(descent, plan)
        is_ahead = (route.stages.iterations > 0) & (np.arange(STAGES) > descent.stage)
        following, point = jnp.where(is_ahead, np.arange(STAGES), STAGES).min(), descent.point
        fresh = Descent(following, 0, point, point.free, jnp.zeros_like(point.free), 1.0)
        return select(goes_on, descent, fresh), made + 1

    first: tuple[Descent, IntegerLike] = (descent, 0)
    return lax.while_loop(lambda carry: (carry[0].stage < STAGES) & (carry[1] < most), iterate, first)[0]


def _setting_out(routes: Route, partition: Partition | None) -> Descent:
    count, size = routes.start.shape
    start = np.array(routes.start)
    point = Point(
        start,
        np.full(count, np.inf),
        np.zeros_like(start),
        jax.tree.map(lambda part: np.repeat(part[None], count, 0), zeros(partition, size)),
        np.full(count, np.inf),
    )
    first = np.argmax(routes.stages.iterations > 0, axis=1)
    none = np.zeros(count, int)
    return Descent(first, none, point, start.copy(), np.zeros_like(start), np.ones(count), none.copy())


def _chunk(routes: Route) -> int:
    """A call of compiled code takes as long as several steps of a small study, so those share one."""
    size = sum(leaf[0].size for leaf in jax.tree.leaves(routes)) + routes.start.shape[1] ** 2
    return _ROUTES_IN_A_CALL if size < _SMALL_ROUTE else 1


def _advanced(advance: Callable[[Shared, Leg], Descent], shared: Shared, legs: Leg, light: bool) -> Descent:
    """The descents after their legs. One whose derivatives overflow in an implicit step ends as impossible.

    lineax raises an error for that, which would otherwise end all the others too.
    """
    series = 1 if legs[0].counts is None else legs[0].counts.shape[1]
    try:
        return map_members(advance, shared, legs, chunk=_chunk(legs[0]), light=light, lanes=series)
    except Exception as error:
        if not is_overflow_in_implicit_step(error):
            raise
    descents, count = legs[1], len(legs[0].start)
    if count == 1:
        return descents._replace(
            stage=np.full(1, STAGES), point=descents.point._replace(value=np.full(1, np.inf))
        )
    alone = (_advanced(advance, shared, jax.tree.map(itemgetter([i]), legs), light) for i in range(count))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *alone)


def follow_routes(
    advance: Callable[[Shared, Leg], Descent],
    shared: Shared,
    routes: list[Route],
    work: float,
    partition: Partition | None,
    report: Callable[[Descent], bool],
    light: bool = False,
    is_hurried: bool = False,
) -> list[Point]:
    """Follow routes side by side on every core and device, in slices of time that do not affect the result.

    `work` sizes the first slice. After each, `report` is given all the descents, and says whether to stop.
    If it `is_hurried` and steps are dear, a slice takes only the first few routes that have not ended.
    """
    every, cores = stacked(routes), len(worker_devices())
    work += (partition.shared.size if partition else every.start.shape[1]) ** 3 / _CUBES_PER_WORK
    descents = _setting_out(every, partition)
    allowed = _FIRST_SLICE / work  # the iterations of each route in a slice
    while (going := np.flatnonzero(np.asarray(descents.stage) < STAGES)).size:
        most = max(2, int(allowed))
        if is_hurried:
            going = going[: max(cores, int(allowed * _ROUTES_PER_ITERATION))]
            most = max(1, int(allowed / 2))
        route, descent = jax.tree.map(itemgetter(going), (every, descents))
        legs: Leg = (route, descent, np.full(going.size, most))
        began = time.monotonic()
        advanced = _advanced(advance, shared, legs, light)
        for whole, part in zip(jax.tree.leaves(descents), jax.tree.leaves(advanced), strict=True):
            whole[going] = part
        if report(descents):
            break
        wanted, taken = max(_SLICE, _SLICE_PER_ROUTE * going.size), time.monotonic() - began
        # The next slice is nearer the wanted length, but not by much at once, since the first may compile.
        allowed = min(allowed * np.clip(wanted / (taken + TINY), 0.5, 4), 10_000)
    parts, structure = jax.tree.flatten(descents.point)
    return [jax.tree.unflatten(structure, own) for own in zip(*parts, strict=True)]


def goes_by_updates(packed: PackedStudy) -> bool:
    """An update would fill the gaps between blocks."""
    return packed.rows.positions.shape[1] > _MOST_SCORED and packed.partition is None


def _advance(packed: PackedStudy, leg: Leg) -> Descent:
    def in_stage(function: Callable[[PackedStudy, Free], Answer]) -> Callable[[Free, Stage], Answer]:
        return lambda free, stage: function(study_for(packed, leg[0], stage), free)

    by_updates = goes_by_updates(packed) and is_wide(packed)
    return follow(in_stage(quadratic_model), leg, in_stage(value_and_gradient) if by_updates else None)


def lowered_descent(packed: PackedStudy) -> Lowered:
    """The program of `descend`, to be compiled ahead."""
    packed = packed.padded()
    routes = stacked([completed(packed, direct_route(np.asarray(packed.centre), 1, 0))])
    return lowered_member(
        _advance,
        packed,
        (routes, _setting_out(routes, packed.partition), np.full(1, 1)),
        chunk=_chunk(routes),
    )


def descend(
    packed: PackedStudy, routes: list[Route], watch: Watch | None = None, shown: bool = True
) -> list[Point]:
    """Where each route ends, or is when the watch stops. That is told the best value, if it is `shown`."""
    if not routes:
        return []

    def report(descents: Descent) -> bool:
        if watch is None:
            return False
        stage = np.asarray(descents.stage)
        is_on_all_counts = (stage == STAGES) | ((stage == STAGES - 1) & (descents.iterations > 0))
        lowest = np.min(descents.point.value, where=is_on_all_counts & shown, initial=np.inf)
        watch.advance(np.mean(stage == STAGES), -lowest)
        return bool((stage < STAGES).any()) and watch.must_stop()

    padded = packed.padded()
    return follow_routes(
        _advance,
        padded,
        [completed(padded, route) for route in routes],
        packed.work,
        packed.partition,
        report,
        is_hurried=bool(watch and watch.has_limit),
    )


def refit(
    packed: PackedStudy, sets: Iterable[Float[Numbers, "series times channels"]], start: Free, goal: float
) -> list[Point]:
    """The optimum nearest to a start, for each set of counts."""
    routes = [direct_route(start, _ITERATIONS, goal)._replace(counts=counts) for counts in sets]
    return descend(packed, routes)


def settle(
    packed: PackedStudy,
    start: Free,
    iterations: int = _ITERATIONS,
    goal: float = 1e-7,
    moving: bool | Bool[np.ndarray, " unknowns"] = True,
    watch: Watch | None = None,
) -> Point:
    """The optimum nearest to a start."""
    return descend(packed, [direct_route(start, iterations, goal, moving)], watch)[0]


def evaluate_each(packed: PackedStudy, points: Iterable[Free]) -> list[Point]:
    return descend(packed, [direct_route(free, 1, 0) for free in points])


def evaluate(packed: PackedStudy, free: Free) -> Point:
    return settle(packed, free, iterations=1)
