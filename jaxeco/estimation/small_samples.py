"""What estimating the noise from few counts adds to a fit's uncertainty. It is exact for a regression.

A variance is made unbiased by its counts' leverage, and an estimate gets the degrees of freedom of
Satterthwaite (1946). The spread of random effects is one more such variance, whose counts are the groups.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import TINY, Free
from jaxeco.core.errors import listing
from jaxeco.core.layout import Role
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.estimation.descent.levenberg_marquardt import evaluate_each
from jaxeco.study.matrices.algebra import Matrix, scaled, shifted
from jaxeco.study.matrices.covariance import Covariance
from jaxeco.study.study import Study

_MOST_SIGMAS = 60  # that are judged one by one, since each costs an evaluation
_MOST_DEAR_SIGMAS = 4  # where that takes as long as dozens of gradients
_FEWEST_SPARE = 6  # degrees of freedom, under which Satterthwaite's mixture is rough
_HUGE = 30.0  # added to a log sigma, it leaves that sigma's counts no weight
_LEAST_TOLD = 1e-3  # a spread's variance, beside a group's own error; under it, rounding would decide
_NORMAL = 1e9  # degrees of freedom at which t is the normal distribution


def spare_counts(study: Study) -> float:
    """The degrees of freedom left to estimate the noise; infinite if it is known, or has priors."""
    is_size, has_prior = study.unknowns.has_role(Role.SIGMA, Role.PROCESS), study.is_informed_elsewhere
    spare = (
        study.size
        - int((~is_size & ~has_prior & ~study.unknowns.is_random).sum())
        + sum(study.shrinkage.values())
    )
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


class _Variance(NamedTuple):
    """One that is estimated."""

    place: int  # among the unknowns
    size: int  # its counts, or its groups
    rest: Matrix  # the information without them
    members: Int[np.ndarray, " _"] | None = None  # if it is that of random effects


def _has_tied_sigmas(study: Study) -> bool:
    return bool((study.unknowns.is_tied & study.unknowns.layout.has_role(Role.SIGMA)).any())


def _has_many_sigmas(study: Study) -> bool:
    return len(_counts_by_sigma(study)) > (_MOST_DEAR_SIGMAS if study.packed.has_dear_steps else _MOST_SIGMAS)


def _variances(study: Study, free: Free) -> tuple[Matrix, Free, list[_Variance]]:
    """The information at known variances, the random effects' own part in its diagonal, and each variance."""
    counts, packed, unknowns = _counts_by_sigma(study), study.packed, study.unknowns
    if _has_tied_sigmas(study) or _has_many_sigmas(study):
        counts = {}
    # A sigma's own counts give the information that is lost when that sigma is made huge.
    starts = [free, *(free + _HUGE * (np.arange(free.size) == place) for place in counts)]
    whole, *rests = (
        scaled(one.information, ~unknowns.is_noise) for one in evaluate_each(packed.given_groups(), starts)
    )
    precision, values, spreads = np.zeros(free.size), np.asarray(packed.transform.values(free)), []
    for group in packed.groups:
        for members, place, held in zip(
            np.transpose(group.members), group.positions, group.held, strict=False
        ):
            variance = ((values[place] if np.isnan(held) else held) / packed.transform.unit[members[0]]) ** 2
            precision[members] = 1 / max(variance, _LEAST_TOLD / (whole.diagonal()[members].mean() + TINY))
            spreads += [(int(place), members)] if np.isnan(held) and not unknowns.has_prior[place] else []
    found = [
        _Variance(*pair, shifted(rest, precision)) for pair, rest in zip(counts.items(), rests, strict=True)
    ]
    for place, members in spreads:
        others = precision * ~np.isin(np.arange(free.size), members)
        found.append(_Variance(place, members.size, shifted(whole, others), members))
    return shifted(whole, precision), precision, found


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
        pooled, is_random = cls.pooled(study), study.unknowns.is_random
        if not (_counts_by_sigma(study) or is_random.any()):
            return pooled
        if _has_many_sigmas(study) and not (is_random.any() or _has_tied_sigmas(study)):
            return pooled.shared_evenly(_counts_by_sigma(study))
        whole, precision, estimated = _variances(study, free)
        if not estimated:
            return pooled
        covariance, moving = Covariance.of(whole), ~study.unknowns.is_noise
        rank, variances = covariance.owed_to(whole)
        of_rests, from_rests = map(
            np.array, zip(*(covariance.owed_to(one.rest) for one in estimated), strict=True)
        )
        sizes, told = np.array([one.size for one in estimated], float), np.ones(len(estimated))
        left = sizes - (rank - of_rests)
        if is_random.any():  # The marginal likelihood has already allowed for those effects' own leverage.
            given = Covariance.of(scaled(whole, is_random))
            sizes -= is_random.sum() - np.array([given.owed_to(one.rest)[0] for one in estimated])
            reliability = 1 - precision * given.variances  # the share of each effect that its counts tell
            own = (np.ones(1) if one.members is None else reliability[one.members] for one in estimated)
            told = np.array([np.average(part, weights=np.maximum(part, TINY)) for part in own]).clip(TINY, 1)
        left = np.maximum(left, 0.5 * told)
        bias = np.maximum(sizes / left, 1)
        # Of each parameter's variance: the share that comes from each of those, and what it becomes once
        # unbiased.
        shares = ((variances - from_rests) / (variances + TINY))[:, moving]
        variance = np.maximum(1 + (shares * ((bias - 1) / told)[:, None]).sum(0), 1)
        stretch, spare, is_sigma = map(np.array, pooled)
        stretch[moving] = np.sqrt(variance)
        spare[moving] = variance**2 / (
            ((shares * bias[:, None]) ** 2 / (left * told)[:, None]).sum(0) + 1 / _NORMAL
        )
        places, are_sigmas = [one.place for one in estimated], [one.members is None for one in estimated]
        stretch[places], spare[places], is_sigma[places] = np.sqrt(bias), left / told, are_sigmas
        for place, _, _, members in (one for one in estimated if one.members is not None):
            # A group's own value leans on the spread by as much as its counts leave untold.
            lean = 1 - reliability[members]
            stretch[members] = np.sqrt(lean * stretch[place] ** 2 + (1 - lean) * pooled.stretch[members] ** 2)
            spare[members] = 1 / (lean**2 / spare[place] + (1 - lean) ** 2 / pooled.spare[members])
        if not any(are_sigmas):
            stretch, spare = np.maximum(stretch, pooled.stretch), np.minimum(spare, pooled.spare)
        return cls(stretch, spare, is_sigma)

    def shared_evenly(self, counts: Mapping[int, int]) -> "Allowance":
        """With each sigma's counts losing the same share to the parameters."""
        places, (stretch, spare, is_sigma) = list(counts), map(np.array, self)
        spare[places], is_sigma[places] = np.array(list(counts.values())) / stretch[places] ** 2, 1
        return type(self)(stretch, spare, is_sigma)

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
        is_random: Bool[np.ndarray, " unknowns"],
    ) -> Float[np.ndarray, "draws unknowns"]:
        """Normal deviations from the estimates, with t's tails. One factor for all keeps them on a ridge."""
        from scipy import special

        of_noise, sizes = Allowance(*(part[is_noise] for part in self)), errors[is_noise]
        own = of_noise.quantiles(sizes, special.ndtr(deviations[:, is_noise] / np.where(sizes > 0, sizes, 1)))
        if is_noise.all():
            return own
        stretch, spare = np.median(self.stretch[~is_noise]), np.median(self.spare[~is_noise])
        if (
            is_random.any() and (is_fixed := ~is_noise & ~is_random).any()
        ):  # Those that rest on the groups alone.
            stretch, spare = np.max(self.stretch[is_fixed]), np.min(self.spare[is_fixed])
        factors = stretch * np.sqrt(spare / rng.chisquare(spare, (len(deviations), 1)))
        widened = deviations * factors
        widened[:, is_noise] = own
        return widened
