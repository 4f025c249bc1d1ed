"""The profile of a map's lag: a refit at each whole number of steps."""

import dataclasses

import numpy as np

from jaxeco.core.timing import SLACK
from jaxeco.estimation.estimator import Estimator
from jaxeco.estimation.profiles.noisy import deviance_of
from jaxeco.estimation.profiles.result import Profile
from jaxeco.estimation.search.optima import Optimum
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

_MOST_STEPS = 50  # to each side
_OUTSIDE = 2  # lags in a row beyond the cutoff, after which a side ends
_SPARE = 4  # steps of memory that are added at a time, since each length is compiled


def _with_lag(study: Study, slot: int, steps: int) -> PackedStudy:
    packed, spec = study.packed, study.structure.spec
    base = np.array(packed.rows.base)
    base[:, slot] = steps * (spec.step_length or 1)
    memory = spec.memory + _SPARE * int(np.ceil(max(steps - spec.memory, 0) / _SPARE))
    structure = dataclasses.replace(packed.structure, spec=dataclasses.replace(spec, memory=memory))
    return packed.replace(structure=structure, rows=packed.rows._replace(base=base))


def _range_of(study: Study, slot: int) -> tuple[float, float]:
    """The lags that the bounds allow, and that a tabulated history covers."""
    low, high = (float(limit[slot]) for limit in study.model.spec.limits)
    for series in study.series:
        for curve in series.model.drivers.history or ():
            high = min(high, series.times[0] - curve.times[0]) if len(curve.times) > 1 else high
    return low, high


def lag_profile(
    estimator: Estimator,
    study: Study,
    optimum: Optimum,
    top: MonteCarlo,
    name: str,
    target: float,
    rng: np.random.Generator,
) -> Profile:
    """The interval holds the lags within the cutoff of the best one, which need not be the fit's."""
    slot, length = study.model.index(name), study.model.step_length or 1
    own, (low, high) = round(study.unknowns.base[0, slot] / length), _range_of(study, slot)
    found = {own: MonteCarlo(top)}

    def is_inside(steps: int) -> bool:
        deviance, error = deviance_of(max(found.values()), found[steps] if steps != own else top)
        return deviance - error <= target

    for sign in (-1, 1):
        start, outside = optimum.free, 0
        for steps in range(own + sign, own + sign * (_MOST_STEPS + 1), sign):
            if outside == _OUTSIDE or not low - SLACK * length <= steps * length <= high + SLACK * length:
                break
            start, found[steps] = estimator.highest_near(
                _with_lag(study, slot, steps), start, lambda: dense(optimum.information), rng, True
            )
            outside = 0 if is_inside(steps) else outside + 1
    tried = sorted(found)
    inside = list(filter(is_inside, tried))
    deviance, error = np.array([deviance_of(top, found[steps]) for steps in tried]).T
    return Profile(
        own * length,
        length * np.array(tried, float),
        deviance,
        (inside[0] * length, inside[-1] * length),
        (inside[0] == tried[0], inside[-1] == tried[-1]),
        error * (np.array(tried) != own) if error.any() else 0.0,
        is_lag=True,
    )
