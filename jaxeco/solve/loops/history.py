"""The recent past of a delay equation: a ring of the last steps' polynomials.

This is the method of steps with a continuous Runge-Kutta method (Bellen and Zennaro 2003).
"""

from collections.abc import Sequence
from functools import reduce
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeco.compiling.kernels import row, with_row
from jaxeco.compiling.lockstep import for_any_run
from jaxeco.core.arrays import Flag, Integer, Scalar, ScalarLike
from jaxeco.solve.loops import runge_kutta as rk
from jaxeco.solve.loops.tsit5 import NODES
from jaxeco.solve.vector_field import Parts, VectorField

# The last two stages share a time, and so a look-up.
_NODES = np.array(NODES[:-1])
STAGES = len(_NODES)
_INSET_ROUNDINGS = 64  # of the time, by which a look-up keeps inside its step: more than sums of times lose

Cursors = tuple[Integer, ...]  # a kept step for each delay
Lagged = tuple[Parts, ...]  # a state for each delay


class Piece(NamedTuple):
    """The solution within one step."""

    span: Float[Array, "*slots 2"]  # its start, and the inverse of its length (0 if it has none)
    base: Parts  # empty unless events can change it
    coefficients: Parts  # each has the powers of the fraction of the step on its first axis

    def at(self, t: Scalar) -> Parts:
        return rk.polynomial(list(zip(*self.coefficients, strict=True)), (t - self.span[0]) * self.span[1])


