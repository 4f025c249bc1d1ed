"""The descent of a marginal likelihood. Its loop is in Python, so that all its uses share one program.

A step also foresees where the random effects' mode will be, and each evaluation then moves them there.
"""

from operator import itemgetter

import jax
import numpy as np

from jaxeco.batch.workers import in_threads, stop_if_abandoned
from jaxeco.compiling.jit import compiled
from jaxeco.estimation.descent.routes import STAGES, Point, Route, stacked
from jaxeco.estimation.descent.slices import setting_out
from jaxeco.estimation.descent.steps import Descent, Terms, follow
from jaxeco.estimation.progress import Watch
from jaxeco.study.laplace.marginal import marginal_at
from jaxeco.study.packed import PackedStudy

FINEST_GOAL = 1e-6  # under which the differences in its gradient are lost in a solver's error
_NEARLY_THERE = 1e-4  # left to gain, where a step that misses does so by that error


def _stepped(route: Route, descent: Descent, terms: Terms) -> Descent:
    return follow(lambda *_: terms, (route, descent, 1))


def descend_marginal(packed: PackedStudy, routes: list[Route], watch: Watch | None) -> list[Point]:
    """Each route must be direct."""

    def end_of(route: Route) -> Point:
        study = packed if route.counts is None else packed.with_counts(route.counts)
        stages = route.stages._replace(goal=np.maximum(route.stages.goal, FINEST_GOAL))
        routes = stacked([Route(route.start, stages)])
        route, descent = jax.tree.map(itemgetter(0), (routes, setting_out(routes, packed.partition)))
        while descent.stage < STAGES and not (descent.iterations and watch and watch.must_stop()):
            stop_if_abandoned()
            found = marginal_at(study, descent.point.free + descent.step)
            terms = (found.value, found.gradient, found.information)
            descent = jax.device_get(compiled(_stepped, light=True)(route, descent, terms))
            if descent.point.value == found.value < np.inf:
                descent = descent._replace(point=descent.point._replace(free=found.free))
            elif descent.point.gain < _NEARLY_THERE:
                break
        return descent.point

    return list(in_threads(end_of, routes))
