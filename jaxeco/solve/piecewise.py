"""The adaptive loop for solutions that are smooth only in pieces: delay equations, events and covariates.

Steps land on every stop. A step longer than a delay needs its own solution, so it is repeated on its
previous attempt until it settles; that is how a delay can be tiny or zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.solve import history
from jaxeco.solve import runge_kutta as rk
from jaxeco.solve.field import Field
from jaxeco.solve.outcome import Settings, Status
from jaxeco.solve.stepper import reached
from jaxeco.solve.stops import find_stops

_MOST_SWEEPS = 8
_SETTLED = 0.03**2


class _State(NamedTuple):
    t: Any
    y: Any
    base: Any
    wanted: Any  # the step length that the error control asks for
    stop: Any  # the next stop's position
    steps: Any
    status: Any
    piece: history.Piece  # the last attempt
    sweep: Any  # attempts already made at this same step
    tried: Any  # where the last of them ended
    rate: Any  # at the end of the last attempt
    stale: Any  # whether that is not the next step's first stage
    ring: Any = None
    count: Any = None  # steps kept in the ring so far
    cursor: Any = None
    lagged: Any = ()


class Piecewise:
    """Solves a field from time 0 to the last of `times`."""

    def __init__(self, field: Field, times: Any, settings: Settings) -> None:
        self.field, self.times, self.settings, self.end = field, times, settings, times[-1]
        self.stops = find_stops(field, self.end)
        self.tolerances = field.tolerances(settings.rtol)
        self.longest = lax.stop_gradient(field.longest_step(times))
        self.has_delays = bool(field.model.delays)

    def _plan(self, now: _State) -> tuple[Any, Any, Any]:
        """The next step's length and end, and whether that end is a stop."""
        stop = self.stops.times[now.stop]
        target = jnp.where(stop < self.end, stop, self.end)
        lands = now.t + 1.01 * now.wanted >= target
        h = jnp.where(lands, target - now.t, now.wanted)
        return h, jnp.where(lands, target, now.t + h), lands & (stop < self.end)

    def _with_lags(self, now: _State) -> _State:
        """Look up the next step's past. Doing so after the write lets XLA update the ring in place."""
        newest = jnp.maximum(now.count - (now.sweep == 0), 0)
        early = now.stop <= self.stops.first_echo
        h, delays = self._plan(now)[0], self.field.model.delay_values
        found = [
            history.look_back(self.field, now.ring, newest, cursor, now.t - delays[i], h, early[i])
            for i, cursor in enumerate(now.cursor)
        ]
        lagged, cursor = zip(*found, strict=True)
        lost = (~early & (now.count - jnp.stack(cursor) >= len(now.ring.span))).any() & (now.t < self.end)
        status = jnp.where(lost & (now.status == 0), int(Status.HISTORY_FULL), now.status)
        return now._replace(lagged=lagged, cursor=cursor, status=status)

    def _begin(self, status: Any) -> _State:
        y, base = self.field.initial()
        zero, none = jnp.zeros((), self.field.dtype), jnp.zeros((), np.int32)
        piece = history.Piece(jnp.stack([zero, zero]), base, (y, *[tuple(map(jnp.zeros_like, y))] * 4))
        wanted = lax.stop_gradient(jnp.minimum(self.end / 1000, self.longest))
        now = _State(zero, y, base, wanted, none, none, none + status, piece, none, y, y, jnp.ones((), bool))
        if not self.has_delays:
            return now
        cursor = (none,) * len(self.field.model.delays)
        ring = history.new_ring(piece, self.settings.history_size)
        return self._with_lags(now._replace(ring=ring, count=none, cursor=cursor))

    def _is_unsettled(self, now: _State, h: Any, y: Any) -> Any:
        if not self.has_delays:
            return jnp.zeros((), bool)
        overlaps = (
            (h > self.field.model.delay_values * (1 + 1e-9)) & (now.stop > self.stops.first_echo)
        ).any()
        change = rk.squared_norm(tuple(map(jnp.subtract, y, now.tried)), now.y, y, self.tolerances, h)
        return overlaps & ((now.sweep == 0) | (change > _SETTLED))

    def _step(self, now: _State) -> _State:
        h, end, at_stop = self._plan(now)

        def rate(i: Any, t: Any, y: Any) -> Any:
            lagged = jax.tree.map(lambda stages: stages[jnp.minimum(i, 5)], now.lagged)
            return self.field.rate(t, y, now.base, lagged, now.t + h / 2)

        y, last, miss, coefficients = rk.attempt(rate, now.t, now.y, now.rate, h, True, now.stale)
        error = rk.squared_norm(miss, now.y, y, self.tolerances, h)
        unsettled = self._is_unsettled(now, h, y)
        again = unsettled & (now.sweep < _MOST_SWEEPS) & jnp.isfinite(error)
        error = jnp.where(unsettled, jnp.maximum(error, 400), error)
        accept = error <= 1
        wanted = jnp.minimum(rk.resize(h, error), self.longest)
        wanted = jnp.where(
            again, now.wanted, jnp.where(accept & at_stop, jnp.maximum(wanted, now.wanted), wanted)
        )
        t = jnp.where(accept, end, now.t)
        most = jnp.minimum(self.settings.max_steps, self.settings.budget)
        status = rk.verdict(t, wanted, error, now.steps + 1 - now.stop, most, self.end)
        after = now._replace(
            t=t,
            y=rk.select(accept, y, now.y),
            wanted=wanted,
            stop=now.stop + (accept & at_stop),
            steps=now.steps + 1,
            status=jnp.where(t < self.end, status, 0),
            piece=history.Piece(jnp.stack([now.t, h]), now.base, coefficients),
            sweep=jnp.where(again, now.sweep + 1, 0),
            tried=y,
            rate=last,
            stale=~accept | at_stop,
        )
        if self.stops.add is not None:
            after = self._with_event(after, now.stop, accept & at_stop)
        if not self.has_delays:
            return after
        ring = history.write(now.ring, now.count, after.piece, accept | again)
        return self._with_lags(after._replace(ring=ring, count=now.count + (accept & (h > 0))))

    def _with_event(self, now: _State, stop: Any, happens: Any) -> _State:
        add = jnp.where(happens, self.stops.add[stop], 0)
        y, base, negative = self.field.jump(
            now.y, now.base, add, jnp.where(happens, self.stops.multiply[stop], 1)
        )
        return now._replace(y=y, base=base, status=jnp.where(negative, int(Status.NEGATIVE), now.status))

    def solve(self, status: Any) -> tuple[Any, Any, _State]:
        """`y` and `base` at each time (NaN where unreached), and the last state."""

        def output(now: _State, until: Any) -> tuple[_State, Any]:
            now = lax.while_loop(lambda now: (now.t < until) & (now.status == 0), self._step, now)
            return now, (reached(now.t >= until, now.piece.at(until)), now.piece.base)

        last, (ys, bases) = lax.scan(output, self._begin(status), self.times)
        return ys, bases, last
