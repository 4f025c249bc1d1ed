"""Many descents side by side, in slices of time between which they report and can be stopped."""

import time
from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np

from jaxeco.batch.workers import lowered_member, map_members, worker_devices
from jaxeco.compiling.jit import Lowered
from jaxeco.core.arrays import TINY
from jaxeco.estimation.descent.routes import (
    STAGES,
    Point,
    Route,
    stacked,
)
from jaxeco.estimation.descent.steps import Descent, Leg
from jaxeco.solve.outcome import is_overflow_in_implicit_step
from jaxeco.study.matrices.algebra import zeros
from jaxeco.study.matrices.partition import Partition

_SLICE, _SLICE_PER_ROUTE = 0.4, 0.01  # seconds between chances to report progress or to stop
_FIRST_SLICE = 2e5  # in units of `PackedStudy.work`: about that long on one core
_CUBES_PER_WORK = 4e4  # of the number of unknowns, for the factorisations in a step
_ROUTES_PER_ITERATION = 0.5  # in a hurried slice, so that its routes and their iterations shrink together
_ROUTES_IN_A_CALL, _SMALL_ROUTE = 16, 2000  # the most; and the numbers in each, under which copies are cheap

Shared = TypeVar("Shared")


def setting_out(routes: Route, partition: Partition | None) -> Descent:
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
    descents = setting_out(every, partition)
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


def lowered_routes(
    advance: Callable[[Shared, Leg], Descent], shared: Shared, route: Route, partition: Partition | None
) -> Lowered:
    """The program of `follow_routes`, to be compiled ahead."""
    routes = stacked([route])
    legs = (routes, setting_out(routes, partition), np.full(1, 1))
    return lowered_member(advance, shared, legs, chunk=_chunk(routes))
