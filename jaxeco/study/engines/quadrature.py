"""What one count says about its own log mean, which before it was location + spread z with z standard normal.

For lognormal noise the answer is exact. Otherwise it is by adaptive Gauss-Hermite quadrature around the mode
(Liu and Pierce 1994). A detection limit makes a step, and heavy tails a narrow peak, on which nodes are
crowded by a sinh substitution (Johnston and Elliott 2005).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.core.arrays import Integer, Numbers, Quantity, Scalar
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.family import Density, Support, spread_weight

Nodes = tuple[Float[Array, " nodes"], Float[Array, " nodes"]]  # values of z, and their log weights

_HERMITE, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_EVEN = np.linspace(-1, 1, 81)
_REACH = 7.0  # in z, beyond which a standard normal has under 1e-11 of its mass
_NEWTON_STEPS, _LONGEST_STEP = 5, 1.5  # towards the mode; the length is in the log mean
_LEAST_WEIGHT = 1e-8  # of a count that says nothing, so that its variance is finite
_SHARPEST = 1e-3  # in z: a narrower step moves the integral by less than that
_FARTHEST_STEP = 4.0  # in z; one beyond it holds too little mass to need the nodes
_PEAK_WIDTHS = 9.0  # that the nodes reach from a mode, as far as Gauss-Hermite's do and a little more
_WINDOW = 1.0  # in z, around a narrow peak: several spacings of the even nodes, which take over beyond it


class Moments(NamedTuple):
    density: Density  # of the count, with the uncertainty of its log mean
    shift: Scalar  # the mean of z after it
    remaining: Quantity  # and its variance


class _Count(NamedTuple):
    """One count, as a function of z."""

    channel: Channel
    value: Scalar
    location: Scalar
    spread: Scalar
    sigma: Quantity

    def at(self, z: Float[Array, "*nodes"]) -> tuple[Float[Numbers, "*nodes"], Quantity]:
        """Its log density, and its Fisher information about the log mean."""
        family = self.channel.family
        log_mean = jnp.asarray(family.log_mean_at(self.location + self.spread * z))
        density = family.density(self.value, jnp.exp(log_mean), log_mean, self.sigma, self.channel.limit)
        by_log_mean = jnp.exp(2 * log_mean) if family.support is Support.REAL else 1
        return density.log, density.location_weight * by_log_mean + _LEAST_WEIGHT

    def z_of(self, mean: Quantity) -> Scalar:
        return (self.channel.family.location_of(jnp.log(mean)) - self.location) / self.spread

    @property
    def typical(self) -> Scalar:
        """A positive mean that would suit it, also if it is 0 or censored."""
        family, limit = self.channel.family, self.channel.limit
        if limit is None or family.support is Support.REAL:
            return jnp.asarray(family.typical(self.value, self.sigma))
        return jnp.maximum(self.value, limit / 2)

    def mode(self) -> Scalar:
        """By Fisher scoring, from the weighted mean of the prior's mode and the count's own."""

        def step(_: Integer, z: Scalar) -> Scalar:
            (_, weight), (score, _) = jax.jvp(self.at, (z,), (jnp.ones_like(z),))
            longest = _LONGEST_STEP / self.spread
            return z + jnp.clip((score - z) / (1 + self.spread**2 * weight), -longest, longest)

        own = self.z_of(self.typical)
        precision = self.spread**2 * self.at(own)[1]
        return lax.fori_loop(0, _NEWTON_STEPS, step, own * precision / (1 + precision))


def moments_after(
    channel: Channel, value: Scalar, location: Scalar, spread: Scalar, sigma: Quantity
) -> Moments:
    family, limit = channel.family, channel.limit
    if family.is_gaussian and family.support is Support.POSITIVE and limit is None:
        total = jnp.sqrt(spread**2 + sigma**2)
        density = family.density(value, jnp.exp(location), location, total, None)
        return Moments(density, density.residual * spread / total, (sigma / total) ** 2)

    count = _Count(channel, value, location, spread, sigma)
    (z, log_weights), weight = (
        _around_both_modes(count) if family.has_heavy_tails else _around_the_mode(count)
    )
    terms = count.at(z)[0] - z**2 / 2 + log_weights - math.log(math.tau) / 2
    highest = lax.stop_gradient(terms.max())
    masses = jnp.exp(terms - highest)
    log, shares = highest + jnp.log(masses.sum()), masses * (1 / masses.sum())
    shift = (shares * z).sum()
    remaining = (shares * (z - shift) ** 2).sum()

    informative: Quantity = 1.0  # about sigma, beside an exact count
    if limit is not None:  # A censored count is worth as much as it narrows z.
        weight = jnp.where(value < limit, jnp.maximum(1 / remaining - 1, _LEAST_WEIGHT) / spread**2, weight)
        informative = jnp.where(value < limit, 1 - remaining, 1) ** 2
    total = jnp.sqrt(spread**2 + 1 / weight)
    residual = pull = shift * total / spread
    if family.has_heavy_tails:  # An outlier hardly shifts z, but must still show.
        sd = jnp.hypot(spread, family.relative_sd(count.typical, sigma))
        residual = jnp.where(value < (limit or -np.inf), pull, count.z_of(count.typical) * spread / sd)
    density = Density(log, residual, location, total**-2, jnp.log(total), informative * spread_weight(pull))
    return Moments(density, shift, remaining)


def _around_the_mode(count: _Count) -> tuple[Nodes, Quantity]:
    """The nodes, and the count's information at the mode."""
    # An integral does not depend on where its nodes are, so they need no derivative.
    mode, limit = _Count(count.channel, *lax.stop_gradient(count[1:])).mode(), count.channel.limit
    weight = count.at(mode)[1]
    width = lax.stop_gradient(lax.rsqrt(1 + count.spread**2 * weight))
    if limit is None:
        return (mode + width * _HERMITE, jnp.log(width) + np.log(_HERMITE_WEIGHTS) + _HERMITE**2 / 2), weight
    is_under, edge = count.value < limit, count.z_of(limit)
    # Over this much of z, the chance of falling under the limit goes from 1 to 0.
    blur = count.channel.family.relative_sd(limit, count.sigma) / count.spread
    step = jnp.where(edge < 0, edge / (1 + blur**2), jnp.minimum(edge, _FARTHEST_STEP))
    centre = jnp.where(is_under, step, mode)
    finest = jnp.where(is_under, jnp.clip(blur, _SHARPEST, 1), width)
    reach = jnp.where(is_under, jnp.maximum(centre, 0) + _REACH, _PEAK_WIDTHS * width)
    return _crowded(centre, finest, reach), weight


