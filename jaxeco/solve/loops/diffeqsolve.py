"""ODEs through `diffrax.diffeqsolve`: by any solver of diffrax's, and by Tsit5 for one plain run.

It is called once for each interval between outputs and stops. Given output times or a first step, it would
check them through a call to the host, which cannot be cached or exported.
"""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.core.arrays import Flag, Integer, Scalar, Times
from jaxeco.solve.loops.diffrax_step import Flat, Rate, prepared_solver, terms_for
from jaxeco.solve.loops.runge_kutta import negligible_step
from jaxeco.solve.loops.stops import find_stops
from jaxeco.solve.outcome import Status
from jaxeco.solve.settings import Settings
from jaxeco.solve.vector_field import Parts, VectorField

_Carry = tuple[Integer, Scalar, Flat, Flat, Scalar, Integer]  # status, time, y, base, next step, steps


class _Controller(diffrax.PIDController):
    """The solve's `args` hold its first step's length, and the length of a negligible step."""

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any
    ) -> Any:
        return super().init(terms, t0, t1, y0, args[0], args, func, error_order)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *rest: Any) -> Any:  # type: ignore[override]
        counted = jnp.where((y0 == 0) & (t1 - t0 <= args[1]) & jnp.isfinite(error), 0, error)
        return super().adapt_step_size(t0, t1, y0, y1, args, counted, *rest)


class Interval(NamedTuple):
    """Where a solve over one interval ended."""

    t: Scalar
    y: Flat
    accepted: Integer
    attempted: Integer
    ok: Flag


def solve_interval(
    rate: Rate,
    tolerances: tuple[Flat, Flat],
    settings: Settings,
    start: Scalar,
    end: Scalar,
    y: Flat,
    first_step: Scalar,
    longest_step: Scalar,
) -> Interval:
    absolute, relative = tolerances
    solver = prepared_solver(settings, tolerances)
    shortest = lax.stop_gradient(1e-30 * end + 4 * float(np.finfo(y.dtype).eps) * start)
    solution = diffrax.diffeqsolve(
        terms_for(solver, rate),
        solver,
        start,
        end,
        None,
        y,
        args=(lax.stop_gradient(first_step), negligible_step(start, end)),
        stepsize_controller=_Controller(
            rtol=relative, atol=absolute, dtmin=shortest, force_dtmin=False, dtmax=longest_step
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=settings.max_steps,
        throw=False,
    )
    assert solution.ts is not None and solution.ys is not None
    # An interval within rounding of empty is no failure, though its step is under the shortest.
    is_empty = end - start <= 1e-14 * end
    return Interval(
        solution.ts[0],
        jnp.where(is_empty, y, solution.ys[0]),
        solution.stats["num_accepted_steps"],
        solution.stats["num_steps"],
        is_empty | (solution.result == diffrax.RESULTS.successful),
    )


def solve(
    field: VectorField, times: Times, settings: Settings, status: Integer
) -> tuple[Parts, Parts, Integer, Scalar, Parts, Parts]:
    """`y` and `base` at each time (NaN where unreached), the status, and the last time, `y` and `base`."""
    end, longest = times[-1], lax.stop_gradient(field.longest_step(times, settings))
    stops, most = find_stops(field, end), jnp.minimum(settings.max_steps, settings.budget)
    absolute, relative = map(jnp.concatenate, field.tolerances(settings.rtol))
    # At equal times an output comes before a stop, and so before its event.
    marks = jnp.concatenate([times, stops.times])
    order = jnp.argsort(lax.stop_gradient(marks), stable=True)

    def advance(carry: _Carry, mark: Integer) -> tuple[_Carry, tuple[Flat, Flat]]:
        status, start, y, base, first, steps = carry
        until = jnp.where(status == 0, jnp.minimum(marks[mark], end), start)

        def rate(s: Scalar, y: Flat) -> Flat:
            return jnp.concatenate(field.rate(s, field.unstack(y), (base,), side=(start + until) / 2))

        reached, y, taken, attempted, ok = solve_interval(
            rate, (absolute, relative), settings, start, until, y, first, longest
        )
        steps = steps + jnp.maximum(attempted - 2, 0)
        failed = (status == 0) & (~ok | (steps > most))
        status = jnp.where(failed, _reason(field, steps + 2 >= most, reached, y, base), status)
        output = (jnp.where((status == 0) | (marks[mark] == 0), y, jnp.nan), base)
        if stops.add is not None and stops.multiply is not None:
            due, row = (status == 0) & (mark >= times.size) & (marks[mark] < end), mark - times.size
            add, multiply = jnp.where(due, stops.add[row], 0), jnp.where(due, stops.multiply[row], 1)
            parts, bases, negative = field.jump(field.unstack(y), (base,), add, multiply)
            y, base = map(jnp.concatenate, (parts, bases))
            status = jnp.where(negative.any(), int(Status.NEGATIVE), status)
        usual = 1.5 * (until - start) / jnp.maximum(taken, 1)
        first = jnp.where(taken > 1, usual, jnp.maximum(usual, first))
        return (status, jnp.where(failed, reached, until), y, base, first, steps), output

    y, base = map(jnp.concatenate, field.initial())
    carry = (jnp.asarray(status, np.int32), jnp.zeros_like(end), y, base, end / 1000, jnp.zeros((), int))
    (status, t, y, base, *_), outputs = lax.scan(advance, carry, order)
    ys, bases = (part[jnp.argsort(order)[: times.size]] for part in outputs)
    return field.unstack(ys), (bases,), status, t, field.unstack(y), (base,)


def _reason(field: VectorField, ran_out: Flag, t: Scalar, y: Flat, base: Flat) -> Integer:
    t, parts, base = lax.stop_gradient((t, field.unstack(y), base))
    rate = field.rate(t, parts, (base,))[0]
    sound = (
        jnp.isfinite(rate).all() & (field.values(parts, (base,))[0] < np.finfo(field.dtype).max / 1e8).all()
    )
    # Steps below the spacing of floating-point times go nowhere, and so also run out.
    crawling = jnp.abs(rate / jnp.where(field.is_log | (parts[0] == 0), 1, parts[0])).max() * t > 1e12
    code = jnp.where(ran_out & ~crawling, int(Status.TOO_MANY_STEPS), int(Status.STALLED))
    return jnp.where(sound, code, int(Status.NOT_FINITE)).astype(np.int32)
