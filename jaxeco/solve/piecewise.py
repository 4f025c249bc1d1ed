"""The adaptive loop for solutions that are smooth only in pieces: delay equations, events and covariates.

Steps land on every stop. A step longer than a delay needs its own solution, so it is repeated on its
previous attempt until it settles; that is how a delay can be tiny or zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.solve import history
from jaxeco.solve import runge_kutta as rk
from jaxeco.solve.field import Field
from jaxeco.solve.outcome import Settings, Status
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
    row: Any  # the last attempt, packed
    sweep: Any  # attempts already made at this same step
    tried: Any  # where the last of them ended
    ring: Any = None
    count: Any = None  # steps kept in the ring so far
    cursor: Any = None
    lagged: Any = None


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
        lagged, cursor = history.look_back(
            self.field, now.ring, newest, now.cursor, now.t, self._plan(now)[0], early
        )
        lost = (~early & (now.count - cursor >= now.ring.shape[0])).any() & (now.t < self.end)
        status = jnp.where(lost & (now.status == 0), int(Status.HISTORY_FULL), now.status)
        return now._replace(lagged=lagged, cursor=cursor, status=status)

    def _begin(self, status: Any) -> _State:
        y, base = self.field.initial()
        zero, none = jnp.zeros((), y.dtype), jnp.zeros((), np.int32)
        row = history.pack(zero, zero, (y, *[jnp.zeros_like(y)] * 4), base)
        wanted = lax.stop_gradient(jnp.minimum(self.end / 1000, self.longest))
        now = _State(zero, y, base, wanted, none, none, none + status, row, none, y)
        if not self.has_delays:
            return now
        cursor = jnp.zeros(len(self.field.model.delays), np.int32)
        ring = history.new_ring(row, self.settings.history_size)
        return self._with_lags(now._replace(ring=ring, count=none, cursor=cursor))

    def _is_unsettled(self, now: _State, h: Any, y: Any) -> Any:
        if not self.has_delays:
            return jnp.zeros((), bool)
        overlaps = (
            (h > self.field.model.delay_values * (1 + 1e-9)) & (now.stop > self.stops.first_echo)
        ).any()
        change = rk.squared_norm(y - now.tried, now.y, y, self.tolerances)
        return overlaps & ((now.sweep == 0) | (change > _SETTLED))

    def _step(self, now: _State) -> _State:
        h, end, at_stop = self._plan(now)

        def rate(i: int, y: Any) -> Any:
            lagged = now.lagged[min(i, 5)] if self.has_delays else None
            return self.field.rate(now.t + rk.NODES[i] * h, y, now.base, lagged, side=now.t + h / 2)

        y, stages = rk.attempt(rate, now.y, rate(0, now.y), h)
        error = rk.step_error(stages, h, now.y, y, self.tolerances)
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
            y=jnp.where(accept, y, now.y),
            wanted=wanted,
            stop=now.stop + (accept & at_stop),
            steps=now.steps + 1,
            status=jnp.where(t < self.end, status, 0),
            row=history.pack(now.t, h, rk.polynomial(now.y, stages, h), now.base),
            sweep=jnp.where(again, now.sweep + 1, 0),
            tried=y,
        )
        if self.stops.add is not None:
            after = self._with_event(after, now.stop, accept & at_stop)
        if not self.has_delays:
            return after
        # The first step takes its guess from its own slot, where a failed attempt must not leave NaN.
        ring = history.write(now.ring, now.count, jnp.where(jnp.isfinite(after.row), after.row, 0))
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
            y, base = history.unpack(now.row, until, now.base.size)
            return now, (jnp.where(now.t >= until, y, jnp.nan), base)

        last, (ys, bases) = lax.scan(output, self._begin(status), self.times)
        return ys, bases, last
