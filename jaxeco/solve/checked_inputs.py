"""Checks of what a user asks to simulate, made while the numbers can still be read and named."""

import math
from collections.abc import Mapping

import numpy as np

from jaxeco.core.arrays import NumbersLike, State, Times
from jaxeco.core.axes.labelled import ArrayLike, by_element
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers, is_traced
from jaxeco.solve.loops.maps import between_steps

BySpecies = float | Mapping[str, ArrayLike]  # one number for all species, or one for each by name

_MOST_STEPS = 2**31 - 1  # which a map counts in 32 bits


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        hint = " Call it first, as in je.models.logistic()." if callable(model) else ""
        raise ModelError(
            f"Expected a model made by je.ODE, je.DDE, je.Map or je.models, not {model!r}.{hint}"
        )
    return model


def checked_times(model: Model, given: NumbersLike) -> Times:
    """Output times as an array, refused if the model cannot be run over them."""
    times = as_numbers("times", given)
    if times.ndim != 1 or not times.size:
        raise ModelError(
            "times must list the output times, the start first, as in numpy.linspace(0, 50, 201)."
        )
    if is_traced(times, *filter(None, model.drivers)):
        return times
    start, end, events = times.item(0), times.item(-1), model.drivers.events
    in_order = np.count_nonzero(times[1:] >= times[:-1]) == times.size - 1
    if not (in_order and math.isfinite(start) and math.isfinite(end)):
        raise ModelError("times must be finite and in ascending order.")
    if model.step_length is not None:
        if (steps := (end - start) / model.step_length) > _MOST_STEPS:
            raise ModelError(f"A map can take 2 billion steps at most, not {steps:.3g}. Shorten the run.")
        _check_on_steps(model, times, start, "The time")
        if events is not None:
            _check_on_steps(
                model, events.times[(events.times >= start) & (events.times < end)], start, "The event at"
            )
    for name, curve in model.curves().items():
        if name not in model.spec.recurring and not curve.covers(start, end - (model.step_length or 0)):
            raise ModelError(
                f"The covariate {name} is known from {curve.times[0]:g} to {curve.times[-1]:g}, but the "
                f"run is from {start:g} to {end:g}. Give it values over the whole run."
            )
    return times


def _check_on_steps(model: Model, times: Times, start: float, what: str) -> None:
    off = times[between_steps(model, times - start)]
    if off.size:
        raise ModelError(
            f"{what} {off[0]:g} falls between the map's steps, which start at {start:g} and are "
            f"{model.step_length:g} apart. Give the length of a step in the same unit as the times, with "
            "model.replace(step_length=...) or --set step_length=..., or leave that time out."
        )


def checked_process_noise(model: Model, given: BySpecies) -> State:
    """The standard deviation of environmental noise for each species."""
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(model.species, given)
    by_name = by_element(model.species, by_name, "process_noise")
    for name in by_name:
        if name not in model.species.spans:
            raise ModelError(f"In process_noise: {unknown('species', name, model.species)}")
    sizes = as_numbers("process_noise", [by_name.get(name, 0.0) for name in model.species])
    if sizes.ndim != 1 or not (is_traced(sizes) or (np.isfinite(sizes) & (sizes >= 0)).all()):
        raise ModelError(
            "process_noise must be a standard deviation of 0 or more, or a dict of them by species."
        )
    return sizes
