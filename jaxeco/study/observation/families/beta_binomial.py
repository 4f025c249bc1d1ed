"""Beta-binomial noise: a binomial count whose chance differs from trial to trial (Skellam 1948).

That chance is beta, with shapes that add up to 1 / sigma^2. So the fates of two individuals have the
correlation sigma^2 / (1 + sigma^2).
"""

import jax
import numpy as np
from jax.scipy.special import gammaln

from jaxeco.core.arrays import TINY, Quantity
from jaxeco.study.observation.families.binomial import Binomial
from jaxeco.study.observation.family import Each


def _log_rising(shape: Quantity, count: Quantity) -> Each:
    return gammaln(shape + count) - gammaln(shape)


class BetaBinomial(Binomial):
    name = "beta_binomial"
    spellings = ("betabinomial", "betabinom")
    title = "beta-binomial"
    sigma_meaning = "overdispersion of {}: two individuals' fates have the correlation sigma² / (1 + sigma²)"
    least_sigma = 1e-3  # as for negative binomial noise
    with_sigma = None

    def log_mass(self, count: Each, log_odds: Each, sigma: Quantity) -> Each:
        size = sigma**-2
        first, second = size * jax.nn.sigmoid(log_odds), size * jax.nn.sigmoid(-log_odds)
        return (
            _log_rising(first, count)
            + _log_rising(second, self.trials - count)
            - _log_rising(size, self.trials)
        )

    def correlation(self, sigma: Quantity) -> Quantity:
        return sigma**2 / (1 + sigma**2)

    def _shapes(self, mean: Each, sigma: Quantity) -> tuple[Each, Each]:
        chance = self.chance(mean)
        return chance / sigma**2 + TINY, (1 - chance) / sigma**2 + TINY

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        first, second = self._shapes(mean, sigma)
        chance = rng.beta(np.nan_to_num(first, nan=1), np.nan_to_num(second, nan=1))
        return super().draw(np.where(np.isnan(first), np.nan, self.trials * chance), sigma, rng)

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        from scipy import special

        chance = special.betaincinv(*self._shapes(mean, sigma), share)
        return super().inverted(self.trials * chance, sigma, second_share, share)


FAMILY = BetaBinomial()
