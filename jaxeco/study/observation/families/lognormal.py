"""Lognormal noise. The expected value is the median, and sigma is the standard deviation of the log count."""

import jax.numpy as jnp
import numpy as np

from jaxeco.core.arrays import Quantity
from jaxeco.study.observation.families.normal import normal_density
from jaxeco.study.observation.family import Density, Each, Family, Support


class Lognormal(Family):
    name = "lognormal"
    spellings = ("log_normal",)
    title = "lognormal"
    support = Support.POSITIVE
    sigma_meaning = "standard deviation of the log counts of {}"
    is_gaussian = True

    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        is_under = None if limit is None else count < limit
        log_count = jnp.log(count if limit is None else jnp.maximum(count, limit))
        of_logs = normal_density(log_count, log_mean, sigma, is_under)
        log_jacobian = -log_count if is_under is None else jnp.where(is_under, 0, -log_count)
        return of_logs._replace(log=of_logs.log + log_jacobian)

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        return mean * np.exp(sigma * rng.standard_normal(mean.shape))

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        from scipy import special

        return mean * np.exp(sigma * special.ndtri(share))

    def variance(self, mean: Quantity, sigma: Quantity) -> Quantity:
        return sigma**2

    def sigma_from_error(self, error: Each, count: Each) -> Each:
        """The squared coefficient of variation is exp(sigma^2) - 1."""
        return np.sqrt(np.log1p((error / count) ** 2))


FAMILY = Lognormal()
