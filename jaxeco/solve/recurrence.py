"""Events and covariates that repeat in every period or change in mid-run, laid out over one run."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers, ScalarLike, Times, Vector
from jaxeco.core.change import piece_at, piece_count, vector_in
from jaxeco.core.errors import ModelError
from jaxeco.core.events import Events
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.core.spec import EVENTS

_MOST_STOPS = 20_000_000  # each takes memory and a step; so many suggest a period in the wrong unit
_EVENT_ROUNDINGS = 16  # of its time, by which a repeated event is put off


def lasting(model: Model, times: Times) -> Model:
    """The model with enough periods for a run over `times`. Runs of like length share their compiled code."""
    if not model.spec.recurring or model.period is None or is_traced(times):
        return model
    needed = max(float(times[-1] - times[0]) / model.period, 1)
    periods = 2 ** math.ceil(math.log2(needed))
    tables = (model.drivers.events, *model.drivers.covariates)
    if periods * max(len(table.times) for table in tables if table) > _MOST_STOPS:
        raise ModelError(
            f"The events or covariates of {model.name} would repeat over {_MOST_STOPS // 2:,} times in this "
            "run. Shorten it, or check that the period is in the unit of the times."
        )
    return model.with_spec(most_periods=periods)


def _repeated(events: Events, shifts: Float[Numbers, " copies"]) -> Events:
    times = (shifts[:, None] + events.times).ravel()
    # A count at an event's own time comes before it, however the sum was rounded.
    times = times + _EVENT_ROUNDINGS * np.finfo(times.dtype).eps * jnp.abs(times)
    add, multiply = (jnp.tile(amounts, (len(shifts), 1)) for amounts in (events.add, events.multiply))
    return Events(times, add, multiply)


def _piece_by_piece(model: Model, events_of: Callable[[Vector], Events]) -> Events:
    """Each event as the parameters of its own piece of the run make it."""
    pieces = np.arange(piece_count(model))
    times, add, multiply, _ = jax.vmap(lambda piece: events_of(vector_in(model, piece)))(pieces)
    if model.spec.changing_events == "amounts":
        own = piece_at(model, times[0]), np.arange(times.shape[1])
        return Events(times[0], add[own], multiply[own])
    is_due = (piece_at(model, times) == pieces[:, None])[..., None]
    amounts = jnp.where(is_due, add, 0), jnp.where(is_due, multiply, 1)
    return Events(times.ravel(), *(part.reshape(times.size, -1) for part in amounts))


def laid_out(model: Model, start: ScalarLike) -> Model:
    """The same model for a run from `start`, with every repeat, and every change to an event, written out."""
    written, resets = _with_repeats(model, start), model.drivers.resets
    if resets is None:
        return written
    if (events := written.drivers.events) is None:
        return written.with_drivers(events=resets, resets=None)
    joined = Events(*(jnp.concatenate(pair) for pair in zip(events[:3], resets[:3], strict=True)))
    if events.sources is not None:
        joined = joined._replace(
            sources=jnp.pad(events.sources, ((0, resets.times.size), (0, 0)), constant_values=-1)
        )
    return written.with_drivers(events=joined, resets=None)


def _with_repeats(model: Model, start: ScalarLike) -> Model:
    spec, table = model.spec, model.drivers.events
    if not (spec.recurring or spec.changing_events):
        return model
    shifts = model.period_starts(start, spec.most_periods) if spec.recurring else np.zeros(1)
    curves = (
        curve.repeated(shifts) if name in spec.recurring else curve for name, curve in model.curves().items()
    )
    written = model.with_spec(recurring=(), changing_events="").with_drivers(covariates=tuple(curves))
    if table is None or not (EVENTS in spec.recurring or spec.changing_events):
        return written

    def events_of(vector: Vector) -> Events:
        return (
            _repeated(table.resolved(vector), shifts) if EVENTS in spec.recurring else table.resolved(vector)
        )

    events = _piece_by_piece(model, events_of) if spec.changing_events else events_of(model.vector)
    sources = (
        np.full((events.times.size, 1 + 2 * len(model.species)), -1) if model.has_moving_events else None
    )
    return written.with_drivers(events=events._replace(sources=sources))
