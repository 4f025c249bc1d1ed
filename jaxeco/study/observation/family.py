"""What a family of observation noise provides. Fits, filters, particles, checks and files ask no more."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from functools import cache
from importlib import import_module
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers, Quantity
from jaxeco.core.errors import ModelError, unknown
from jaxeco.study.observation import families

Each = Float[Numbers, "*counts"]  # a number for each count


class Support(Enum):
    """The counts that a family can give. Others are refused before a fit, each with its cure."""

    REAL = auto()  # The noise is added to the mean, and sigma has the counts' unit.
    POSITIVE = auto()  # It is added to the log mean, and residuals are those of log counts.
    WHOLE = auto()  # The density is a probability, which cannot be ranked against the other two kinds.


class Density(NamedTuple):
    """The log density of counts, and what Fisher scoring needs to know of it.

    The information about the parameters is the sum, over `location` and `log_spread`, of each one's weight
    times the square of its gradient. So a weight is the Fisher information of one count about that number.
    It sizes steps and tells what is identifiable; estimates and standard errors rest on `log` alone.
    """

    log: Each  # of the count itself, so with the Jacobian if the noise is on log counts
    residual: Each  # with mean 0 and variance 1 if the model is true
    location: Each  # the log mean; the mean itself, if the support is REAL; the log odds, with trials
    location_weight: Quantity
    log_spread: Each  # log sigma
    spread_weight: Each


class Family(ABC):
    """A distribution of counts around their expected value, with at most one parameter, sigma."""

    name: str  # that of its file, by which users and saved files ask for it
    spellings: tuple[str, ...] = ()  # others that users may type, in lower case
    title: str  # for a sentence of a report
    support: Support
    sigma_meaning: str | None  # for a report's glossary, with {} for the species; None if it has no sigma
    least_sigma = 1e-7  # It keeps the likelihood of exact data bounded.
    is_gaussian = False  # on the scale of its support; then filters and small samples have exact formulas
    has_heavy_tails = False  # its log density is not concave, so a filter must allow for two modes
    with_sigma: str | None = None  # if it has no sigma: the family that has one, and has it as a limit
    has_trials = False  # whether its counts are out of a known number
    is_composition = False  # whether several columns divide those trials between them

    @abstractmethod
    def density(
        self, count: Each, mean: Each, log_mean: Each, sigma: Quantity, limit: float | None
    ) -> Density:
        """In JAX, for arrays that broadcast together. It must be smooth in all but the count.

        A count under the detection `limit`, which may be 0, gives the probability of being under it.
        """

    @abstractmethod
    def draw(self, mean: Float[np.ndarray, "*counts"], sigma: Quantity, rng: np.random.Generator) -> Each:
        """Random counts, in NumPy. A mean that is NaN, or that the family cannot have, gives NaN."""

    def draw_sample(
        self, means: Float[np.ndarray, "*samples parts"], sigma: Quantity, rng: np.random.Generator
    ) -> Each:
        """A composition's counts, all together."""
        raise NotImplementedError

    def inverted(self, mean: Each, sigma: Quantity, share: Each, second_share: Each) -> Each:
        """Counts (draw, time) by inversion of each draw's uniform numbers. Only a mixture needs the second.

        It makes a band smooth. By default, every time is drawn with one seed instead.
        """
        times = zip(np.transpose(mean), np.broadcast_to(sigma, mean.shape).T, strict=True)
        return np.column_stack([self.draw(own, spread, np.random.default_rng(0)) for own, spread in times])

    @abstractmethod
    def variance(self, mean: Quantity, sigma: Quantity) -> Quantity:
        """That of a count; of its logarithm, if the support is POSITIVE."""

    def out_of(self, trials: Quantity) -> "Family":
        """The family for counts out of so many. One that `has_trials` is only ever used so."""
        return self

    def location_of(self, log_mean: Quantity) -> Quantity:
        """The link on whose scale a filter takes the mean as normal: by default, the logarithm."""
        return log_mean

    def log_mean_at(self, location: Quantity) -> Quantity:
        return location

    def typical(self, count: Each, sigma: Quantity) -> Each:
        """A mean that would suit a count, and that the link can take."""
        if self.support is Support.REAL:
            return jnp.maximum(count, 0.3 * sigma)
        return jnp.maximum(count, 0.5) if self.support is Support.WHOLE else count

    def sigma_from_error(self, error: Each, count: Each) -> Each:
        """The sigma of a count with this known standard error. By default, by the delta method."""
        relative = error / count if self.support is Support.POSITIVE else error
        return relative / np.sqrt(self.variance(count, 1.0))

    def relative_sd(self, mean: Quantity, sigma: Quantity) -> Quantity:
        """A count's standard deviation as a share of its mean."""
        sd = jnp.sqrt(self.variance(mean, sigma))
        return sd if self.support is Support.POSITIVE else sd / mean

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        """There is one of each, in any process."""
        return family_named, (self.name,)

    def __repr__(self) -> str:
        return self.name


@cache
def every_family() -> dict[str, Family]:
    return {name: import_module(f"{families.__name__}.{name}").FAMILY for name in families.NAMES}


def family_named(name: str) -> Family:
    typed = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    for family in every_family().values():
        if typed in (family.name, *family.spellings):
            return family
    raise ModelError(unknown("noise", name, families.NAMES))


def spread_weight(residual: Each) -> Each:
    """A normal log sigma's information is 2; more for a large residual keeps steps from overshooting."""
    return 1 + jnp.maximum(residual**2, 1)
