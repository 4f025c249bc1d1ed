"""A user's own noise: a function from the expected count, and perhaps a sigma, to a numpyro distribution.

Its density is exact. The weights that size a search's steps come from its mean and variance, as in
quasi-likelihood (Wedderburn 1974), or else from its slope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.core.arrays import TINY, Quantity
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.given import PythonFormula, as_formula, needs_two_arguments
from jaxeco.core.names import NamedParams
from jaxeco.core.program.frozen import Missing, check_signature, in_users_words
from jaxeco.study.observation.family import Density, Each, Family, Support

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

NoiseFunction: TypeAlias = Callable[..., "Distribution"]

_INPUTS = ("count", "mean", "sigma")
_LARGEST_SCORE = 10  # by log sigma that adds weight, so that one wild count cannot freeze it
_ORDINARY = (0.5, 0.3)  # a mean and a sigma that most distributions can have


def _around(maker: NoiseFunction, mean: Quantity, sigma: Quantity) -> "Distribution":
    return maker(mean, sigma) if needs_two_arguments(maker) else maker(mean)


@dataclass(frozen=True)
class _Part:
    """The log density, or a moment, as a function that can be frozen. A moment that is not known is NaN."""

    maker: NoiseFunction
    what: str

    def __call__(self, p: NamedParams) -> Quantity:
        distribution = _around(self.maker, p.mean, p.sigma)
        if self.what == "log_prob":
            return distribution.log_prob(p.count)
        try:
            return getattr(distribution, self.what)
        except NotImplementedError:
            return jnp.nan


def _each(formula: PythonFormula, *values: Quantity) -> jax.Array:
    def one(*numbers: jax.Array) -> jax.Array:
        return formula(dict(zip(_INPUTS, numbers, strict=True)))

    return jnp.vectorize(one)(*values)


@partial(jax.jit, static_argnums=0)
def _sampled(family: "OwnNoise", mean: Each, sigma: Quantity, key: jax.Array) -> Each:
    assert family.maker is not None
    return _around(family.maker, mean, sigma).sample(key)


@dataclass(frozen=True, repr=False)
class OwnNoise(Family):
    maker: NoiseFunction | None  # None in a result that was loaded without it
    support: Support
    sigma_meaning: str | None
    log_density: PythonFormula
    moments: tuple[PythonFormula, ...]  # the mean and the variance

    name = "own"
    title = "a distribution of our own"
    least_sigma = 1e-4

    @classmethod
    def of(cls, maker: NoiseFunction, name: str) -> Self:
        title, has_sigma = f"The noise of {name}", needs_two_arguments(maker)
        check_signature(maker, ("mean", "sigma") if has_sigma else ("mean",), title)
        found: list[object] = []
        with in_users_words(title):
            jax.eval_shape(lambda *given: found.append(_around(maker, *given)), *_ORDINARY)
        if (allowed := getattr(found[0], "support", None)) is None or not hasattr(found[0], "log_prob"):
            raise ModelError(
                f"{title} must return a numpyro distribution, as in lambda mean, sigma: "
                "dist.Gamma(sigma**-2, sigma**-2 / mean)."
            )
        is_positive = isinstance(lowest := getattr(allowed, "lower_bound", None), int | float) and lowest == 0
        support = Support.WHOLE if allowed.is_discrete else Support.POSITIVE if is_positive else Support.REAL
        parts = []
        for what in ("log_prob", "mean", "variance"):
            part = as_formula(_Part(maker, what), dict.fromkeys(_INPUTS, ()), title)
            assert isinstance(part, PythonFormula)
            parts.append(part)
        return cls(maker, support, cls._meaning(has_sigma), parts[0], tuple(parts[1:]))

    @classmethod
    def missing(cls, name: str, support: str, has_sigma: bool) -> Self:
        stand_in = PythonFormula(Missing(f"The noise of {name}", "observe"), _INPUTS)
        return cls(None, Support[support], cls._meaning(has_sigma), stand_in, (stand_in, stand_in))

    @staticmethod
    def _meaning(has_sigma: bool) -> str | None:
        return "the second argument of the noise of {}" if has_sigma else None

    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        is_real = self.support is Support.REAL
        location, log_sigma = jnp.broadcast_arrays(mean if is_real else log_mean, jnp.log(sigma))

        def log(location: jax.Array, log_sigma: jax.Array) -> jax.Array:
            own = location if is_real else jnp.exp(location) + TINY
            return _each(self.log_density, count, own, jnp.exp(log_sigma))

        value, slopes = jax.linearize(log, location, log_sigma)
        ones = jnp.ones_like(location)
        score, by_sigma = slopes(ones, 0 * ones), slopes(0 * ones, ones)
        centre, variance = (_each(part, count, mean + TINY, sigma) for part in self.moments)
        is_known = jnp.isfinite(centre + variance) & (variance > 0)
        by_moments = (1 if is_real else centre**2) / variance
        return Density(
            log=value,
            residual=jnp.where(is_known, (count - centre) / jnp.sqrt(variance), jnp.sign(score)),
            location=location + jnp.zeros_like(value),
            location_weight=jnp.where(is_known, by_moments, score**2),
            log_spread=log_sigma + jnp.zeros_like(value),
            spread_weight=jnp.clip(by_sigma, -_LARGEST_SCORE, _LARGEST_SCORE) ** 2,
        )

    def draw(self, mean: Each, sigma: Quantity, rng: np.random.Generator) -> Each:
        if self.maker is None:
            self.log_density({})
        is_possible = np.isfinite(mean) & ((mean >= 0) | (self.support is Support.REAL))
        means = np.where(is_possible, mean, _ORDINARY[0]) + TINY
        key = jax.random.PRNGKey(rng.integers(2**31))
        return np.where(is_possible, _sampled(self, means, np.broadcast_to(sigma, mean.shape), key), np.nan)

    def variance(self, mean: Quantity, sigma: Quantity) -> Quantity:
        centre, variance = (_each(part, mean, mean + TINY, sigma) for part in self.moments)
        return jnp.log1p(variance / centre**2) if self.support is Support.POSITIVE else variance

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        return type(self), (self.maker, self.support, self.sigma_meaning, self.log_density, self.moments)
