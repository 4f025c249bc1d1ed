"""The map between parameters and the free coordinates in which optimisers and samplers move.

A step of 1 is a moderate change in any of them: a factor e, a unit of log odds, or a typical size.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arrays import TINY, IntegerLike, Numbers
from jaxeco.core.names import is_traced

Each = Float[Numbers, "..."]  # a number for each parameter, or for each of many draws of them


class Transform(NamedTuple):
    """Each parameter's limits, and the typical size of one that may change sign."""

    low: Each
    high: Each
    scale: Each

    @property
    def is_real(self) -> Bool[Numbers, "..."]:
        """Whether a parameter may change sign. Near 0 it then moves on its own scale, whatever its limits."""
        return (self.low < 0) & (self.high > 0)

    def _around_zero(self, xp: ModuleType) -> tuple[Each, Each, Each]:
        """For such a parameter: the inverse distances from 0 to its limits, and its `unit`."""
        down, up = -1 / xp.where(self.is_real, self.low, -1), 1 / xp.where(self.is_real, self.high, 1)
        return down, up, xp.minimum(self.scale, 1 / xp.maximum(down + up, TINY))

    @property
    def unit(self) -> Each:
        """What a step of 1 adds to a parameter that may change sign; 1 for any other."""
        xp: ModuleType = jnp if is_traced(self) else np
        return xp.where(self.is_real, self._around_zero(xp)[2], 1)

    @property
    def odds_per_step(self) -> Each:
        """The log odds between its limits that such a step gains; 0 if it has none."""
        down, up, unit = self._around_zero(np)
        return unit * (down + up)

    def take(self, rows: int | slice | IntegerLike | Int[Numbers, "..."]) -> "Transform":
        return Transform(*(part[rows] for part in self))

    def expand(self, free: Each) -> tuple[Each, Each, Each]:
        """The parameters, and their first and second derivatives by the free coordinates."""
        xp: ModuleType = jnp if is_traced(self, free) else np
        pairs = zip(self._signed(free * self.is_real, xp), self._of_one_sign(free, xp), strict=True)
        values, slopes, bends = (xp.where(self.is_real, *pair) for pair in pairs)
        return values, slopes, bends

    def _signed(self, free: Each, xp: ModuleType) -> tuple[Each, Each, Each]:
        """Log odds, centred on 0 and stretched to the unit. They become linear as the limits recede."""
        down, up, unit = self._around_zero(xp)
        is_limited = down + up > 0
        down, rate = xp.where(is_limited, down, 1), unit * (down + up)
        odds = xp.clip(rate * free, -150, 150)
        lower, upper = down / (down + up), up / (down + up) * xp.exp(odds)
        value = xp.where(is_limited, xp.expm1(odds) / (lower + upper) / (down + up), unit * free)
        slope = unit * xp.exp(odds) / (lower + upper) ** 2
        return xp.clip(value, self.low, self.high), slope, slope * rate * (lower - upper) / (lower + upper)

    def _of_one_sign(self, free: Each, xp: ModuleType) -> tuple[Each, Each, Each]:
        below, above = self.low > -np.inf, self.high < np.inf
        low, high = xp.where(below, self.low, 0), xp.where(above, self.high, 0)
        grown = xp.exp(xp.clip(free, -300, 300))
        share = grown / (1 + grown)
        slope = (high - low) * share / (1 + grown)

        def pick(both: Each, lower: Each, upper: Each) -> Each:
            return xp.where(below, xp.where(above, both, lower), upper)

        return (
            pick(xp.minimum(low + (high - low) * share, high), low + grown, high - 1 / grown),
            pick(slope, grown, 1 / grown),
            pick(slope * (1 - 2 * share), grown, -1 / grown),
        )

    def values(self, free: Each) -> Each:
        return self.expand(free)[0]

    def free(self, values: Each) -> Each:
        xp: ModuleType = jnp if is_traced(self, values) else np
        below, above = self.low > -np.inf, self.high < np.inf
        over = xp.log(xp.maximum(xp.where(below, values - xp.where(below, self.low, 0), 1), 1e-130))
        under = xp.log(xp.maximum(xp.where(above, xp.where(above, self.high, 0) - values, 1), 1e-130))
        down, up, unit = self._around_zero(xp)
        rising, falling = (xp.log1p(xp.maximum(values * way, 1e-16 - 1)) for way in (down, -up))
        signed = xp.where(below | above, (rising - falling) / xp.where(below | above, down + up, 1), values)
        return xp.where(self.is_real, signed / unit, over - under)

    def inside(self, values: Each) -> Each:
        """The values, with any that is on or beyond a limit moved well within."""
        size = np.where(values == 0, 1, np.abs(values))
        with np.errstate(invalid="ignore"):
            margin = np.minimum((self.high - self.low) / 10, size / 10)
            return np.where(
                values <= self.low,
                self.low + margin,
                np.where(values >= self.high, self.high - margin, values),
            )
