"""Negative binomial noise: a Poisson count of a gamma rate (NB2; Cameron and Trivedi 1986).

Its variance is mean + (sigma * mean)^2, so its size parameter is 1 / sigma^2.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxeco.core.arrays import Quantity
from jaxeco.study.observation.families.poisson import Poisson
from jaxeco.study.observation.family import Each


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    spellings = ("negbin", "nbinom", "negativebinomial", "neg_binomial")
    title = "negative binomial"
    sigma_meaning = "overdispersion of the counts of {}: their variance is mean + (sigma × mean)²"
    least_sigma = 1e-3  # With a larger size, the difference of two log gamma functions is lost in rounding.
    with_sigma = None

    def log_mass(self, count: Each, log_mean: Each, sigma: Quantity) -> Each:
        size, log_odds = sigma**-2, log_mean + 2 * jnp.log(sigma)
        log_ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return log_ways + count * log_odds - (count + size) * jnp.logaddexp(0, log_odds)

    def overdispersion(self, mean: Quantity, sigma: Quantity) -> Quantity:
        return mean * sigma**2

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        rate = mean * rng.gamma(np.broadcast_to(sigma**-2.0, mean.shape)) * sigma**2
        return super().draw(rate, sigma, rng)

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        from scipy import special

        rate = mean * special.gammaincinv(sigma**-2.0, share) * sigma**2
        return super().inverted(rate, sigma, second_share, share)


FAMILY = NegativeBinomial()
