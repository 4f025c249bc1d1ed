"""One way in for every kind of model. Everything here is pure JAX.

It differentiates in forward mode, or with reversed settings in reverse mode.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxeco.core.arrays import Flag, Integer, Numbers, Scalar, ScalarLike, State, Times, Vector
from jaxeco.core.model import Model
from jaxeco.solve.loops import maps
from jaxeco.solve.loops.piecewise import PiecewiseLoop
from jaxeco.solve.loops.smooth import SmoothLoop
from jaxeco.solve.loops.switched import SwitchedLoop
from jaxeco.solve.outcome import Solution, Status
from jaxeco.solve.recurrence import laid_out
from jaxeco.solve.reverse import loops as reverse
from jaxeco.solve.settings import Settings
from jaxeco.solve.solvers import is_implicit
from jaxeco.solve.tangent_control import TangentVectorField
from jaxeco.solve.vector_field import Parts, VectorField

# A derivative across a switch reads the slope of a step's polynomial, which is far less accurate than its
# value. So `rtol` is divided by the first of these, but is not taken under the second, where steps are dear.
_SWITCH_TIGHTENING, _TIGHTEST_FOR_SWITCHES = 100, 1e-10
_PERIOD_ROUNDING = 1e-9  # the share by which a run may outlast the periods that are laid out


def integrate(
    model: Model,
    times: Times,
    settings: Settings,
    *,
    lean: bool = True,
    control_tangents: bool = False,
    spread: bool = False,
) -> Solution:
    """Solve from `times[0]`; never raises.

    Args:
        lean: use the package's own loop for an ODE with the default solver, instead of diffrax's.
        control_tangents: also control the error of small perturbations, as derivatives of the run need.
        spread: for a delay equation that will not be differentiated, compile longer to run faster.
    """
    control_tangents = control_tangents or settings.control_tangents
    model, times = jax.tree.map(jnp.asarray, (model, times))
    status = screen(model, times)  # of the model as it was given
    model = laid_out(model, times[0])
    if model.step_length is not None:
        return (reverse if settings.reverse else maps).iterate(model, times, status)
    has_switches = model.switches is not None
    dtype = model.vector.dtype
    if has_switches and dtype != times.dtype:  # A switch is located to the precision of the times.
        wide = model.with_vector(model.vector.astype(times.dtype))
        values, logs, outcome, time, state = integrate(
            wide, times, settings, control_tangents=control_tangents
        )
        return Solution(values.astype(dtype), logs.astype(dtype), outcome, time, state.astype(dtype))
    # diffeqsolve has no past, and lands only on distinct times that are known beforehand.
    suits_diffeqsolve = not (model.delays or has_switches or model.has_moving_events or model.spec.tallies)
    spread = spread and bool(model.delays) and not (settings.by_diffrax or has_switches)
    field, settings = field_for(model, times[0], settings, control_tangents, spread)
    elapsed = elapsed_since_start(times, field.dtype)
    if suits_diffeqsolve and (settings.by_diffrax or not lean):
        from jaxeco.solve.loops import diffeqsolve

        ys, bases, status, t, y, base = diffeqsolve.solve(field, elapsed, settings, status)
    elif is_smooth(model):
        y, base = field.initial()
        solve = reverse.solve_smooth if settings.reverse else SmoothLoop.solve
        ys, stride = solve(smooth_loop(field, base, elapsed, settings), y, elapsed, status)
        bases, status, t, y = base, stride.status, stride.t, stride.y
    else:
        kind = reverse.DelayLoop if settings.reverse and model.delays else PiecewiseLoop
        loop = (SwitchedLoop if has_switches else kind)(field, elapsed, settings)
        ys, bases, last = reverse.solve_piecewise(loop, status) if settings.reverse else loop.solve(status)
        status, t, y, base = last.status, last.t, last.y, last.base
    return finish(field, ys, bases, status, t, y, base)


def field_for(
    model: Model, start: ScalarLike, settings: Settings, control_tangents: bool, spread: bool = False
) -> tuple[VectorField, Settings]:
    """The model in the solver's coordinates, and the settings that such a run needs."""
    if not control_tangents:
        return VectorField(model, start, spread), settings
    if (model.switches is not None or model.has_moving_events) and model.vector.dtype == np.float64:
        floor = jnp.minimum(settings.rtol, _TIGHTEST_FOR_SWITCHES)
        tighter = jnp.maximum(settings.rtol / _SWITCH_TIGHTENING, floor)
        settings = dataclasses.replace(settings, rtol=tighter)
    return TangentVectorField(model, start, is_implicit(settings.solver)), settings


def starting_from(model: Model, state: State) -> Model:
    return model.with_vector(jnp.asarray(model.vector).at[model.layout.initial].set(state))


