"""What estimating the noise from few counts adds to a fit's uncertainty. It is exact for a regression."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Free
from jaxeco.core.errors import listing
from jaxeco.estimation.levenberg_marquardt import descend
from jaxeco.estimation.routes import direct_route
from jaxeco.study.study import Study
from jaxeco.study.unknowns import sigma_name

_MOST_SIGMAS = 60  # that are judged one by one
_FEWEST_SPARE = 6
_NORMAL = 1e9  # degrees of freedom


def spare_counts(study: Study) -> float:
    """The degrees of freedom left to estimate the noise; infinite if it is known, or has priors."""
    unknowns, has_prior = study.unknowns, np.zeros(len(study.names), bool)
    for _, where, _ in unknowns.priors:
        has_prior[where] = True
    is_size = unknowns.is_noise & np.array([name.startswith(("sigma_", "process_")) for name in study.names])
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
    """How many counts each estimated sigma of normal or lognormal noise has, in a deterministic fit."""
    unknowns, counts = study.unknowns, dict[int, int]()
    seen = (~np.isnan(study.packed.rows.counts)).sum(1)
    for i, channel in enumerate(study.channels):
        if channel.has_sigma and channel.noise in ("normal", "lognormal") and not study.structure.filtered:
            places = unknowns.place[
                :, unknowns.slots.names.index(sigma_name(channel, study.structure.pooled))
            ]
            for place, count in zip(places.tolist(), seen[:, i].tolist(), strict=True):
                counts[place] = counts.get(place, 0) + count
    without = {-1, *(place for _, where, _ in unknowns.priors for place in where.tolist())}
    return {place: count for place, count in counts.items() if count and place not in without}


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
        if not 0 < len(counts) <= _MOST_SIGMAS:
            return pooled
        sigmas, sizes, moving = list(counts), np.array(list(counts.values())), ~study.unknowns.is_noise
        # A sigma's own counts give the information that is lost when that sigma is made huge.
        starts = [free, *(free + 30 * (np.arange(free.size) == place) for place in sigmas)]
        points = descend(study.packed, [direct_route(start, 1, 0) for start in starts])
        whole, *rests = (np.asarray(point.information)[np.ix_(moving, moving)] for point in points)
        units = np.sqrt(np.outer(np.diag(whole), np.diag(whole))) + 1e-300
        inverse = np.linalg.pinv(whole / units, rcond=1e-11, hermitian=True)
        parts = np.array([inverse @ ((whole - rest) / units) for rest in rests])
        left = np.maximum(sizes - np.trace(parts, axis1=1, axis2=2), 0.5)
        shares = np.einsum("sij,ji->si", parts, inverse) / (np.diag(inverse) + 1e-300)
        grown = shares * (sizes / left)[:, None]
        variance = np.maximum(1 + (grown - shares).sum(0), 1)
        stretch, spare, is_sigma = map(np.array, pooled)
        stretch[moving], spare[moving] = (
            np.sqrt(variance),
            variance**2 / ((grown**2 / left[:, None]).sum(0) + 1 / _NORMAL),
        )
        stretch[sigmas], spare[sigmas], is_sigma[sigmas] = np.sqrt(sizes / left), left, 1
        return cls(stretch, spare, is_sigma)

    def warnings(self, names: Sequence[str]) -> list[str]:
        """Sigmas that weight one another's counts are only allowed for roughly when they are so uncertain."""
        scarce = np.array(names)[(self.is_sigma > 0) & (self.spare < _FEWEST_SPARE)]
        if self.is_sigma.sum() < 2 or not scarce.size:
            return []
        return [
            f"Few counts are left to estimate {listing(scarce, 5)}, so the intervals may be somewhat too "
            "narrow. If the counts are alike in precision, give them one sigma (pool_noise=True, "
            "--pool-noise)."
        ]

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

        own = self.quantiles(errors, special.ndtr(deviations / np.where(errors > 0, errors, 1)))
        if is_noise.all():
            return own
        stretch, spare = np.median(self.stretch[~is_noise]), np.median(self.spare[~is_noise])
        factors = stretch * np.sqrt(spare / rng.chisquare(spare, (len(deviations), 1)))
        return np.where(is_noise, own, deviations * factors)
