"""Binomial noise, for counts out of a known number. The chance of each is the expected count over that."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxeco.core.arrays import Quantity
from jaxeco.study.observation.family import Density, Each, Family, Support, spread_weight

_LOG_CHANCES = (-690.0, -1e-15)  # the lowest and the highest, so that the odds stay finite
_ROUNDING = 1e-6  # the share by which a solver's error may put a mean above its trials
_LARGEST_RESIDUAL, _LEAST_WEIGHT = 10, 0.25  # as for Poisson noise


class Binomial(Family):
    name = "binomial"
    title = "binomial"
    support = Support.WHOLE
    sigma_meaning: str | None = None
    with_sigma: str | None = "beta_binomial"
    has_trials = True

    def __init__(self, trials: Quantity = np.nan) -> None:
        self.trials = trials

    def out_of(self, trials: Quantity) -> Self:
        return type(self)(trials)

    def location_of(self, log_mean: Quantity) -> Each:
        """The log odds; NaN where more is expected than there were trials."""
        log_chance = log_mean - jnp.log(self.trials)
        within = jnp.clip(log_chance, *_LOG_CHANCES)
        return jnp.where(log_chance > _ROUNDING, jnp.nan, within - jnp.log(-jnp.expm1(within)))

    def log_mean_at(self, location: Quantity) -> Each:
        return jnp.log(self.trials) + jax.nn.log_sigmoid(location)

    def typical(self, count: Each, sigma: Quantity) -> Each:
        return jnp.clip(count, 0.5, self.trials - 0.5)

    def log_mass(self, count: Each, log_odds: Each, sigma: Quantity) -> Each:
        """Without the binomial coefficient."""
        return count * jax.nn.log_sigmoid(log_odds) + (self.trials - count) * jax.nn.log_sigmoid(-log_odds)

    def correlation(self, sigma: Quantity) -> Quantity:
        """Between the fates of two individuals in one trial."""
        return 0.0

    def variance(self, mean: Quantity, sigma: Quantity) -> Quantity:
        return mean * (1 - mean / self.trials) * (1 + (self.trials - 1) * self.correlation(sigma))

    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        return self.density_at(count, self.location_of(log_mean), sigma)

    def density_at(self, count: Each, log_odds: Each, sigma: Quantity) -> Density:
        trials, correlation = self.trials, self.correlation(sigma)
        log_ways = gammaln(trials + 1) - gammaln(count + 1) - gammaln(trials - count + 1)
        mean = trials * jax.nn.sigmoid(log_odds)
        independent, excess = mean * jax.nn.sigmoid(-log_odds), (trials - 1) * correlation
        residual = (count - mean) / jnp.sqrt(independent * (1 + excess))  # Pearson's
        due_to_sigma = excess * (1 - correlation) / (1 + excess)
        return Density(
            log=log_ways + self.log_mass(count, log_odds, sigma),
            residual=residual,
            location=log_odds,
            location_weight=jnp.maximum(independent, _LEAST_WEIGHT * jnp.abs(count - mean)) / (1 + excess),
            log_spread=jnp.log(sigma) + jnp.zeros_like(residual),
            spread_weight=due_to_sigma**2
            * spread_weight(jnp.clip(residual, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)),
        )

    def chance(self, mean: Each) -> Each:
        """In NumPy; NaN for a mean that is impossible."""
        chance = np.asarray(mean / np.maximum(self.trials, 1))
        return np.where((chance > -_ROUNDING) & (chance < 1 + _ROUNDING), chance.clip(0, 1), np.nan)

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        chance = self.chance(mean)
        drawn = rng.binomial(np.asarray(self.trials).astype(int), np.nan_to_num(chance))
        return np.where(np.isnan(chance), np.nan, drawn)

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        from scipy import stats

        return stats.binom.ppf(share, self.trials, self.chance(mean))


FAMILY = Binomial()
