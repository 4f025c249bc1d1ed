"""Student-t noise on log counts, with 4 degrees of freedom, which resists outliers.

The expected value is the median, and sigma is the scale of the log count, whose standard deviation is
sigma times the root of 2. The count itself has no finite mean.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.core.arrays import Quantity
from jaxeco.study.observation.family import Density, Each, Family, Support

_DEGREES = 4  # `_log_density` and `_log_under` are closed forms that hold for 4 alone.
_VARIANCE = _DEGREES / (_DEGREES - 2)
_LOCATION_INFORMATION = (_DEGREES + 1) / (_DEGREES + 3)
_SPREAD_INFORMATION = 2 * _DEGREES / (_DEGREES + 3)


def _log_density(z: Each) -> Each:
    return math.log(3 / 8) - 2.5 * jnp.log1p(z**2 / 4)


def _log_under(z: Each) -> Each:
    """The log of (1 + s)^2 (2 - s) / 4, where s = z / sqrt(4 + z^2), accurate far into the left tail."""
    angle = jnp.arcsinh(z / 2)
    return 2 * jax.nn.log_sigmoid(2 * angle) + jnp.log(2 - jnp.tanh(angle))


class StudentT(Family):
    name = "student_t"
    spellings = ("student", "studentt")
    title = "log Student-t"
    support = Support.POSITIVE
    sigma_meaning = "scale of the log counts of {}"
    has_heavy_tails = True

    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        log_count = jnp.log(count if limit is None else jnp.maximum(count, limit))
        z = (log_count - log_mean) / sigma
        log_sigma = jnp.log(sigma) + jnp.zeros_like(z)
        exact = Density(
            log=_log_density(z) - log_sigma - log_count,
            residual=z / math.sqrt(_VARIANCE),
            location=log_mean,
            location_weight=_LOCATION_INFORMATION / sigma**2,
            log_spread=log_sigma,
            spread_weight=jnp.full_like(z, _SPREAD_INFORMATION),
        )
        if limit is None:
            return exact
        is_under, log_under = count < limit, _log_under(z)
        slope = jnp.exp(_log_density(z) - log_under)  # of `log_under`, by z
        mean_under = -slope * (_DEGREES + z**2) / (_DEGREES - 1)
        # The weights are squared scores, since the curvature is negative far in the tail.
        return exact._replace(
            log=jnp.where(is_under, log_under, exact.log),
            residual=jnp.where(is_under, mean_under / math.sqrt(_VARIANCE), exact.residual),
            location_weight=jnp.where(is_under, (slope / sigma) ** 2, exact.location_weight),
            spread_weight=jnp.where(is_under, (slope * z) ** 2, exact.spread_weight),
        )

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        return mean * np.exp(sigma * rng.standard_t(_DEGREES, mean.shape))

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        from scipy import special

        return mean * np.exp(sigma * special.stdtrit(_DEGREES, share))

    def variance(self, mean: Quantity, sigma: Quantity) -> Quantity:
        return _VARIANCE * sigma**2


FAMILY = StudentT()