class Ring(NamedTuple):
    """The steps kept so far, oldest overwritten first. Step 0 is the start, and has no length."""

    pieces: Piece
    filled: Integer

    @classmethod
    def starting(cls, start: Piece, size: int) -> "Ring":
        """A capacity of at least `size` steps (a power of two), filled with the state at the start."""
        slots = 1 << (size - 1).bit_length()
        span = jnp.broadcast_to(start.span[0], (slots, 2))
        base = tuple(jnp.broadcast_to(part, (slots, *part.shape)) for part in start.base)
        coefficients = tuple(jnp.broadcast_to(part[0], (slots, *part.shape)) for part in start.coefficients)
        return cls(Piece(span, base, coefficients), jnp.ones((), np.int32))

    def holding(self, pieces: Piece | None) -> "Ring":
        """With other pieces; or for a moment with none, while the rest of a state is chosen."""
        return self._replace(pieces=cast(Piece, pieces))

    def enlarged(self, size: int) -> "Ring":
        """The same past in a ring of at least `size` steps. Each step's slot then holds a copy of it."""
        copies = max((1 << (size - 1).bit_length()) // len(self.pieces.span), 1)
        return self.holding(jax.tree.map(lambda whole: jnp.concatenate([whole] * copies), self.pieces))

    def _slot(self, index: Integer) -> Integer:
        return index & (len(self.pieces.span) - 1)

    def read(self, index: Integer) -> Piece:
        return jax.tree.map(lambda whole: row(whole, self._slot(index)), self.pieces)

    def has_lost(self, index: Integer) -> Flag:
        return self.filled - index >= len(self.pieces.span)

    def with_draft(self, piece: Piece, wanted: Flag) -> "Ring":
        """Store a step after those kept, at least if `wanted`. It is kept once `filled` is raised.

        It is a loop of one turn or none because with a plain write XLA copies the whole ring at every step.
        """

        def write(_: Integer, pieces: Piece) -> Piece:
            return jax.tree.map(
                lambda whole, part: with_row(whole, self._slot(self.filled), part), pieces, piece
            )

        return self._replace(
            pieces=lax.fori_loop(0, for_any_run(wanted).astype(np.int32), write, self.pieces)
        )


class Past:
    """What one step, from `t` over `h`, reads of the past.

    Each search walks on from a cursor, as far as the step `newest`. `early` says, for each delay, that the
    step reads the given history. It comes from the count of stops passed, not from comparing times, so that
    a jump at the start falls on the right side.
    """

    def __init__(
        self, field: VectorField, ring: Ring, newest: Integer, t: Scalar, h: Scalar, early: Sequence[Flag]
    ) -> None:
        self.field, self.ring, self.newest = field, ring, newest
        self.t, self.h, self.early = t, h, early
        # At an event the step needs the side that its own interior sees, whatever the rounding.
        latest = t + h + reduce(jnp.maximum, field.delays)
        rounding = _INSET_ROUNDINGS * float(np.finfo(field.dtype).eps) * latest
        self.inset = jnp.minimum(h / 2, rounding)

    def at(self, node: ScalarLike, cursors: Cursors, limit: Scalar | None = None) -> tuple[Lagged, Cursors]:
        """For each delay, the lagged state at a fraction of the step, and the kept step that holds it.

        Beyond the fraction `limit`, the solution goes on smoothly from there.
        """
        within = node if limit is None else jnp.minimum(node, limit)
        each = zip(self.field.delays, cursors, self.early, strict=True)
        states, reached = zip(*(self._find(node, within, *given) for given in each), strict=True)
        return states, reached

    def _find(
        self, node: ScalarLike, within: ScalarLike, delay: Scalar, cursor: Integer, early: Flag
    ) -> tuple[Parts, Integer]:
        index = self._search(within, delay, cursor)
        return self._state(self.ring.read(index), node, delay, early), index

    def _search(self, within: ScalarLike, delay: Scalar, cursor: Integer) -> Integer:
        sought = self.t - delay + within * self.h + (1 - 2 * within) * self.inset
        sought, kept = lax.stop_gradient((sought, self.ring))

        def is_behind(i: Integer) -> Flag:
            return (i < self.newest) & (kept.read(i + 1).span[0] <= sought)

        return lax.while_loop(is_behind, lambda i: i + 1, cursor)

    def _state(self, piece: Piece, node: ScalarLike, delay: Scalar, early: Flag) -> Parts:
        field, time = self.field, self.t - delay + node * self.h
        # The history is never asked about times after the start, where it may not be defined.
        before = jnp.where(time <= 0, time, time - lax.stop_gradient(time))
        state = field.decode(piece.at(time), piece.base or field.initial()[1])
        return rk.select(early, field.history(before), state)

    def at_stages(self, cursors: Cursors, begin: Integer) -> tuple[Lagged, Cursors]:
        """`at` for Tsit5's stages from `begin` on, stacked, with the cursors of the last."""
        dtype = self.field.dtype
        nodes = jnp.asarray(_NODES, dtype)

        def stage(i: Integer, found: tuple[Lagged, Cursors]) -> tuple[Lagged, Cursors]:
            states, cursors = self.at(row(nodes, i), found[1])
            return jax.tree.map(lambda whole, part: with_row(whole, i, part), found[0], states), cursors

        blank = tuple(
            jnp.zeros((len(nodes), *part.shape[2:]), dtype) for part in self.ring.pieces.coefficients
        )
        return lax.fori_loop(begin, len(nodes), stage, ((blank,) * len(cursors), cursors))

    def indices_of_stages(self, cursors: Cursors) -> Int[Array, "delays stages"]:
        """The kept steps that `at_stages` would read."""

        def stage(cursors: Cursors, node: Scalar) -> tuple[Cursors, Cursors]:
            found = tuple(self._search(node, *own) for own in zip(self.field.delays, cursors, strict=True))
            return found, found

        return jnp.stack(lax.scan(stage, cursors, jnp.asarray(_NODES, self.field.dtype))[1])

    def in_pieces(self, pieces: Piece) -> Lagged:
        """What `at_stages` would find in those steps, which are stacked by delay and stage."""
        at_stages, nodes = jax.vmap(self._state, (0, 0, None, None)), jnp.asarray(_NODES, self.field.dtype)
        return tuple(
            at_stages(jax.tree.map(itemgetter(i), pieces), nodes, *own)
            for i, own in enumerate(zip(self.field.delays, self.early, strict=True))
        )