def integrate_block(
    model: Model, vectors: Float[Numbers, "runs numbers"], times: Times, settings: Settings
) -> Solution:
    """`integrate` for each row of `vectors`, with the runs side by side in the processor's vector lanes."""
    if not is_smooth(model) or settings.by_diffrax:
        return jax.vmap(lambda vector: integrate(model.with_vector(vector), times, settings))(vectors)

    one = VectorField(model.with_vector(vectors[0]), times[0], spread=True)
    # Each number is an array of its own, so that the loop reads it with unit stride.
    columns = vectors if one.whole else tuple(vectors.T)

    def field_of(numbers: Vector | tuple[Scalar, ...]) -> VectorField:
        return VectorField(model.with_vector(jnp.asarray(numbers)), times[0], spread=True)

    elapsed = elapsed_since_start(times, one.dtype)
    y, base = jax.vmap(lambda numbers: field_of(numbers).initial(), 0, -1)(columns)
    rates = jax.vmap(lambda numbers, *rest: field_of(numbers).rate(*rest), (0, 0, -1, -1), -1)
    tolerances = jax.vmap(lambda numbers: field_of(numbers).tolerances(settings.rtol), 0, -1)(columns)
    loop = SmoothLoop(
        lambda s, y: rates(columns, s, y, base),
        tolerances,
        settings,
        elapsed[-1],
        one.longest_step(elapsed, settings),
        not one.is_log.all(),
    )
    status = jax.vmap(lambda vector: screen(model.with_vector(vector), times))(vectors)
    ys, last = loop.solve(y, elapsed, status)
    return jax.vmap(lambda *parts: finish(one, *parts), -1)(ys, base, last.status, last.t, last.y, base)


def is_smooth(model: Model) -> bool:
    """Whether the model is an ODE with nothing for steps to land on."""
    is_plain = model.step_length is None and not model.delays and not jax.tree.leaves(model.drivers)
    return is_plain and model.switches is None


def smooth_loop(field: VectorField, base: Parts, elapsed: Times, settings: Settings) -> SmoothLoop[Parts]:
    tolerances = field.tolerances(settings.rtol)
    longest = field.longest_step(elapsed, settings)
    return SmoothLoop(
        lambda s, y: field.rate(s, y, base),
        tolerances,
        settings,
        elapsed[-1],
        longest,
        not field.is_log.all(),
    )


def finish(
    field: VectorField, ys: Parts, bases: Parts, status: Integer, t: Scalar, y: Parts, base: Parts
) -> Solution:
    values, logs = field.values(ys, bases)
    status = jnp.where((status == 0) & ~jnp.isfinite(values).all(), int(Status.NOT_FINITE), status)
    return Solution(values, logs, status, field.start + t, field.values(y, base)[0])


def elapsed_since_start(times: Times, dtype: DTypeLike) -> Times:
    """Times since the start, made orderly: `screen` has already failed a run whose times were not."""
    elapsed = times - times[0]
    return jnp.where(_is_ascending(times), elapsed, 0).astype(dtype)


def _is_ascending(times: Times) -> Flag:
    return jnp.isfinite(times).all() & (times[1:] >= times[:-1]).all()


def screen(model: Model, times: Times) -> Integer:
    """The status that a run has before its first step."""
    low, high = (limit.astype(model.vector.dtype) for limit in model.spec.limits)
    allowed = (jnp.isfinite(model.vector) & (model.vector >= low) & (model.vector <= high)).all()
    start, end = times[0], times[-1]
    horizon = np.inf
    if model.spec.recurring:
        horizon = model.spec.most_periods * (model.period or 0) * (1 + _PERIOD_ROUNDING)
    model = laid_out(model, start)
    events = model.timed_events
    for table in filter(None, (events, model.triggered_events)):
        allowed &= (table.multiply >= 0).all()
    orderly = _is_ascending(times)
    if model.step_length is not None:
        orderly &= ~maps.between_steps(model, times - start).any()
        if model.delays:
            lags = model.delay_values
            is_between = maps.between_steps(model, lags)
            is_forgotten = lags > (model.spec.memory + 0.5) * model.step_length
            allowed &= ~(is_between | is_forgotten).any()
        if events is not None:
            due = (events.times >= start) & (events.times < end)
            orderly &= ~(due & maps.between_steps(model, events.times - start)).any()
    covered = jnp.asarray(end - start <= horizon)
    for curve in model.curves().values():
        covered &= curve.covers(start, end - (model.step_length or 0))
    for curve in model.drivers.history or ():
        covered &= curve.covers(start - model.delay_values.max(), start)
    status = jnp.where(covered, 0, int(Status.NOT_COVERED))
    status = jnp.where(orderly, status, int(Status.BAD_TIMES))
    return jnp.where(allowed, status, int(Status.BAD_VALUES)).astype(np.int32)
