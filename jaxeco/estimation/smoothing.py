"""How smooth an unknown function is, or how spread random effects are: as makes the counts most probable.

That marginal likelihood over all the coefficients, in Laplace's approximation, is climbed by the update of
MacKay (1992). A weak prior keeps the roughness from 0, where a band would claim an exact form.
"""

from collections.abc import Mapping

import numpy as np

from jaxeco.core.arrays import Curvature, Free
from jaxeco.estimation.descent.levenberg_marquardt import evaluate, settle
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.descent.steps import covariance_at, regular
from jaxeco.estimation.progress import Watch
from jaxeco.study.penalty import FIRST_ROUGHNESS
from jaxeco.study.study import Study

_MOST_UPDATES, _SETTLED = 30, 0.02  # a relative change in the roughness
_PRIOR_SD = 1.5  # of the log roughness, around its first value
_LOG_STEP, _STEPS, _NEGLIGIBLE = 0.6, 5, 5.0  # to either side, until the log weight has fallen so far


def shrinkage_at(study: Study, point: Point) -> dict[str, float]:
    shares = np.clip(covariance_at(point).variances * study.packed.precision, 0, 1)
    return {name: float(shares[where].sum()) for name, where in study.penalty.places.items()}


def _updated(squares: float, effective: float) -> float:
    """The roughness at which the coefficients' squares balance their effective number and the prior."""
    from scipy.optimize import brentq

    def slope(log: float) -> float:
        return squares * np.exp(-2 * log) - effective - (log - np.log(FIRST_ROUGHNESS)) / _PRIOR_SD**2

    return float(np.exp(brentq(slope, -100, 100)))


def balanced_roughness(study: Study, point: Point, shrinkage: Mapping[str, float]) -> dict[str, float]:
    return {
        name: _updated(float(np.sum(point.free[where] ** 2)), where.size - shrinkage[name])
        for name, where in study.penalty.places.items()
    }


def choose_roughness(study: Study, point: Point, watch: Watch) -> tuple[Study, Point]:
    """The study with the roughness that its counts favour, and the optimum under that."""
    if not (places := study.penalty.places):
        return study, point
    other = "Choosing how much to shrink" if study.penalty.shrunk else "Pooling the groups"
    watch.begin("Choosing how smooth the unknown functions are" if study.model.spec.terms else other)
    for _ in range(_MOST_UPDATES):
        shrinkage, old = shrinkage_at(study, point), study.roughness
        new = balanced_roughness(study, point, shrinkage)
        if all(abs(np.log(new[name] / old[name])) < _SETTLED for name in places) or watch.must_stop():
            break
        study = study.smoothed(new, shrinkage)
        point = settle(study.packed, point.free, goal=1e-3)
    else:
        if study.model.spec.terms or study.penalty.shrunk:
            what = (
                "smoothness of the unknown functions" if study.model.spec.terms else "scale of the shrinkage"
            )
            study = study.noting(f"The {what} had not settled, so the last was used.")
    point = settle(study.packed, point.free)
    return study.smoothed(study.roughness, shrinkage_at(study, point)), point


def other_roughnesses(study: Study, free: Free, name: str) -> list[tuple[float, Free, Curvature]]:
    """For each plausible roughness of one function: its probability, the optimum and the covariance."""
    if name not in study.roughness:
        return [(1.0, free, covariance_at(evaluate(study.packed, free)).dense())]

    def at(step: int, start: Free) -> tuple[float, Free, Curvature]:
        log = np.log(study.roughness[name]) + step * _LOG_STEP
        precision = study.penalty.precision({**study.roughness, name: float(np.exp(log))})
        point = settle(study.packed.replace(precision=precision), start, goal=1e-3)
        evidence = (
            -point.value - study.penalty.places[name].size * log - np.linalg.slogdet(regular(point))[1] / 2
        )
        prior = -(((log - np.log(FIRST_ROUGHNESS)) / _PRIOR_SD) ** 2) / 2
        return float(evidence + prior), point.free, covariance_at(point).dense()

    fits = [chosen := at(0, free)]
    for way in (1, -1):
        last = chosen
        for step in range(1, _STEPS + 1):
            if not (last := at(way * step, last[1]))[0] > chosen[0] - _NEGLIGIBLE:
                break
            fits.append(last)
    weights = np.exp(np.array([fit[0] for fit in fits]) - max(fit[0] for fit in fits))
    return [(float(weight), *fit[1:]) for weight, fit in zip(weights / weights.sum(), fits, strict=True)]