def _around_both_modes(count: _Count) -> tuple[Nodes, Quantity]:
    """Either the count is an outlier, or the state is. A smooth window shares z out between two rules."""
    peak = jnp.maximum(count.typical, count.channel.limit or 0)
    centre = count.z_of(peak)
    finest = jnp.minimum(count.channel.family.relative_sd(peak, count.sigma) / count.spread, _WINDOW)
    near, near_weights = _crowded(centre, finest, 2.5 * _WINDOW)  # The window has fallen to 1e-17 there.
    even, spacing = _REACH * _EVEN, _REACH * (_EVEN[1] - _EVEN[0])

    def log_window(z: Float[Numbers, " nodes"]) -> Float[Array, " nodes"]:
        return -jnp.square(jnp.square((z - centre) / _WINDOW))

    outside = jnp.log(-jnp.expm1(jnp.minimum(log_window(even), -1e-30)))
    log_weights = jnp.concatenate([near_weights + log_window(near), np.log(spacing) + outside])
    return (jnp.concatenate([near, even]), log_weights), count.at(centre)[1]


def _crowded(centre: Scalar, finest: Scalar, reach: Quantity) -> Nodes:
    """Nodes and log weights that resolve a step at `centre`: the trapezoid rule after a sinh substitution."""
    extent = jnp.arcsinh(reach / finest)
    u = extent * _EVEN
    return centre + finest * jnp.sinh(u), jnp.log(finest * jnp.cosh(u) * extent * (_EVEN[1] - _EVEN[0]))
