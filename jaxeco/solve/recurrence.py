"""Events and covariates that repeat in every period, laid out over one run."""

import math

import jax.numpy as jnp
import numpy as np

from jaxeco.core.arrays import ScalarLike, Times
from jaxeco.core.errors import ModelError
from jaxeco.core.events import Events
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.core.spec import EVENTS

_MOST_STOPS = 20_000_000


def lasting(model: Model, times: Times) -> Model:
    """The model with room for a run over `times`. Runs of like length share their compiled code."""
    if not model.spec.recurring or model.period is None or is_traced(times):
        return model
    periods = 2 ** math.ceil(math.log2(max(float(times[-1] - times[0]) / model.period, 1)))
    tables = (model.drivers.events, *model.drivers.covariates)
    if periods * max(len(table.times) for table in tables if table) > _MOST_STOPS:
        raise ModelError(
            f"The events or covariates of {model.name} would repeat over {_MOST_STOPS // 2:,} times in this "
            "run. Shorten it, or check that the period is in the unit of the times."
        )
    return model.with_spec(most_periods=periods)


def laid_out(model: Model, start: ScalarLike) -> Model:
    """The same model for a run from `start`, with every repeat written out."""
    if not (recurring := model.spec.recurring):
        return model
    shifts = model.period_starts(start, model.spec.most_periods)
    curves = (
        curve.repeated(shifts) if name in recurring else curve for name, curve in model.curves().items()
    )
    model = model.with_spec(recurring=()).with_drivers(covariates=tuple(curves))
    if EVENTS not in recurring or (events := model.timed_events) is None:
        return model
    times = (shifts[:, None] + events.times).ravel()
    # A count at an event's own time comes before it, however the sum was rounded.
    times = times + 16 * np.finfo(times.dtype).eps * jnp.abs(times)
    add, multiply = (jnp.tile(amounts, (len(shifts), 1)) for amounts in (events.add, events.multiply))
    sources = np.full((times.size, 1 + 2 * len(model.species)), -1) if model.has_moving_events else None
    return model.with_drivers(events=Events(times, add, multiply, sources))
