"""Powers whose gradient is finite when a species is absent."""

from typing import Any

import jax
import jax.numpy as jnp


def power(base: Any, exponent: Any) -> Any:
    """`base ** exponent`. At a base of 0, a slope that is infinite or undefined is taken as 0."""
    if isinstance(exponent, int | float) and 1 <= exponent <= 64 and exponent == int(exponent):
        return base ** int(exponent)
    absent = base == 0
    at_zero = jnp.where(exponent == 1, base, jax.lax.stop_gradient(jnp.power(0.0, exponent * 1.0)))
    return jnp.where(absent, at_zero, jnp.where(absent, 1.0, base) ** exponent)
