"""The recent past of a delay equation: a ring of the last steps' polynomials."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.solve import runge_kutta as rk
from jaxeco.solve.field import Field

# The last two stages share a time, and so a look-up.
_NODES = np.array(rk.NODES[:-1])[:, None]


def pack(t: Any, h: Any, coefficients: tuple[Any, ...], base: Any) -> Any:
    """A step as one row."""
    return jnp.concatenate([t[None], h[None], base, *coefficients])


def unpack(row: Any, t: Any, species: int) -> tuple[Any, Any]:
    """`y` at time `t`, and `base`, from the row of the step that holds it."""
    coefficients = row[2 + species :].reshape(5, -1)
    return rk.interpolate(coefficients, t, row[0], row[1]), row[2 : 2 + species]


def _slot(ring: Any, index: Any) -> Any:
    return index & (ring.shape[0] - 1)


def new_ring(row: Any, size: int) -> Any:
    return jnp.zeros((1 << (size - 1).bit_length(), row.size), row.dtype).at[0].set(row)


def write(ring: Any, index: Any, row: Any) -> Any:
    return lax.dynamic_update_index_in_dim(ring, row, _slot(ring, index), 0)


def look_back(
    field: Field, ring: Any, newest: Any, cursor: Any, t: Any, h: Any, before_start: Any
) -> tuple[Any, Any]:
    """The lagged states for each stage of a step, and the steps at which the next search can begin.

    `before_start` says for each delay whether the step reads the given history. It comes from the
    count of stops passed, not from comparing times, so a jump at the start falls on the right side.
    """
    nodes = _NODES.astype(field.dtype)
    times = t + nodes * h - field.model.delay_values
    # At an event the step needs the side that its own interior sees, whatever the rounding.
    nudge = jnp.minimum(h / 2, 64 * float(np.finfo(field.dtype).eps) * (t + h))
    sought, frozen = lax.stop_gradient((times + (1 - 2 * nodes) * nudge, ring))

    def behind(index: Any) -> Any:
        return (index < newest) & (
            frozen.at[_slot(ring, index + 1), 0].get(mode="promise_in_bounds") <= sought
        )

    first = jnp.broadcast_to(jnp.minimum(cursor, newest), times.shape)
    index = lax.while_loop(lambda index: behind(index).any(), lambda index: index + behind(index), first)

    def state(row: Any, time: Any, early: Any) -> Any:
        solved = field.decode(*unpack(row, time, field.is_log.size))
        return jnp.where(
            early, field.history(jnp.where(early & (time <= 0), time, time - lax.stop_gradient(time))), solved
        )

    rows = ring.at[_slot(ring, index)].get(mode="promise_in_bounds")
    return jax.vmap(jax.vmap(state), (0, 0, None))(rows, times, before_start), index[0]
