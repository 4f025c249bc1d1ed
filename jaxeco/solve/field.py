"""A continuous-time model in the solver's coordinates.

A species on the log scale is `base * exp(y)` and any other is `base * y`. Since `base` is the starting
abundance, `y` has no unit, an absent species is exactly 0, and 1e-1980 is just y = -4560.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.core.drivers import Curve
from jaxeco.core.model import Model
from jaxeco.core.names import species_vector


def rarest(dtype: Any) -> float:
    """The abundance at which the per-capita rate of anything rarer is evaluated."""
    return 1e-100 if dtype == np.float64 else 1e-18


class Field:
    """dy/ds, where s is the time since `start`."""

    def __init__(self, model: Model, start: Any) -> None:
        self.model, self.start = model, start
        self.dtype = model.vector.dtype
        self.floor = rarest(self.dtype)
        self.is_log = np.array(model.spec.log_scale)
        curves = (Curve((c.times - start).astype(self.dtype), c.values) for c in model.curves().values())
        self.shifted = model.with_drivers(covariates=tuple(curves))

    def _by_scale(self, logarithmic: Any, natural: Any) -> Any:
        if self.is_log.all() or not self.is_log.any():
            return logarithmic if self.is_log.all() else natural
        return jnp.where(self.is_log, logarithmic, natural)

    def initial(self) -> tuple[Any, Any]:
        """The starting `y` and `base`."""
        state = self.model.initial_state
        size = lax.stop_gradient(jnp.abs(state))
        unit = jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))
        return self._by_scale(jnp.zeros_like(state), state / unit), self._by_scale(state, unit)

    def decode(self, y: Any, base: Any) -> Any:
        """Abundances from the solver's coordinates."""
        # An absent species' y follows its invasion rate, and must not overflow into 0 * inf.
        exponent = jnp.where(base > 0, y, jnp.minimum(y, -np.log(self.floor).item()))
        return base * self._by_scale(jnp.exp(self._by_scale(exponent, 0.0 * y)), y)

    def values(self, y: Any, base: Any) -> tuple[Any, Any]:
        """Abundances and their logarithms, which do not underflow."""
        y = y[..., : self.is_log.size]
        state = Field.decode(self, y, base)
        positive = self._by_scale(base, state)
        logarithm = jnp.log(jnp.where(positive > 0, positive, 1)) + self._by_scale(y, 0.0)
        return state, jnp.where(positive > 0, logarithm, jnp.where(positive == 0, -jnp.inf, jnp.nan))

    def rate(self, s: Any, y: Any, base: Any, lagged: Any = None, side: Any = None) -> Any:
        """dy/ds. `lagged` holds decoded past states; `side` picks the piece of each covariate."""
        lift = (self.is_log * self.floor).astype(self.dtype)
        state = Field.decode(self, y, base) + lift
        lagged = None if lagged is None else lagged + lift
        change = self.model.evaluate(self.start + s, state, lagged, self.shifted.covariates_at(s, side))
        if not self.is_log.all() and self.is_log.any():
            # What an absent species feeds to the others through `lift` is removed again.
            trace = ~self.is_log & (y == 0) & (jnp.abs(change) < self.floor**0.8)
            change = change - lax.stop_gradient(jnp.where(trace, change, 0))
        rate = change / self._by_scale(state, base)
        # An absent species with a real inflow cannot be followed on the log scale: fail, do not ignore it.
        absent_rate = lax.stop_gradient(jnp.where(jnp.abs(rate) < self.floor**-0.5, rate, jnp.nan))
        return jnp.where(base > 0, rate, absent_rate)

    def tolerances(self, rtol: Any) -> tuple[Any, Any]:
        """The absolute and relative error allowed in each y. An error in a logarithm is already relative."""
        absolute, relative = np.where(self.is_log, 1, 1e-6), np.where(self.is_log, 1e-3, 1)
        return (rtol * absolute).astype(self.dtype), (rtol * relative).astype(self.dtype)

    def longest_step(self, times: Any) -> Any:
        """A function of time may hide a short pulse, so its steps are kept within the output spacing."""
        if not self.model.spec.uses_time or times.shape[0] < 2:
            return times[-1]
        return jnp.minimum(jnp.diff(times).max(), times[-1] / 50)

    def history(self, s: Any) -> Any:
        """The decoded state at a time before the start."""
        model = self.model
        if model.spec.history is not None:
            given = model.spec.history(self.start + s, model.named_params({}))
            return jnp.asarray(species_vector(model.species, given, "The history"), self.dtype)
        if model.drivers.history is not None:
            return jnp.stack([curve.at(self.start + s) for curve in model.drivers.history]).astype(self.dtype)
        return model.initial_state

    def jump(self, y: Any, base: Any, add: Any, multiply: Any) -> tuple[Any, Any, Any]:
        """`y` and `base` after an event, and whether it made an abundance negative."""
        after = Field.decode(self, y, base) * multiply + add
        rebased = self.is_log & (add != 0)
        y = self._by_scale(jnp.where(rebased, 0, y), jnp.where((add != 0) | (multiply != 1), after / base, y))
        base = self._by_scale(jnp.where(rebased, after, base * multiply), base)
        return y, base, ((after < 0) & (add < 0) & ~np.array(self.model.spec.signed)).any()


class WatchedField(Field):
    """A field that also carries one small perturbation, for the error control to watch.

    A run that starts at an equilibrium would otherwise take steps far too long for its derivatives.
    """

    def initial(self) -> tuple[Any, Any]:
        y, base = super().initial()
        return jnp.concatenate([y, np.cos(1.0 + 2.4 * np.arange(y.size)).astype(self.dtype)]), base

    def decode(self, y: Any, base: Any) -> Any:
        y, nudge = jnp.split(y, 2)
        state, change = jax.jvp(lambda y: Field.decode(self, y, base), (y,), (nudge,))
        return jnp.concatenate([state, lax.stop_gradient(change)])

    def rate(self, s: Any, y: Any, base: Any, lagged: Any = None, side: Any = None) -> Any:
        y, nudge = jnp.split(y, 2)
        lagged, lagged_nudge = (None, None) if lagged is None else jnp.split(lagged, 2, axis=-1)
        rate, change = jax.jvp(
            lambda y, z: Field.rate(self, s, y, base, z, side), (y, lagged), (nudge, lagged_nudge)
        )
        return jnp.concatenate([rate, lax.stop_gradient(jnp.where(jnp.isfinite(change), change, 0))])

    def tolerances(self, rtol: Any) -> tuple[Any, Any]:
        absolute, relative = super().tolerances(rtol)
        loose = jnp.full_like(absolute, 3 * rtol)
        return jnp.concatenate([absolute, loose]), jnp.concatenate([relative, loose])

    def history(self, s: Any) -> Any:
        state = super().history(s)
        return jnp.concatenate([state, jnp.zeros_like(state)])

    def jump(self, y: Any, base: Any, add: Any, multiply: Any) -> tuple[Any, Any, Any]:
        y, nudge = jnp.split(y, 2)
        y, base, negative = super().jump(y, base, add, multiply)
        return jnp.concatenate([y, nudge + 0.1 * ((add != 0) | (multiply != 1))]), base, negative
