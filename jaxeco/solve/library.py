"""ODEs through `diffrax.diffeqsolve`: Tsit5, or the implicit Kvaerno5 for stiff models."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.solve.field import Field, Parts
from jaxeco.solve.outcome import Settings, Status
from jaxeco.solve.stops import find_stops


def _parts(field: Field, y: Any) -> Parts:
    """The parts of a state that diffrax holds as one vector."""
    return tuple(jnp.split(y, y.shape[-1] // field.is_log.size, axis=-1))


def _stretch(field: Field, settings: Settings, times: Any, start: Any, end: Any, y: Any, base: Any) -> Any:
    """Solve from `start` to `end`, between which the rates are smooth."""
    absolute, relative = map(jnp.concatenate, field.tolerances(settings.rtol))
    solver: Any = diffrax.Tsit5()
    if settings.solver == "stiff":
        solver = diffrax.Kvaerno5(root_finder=diffrax.VeryChord(rtol=settings.rtol, atol=absolute.min()))
    span = lax.stop_gradient(times[-1])
    controller = diffrax.PIDController(
        rtol=relative,
        atol=absolute,
        dtmin=1e-18 * span,
        force_dtmin=False,
        dtmax=lax.stop_gradient(field.longest_step(times)),
    )
    return diffrax.diffeqsolve(
        diffrax.ODETerm(
            lambda s, y, _: jnp.concatenate(field.rate(s, _parts(field, y), (base,), side=(start + end) / 2))
        ),
        solver,
        start,
        end,
        span / 1000,
        y,
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=jnp.clip(times, start, end)), diffrax.SubSaveAt(t1=True)]
        ),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=settings.max_steps,
        throw=False,
    )


def solve(field: Field, times: Any, settings: Settings, status: Any) -> tuple[Any, ...]:
    """`y` and `base` at each time (NaN where unreached), the status, and the last time, `y` and `base`."""
    stops, end = find_stops(field, times[-1]), times[-1]

    def advance(carry: tuple[Any, ...], stop: tuple[Any, ...]) -> tuple[tuple[Any, ...], None]:
        ys, bases, status, start, y, base = carry
        until = jnp.where(status == 0, jnp.minimum(stop[0], end), start)
        solution = _stretch(field, settings, times, start, until, y, base)
        moved, reached = until > start, solution.ts[1][0]
        within = ((times > start) & (times <= until))[:, None]
        ys = jnp.where(within & (times <= reached)[:, None], solution.ys[0], ys)
        bases, y = jnp.where(within, base, bases), jnp.where(moved, solution.ys[1][0], y)
        failed = moved & (solution.result != diffrax.RESULTS.successful)
        status = jnp.where(failed, _reason(field, solution, reached, y, base), status)
        if stops.add is not None:
            due = (status == 0) & (stop[0] < end)
            add, multiply = jnp.where(due, stop[1], 0), jnp.where(due, stop[2], 1)
            parts, (base,), negative = field.jump(_parts(field, y), (base,), add, multiply)
            y = jnp.concatenate(parts)
            status = jnp.where(negative, int(Status.NEGATIVE), status)
        return (ys, bases, status, jnp.where(failed, reached, until), y, base), None

    y, base = map(jnp.concatenate, field.initial())
    ys, bases = jnp.where((times == 0)[:, None], y, jnp.nan), jnp.tile(base, (times.size, 1))
    first = (ys, bases, jnp.asarray(status, np.int32), jnp.zeros_like(end), y, base)
    (ys, bases, status, t, y, base), _ = lax.scan(advance, first, (stops.times, stops.add, stops.multiply))
    return _parts(field, ys), (bases,), status, t, _parts(field, y), (base,)


def _reason(field: Field, solution: Any, t: Any, y: Any, base: Any) -> Any:
    t, parts, base = lax.stop_gradient((t, _parts(field, y), base))
    rate = field.rate(t, parts, (base,))[0]
    sound = jnp.isfinite(rate).all() & (field.values(parts, (base,))[0] < 1e300).all()
    ran_out = solution.result == diffrax.RESULTS.max_steps_reached
    # Steps below the spacing of floating-point times go nowhere, and so also run out.
    crawling = jnp.abs(rate).max() * t > 1e12
    code = jnp.where(ran_out & ~crawling, int(Status.TOO_MANY_STEPS), int(Status.STALLED))
    return jnp.where(sound, code, int(Status.NOT_FINITE)).astype(np.int32)
