"""The rival that a mechanism must beat: a random walk seen with error.

Its best forecast is a running mean (Muth 1960). Whole counts are scored by a negative binomial around that,
after Harvey and Fernandes (1989), since errors on the log scale would be ruled by the zeros.
"""

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers

SMOOTHING = np.linspace(0.05, 1, 20)  # the weights that a running mean may give the latest count
_SIZES = np.geomspace(0.2, 1e6, 60)  # of the negative binomial, from very clumped to Poisson
_LEAST_MEAN = 0.25  # A walk that has been seen at 0 can still give a count.

BySeries = Float[Numbers, "series censuses"]


def gain_in_whole_counts(counts: BySeries, effort: BySeries, log_densities: BySeries) -> float | None:
    """A model's log-likelihood less the best walk's, from each series' second count on."""
    from scipy import special

    own, later, means = 0.0, list[float](), list[np.ndarray]()
    for row, seen in enumerate(~np.isnan(counts)):
        own += float(log_densities[row][seen][1:].sum())
        values, efforts = counts[row][seen], effort[row][seen]
        level = np.full_like(SMOOTHING, values[0] / efforts[0] if values.size else 0)
        for value, unit in zip(values[1:], efforts[1:], strict=True):
            later.append(value)
            means.append(np.maximum(level * unit, _LEAST_MEAN))
            level = level + SMOOTHING * (value / unit - level)
    if not later:
        return None
    count, mean = np.array(later)[:, None], np.array(means)

    def best_with(size: float) -> float:
        ways = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
        return float((ways - size * np.log1p(mean / size) - count * np.log1p(size / mean)).sum(0).max())

    return own - max(map(best_with, _SIZES))
