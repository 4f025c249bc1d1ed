"""One Brownian path that can be read at any time, by Lévy's construction from its midpoints.

A step that is tried again more finely meets the same path, and so do two policies in one future. This is the
virtual Brownian tree of Li, Wong, Chen and Duvenaud (2020), on our own streams.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.core.arrays import Integer, Scalar, State
from jaxeco.solve.chance.streams import Stream, branch, spread, standard_normal


class _Cell(NamedTuple):
    number: Integer  # 1 is the whole, and the halves of n are 2n and 2n + 1
    width: Scalar
    place: Scalar  # of the time that is sought, as a share of the cell
    first: State  # the path at its two ends
    last: State


def brownian_at(stream: Stream, share: Scalar, count: int) -> Float[Array, " count"]:
    """`count` independent standard paths over a unit of time, at a `share` that is a binary fraction."""

    def normals(number: Integer) -> State:
        return standard_normal(spread(branch(stream, number), (count,)))

    def halved(cell: _Cell) -> _Cell:
        middle = (cell.first + cell.last + jnp.sqrt(cell.width) * normals(cell.number)) / 2
        is_late = cell.place >= 0.5
        return _Cell(
            2 * cell.number + is_late,
            cell.width / 2,
            2 * cell.place - is_late,
            jnp.where(is_late, middle, cell.first),
            jnp.where(is_late, cell.last, middle),
        )

    root = jnp.ones((), np.int64)
    whole = _Cell(root, jnp.ones_like(share), share, jnp.zeros(count), normals(0 * root))
    cell = lax.while_loop(lambda cell: (cell.place > 0) & (cell.place < 1), halved, whole)
    return jnp.where(cell.place > 0, cell.last, cell.first)
