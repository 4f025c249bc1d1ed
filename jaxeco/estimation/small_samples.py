"""What estimating the noise from few counts adds to a fit's uncertainty. It is exact for a regression.

A variance is made unbiased by its counts' leverage, and an estimate gets the degrees of freedom of
Satterthwaite (1946).
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import TINY, Free
from jaxeco.core.errors import listing
from jaxeco.core.layout import Role
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.estimation.descent.levenberg_marquardt import evaluate_each
from jaxeco.study.matrices.algebra import scaled
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.study import Study

_MOST_SIGMAS = 60  # that are judged one by one, since each costs an evaluation
_FEWEST_SPARE = 6  # degrees of freedom, under which Satterthwaite's mixture is rough
_HUGE = 30.0  # added to a log sigma, it leaves that sigma's counts no weight
_NORMAL = 1e9  # degrees of freedom at which t is the normal distribution


def spare_counts(study: Study) -> float:
    """The degrees of freedom left to estimate the noise; infinite if it is known, or has priors."""
    is_size, has_prior = study.unknowns.has_role(Role.SIGMA, Role.PROCESS), study.is_informed_elsewhere
    spare = study.size - int((~is_size & ~has_prior).sum()) + sum(study.shrinkage.values())
    return spare if spare >= 1 and (is_size & ~has_prior).any() else np.inf


def cutoff(study: Study, level: float) -> float:
    """Twice the drop in log-likelihood at the ends of an interval: the F test's, where noise is estimated."""
    from scipy import special

    spare, tail = spare_counts(study), tails(level)[1]
    if np.isinf(spare):
        return float(special.ndtri(tail) ** 2)
    return float(study.size * np.log1p(special.stdtrit(spare, tail) ** 2 / spare))


def _counts_by_sigma(study: Study) -> dict[int, int]:
    """How many counts each estimated sigma of Gaussian noise has, if the model is deterministic."""
    unknowns, counts = study.unknowns, Counter[int]()
    seen = (~np.isnan(study.packed.rows.counts)).sum(1)
    for i, (channel, sigma) in enumerate(zip(study.channels, study.observation.sigma_blocks, strict=True)):
        if sigma and channel.family.is_gaussian and not study.is_stochastic:
            places = unknowns.place[:, unknowns.layout.starts[sigma]]
            for place, count in zip(places.tolist(), seen[:, i].tolist(), strict=True):
                counts[place] += count
    has_prior = unknowns.has_prior
    return {place: count for place, count in counts.items() if count and place >= 0 and not has_prior[place]}


class Allowance(NamedTuple):
    """For each unknown: its standard error's shortfall, its degrees of freedom, and whether it is a sigma."""

    stretch: Free
    spare: Free
    is_sigma: Free  # 1 or 0

    @classmethod
    def pooled(cls, study: Study) -> "Allowance":
        """As if all the counts had one noise."""
        spare, ones = min(spare_counts(study), _NORMAL), np.ones(len(study.names))
        return cls(ones * (np.sqrt(study.size / spare) if spare < _NORMAL else 1), ones * spare, 0 * ones)

    @classmethod
    def of(cls, study: Study, free: Free) -> "Allowance":
        """A sigma loses its counts' leverage, and a parameter gets Satterthwaite's (1946) mixture."""
        pooled, counts = cls.pooled(study), _counts_by_sigma(study)
        has_tied_noise = (study.unknowns.is_tied & study.unknowns.layout.has_role(Role.SIGMA)).any()
        if has_tied_noise or not 0 < len(counts) <= _MOST_SIGMAS:
            return pooled
        sigmas, sizes, moving = list(counts), np.array(list(counts.values())), ~study.unknowns.is_noise
        # A sigma's own counts give the information that is lost when that sigma is made huge.
        starts = [free, *(free + _HUGE * (np.arange(free.size) == place) for place in sigmas)]
        points = evaluate_each(study.packed, starts)
        whole, *rests = (scaled(point.information, moving) for point in points)
        covariance = Covariance.of(whole)
        rank, variances = covariance.owed_to(whole)
        of_rests, from_rests = map(np.array, zip(*map(covariance.owed_to, rests), strict=True))
        left = np.maximum(sizes - (rank - of_rests), 0.5)
        # Of each parameter's variance: the share that comes from each sigma, and what it becomes once
        # unbiased.
        shares = ((variances - from_rests) / (variances + TINY))[:, moving]
        grown = shares * (sizes / left)[:, None]
        variance = np.maximum(1 + (grown - shares).sum(0), 1)
        stretch, spare, is_sigma = map(np.array, pooled)
        stretch[moving] = np.sqrt(variance)
        spare[moving] = variance**2 / ((grown**2 / left[:, None]).sum(0) + 1 / _NORMAL)
        stretch[sigmas], spare[sigmas], is_sigma[sigmas] = np.sqrt(sizes / left), left, 1
        return cls(stretch, spare, is_sigma)

    def diagnose(self, names: Sequence[str]) -> Iterator[Diagnostic]:
        """Sigmas that weight one another's counts are only allowed for roughly when they are so uncertain."""
        scarce = np.array(names)[(self.is_sigma > 0) & (self.spare < _FEWEST_SPARE)]
        if self.is_sigma.sum() > 1 and scarce.size:
            yield Diagnostic(
                Code.FEW_COUNTS,
                f"Few counts are left to estimate {listing(scarce, 5)}, so the intervals may be somewhat too "
                "narrow. If the counts are alike in precision, give them one sigma (pool_noise=True, "
                "--pool-noise).",
            )

    def cutoffs(self, level: float) -> Free:
        """For each unknown, the deviance that a linear model has at the ends of its interval."""
        from scipy import special

        counts = self.stretch**2 * self.spare
        return counts * np.log1p(special.stdtrit(self.spare, tails(level)[1]) ** 2 / self.spare)

    def quantiles(
        self, errors: Free, shares: Float[np.ndarray, "*draws #unknowns"]
    ) -> Float[np.ndarray, "*draws unknowns"]:
        """How far from its estimate each free coordinate's quantile lies: by Student's t, or chi-squared."""
        from scipy import special

        student = errors * self.stretch * special.stdtrit(self.spare, shares)
        chi_squared = np.log(self.stretch) + 0.5 * np.log(self.spare / special.chdtri(self.spare, shares))
        return np.where((self.is_sigma > 0) & (errors > 0), chi_squared, student)

    def widened(
        self,
        deviations: Float[np.ndarray, "draws unknowns"],
        errors: Free,
        is_noise: Bool[np.ndarray, " unknowns"],
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "draws unknowns"]:
        """Normal deviations from the estimates, with t's tails. One factor for all keeps them on a ridge."""
        from scipy import special

        of_noise, sizes = Allowance(*(part[is_noise] for part in self)), errors[is_noise]
        own = of_noise.quantiles(sizes, special.ndtr(deviations[:, is_noise] / np.where(sizes > 0, sizes, 1)))
        if is_noise.all():
            return own
        stretch, spare = np.median(self.stretch[~is_noise]), np.median(self.spare[~is_noise])
        factors = stretch * np.sqrt(spare / rng.chisquare(spare, (len(deviations), 1)))
        widened = deviations * factors
        widened[:, is_noise] = own
        return widened
