"""Poisson noise, and what other families of whole counts share with it."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

from jaxeco.core.arrays import Quantity
from jaxeco.study.observation.family import Density, Each, Family, Support, spread_weight

_LOWEST_LOG_MEAN = -690.0  # Its exponential is still a normal float64.
_LARGEST_DRAWN = 1e15  # Beyond it, Poisson noise is under the rounding of a float64.
_LARGEST_RESIDUAL = 10  # that adds weight, so that one wild count cannot freeze sigma
# A count far above its mean pulls in proportion to itself. With this share of it as the least weight, a step
# in the log mean is at most 4.
_LEAST_WEIGHT = 0.25
_LARGE_MEAN, _MOST_SUMMED = 10, 40  # Under the first, a quantile is found by summing masses up to the second.


def _summed_quantile(mean: Each, share: Each) -> Each:
    mass = np.exp(-mean)
    counts, total = np.zeros(mean.shape), mass
    for count in range(1, _MOST_SUMMED):
        counts += total < share
        mass = mass * mean / count
        total = total + mass
    return counts


class Poisson(Family):
    name = "poisson"
    title = "Poisson"
    support = Support.WHOLE
    sigma_meaning: str | None = None
    with_sigma: str | None = "negative_binomial"

    def log_mass(self, count: Each, log_mean: Each, sigma: Quantity) -> Each:
        return count * log_mean - jnp.exp(log_mean) - gammaln(count + 1)

    def overdispersion(self, mean: Quantity, sigma: Quantity) -> Quantity:
        """The variance is the mean, times 1 plus this."""
        return jnp.zeros_like(mean)

    def variance(self, mean: Quantity, sigma: Quantity) -> Quantity:
        return mean * (1 + self.overdispersion(mean, sigma))

    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        log_mean = jnp.where(log_mean < _LOWEST_LOG_MEAN, _LOWEST_LOG_MEAN, log_mean)
        mean = jnp.exp(log_mean)
        excess, sd = self.overdispersion(mean, sigma), jnp.sqrt(self.variance(mean, sigma))
        log, residual = self.log_mass(count, log_mean, sigma), (count - mean) / sd  # Pearson's
        informative: Quantity = 1.0  # beside an exact count
        if limit is not None:
            hidden = np.arange(math.ceil(limit), dtype=float)
            masses = self.log_mass(hidden, log_mean[..., None], jnp.asarray(sigma)[..., None])
            is_under = count < limit
            log = jnp.where(is_under, logsumexp(masses, axis=-1), log)
            residual = jnp.where(is_under, jnp.minimum((limit - mean) / sd, 0), residual)
            informative = jnp.where(is_under, -jnp.expm1(log), 1)
        due_to_sigma = excess / (1 + excess)  # the share of the variance
        tempered = jnp.clip(residual, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        return Density(
            log=log,
            residual=residual,
            location=log_mean,
            location_weight=informative * jnp.maximum(mean, _LEAST_WEIGHT * count) / (1 + excess),
            log_spread=jnp.log(sigma) + jnp.zeros_like(residual),
            spread_weight=informative * due_to_sigma**2 * spread_weight(tempered),
        )

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        is_drawn = (mean >= 0) & (mean < _LARGEST_DRAWN)
        drawn = rng.poisson(np.where(is_drawn, mean, 0))
        return np.where(is_drawn, drawn, np.where(mean >= 0, np.round(mean), np.nan))

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        from scipy import special

        mean, z = np.where(mean >= 0, mean, np.nan), special.ndtri(share)
        # The expansion of Giles (2016) is seldom wrong by 1, and never by more.
        root = np.sqrt(np.maximum(mean, _LARGE_MEAN))
        counts = np.floor(mean + root * z + (z**2 + 2) / 6 - (z**3 + 2 * z) / (72 * root)).clip(0)
        is_small = mean < _LARGE_MEAN
        counts[is_small] = _summed_quantile(mean[is_small], np.broadcast_to(share, mean.shape)[is_small])
        return counts


FAMILY = Poisson()
