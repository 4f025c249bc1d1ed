"""Our loops on a tape. Each takes the same steps as it does without, and gives the same answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.compiling.kernels import row
from jaxeco.core.arrays import Flag, Integer, Numbers, Scalar, Times
from jaxeco.core.model import Model
from jaxeco.solve.loops import history, maps
from jaxeco.solve.loops.history import Cursors, Lagged, Piece, Ring
from jaxeco.solve.loops.piecewise import LoopState, PiecewiseLoop
from jaxeco.solve.loops.runge_kutta import Y, interpolate
from jaxeco.solve.loops.smooth import SmoothLoop, Stride, reached
from jaxeco.solve.outcome import Solution, logarithms
from jaxeco.solve.reverse.tape import Memory, Places, Turn, marched
from jaxeco.solve.settings import Settings
from jaxeco.solve.vector_field import Parts

# A tape's rows: so many for each output and each stop, and some more. Clearing a longer one would cost a
# short run much of its time, and a run that needs more takes steps again.
_ROWS_FOR_OUTPUT, _ROWS_FOR_STOP, _SPARE_ROWS = 16, 4, 256
_ROWS_IN_AN_INTERVAL = 8  # of a filter, which keeps a tape for each


def can_reverse(model: Model, settings: Settings) -> bool:
    """A diffrax solver's step has loops of its own, and a switch reads the past at places that it finds."""
    return model.step_length is not None or not (settings.by_diffrax or (model.delays and model.switches))


def _tape_length(outputs: int, stops: int = 0) -> int:
    return _ROWS_FOR_OUTPUT * outputs + _ROWS_FOR_STOP * stops + _SPARE_ROWS


def iterate(model: Model, times: Times, status: Integer) -> Solution:
    start, counts = times[0], maps.steps_to(model, times)

    def going(orbit: maps.MapState, i: Integer) -> Flag:
        return (orbit.steps < row(counts, i)) & (orbit.status == 0)

    def step(orbit: maps.MapState, *_: object) -> Turn[maps.MapState]:
        state = maps.after_events(model, start, orbit.steps, orbit)
        return Turn(maps.step(model, start, orbit.steps, orbit, state, model.evaluate), jnp.int32(1))

    def output(orbit: maps.MapState, _: Integer) -> Float[Numbers, " species"]:
        return reached(orbit.status == 0, orbit.state)

    first = maps.begin(model, start, model.initial_state, status)
    values, last = marched(first, going, step, output, times.size, _tape_length(times.size))
    end = start + last.steps * (model.step_length or 1.0)
    return Solution(values, logarithms(values), last.status, end, last.state)


def _strides(
    loop: SmoothLoop[Y],
    first: Stride[Y],
    times: Times,
    output: Callable[[Stride[Y], Integer], Y],
    length: int,
) -> tuple[Y, Stride[Y]]:
    def going(now: Stride[Y], i: Integer) -> Flag:
        return (now.t < row(times, i)) & (now.status == 0)

    def step(now: Stride[Y], *_: object) -> Turn[Stride[Y]]:
        after = loop.step(now)
        return Turn(after, (after.t > now.t).astype(np.int32))

    return marched(first, going, step, output, times.size, length)


def solve_smooth(loop: SmoothLoop[Y], y: Y, times: Times, status: Integer) -> tuple[Y, Stride[Y]]:
    def output(now: Stride[Y], i: Integer) -> Y:
        until = row(times, i)
        return reached(now.t >= until, interpolate(now.piece[2:], until, *now.piece[:2]))

    return _strides(loop, loop.begin(y, status, dense=True), times, output, _tape_length(times.size))


def across(loop: SmoothLoop[Y], first: Stride[Y]) -> Stride[Y]:
    """To the loop's end, which is only a few steps away."""
    ys, last = _strides(loop, first, loop.end[None], lambda now, _: now.y, _ROWS_IN_AN_INTERVAL)
    return last._replace(y=jax.tree.map(lambda own: own[0], ys))


class DelayLoop(PiecewiseLoop):
    """Its ring is the tape's memory, so a step is handed just the pieces that its stages read."""

    def _past_of_stages(self, now: LoopState, h: Scalar) -> tuple[Lagged, Cursors]:
        indices, pieces = now.read
        return self._past(now, h)[0].in_pieces(pieces), tuple(indices[:, -1])

    def _with_draft(self, ring: Ring, piece: Piece, wanted: Flag) -> Ring:
        return ring

    def apart(self, first: LoopState) -> tuple[LoopState, Memory]:
        """The first state without its ring's pieces, and those."""
        assert first.ring is not None
        pieces = first.ring.pieces

        def places(now: LoopState, pieces: Piece) -> Places:
            assert now.ring is not None
            past, cursors = self._past(now._replace(ring=now.ring.holding(pieces)), self._plan(now).h)
            return past.indices_of_stages(cursors).ravel()

        hollow = Piece(jnp.zeros((len(pieces.span), 0)), (), ())
        return first._replace(ring=first.ring.holding(hollow)), Memory(pieces, places)


def _verdict(before: LoopState, after: LoopState) -> Integer:
    """A bit for each thing that a step can change, and then the margin at which it switched."""
    signs = [after.t > before.t, after.stop > before.stop, after.sweep > 0]
    if after.switching is not None:
        signs += [before.switching.is_due, after.switching.is_due, after.switching.ended + 1]
    return sum((jnp.int32(sign) << bit for bit, sign in enumerate(signs)), jnp.int32(0))


def solve_piecewise(loop: PiecewiseLoop, status: Integer) -> tuple[Parts, Parts, LoopState]:
    first, memory, times = loop._begin(status), None, loop.times
    if isinstance(loop, DelayLoop):
        first, memory = loop.apart(first)

    def going(now: LoopState, i: Integer) -> Flag:
        return (now.t < row(times, i)) & (now.status == 0)

    def step(now: LoopState, places: Places, pieces: Piece) -> Turn[LoopState]:
        if now.ring is None:
            return Turn(after := loop._step(now), _verdict(now, after))
        read = jax.tree.map(lambda own: own.reshape(-1, history.STAGES, *own.shape[1:]), (places, pieces))
        after = loop._step(now._replace(read=read))._replace(read=None)
        return Turn(after, _verdict(now, after), after.piece, now.ring.filled)

    length = _tape_length(times.size, loop.stops.times.size)
    outputs, last = marched(
        first, going, step, lambda now, i: loop.output(now, row(times, i)), times.size, length, memory
    )
    return *outputs, last
