"""Powers whose gradient is finite when a species is absent.

At a base of 0 the power is replaced by its tangent. The branch that is not taken gets a harmless base, since
JAX differentiates both sides of a `where`.
"""

import jax
import jax.numpy as jnp

from jaxeco.core.arrays import Quantity
from jaxeco.core.program.frozen import is_for_reading

# Stands in for an infinite slope: it has the right sign for stability, and times 0 it is 0, not NaN.
_STEEP = 1e30
# Whole exponents up to this are multiplied out, which needs no guard. The limit keeps the products few.
_MOST_MULTIPLIED = 64


def power(base: Quantity, exponent: Quantity) -> Quantity:
    """`base ** exponent`, with finite derivatives by both where the base is 0."""
    if isinstance(exponent, int | float) and 1 <= exponent <= _MOST_MULTIPLIED and exponent == int(exponent):
        return base ** int(exponent)
    if is_for_reading.get():
        return base**exponent
    absent = base == 0
    slope = jnp.where((exponent > 0) & (exponent < 1), _STEEP, 1.0 * (exponent == 1))
    at_zero = jax.lax.stop_gradient(jnp.power(0.0, 1.0 * exponent)) + slope * base
    return jnp.where(absent, at_zero, jnp.where(absent, 1.0, base) ** exponent)
