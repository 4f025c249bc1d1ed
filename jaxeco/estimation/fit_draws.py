"""Draws for a fit: normal ones, or refits where the likelihood is far from normal.

Refits follow a curved ridge or a plateau, and do not depend on how a parameter is written. Rival optima share
the draws by their likelihoods.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Free, ParameterSets
from jaxeco.core.layout import Role
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.estimation.estimator import Estimator
from jaxeco.estimation.intervals import Ends, Source, unlimited
from jaxeco.estimation.state_space_draws import state_space_refits
from jaxeco.estimation.wald import Wald
from jaxeco.study.draws import Draws, resample

LEVEL = 0.95  # of the intervals by which the draws are judged, which are the table's
_Z = 1.96  # the normal score at their ends
_REFIT_GOAL = 1e-2  # in log-likelihood: a seventh of a standard error
_ENOUGH = 0.9  # of the refits must succeed, or those that did would be a biased few
_SKEWED = 0.2  # of a side's width; a 90% band that is short by so much loses nearly 5 points on that side


@dataclass(frozen=True, eq=False)
class _Spread:
    """All in free coordinates."""

    wald: Wald
    ends: Ends

    @cached_property
    def optima(self) -> tuple[ParameterSets, Float[np.ndarray, " optima"]]:
        """The best and its rivals, and the share of each."""
        rivals = self.wald.rivals(LEVEL)
        places = [self.wald.optimum.free, *(peak.free(self.wald.study.packed) for peak in rivals)]
        likelihoods = np.exp([0, *(-peak.behind for peak in rivals)])
        return np.array(places), likelihoods / likelihoods.sum()

    @property
    def is_skewed(self) -> bool:
        """Whether the interval of a parameter or a process noise is far from that of normal draws."""
        wald, unknowns = self.wald, self.wald.study.unknowns
        own, matters = wald.ends(LEVEL), ~unknowns.is_noise | unknowns.has_role(Role.PROCESS)
        agrees = np.abs(self.ends.free - own) <= _SKEWED * np.abs(own - wald.optimum.free)
        disagrees = (self.ends.sources >= Source.PROFILE) & ~agrees & matters
        return bool(disagrees.any() or wald.rivals(LEVEL))

    def with_profiled_noise(self, draws: ParameterSets, rng: np.random.Generator) -> ParameterSets:
        """A noise that may be near 0 is not normal on the log scale, so it is drawn to match its interval.

        That is a split normal distribution in the noise's own unit, cut at its limits.
        """
        study, best = self.wald.study, self.wald.optimum.free
        transform = study.packed.transform
        (low, high), estimates = self.ends.values(transform), transform.values(best)
        is_near_limit = self.ends.is_open.any(0) & np.isfinite(high - low)
        for i in np.flatnonzero(is_near_limit & study.unknowns.is_noise):
            error, own = self.wald.errors[i], transform.take(i)
            deviations = draws[:, i] - best[i]  # They keep its correlation with the others.
            has_own = np.isfinite(error) and deviations.std() > 0
            scores = deviations / deviations.std() if has_own else rng.standard_normal(len(draws))
            reach = np.where(scores < 0, estimates[i] - low[i], high[i] - estimates[i])
            values = estimates[i] + scores / _Z * reach
            margin = 1e-6 * (high[i] - low[i])
            draws[:, i] = own.free(np.clip(values, own.low + margin, own.high - margin))
        return draws

    def normal_draws(self, count: int, rng: np.random.Generator) -> ParameterSets:
        """In the parameters' own units. A rival optimum gets the spread of the best."""
        (places, shares), draws = self.optima, self.with_profiled_noise(self.wald.free_draws(count, rng), rng)
        if len(places) > 1:
            shifts = (places - places[0]) * ~self.wald.study.unknowns.is_noise
            draws += shifts[rng.choice(len(places), count, p=shares)]
        return self.wald.study.packed.transform.values(draws)

    def refits(self, estimator: Estimator, rng: np.random.Generator) -> ParameterSets | None:
        """A parametric bootstrap."""
        if not (total := estimator.affordable_refits(self.wald.study)):
            return None
        sets = [
            self._refits_at(place, int(np.ceil(share * total)), estimator, rng)
            for place, share in zip(*self.optima, strict=True)
        ]
        return np.concatenate(sets) if sum(map(len, sets)) >= _ENOUGH * total else None

    def _refits_at(
        self, place: Free, count: int, estimator: Estimator, rng: np.random.Generator
    ) -> ParameterSets:
        """Each data set has the noise of a normal draw, which gives t's tails, and its refit keeps it."""
        wald, study, is_noise = self.wald, self.wald.study, self.wald.study.unknowns.is_noise
        if study.is_stochastic:
            return state_space_refits(study, self.ends, place, count, rng)
        truths = np.where(is_noise, self.with_profiled_noise(wald.free_draws(count, rng), rng), place)
        values, starts = study.packed.transform.values(truths), [place, *self.ends.anchors]
        is_whole, points = estimator.bootstrap_refits(study, values, starts, _REFIT_GOAL, rng)
        refits = np.where(
            is_noise, truths[is_whole], np.reshape([point.free for point in points], (-1, place.size))
        )
        return refits[np.isfinite([float(point.value) for point in points])]


def draws_of_fit(wald: Wald, ends: Ends, estimator: Estimator, seed: int) -> Draws:
    study, spread = wald.study, _Spread(wald, ends)
    is_near_normal = not spread.is_skewed and estimator.is_near_normal(wald)
    refits = None if is_near_normal else spread.refits(estimator, np.random.default_rng(seed))
    is_undetermined = np.isin(study.names, [*unlimited(study, ends), *wald.identifiability.undetermined])
    diagnostics = []
    if (is_undetermined & ~study.unknowns.is_noise).any():
        message = (
            "The data do not determine every parameter, so these bands and probabilities are unreliable. "
            "Give those parameters priors, and use je.sample."
        )
        diagnostics.append(Diagnostic(Code.ROUGH_BANDS, message))
    elif refits is None and not is_near_normal:
        message = "The likelihood is far from normal, so these bands are only rough. je.sample follows it."
        diagnostics.append(Diagnostic(Code.ROUGH_BANDS, message))
    values = study.packed.transform.values
    source = spread.normal_draws if refits is None else partial(resample, values(refits))
    return Draws(study, values(wald.optimum.free), source, study.packed.precision, diagnostics)
