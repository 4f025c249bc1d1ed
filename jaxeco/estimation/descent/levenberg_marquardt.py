"""The default descent of a study's log posterior, by the `steps.py` of Levenberg and Marquardt."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import Free, Numbers
from jaxeco.estimation.descent.marginal import descend_marginal
from jaxeco.estimation.descent.routes import (
    STAGES,
    Point,
    Route,
    Stage,
    completed,
    direct_route,
    study_for,
)
from jaxeco.estimation.descent.slices import follow_routes, lowered_routes
from jaxeco.estimation.descent.steps import Descent, Leg, follow
from jaxeco.estimation.progress import Watch
from jaxeco.study.likelihood import goes_in_reverse, quadratic_model, value_and_gradient
from jaxeco.study.packed import PackedStudy

_ITERATIONS = 200  # for a start that is already near its optimum, which seldom needs a tenth of them


Answer = TypeVar("Answer")


def _advance(packed: PackedStudy, leg: Leg) -> Descent:
    def in_stage(function: Callable[[PackedStudy, Free], Answer]) -> Callable[[Free, Stage], Answer]:
        return lambda free, stage: function(study_for(packed, leg[0], stage), free)

    # An update would fill the gaps between blocks.
    by_updates = packed.has_dear_steps and packed.partition is None and goes_in_reverse(packed)
    return follow(in_stage(quadratic_model), leg, in_stage(value_and_gradient) if by_updates else None)


def lowered_descent(packed: PackedStudy) -> Lowered:
    """The program of `descend`, to be compiled ahead."""
    packed = packed.padded()
    route = completed(packed, direct_route(np.asarray(packed.centre), 1, 0))
    return lowered_routes(_advance, packed, route, packed.partition)


def descend(
    packed: PackedStudy, routes: list[Route], watch: Watch | None = None, shown: bool = True
) -> list[Point]:
    """Where each route ends, or is when the watch stops. That is told the best value, if it is `shown`."""
    if not routes:
        return []
    if packed.integrates_groups:
        return descend_marginal(packed, routes, watch)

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
