"""The recent past of a delay equation: a ring of the last steps' polynomials."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.solve import runge_kutta as rk
from jaxeco.solve.field import Field, Parts

# The last two stages share a time, and so a look-up.
_NODES = np.array(rk.NODES[:-1])


class Piece(NamedTuple):
    """The solution within one step."""

    span: Any  # its start and length
    base: Parts
    coefficients: tuple[Parts, ...]

    def at(self, t: Any) -> Parts:
        return rk.interpolate(self.coefficients, t, self.span[0], self.span[1])


def _slot(ring: Piece, index: Any) -> Any:
    return index & (len(ring.span) - 1)


def new_ring(piece: Piece, size: int) -> Piece:
    """Room for at least `size` steps (a power of two), each holding `piece`."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (1 << (size - 1).bit_length(), *leaf.shape)), piece
    )


def write(ring: Piece, index: Any, piece: Piece, wanted: Any) -> Piece:
    """Store a step if `wanted`.

    It is a loop of one turn or none because XLA would repeat a plain write inside the read that follows,
    and then copy the whole ring at every step in order to keep both.
    """

    def put(whole: Any, part: Any) -> Any:
        return lax.dynamic_update_index_in_dim(
            whole, part, _slot(ring, index), 0, allow_negative_indices=False
        )

    return lax.fori_loop(0, wanted.astype(np.int32), lambda _, ring: jax.tree.map(put, ring, piece), ring)


def _read(whole: Any, slot: Any) -> Any:
    return whole.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False)


def look_back(
    field: Field, ring: Piece, newest: Any, cursor: Any, t: Any, h: Any, early: Any
) -> tuple[Parts, Any]:
    """The state at each stage of a step from `t`, and the step at which the next search can begin.

    `early` says that the step reads the given history. It comes from the count of stops passed, not from
    comparing times, so that a jump at the start falls on the right side.
    """
    nodes = _NODES.astype(field.dtype)
    times = t + nodes * h
    # At an event the step needs the side that its own interior sees, whatever the rounding.
    nudge = jnp.minimum(
        h / 2, 64 * float(np.finfo(field.dtype).eps) * (t + h + field.model.delay_values.max())
    )
    sought, spans = lax.stop_gradient((times + (1 - 2 * nodes) * nudge, ring.span))

    def following(index: Any) -> Any:
        return jnp.where(index < newest, _read(spans, _slot(ring, index + 1))[0], jnp.inf)

    def walk(search: tuple[Any, Any]) -> tuple[Any, Any]:
        index, found = search
        return index + 1, found + (following(index) <= sought)

    first = jnp.minimum(cursor, newest)
    _, found = lax.while_loop(
        lambda search: following(search[0]) <= sought[-1], walk, (first, jnp.full(nodes.shape, first))
    )

    def state(index: Any, time: Any) -> Parts:
        piece = jax.tree.map(lambda whole: _read(whole, _slot(ring, index)), ring)
        # The history is never asked about times after the start, where it may not be defined.
        before = jnp.where(time <= 0, time, time - lax.stop_gradient(time))
        return rk.select(early, field.history(before), field.decode(piece.at(time), piece.base))

    return jax.vmap(state)(found, times), found[0]
