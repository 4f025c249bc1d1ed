"""The past of a random run in continuous time: knots on its path, joined by straight lines."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeco.compiling.kernels import row
from jaxeco.core.arrays import Flag, Scalar, ScalarLike, State


class Knots(NamedTuple):
    """The oldest first."""

    times: Float[Array, " knots"]
    states: Float[Array, "knots species"]

    @classmethod
    def starting(cls, t: ScalarLike, state: State, count: int) -> "Knots":
        return cls(jnp.full(count, t, state.dtype), jnp.broadcast_to(state, (count, state.size)))

    def at(self, sought: Scalar, t: Scalar, state: State) -> State:
        """The state at an earlier time. The present, `t` and `state`, serves as one more knot."""
        last = self.times.size - 1
        before = jnp.maximum((self.times <= sought).sum() - 1, 0)
        after = jnp.minimum(before + 1, last)
        begin, first = row(self.times, before), row(self.states, before)
        end = jnp.where(before < last, row(self.times, after), t)
        second = jnp.where(before < last, row(self.states, after), state)
        share = jnp.where(end > begin, (sought - begin) / jnp.where(end > begin, end - begin, 1), 1)
        return first + (second - first) * jnp.clip(share, 0, 1)

    def spacing(self, longest_delay: Scalar) -> Scalar:
        """The least time between knots at which they reach back over the delay."""
        return longest_delay / (self.times.size - 2)

    def with_knot(self, t: Scalar, state: State, wanted: Flag) -> "Knots":
        times, states = jnp.append(self.times[1:], t), jnp.concatenate([self.states[1:], state[None]])
        return Knots(jnp.where(wanted, times, self.times), jnp.where(wanted, states, self.states))
