"""Levenberg-Marquardt steps on the Fisher information (damped Fisher scoring).

The damping follows how well the quadratic model foresaw each step (Marquardt 1963; Nocedal and Wright 2006,
chapter 10). With many unknowns the information costs as much as dozens of gradients, so most steps only
update it from the change in the gradient (BFGS).
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxeco.core.arrays import TINY, Curvature, Flag, Free, IntegerLike, Numbers, Scalar, ScalarLike
from jaxeco.estimation.descent.routes import (
    STAGES,
    Point,
    Route,
    Stage,
    shortened,
)
from jaxeco.solve.loops.runge_kutta import select
from jaxeco.study.matrices.algebra import Matrix, dense, scaled, shifted, solved
from jaxeco.study.matrices.covariance import Covariance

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
_UNKNOWNS_PER_UPDATE = 4  # so that the updates between two informations cost about as much as one
_UPDATES_PER_ITERATION = 5  # of a route's allowance
_LEAST_BEND = 0.2  # of the curvature along a step, that an update keeps (Powell 1978)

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
