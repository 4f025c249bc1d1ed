"""Derivatives across switches that fall at once, as in identical patches or seasons with one date.

Only one of them is located, and a parameter may move the others differently. Each of those adds its lateness
times the jump that it makes in the motion: the saltation rule (Aizerman and Gantmakher 1958), which is exact
to first order.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeco.compiling.kernels import first_true
from jaxeco.core.arrays import Numbers, Scalar
from jaxeco.core.change import as_at
from jaxeco.core.program.switches import Held, Margins
from jaxeco.solve.derivatives import without_derivatives
from jaxeco.solve.loops.history import Lagged
from jaxeco.solve.loops.regimes import Place, Regime, Regimes
from jaxeco.solve.vector_field import Parts, VectorField

_AT_ONCE = 1e-10  # of the time; margins that end this near each other differ only by rounding

Due = Bool[Array, " triggers"]
Change = Float[Array, " species"]  # in the solver's coordinates


class Saltation:
    """At the place where the `old` regime ends, before any events. `lagged_after` takes a time from there."""

    def __init__(
        self, regimes: Regimes, at: Place, old: Regime, lagged_after: Callable[[Scalar], Lagged]
    ) -> None:
        self.regimes, self.field = regimes, regimes.field
        self.old, self.lagged_after = old, lagged_after
        self.at = at._replace(y=at.y[:1])
        self.owners = jnp.asarray(regimes.switches.mode_of_margin)

    def change(self) -> Change:
        """Of `y` after the events. Its value is 0, and only its derivatives count."""
        margins = self.regimes.read(*self.at, self.old.modes, True).margins
        slopes, ends_now = without_derivatives(self._endings)(margins)
        lateness = (margins - lax.stop_gradient(margins)) / jnp.where(ends_now, -slopes, 1)

        def with_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, jumps = carry
            margin = first_true(waiting)
            is_late = jnp.arange(self.old.modes.size) == self.owners[margin]
            jump = without_derivatives(self._jump)(is_late)
            return waiting.at[margin].set(False), jumps.at[margin].set(jump)

        none = jnp.zeros((margins.size, self.at.y[0].size), self.at.y[0].dtype)
        jumps = lax.while_loop(lambda carry: carry[0].any(), with_next, (ends_now, none))[1]
        return (jnp.where(ends_now, lateness, 0)[:, None] * jumps).sum(0)

    def _endings(self, margins: Margins) -> tuple[Margins, Bool[Array, " margins"]]:
        """How fast each margin changes, and whether it is one of a jump that ends here."""
        at, old = self.at, self.old

        def margins_after(elapsed: Scalar, y: Parts) -> Margins:
            moved = at._replace(s=at.s + elapsed, y=y, lagged=self.lagged_after(elapsed))
            return self.regimes.read(*moved, old.modes, True).margins

        motion = (jnp.ones_like(at.s), self.regimes.state_rate(*at, old.modes))
        slopes = jax.jvp(margins_after, (jnp.zeros_like(at.s), at.y), motion)[1]
        has_changed = (self.regimes.read(*at, old.modes, False).modes != old.modes)[self.owners]
        is_spent = jnp.abs(margins) < -slopes * _AT_ONCE * (at.s + jnp.abs(self.field.start))
        is_crossing = (at.s > 0) & (old.threshold < 0)  # It is neither the start nor the end of a slide.
        return slopes, has_changed & is_spent & is_crossing & self.regimes.switches.jumps

    def _jump(self, late: Held) -> Change:
        """What `y` gains in each unit of time by which this mode changes after the others."""
        held = jnp.stack([late, jnp.zeros_like(late)])
        (without, _), (rate_without, rate_after), due = jax.vmap(self._motion)(held)
        if not self.field.model.spec.triggers:
            return _finite(rate_without - rate_after)

        def late_events(y: Change) -> Change:
            """As a change of `y` alone, though an addition also moves the base of a logarithm."""
            moved = self._after(self.at._replace(y=(y,), base=(without[1],)), due[1] & ~due[0])
            base = jnp.where(self.field.is_log & (moved.base[0] > 0), moved.base[0], 1)
            return jnp.log(base) + moved.y[0]

        return _finite(jax.jvp(late_events, (without[0],), (rate_without,))[1] - rate_after)

    def _motion(self, held: Held) -> tuple[Array, Numbers, Due]:
        """With these modes still held: `y` and `base` after the events that are due, the rate, and which."""
        read = partial(self.field.read_switches, modes=self.old.modes, held=held)
        due = read(*self.at).outputs[1] & ~self.old.above
        at = self._after(self.at, due)
        state = jnp.stack([at.y[0], at.base[0]])
        rate = self.regimes.state_rate(*at, read(*at).modes)[0]
        return state, rate, due

    def _after(self, at: Place, due: Due) -> Place:
        if (events := as_at(self.field.model, self.field.start + at.side).triggered_events) is None:
            return at
        y, base, _ = VectorField.jump(self.field, at.y, at.base, *events.combined(due))
        return at._replace(y=y, base=base)


def _finite(jump: Change) -> Change:
    return jnp.nan_to_num(jump, posinf=0, neginf=0)
