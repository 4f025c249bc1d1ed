"""Normal noise, whose sigma is the standard deviation of a count.

A count under a detection limit is left-censored, as in the Tobit model (Tobin 1958).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from jaxeco.core.arrays import Quantity
from jaxeco.study.observation.family import Density, Each, Family, Support, spread_weight

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


def normal_density(value: Each, location: Each, sigma: Quantity, is_under: Each | None) -> Density:
    """Where a count `is_under` its limit, `value` is that limit."""
    z = (value - location) / sigma
    log_standard = -0.5 * z**2 - _LOG_ROOT_TAU
    log_sigma = jnp.log(sigma) + jnp.zeros_like(z)
    if is_under is None:
        return Density(log_standard - log_sigma, z, location, 1 / sigma**2, log_sigma, spread_weight(z))
    log_under = log_ndtr(z)
    mills = jnp.exp(
        log_standard - log_under
    )  # The inverse Mills ratio is minus the mean of z under the limit.
    informative = jnp.where(is_under, jnp.clip(mills * (z + mills), 0, 1), 1)  # beside an exact count
    residual = jnp.where(is_under, -mills, z)
    return Density(
        log=jnp.where(is_under, log_under, log_standard - log_sigma),
        residual=residual,
        location=location,
        location_weight=informative / sigma**2,
        log_spread=log_sigma,
        spread_weight=informative * spread_weight(residual),
    )


class Normal(Family):
    name = "normal"
    spellings = ("gaussian",)
    title = "normal"
    support = Support.REAL
    sigma_meaning = "standard deviation of the counts of {}"
    is_gaussian = True

    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        if limit is None:
            return normal_density(count, mean, sigma, None)
        return normal_density(jnp.maximum(count, limit), mean, sigma, count < limit)

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        return mean + sigma * rng.standard_normal(mean.shape)

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        from scipy import special

        return mean + sigma * special.ndtri(share)

    def variance(self, mean: Quantity, sigma: Quantity) -> Quantity:
        return sigma**2


FAMILY = Normal()
