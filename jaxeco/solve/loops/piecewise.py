"""The adaptive loop for solutions that are smooth only in pieces: delays, events, covariates and switches.

The method follows dde23 (Shampine and Thompson 2001). Steps land on every stop. A step longer than a delay
needs its own solution, so it is repeated on its previous attempt (a *sweep*) until it settles; that is how a
delay can be tiny or zero. The steps are our own Tsit5's or those of any diffrax solver. `switched.py` extends
this loop to stops that are found on the way.
"""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.compiling.kernels import row
from jaxeco.compiling.lockstep import for_any_run, takes_turn
from jaxeco.core.arrays import Flag, Integer, IntegerLike, Scalar, ScalarLike, Times
from jaxeco.solve.loops import history, tsit5
from jaxeco.solve.loops import runge_kutta as rk
from jaxeco.solve.loops.history import Cursors, Lagged, Past
from jaxeco.solve.loops.smooth import reached
from jaxeco.solve.loops.stops import find_stops
from jaxeco.solve.outcome import Status
from jaxeco.solve.settings import Settings
from jaxeco.solve.solvers import is_implicit
from jaxeco.solve.vector_field import Overdrawn, Parts, VectorField

if TYPE_CHECKING:
    from jaxeco.solve.loops.diffrax_step import DiffraxStep

_MOST_SWEEPS = 8  # after which a shorter step is tried, since that settles sooner
_WORTH_SWEEPS = 2.5  # in delays, the least step that repays being repeated
_SETTLED = 0.03**2  # a step has settled once a sweep moves it by 3% of the tolerance; errors are squared
_UNSETTLED_ERROR = 400  # the least error of a step that has not: 20 tolerances, so it is rejected and shrinks
_DELAY_ROUNDING = 1e-9  # the share by which a step of one delay's length may exceed it
_LAST_LOOKUP = len(tsit5.NODES) - 2  # the last two stages share a time, and so a lagged state
# Steps move with the last stop, as the parameters move it. If they still did at an output, its derivative
# would hold the rates there, whose error a fast process magnifies. So once many explicit steps have followed
# a stop, each sheds a share of its time's derivative. Implicit steps damp that error themselves.
_MANY_STEPS, _SHEDDING = 30, 0.1


class LoopState(NamedTuple):
    t: Scalar
    y: Parts
    base: Parts
    wanted: Scalar  # the step length that the error control asks for
    stop: Integer  # the next stop's position
    steps: Integer
    status: Integer
    piece: history.Piece  # the last attempt
    sweep: Integer  # attempts already made at this same step
    tried: Parts  # where the last of them ended
    rate: Parts  # at the end of the last accepted step
    stale: Flag  # whether that is not the next step's first stage
    since_stop: Integer  # attempts
    ring: history.Ring | None = None
    cursors: Cursors = ()  # for each delay, the kept step that its last look-up reached
    switching: Any = None  # what a `SwitchedLoop` adds
    leg: Any = None  # and a `LegLoop`
    read: Any = None  # and a `DelayLoop`


class PlannedStep(NamedTuple):
    h: Scalar
    end: Scalar
    at_stop: Flag  # whether that end is a stop


class Verdict(NamedTuple):
    """What becomes of an attempt: whether it is accepted, and if so where the run then is."""

    accept: Flag
    end: Scalar
    y: Parts
    at_stop: Flag
    stale: Flag
    cursors: Cursors
    error: Scalar
    wanted: Scalar


def _with_pieces(state: LoopState, pieces: history.Piece | None) -> LoopState:
    return state._replace(ring=state.ring and state.ring.holding(pieces))


