"""Dirichlet-multinomial noise: a composition whose shares differ from sample to sample (Mosimann 1962).

Their shapes add up to 1 / sigma^2, as in beta-binomial noise, which one count alone has. The counts are
independent negative binomial ones with one probability, given their total.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxeco.core.arrays import TINY, Quantity
from jaxeco.study.observation.families.beta_binomial import BetaBinomial
from jaxeco.study.observation.families.multinomial import Multinomial, Shares
from jaxeco.study.observation.family import Each


class DirichletMultinomial(Multinomial, BetaBinomial):
    name = "dirichlet_multinomial"
    spellings = ("dirichletmultinomial", "dirmult")
    title = "Dirichlet-multinomial"
    with_sigma = None

    def log_of_part(self, count: Quantity, log_mean: Quantity, sigma: Quantity) -> Each:
        odds = self.trials * sigma**2
        size = jnp.exp(log_mean) / odds
        log_ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return log_ways + count * jnp.log(odds) - (count + size) * jnp.log1p(odds)

    def chances(self, shares: Shares, sigma: Quantity, rng: np.random.Generator) -> Shares:
        """By logarithms of gamma numbers, which with small shapes would all underflow."""
        shapes = shares / np.asarray(sigma)[..., None] ** 2 + TINY
        logs = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
        weights = np.exp(logs - logs.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)


FAMILY = DirichletMultinomial()
