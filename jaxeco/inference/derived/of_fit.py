"""A fit's derived quantities: errors by the delta method (Ver Hoef 2012), and intervals from the profile."""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxeco.checks.identifiability import is_determined
from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Free, NumbersLike
from jaxeco.core.errors import FitError, ModelError, warn_of
from jaxeco.estimation.estimators import estimator_for
from jaxeco.estimation.profiles.derived import DerivedProfiler, with_gradient
from jaxeco.estimation.profiles.result import Profile
from jaxeco.estimation.wald import Wald
from jaxeco.inference.derived.of_draws import Quantity, ThroughTime, at_each
from jaxeco.inference.derived.request import AtTime, Wanted
from jaxeco.study.draws import Draws
from jaxeco.study.side_terms import OfEstimates, OfParameters

_PROBES, _PROBE_ERRORS = 200, 3.0  # draws, and their scatter in standard errors, at which a sign is tried


def _error_of(wald: Wald, gradient: Free) -> float:
    if wald.covariance is None or not is_determined(gradient, wald.optimum.information, wald.covariance):
        return np.nan
    return float(np.linalg.norm(wald.covariance.root.projections(gradient)))


class OfFit(Quantity):
    """Without `is_profiled`, it has t intervals: on the log scale, if the quantity stays positive."""

    estimate: float
    error: float

    def __init__(self, name: str, function: OfEstimates, wald: Wald, is_profiled: bool, seed: int) -> None:
        self._name, self._function, self._wald = name, function, wald
        self._is_profiled, self._seed = is_profiled, seed
        values, slopes, _ = wald.study.packed.transform.expand(wald.optimum.free)
        value, gradient = with_gradient(function, values)
        self.estimate, gradient = float(value), np.asarray(gradient) * slopes
        if not np.isfinite(self.estimate):
            raise FitError(f"{name} is {self.estimate} at the estimates. Check its formula.")
        self.error, self._shares = _error_of(wald, gradient), np.ones(gradient.size)
        if wald.covariance is not None and self.error > 0:
            self._shares = gradient**2 * wald.covariance.variances
        self._profiles: dict[float, tuple[Profile, float]] = {}

    @cached_property
    def _is_log(self) -> bool:
        if self.estimate <= 0 or not isinstance(self._function, OfParameters):
            return False
        best, rng = self._wald.optimum.free, np.random.default_rng(0)
        probes = best + _PROBE_ERRORS * (self._wald.free_draws(_PROBES, rng) - best)
        return bool((at_each(self._function, self._wald.study.packed.transform.values(probes)) > 0).all())

    def _mean_of(self, by_unknown: Float[np.ndarray, " unknowns"]) -> float:
        """The allowance for few counts is that of the parameters, each by its share in the error."""
        return float(np.average(by_unknown, weights=self._shares))

    def profile(self, level: float, time: float | None) -> tuple[Profile, float]:
        if level not in self._profiles:
            wald, cutoff = self._wald, self._mean_of(np.asarray(self._wald.allowance.cutoffs(level)))
            profiler = DerivedProfiler(
                estimator_for(wald.study), wald, self._function, self.error, self._is_log, self._seed
            )
            self._profiles[level] = profiler.profile(cutoff, level), cutoff
        return self._profiles[level]

    def interval(self, level: float) -> tuple[float, float]:
        from scipy import special

        if self.error == 0:
            return self.estimate, self.estimate
        allowance = self._wald.allowance
        reach = (
            self._mean_of(allowance.stretch * special.stdtrit(allowance.spare, tails(level)[1])) * self.error
        )
        steps = np.array([-reach, reach])
        ends = self.estimate * np.exp(steps / self.estimate) if self._is_log else self.estimate + steps
        if self._is_profiled:
            followed = np.array(self.profile(level, None)[0].interval)
            if np.isnan(followed).any():
                warn_of(
                    [f"The profile of {self._name} could not be followed, so its interval may be too narrow."]
                )
            ends = np.where(np.isnan(followed), ends, followed)
        return float(ends[0]), float(ends[1])


class OfFittedRun(ThroughTime):
    """Of a deterministic fit. The estimates are those of the fitted run.

    Within the counts, the errors are by the delta method, and any one time has a profile.
    """

    def __init__(
        self,
        name: str,
        wanted: Wanted,
        uncertainty: Draws,
        times: Float[np.ndarray, " times"],
        count: int,
        seed: int,
        wald: Wald,
    ) -> None:
        super().__init__(name, wanted, uncertainty, times, count, seed)
        self._name, self._wanted, self._wald, self._seed = name, wanted, wald, seed
        fitted = Draws(
            uncertainty.study,
            uncertainty.estimates,
            lambda count, _: np.tile(uncertainty.estimates, (count, 1)),
            uncertainty.prior_precision,
        )
        self.estimate = ThroughTime(name, wanted, fitted, times, 2, seed).estimate

        self._first, self._last = wald.study.series[wanted.row].times[[0, -1]]
        if (is_within := np.asarray(self.times) <= self._last).any():
            values, slopes, _ = wald.study.packed.transform.expand(wald.optimum.free)
            gradients = np.asarray(with_gradient(self._at(np.asarray(self.times)[is_within]), values)[1])
            self.error = np.array(self.error)
            self.error[is_within] = [_error_of(wald, gradient * slopes) for gradient in gradients]

    def _at(self, time: NumbersLike) -> AtTime:
        packed, formula = self._wald.study.packed, self._wanted.formula
        rows = packed.rows.take(self._wanted.row)
        where, time = np.unique(rows.positions), np.asarray(time, float)
        return AtTime(where, rows, time, packed.settings, formula, packed.structure)

    def profile(self, level: float, time: float | None) -> tuple[Profile, float]:
        if not self._first <= (time := self._last if time is None else time) <= self._last:
            raise ModelError(f"Give a profile a time from {self._first:g} to {self._last:g}, not {time:g}.")
        if self._wald.study.packed.groups:
            raise FitError(
                f"{self._name} follows one series' random effects, so it has no profile. See its intervals."
            )
        return OfFit(self._name, self._at(time), self._wald, True, self._seed).profile(level, None)
