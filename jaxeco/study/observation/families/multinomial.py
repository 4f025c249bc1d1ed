"""Multinomial noise, for a composition: how the individuals of one sample divide between several columns.

It is independent Poisson counts, given their total (Baker 1994). So each count has a Poisson density, less
its share of the total's, and these add up to the sample's. Every engine can then take the counts one by one.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxeco.core.arrays import Quantity
from jaxeco.study.observation.families.binomial import Binomial
from jaxeco.study.observation.family import Density, Each, Family

_LOWEST_LOG_MEAN, _LEAST_WEIGHT = -600.0, 0.25  # as for Poisson noise, with room for a factor
Shares = Float[np.ndarray, "*samples parts"]


class Multinomial(Binomial):
    """One count alone is binomial, which gives its residual and its band."""

    name = "multinomial"
    title = "multinomial"
    with_sigma: str | None = "dirichlet_multinomial"
    is_composition = True
    location_of, log_mean_at, typical = Family.location_of, Family.log_mean_at, Family.typical  # type: ignore[assignment]

    def log_of_part(self, count: Quantity, log_mean: Quantity, sigma: Quantity) -> Each:
        """The log density that a count would have if the total were free."""
        return count * log_mean - jnp.exp(log_mean) - gammaln(count + 1)

    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        trials, log_mean = self.trials, jnp.where(log_mean < _LOWEST_LOG_MEAN, _LOWEST_LOG_MEAN, log_mean)
        of_total = self.log_of_part(trials, jnp.log(trials), sigma)
        log_odds = Binomial.location_of(self, jnp.minimum(log_mean, jnp.log(trials)))
        alone = self.density_at(count, log_odds, sigma)
        excess = (trials - 1) * self.correlation(sigma)
        return alone._replace(
            log=self.log_of_part(count, log_mean, sigma) - count / trials * of_total,
            location=log_mean,
            location_weight=jnp.maximum(jnp.exp(log_mean), _LEAST_WEIGHT * count) / (1 + excess),
        )

    def chances(self, shares: Shares, sigma: Quantity, rng: np.random.Generator) -> Shares:
        """Those of one sample."""
        return shares

    def draw_sample(self, means: Shares, sigma: Quantity, rng: np.random.Generator) -> Shares:
        with np.errstate(all="ignore"):
            shares = means / means.sum(-1, keepdims=True)
        is_drawn = (shares >= 0).all(-1, keepdims=True)
        chances = self.chances(np.where(is_drawn, shares, 1 / means.shape[-1]), sigma, rng)
        totals = np.broadcast_to(self.trials, means.shape[:-1]).astype(int)
        return np.where(is_drawn, rng.multinomial(totals, chances), np.nan)


FAMILY = Multinomial()