class PiecewiseLoop:
    """Solves a field from time 0 to the last of `times`."""

    def __init__(self, field: VectorField, times: Times, settings: Settings) -> None:
        self.field, self.times, self.settings, self.end = field, times, settings, times[-1]
        self.stops = find_stops(field, self.end)
        self.tolerances = field.tolerances(settings.rtol)
        self.longest = lax.stop_gradient(field.longest_step(times, settings))
        self.field_rate = jax.jit(field.rate)
        self.has_events = self.stops.add is not None or bool(field.model.spec.triggers)
        self.has_delays = bool(field.model.delays)
        self.shedding = 0.0 if is_implicit(settings.solver) else _SHEDDING
        self.method: DiffraxStep | None = None
        if settings.by_diffrax:
            from jaxeco.solve.loops import diffrax_step

            absolute, relative = map(jnp.concatenate, self.tolerances)
            self.method = diffrax_step.DiffraxStep(settings, (absolute, relative))

    def _goal(self, now: LoopState) -> Scalar:
        """The time that the next step may not pass. A stop at that very time is left for a later one."""
        return self.end

    def _most_steps(self, now: LoopState) -> IntegerLike:
        return jnp.minimum(self.settings.max_steps, self.settings.budget)

    def _tolerances(self, h: Scalar) -> tuple[Parts, Parts]:
        return self.tolerances

    def _plan(self, now: LoopState) -> PlannedStep:
        stop = row(self.stops.times, now.stop)
        goal = self._goal(now)
        target = jnp.where(stop < goal, stop, goal)
        lands = now.t + rk.STRETCH * now.wanted >= target
        shed = self.shedding * (now.since_stop > _MANY_STEPS) * (now.t - lax.stop_gradient(now.t))
        h = jnp.where(lands, target - now.t, now.wanted - shed)
        return PlannedStep(h, jnp.where(lands, target, now.t + h), lands & (stop < goal))

    def _rate(self, now: LoopState, t: Scalar, y: Parts, lagged: Lagged, side: Scalar) -> Parts:
        return self.field_rate(t, y, now.base, lagged, side)

    def _early(self, now: LoopState) -> list[Flag]:
        """For each delay, whether it still reaches back to before the start."""
        return [now.stop <= echo for echo in self.stops.first_echo]

    def _past(self, now: LoopState, h: Scalar) -> tuple[Past, Cursors]:
        assert now.ring is not None
        newest = now.ring.filled - (now.sweep == 0)
        cursors = tuple(jnp.minimum(cursor, newest) for cursor in now.cursors)
        return Past(self.field, now.ring, newest, now.t, h, self._early(now)), cursors

    def _past_of_stages(self, now: LoopState, h: Scalar) -> tuple[Lagged, Cursors]:
        past, cursors = self._past(now, h)
        return past.at_stages(cursors, jnp.where(now.stale, 0, 1))

    def _with_draft(self, ring: history.Ring, piece: history.Piece, wanted: Flag) -> history.Ring:
        return ring.with_draft(piece, wanted)

    def _attempt_tsit5(self, now: LoopState, h: Scalar) -> tuple[rk.Attempt[Parts], Cursors]:
        """A step of our own, whose stages' lagged states are all looked up beforehand."""
        lagged, cursors = self._past_of_stages(now, h) if self.has_delays else ((), now.cursors)

        def rate(i: IntegerLike, t: Scalar, y: Parts) -> Parts:
            past = jax.tree.map(lambda stages: row(stages, jnp.minimum(i, _LAST_LOOKUP)), lagged)
            return self._rate(now, t, y, past, now.t + h / 2)

        first, stale = now.rate, False if self.settings.reverse else now.stale
        if self.settings.reverse:  # It needs a fixed number of stages.
            first = lax.cond(now.stale, lambda: rate(0, now.t, now.y), lambda: now.rate)
        tried = rk.attempt(
            rate, now.t, now.y, first, h, dense=True, stale=stale, unrolled=not self.field.whole
        )
        return tried, cursors

    def _attempt_diffrax(
        self, method: "DiffraxStep", now: LoopState, h: Scalar
    ) -> tuple[rk.Attempt[Parts], Cursors]:
        """A step of a diffrax solver, which looks up the past wherever it asks for a rate."""
        # A stage beyond the step's end must not see across the next stop.
        steps_to_stop = (row(self.stops.times, now.stop) - now.t) / jnp.where(h > 0, h, 1)
        limit = jnp.clip(lax.stop_gradient(steps_to_stop), 1, method.reach)
        unstack = self.field.unstack

        def rate(node: Scalar, y: Float[Array, " size"]) -> Float[Array, " size"]:
            lagged = self._lagged(now, h, node, limit)[0]
            return jnp.concatenate(self._rate(now, now.t + node * h, unstack(y), lagged, now.t + h / 2))

        y, last, error, powers = method.attempt(rate, jnp.concatenate(now.y), h)
        tried = rk.Attempt(unstack(y), unstack(last), unstack(error), tuple(map(unstack, powers)))
        return tried, self._lagged(now, h, 1.0)[1]

    def _lagged(
        self, now: LoopState, h: Scalar, node: ScalarLike, limit: Scalar | None = None
    ) -> tuple[Lagged, Cursors]:
        if not self.has_delays:
            return (), ()
        past, cursors = self._past(now, h)
        return past.at(node, cursors, limit)

    def _piece(self, t: Scalar, h: Scalar, base: Parts, powers: tuple[Parts, ...]) -> history.Piece:
        coefficients = tuple(map(jnp.stack, zip(*powers, strict=True)))
        span = jnp.stack([t, 1 / jnp.where(h > 0, h, jnp.inf)])
        return history.Piece(span, base if self.has_events else (), coefficients)

    def _begin(self, status: IntegerLike) -> LoopState:
        y, base = self.field.initial()
        zero, none = jnp.zeros((), self.field.dtype), jnp.zeros((), np.int32)
        degree = self.method.degree if self.method else len(tsit5.DENSE)
        piece = self._piece(zero, zero, base, (y, *[tuple(map(jnp.zeros_like, y))] * degree))
        wanted = lax.stop_gradient(jnp.minimum(self.end / rk.STEPS_AT_FIRST, self.longest))
        now = LoopState(
            t=zero,
            y=y,
            base=base,
            wanted=wanted,
            stop=none,
            steps=none,
            status=none + status,
            piece=piece,
            sweep=none,
            tried=y,
            rate=y,
            stale=jnp.ones((), bool),
            since_stop=none,
        )
        if not self.has_delays:
            return now
        ring = history.Ring.starting(piece, self.settings.history_size)
        return now._replace(ring=ring, cursors=(none,) * len(self.field.delays))

    def _is_unsettled(self, now: LoopState, h: Scalar, y: Parts, negligible: Scalar | None) -> Flag:
        if not self.has_delays:
            return jnp.zeros((), bool)
        pairs = zip(self.field.delays, self._early(now), strict=True)
        reach = h * self.method.reach if self.method else h
        overlaps = reduce(or_, ((reach > delay * (1 + _DELAY_ROUNDING)) & ~early for delay, early in pairs))
        difference = tuple(map(jnp.subtract, y, now.tried))
        change = rk.squared_norm(difference, now.y, y, self._tolerances(h), h, negligible)
        return overlaps & ((now.sweep == 0) | (change > _SETTLED))

    def _resize(self, h: Scalar, error: Scalar) -> Scalar:
        if self.method:
            wanted = rk.resize_for_order(h, error, self.method.error_order)
        else:
            wanted = rk.resize(h, error, gently=self.has_delays)
        wanted = jnp.minimum(wanted, self.longest)
        if not self.has_delays:
            return wanted
        shortest = lax.stop_gradient(reduce(jnp.minimum, self.field.delays))
        shortest = shortest / self.method.reach if self.method else shortest
        return jnp.where((wanted > shortest) & (wanted < _WORTH_SWEEPS * shortest), shortest, wanted)

    def _review(
        self, now: LoopState, plan: PlannedStep, tried: rk.Attempt[Parts], verdict: Verdict
    ) -> tuple[LoopState, Verdict]:
        """A chance to cut an attempt short."""
        return now, verdict

    def _step(self, now: LoopState) -> LoopState:
        h, end, at_stop = plan = self._plan(now)
        tried, cursors = (
            self._attempt_diffrax(self.method, now, h) if self.method else self._attempt_tsit5(now, h)
        )
        negligible = None if self.field.is_log.all() else rk.negligible_step(now.t, self.end)
        error = rk.squared_norm(tried.error, now.y, tried.y, self._tolerances(h), h, negligible)
        unsettled = self._is_unsettled(now, h, tried.y, negligible)
        again = unsettled & (now.sweep < _MOST_SWEEPS) & jnp.isfinite(error)
        error = jnp.where(unsettled, jnp.maximum(error, _UNSETTLED_ERROR), error)
        wanted = self._resize(h, error)
        # A step that a stop cut short does not shorten the next, and a sweep repeats the same step.
        wanted = jnp.where((error <= 1) & at_stop, jnp.maximum(wanted, now.wanted), wanted)
        wanted = jnp.where(again, now.wanted, wanted)
        verdict = Verdict(error <= 1, end, tried.y, at_stop, at_stop, cursors, error, wanted)
        now, verdict = self._review(now, plan, tried, verdict)
        accept, end, y, at_stop, stale, cursors, error, wanted = verdict
        t = jnp.where(accept, end, now.t)
        status = rk.verdict(t, wanted, error, now.steps + 1 - now.stop, self._most_steps(now), self.end)
        after = now._replace(
            t=t,
            y=rk.select(accept, y, now.y),
            wanted=wanted,
            stop=now.stop + (accept & at_stop),
            steps=now.steps + 1,
            status=jnp.where(now.status != 0, now.status, jnp.where(t < self.end, status, 0)),
            piece=self._piece(now.t, h, now.base, tried.coefficients),
            sweep=jnp.where(again, now.sweep + 1, 0),
            tried=tried.y,
            rate=rk.select(accept, tried.rate, now.rate),
            stale=jnp.where(accept, stale, now.stale),
            since_stop=jnp.where(now.stale, 0, now.since_stop + 1),
        )
        if self.stops.add is not None:
            after = self._with_event(after, now.stop, accept & at_stop)
        if now.ring is None:
            return after
        ring = self._with_draft(now.ring, after.piece, accept | again)
        ring = ring._replace(filled=ring.filled + (accept & (h > 0)))
        return self._check_ring(after._replace(ring=ring, cursors=rk.select(accept, cursors, now.cursors)))

    def _check_ring(self, now: LoopState) -> LoopState:
        """Fail a run whose next step would read a part of the past that has been overwritten."""
        assert now.ring is not None
        pairs = zip(now.cursors, self._early(now), strict=True)
        lost = reduce(or_, (now.ring.has_lost(cursor) & ~early for cursor, early in pairs))
        fails = lost & (now.t < self.end) & (now.status == 0)
        return now._replace(status=jnp.where(fails, int(Status.HISTORY_FULL), now.status))

    def _with_event(self, now: LoopState, stop: Integer, happens: Flag) -> LoopState:
        assert self.stops.add is not None and self.stops.multiply is not None
        add = jnp.where(happens, self.stops.add[stop], 0)
        multiply = jnp.where(happens, self.stops.multiply[stop], 1)
        return self._jump(now, *self.field.jump(now.y, now.base, add, multiply))

    def _jump(self, now: LoopState, y: Parts, base: Parts, negative: Overdrawn) -> LoopState:
        """The run after an event."""
        return now._replace(
            y=y, base=base, status=jnp.where(negative.any(), int(Status.NEGATIVE), now.status)
        )

    def _advance(self, now: LoopState, until: Scalar) -> LoopState:
        def going(now: LoopState) -> Flag:
            return (now.t < until) & (now.status == 0)

        def turn(now: LoopState) -> LoopState:
            after = self._step(now)
            # A run that waits has only spoilt its draft, so the ring's pieces need not be put back.
            pieces = None if after.ring is None else after.ring.pieces
            small = (_with_pieces(state, None) for state in (after, now))
            return _with_pieces(rk.select(takes_turn(going(now)), *small), pieces)

        return lax.while_loop(lambda now: for_any_run(going(now)), turn, now)

    def output(self, now: LoopState, t: Scalar) -> tuple[Parts, Parts]:
        return reached(now.t >= t, now.piece.at(t)), now.piece.base or now.base

    def solve(self, status: IntegerLike) -> tuple[Parts, Parts, LoopState]:
        """`y` and `base` at each time (NaN where unreached), and the last state."""

        def output(now: LoopState, until: Scalar) -> tuple[LoopState, tuple[Parts, Parts]]:
            now = self._advance(now, until)
            return now, self.output(now, until)

        last, outputs = lax.scan(output, self._begin(status), jnp.asarray(self.times))
        return *outputs, last
