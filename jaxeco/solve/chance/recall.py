"""The past of a random run in continuous time: knots on its path, joined by parabolas.

A parabola's bend comes from the rates at its two knots, so the noise between them does not disturb it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.compiling.kernels import row
from jaxeco.core.arrays import Flag, Scalar, ScalarLike, State


class Knots(NamedTuple):
    """The oldest first."""

    times: Float[Array, " knots"]
    states: Float[Array, "knots species"]
    bends: Float[Array, "knots species"]  # four times the height above the chord, on the way to each knot
    rates: State  # at the last knot

    @classmethod
    def starting(cls, t: ScalarLike, state: State, count: int) -> "Knots":
        states = jnp.broadcast_to(state, (count, state.size))
        return cls(jnp.full(count, t, state.dtype), states, jnp.zeros_like(states), jnp.zeros_like(state))

    def at(self, sought: Scalar, t: Scalar, state: State) -> State:
        """The state at an earlier time. The present, `t` and `state`, serves as one more knot."""
        last = self.times.size - 1
        before = jnp.maximum((self.times <= sought).sum() - 1, 0)
        after = jnp.minimum(before + 1, last)
        begin, first = row(self.times, before), row(self.states, before)
        end = jnp.where(before < last, row(self.times, after), t)
        second = jnp.where(before < last, row(self.states, after), state)
        bend = jnp.where(before < last, row(self.bends, after), 0)
        share = jnp.where(end > begin, (sought - begin) / jnp.where(end > begin, end - begin, 1), 1)
        share = jnp.clip(share, 0, 1)
        return first + share * (second - first + (1 - share) * bend)

    def spacing(self, longest_delay: Scalar) -> Scalar:
        """The least time between knots at which they reach back over the delay."""
        return longest_delay / (self.times.size - 2)

    def with_knot(self, t: Scalar, state: State, rates: State, wanted: Flag) -> "Knots":
        most = jnp.abs(state) + jnp.abs(self.states[-1])  # so that the parabola keeps the knots' sign
        has_rates = self.times[-1] > self.times[0]
        bend = jnp.clip((t - self.times[-1]) * (self.rates - rates) / 2, -most, most) * has_rates

        def shifted(old: Array, new: State) -> Array:
            return jnp.where(wanted, jnp.concatenate([old[1:], new[None]]), old)

        return Knots(
            shifted(self.times, t),
            shifted(self.states, state),
            shifted(self.bends, bend),
            jnp.where(wanted, rates, self.rates),
        )
