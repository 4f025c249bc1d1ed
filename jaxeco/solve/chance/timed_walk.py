"""A random run in continuous time: moves that land on events and covariates' knots, between kicks of noise.

Each kick brings the environmental noise up to the middle of the coming move, which is Strang's splitting.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeco.core.arrays import Flag, Integer, IntegerLike, Scalar, ScalarLike, State, Times
from jaxeco.core.model import Model
from jaxeco.core.program.lookups import INSET
from jaxeco.solve.chance.drift import Along, Arguments, Drift, Move, responses
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.leaps import Leaps
from jaxeco.solve.chance.recall import Knots
from jaxeco.solve.chance.streams import Stream, branch, spread, standard_normal
from jaxeco.solve.loops.runge_kutta import select
from jaxeco.solve.outcome import Status, health
from jaxeco.solve.triggers import Above, after_triggers, conditions

_KICK_VARIANCE = 0.02  # the most that the noise may have in one move
_PINPOINT = 1 / 256  # the share of a move within which a switch or an event's condition is met


class Walker(NamedTuple):
    t: Scalar
    state: State
    knots: Knots | None
    above: Above
    status: Integer
    kicked: Scalar  # the time up to which the noise has been applied
    served: Scalar  # and the events
    cap: Scalar  # on the next move's length, after one was too long
    moves: Integer


class TimedWalk:
    """`most` limits the moves between two times, and `knots` is how many a model with delays keeps."""

    def __init__(
        self, model: Model, environment: Environment | None, times: Times, most: IntegerLike, knots: int
    ) -> None:
        self.model, self.environment, self.most, self.knots = model, environment, most, knots
        self.start, self.span = times[0], times[-1] - times[0]
        spacing = lax.stop_gradient(self.span / max(times.size - 1, 1))
        self.mover = (Leaps if model.spec.draws else Drift)(model, 1e-3 * spacing)
        limits: list[ScalarLike] = [jnp.inf]
        if model.spec.uses_time:
            limits += [spacing / 4, self.span / 100 if model.period is None else model.period / 64]
        if model.delays:
            limits += [jnp.maximum(model.delay_values.max() / 12, self.span / 2000)]
        if environment is not None:
            limits += [spacing / 4, _KICK_VARIANCE / ((environment.sizes**2).max() + 1e-300)]
        self.longest = lax.stop_gradient(jnp.array(limits).min())

    def begin(self, state: State, status: IntegerLike, stream: Stream) -> Walker:
        state, t = self.mover.settled(state, branch(stream, 0)), jnp.asarray(self.start)
        knots = Knots.starting(t, state, self.knots) if self.model.delays else None
        above, never = conditions(self.model, t, state), jnp.asarray(np.inf, t.dtype)
        return Walker(
            t, state, knots, above, jnp.asarray(status, np.int32), t, -never, never, jnp.zeros((), int)
        )

    def state_of(self, walker: Walker) -> State:
        return self.mover.whole(walker.state)

    def time_of(self, walker: Walker) -> Scalar:
        return walker.t

    def advance(self, walker: Walker, since: ScalarLike, until: ScalarLike, stream: Stream) -> Walker:
        last_move = walker.moves + self.most

        def go_on(walker: Walker) -> Walker:
            walker = self._moved(walker, until, branch(branch(stream, 1), walker.moves))
            is_endless = (walker.status == 0) & (walker.moves >= last_move)
            return walker._replace(status=jnp.where(is_endless, int(Status.TOO_LONG), walker.status))

        walker = lax.while_loop(lambda walker: (walker.t < until) & (walker.status == 0), go_on, walker)
        return self._kicked(walker, walker.t, branch(branch(stream, 2), walker.moves))

    def _kicked(self, walker: Walker, until: Scalar, stream: Stream) -> Walker:
        if self.environment is None:
            return walker
        kicks = self.environment.kicks(standard_normal(spread(stream, walker.state.shape)))
        until = jnp.maximum(lax.stop_gradient(until), walker.kicked)
        state = walker.state * jnp.exp(kicks * lax.stop_gradient(jnp.sqrt(until - walker.kicked)))
        return walker._replace(state=jnp.where(self.mover.whole(state) == 0, 0, state), kicked=until)

    def _after_events(self, walker: Walker, stream: Stream) -> Walker:
        model, t, events = self.model, walker.t, self.model.timed_events
        if events is None and not model.spec.triggers:
            return walker
        before = state = self.state_of(walker)
        if events is not None:
            add, multiply = events.combined(
                (events.times > walker.served) & (events.times >= self.start) & (events.times <= t)
            )
            state = state * multiply + add
        state = self.mover.settled(after_triggers(model, t, state, walker.above), stream)
        cap = walker.cap
        if walker.knots is not None:  # A knot close behind keeps the jump sharp in the past.
            sharp = jnp.maximum(walker.knots.spacing(model.delay_values.max()), _PINPOINT * self.longest)
            cap = jnp.where((state != before).any(), lax.stop_gradient(sharp), cap)
        return walker._replace(
            state=state + (walker.state - before) * (state == before),
            above=conditions(model, t, state),
            status=health(model, state),
            served=t,
            cap=cap,
        )

    def _next_stop(self, t: Scalar, until: ScalarLike) -> Scalar:
        model, events = self.model, self.model.timed_events
        stops = [jnp.reshape(until, 1), *(curve.times for curve in model.curves().values())]
        stops += [] if events is None else [events.times]
        stops += [self.start + model.delay_values] if model.delays else []
        return jnp.stack([jnp.where(times > t, times, jnp.inf).min() for times in stops]).min()

    def _along(self, walker: Walker, side: Scalar) -> Along:
        """`side` is a time inside the move. It says which piece of a covariate, and of the past, is read."""
        model, knots = self.model, walker.knots
        inset = lax.stop_gradient(INSET * (jnp.abs(walker.t) + self.span)) if model.spec.has_lookups else 0

        def lagged(t: Scalar, state: State, delay: Scalar) -> State:
            assert knots is not None
            given = model.history_at(jnp.minimum(t - delay, self.start))
            return jnp.where(side - delay < self.start, given, knots.at(t - delay, t, state))

        def arguments(elapsed: Scalar | float, state: State) -> Arguments:
            t = walker.t + jnp.maximum(elapsed - inset, 0)
            past = [lagged(t, state, delay) for delay in model.delay_values]
            rows = jnp.stack(past) if past else jnp.zeros((0, state.size))
            return t, state, rows, model.covariates_at(t, side)

        return arguments

    def _passes_switch(self, walker: Walker, along: Along, h: Scalar, move: Move) -> Flag:
        """Whether the function switches with the time during a move, or an event's condition is met."""
        model, state = self.model, self.state_of(walker)
        passes = (conditions(model, walker.t + h, move.foreseen) & ~walker.above).any()
        if (switches := model.switches) is None:
            return passes
        first, last = along(0.0, state), along(h, state)

        def modes(t: Scalar, covariates: dict[str, Scalar]) -> Float[Array, " modes"]:
            return model.read_switches(
                t, state, first[2], covariates, jnp.zeros(switches.mode_count), False
            ).modes

        return passes | (modes(first[0], first[3]) != modes(last[0], last[3])).any()

    def _moved(self, walker: Walker, until: ScalarLike, stream: Stream) -> Walker:
        """One move, or a shorter cap if it proves too long. No random number decides that."""
        walker = self._after_events(walker, branch(stream, 0))
        t, stop = walker.t, self._next_stop(walker.t, until)
        side = t + jnp.minimum(stop - t, self.longest) / 2
        present = lax.stop_gradient(self._along(walker, side)(0.0, self.state_of(walker)))
        speed = lax.stop_gradient(self.mover.speed(present))
        natural = jnp.minimum(jnp.minimum(self.mover.resolution / speed, self.longest), self.span)
        wanted = lax.stop_gradient(jnp.minimum(natural, walker.cap))
        lands = t + 1.01 * wanted >= stop
        h = jnp.where(lands, stop - t, wanted)

        walker = self._kicked(walker, t + h / 2, branch(stream, 1))
        state, along = self.state_of(walker), self._along(walker, side)
        move = self.mover.move(along, state, h, branch(stream, 2))
        is_rough = ~(move.error <= 1) & (h > _PINPOINT**3 * natural)
        is_too_long = is_rough | (self._passes_switch(walker, along, h, move) & (h > _PINPOINT * natural))

        is_sound = jnp.isfinite(move.error + speed)
        moved = walker._replace(
            t=jnp.where(lands & (move.length == h), stop, t + move.length),
            state=jnp.where(move.end == 0, 0, move.end + (walker.state - state)),
            status=jnp.where(is_sound, health(self.model, move.end), int(Status.NOT_FINITE)),
            cap=2 * walker.cap,
        )
        moved = self._remembered(moved, t + move.length / 2, move, present)
        moved = select(is_too_long, walker._replace(cap=lax.stop_gradient(h / 2)), moved)
        return select(walker.status == 0, moved, walker)._replace(moves=walker.moves + 1)

    def _remembered(self, walker: Walker, t: Scalar, move: Move, present: Arguments) -> Walker:
        """With one more knot, if it is time. A species that is read late must change little between two."""
        if (knots := walker.knots) is None:
            return walker
        spacing = knots.spacing(self.model.delay_values.max())
        jacobians = responses(self.model, present)[0]
        pace = jnp.diagonal(jacobians[0]) * jacobians[1:].any((0, 1))
        is_coarse = (walker.status == 0) & (pace.max() * spacing > 1)
        return walker._replace(
            knots=knots.with_knot(t, move.middle, move.rates, t - knots.times[-1] >= spacing),
            status=jnp.where(is_coarse, int(Status.HISTORY_FULL), walker.status),
        )
