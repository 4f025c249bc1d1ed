"""The scale on which effects add up, so that no effect can take a parameter past its limits.

It is a link function (Nelder and Wedderburn 1972): the logarithm for a positive parameter, the log odds
between two limits, and the parameter's own scale near 0 if it may change sign.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers
from jaxeco.core.names import is_traced

Each = Float[Numbers, "..."]


class Link(NamedTuple):
    low: float
    high: float

    @property
    def is_real(self) -> bool:
        return self.low < 0 < self.high

    @property
    def title(self) -> str:
        """For "on the ... scale"."""
        limits = np.isfinite(self).sum()
        return "natural" if self.is_real else "log" if limits == 1 else "log-odds"

    def shifted(self, value: Each, shift: Each) -> Each:
        """A value that is on a limit stays there."""
        (low, high), exp = self, jnp.exp if is_traced(value, shift) else np.exp
        if low == -np.inf and high == np.inf:
            return value + shift
        if self.is_real:
            down, up = -1 / low, 1 / high
            above, below = (1 + value * down) * exp((down + up) * shift), 1 - value * up
            return (above - below) / (below * down + above * up)
        if high == np.inf:
            return low + (value - low) * exp(shift)
        if low == -np.inf:
            return high - (high - value) * exp(-shift)
        above = (value - low) * exp(shift)
        return low + (high - low) * above / (above + high - value)

    def slope(self, value: Each) -> Each:
        """What a small shift adds to the value, for its size."""
        if self.is_real:
            return (1 - value / self.low) * (1 - value / self.high)
        over = value - self.low if self.low > -np.inf else 1
        under = self.high - value if self.high < np.inf else 1
        return np.asarray(over * under / (self.high - self.low if np.isfinite(self).all() else 1))


IDENTITY = Link(-np.inf, np.inf)
