"""The range of each slider."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxeco.core.errors import ModelError, warn_of
from jaxeco.core.model import Model
from jaxeco.models.descriptions import meanings_of

Ranges = Mapping[str, tuple[float, float] | None]  # None asks for a slider with the usual range

_MOST_SLIDERS = 100  # Among more, the wanted one would be hard to find.
_REACH = 10  # the factor by which a positive number can move either way
_LINEAR_REACH = 4  # the same for a delay or a negative number, whose range takes in 0


class Slider(NamedTuple):
    name: str
    meaning: str
    value: float
    low: float
    high: float
    is_log: bool
    step: float = 0.0  # of a number that must be a whole multiple of it


def _usual_range(value: float, is_delay: bool) -> tuple[float, float]:
    if is_delay:
        return 0.0, _LINEAR_REACH * value or 1.0
    if value > 0:
        return value / _REACH, value * _REACH
    return (_LINEAR_REACH * value, -_LINEAR_REACH * value) if value else (0.0, 1.0)


def _slider(
    model: Model, place: int, given: tuple[float, float] | None, meaning: str, is_set: bool
) -> Slider:
    name, value = model.names[place], float(model.vector[place])
    if given is None:
        limits = (limit[place] for limit in model.spec.limits)
        low, high = map(float, np.clip(_usual_range(value, name in model.delays), *limits))
    else:
        low, high = given
        for end in given:
            model.check_limits(np.array([place]), end)
        if not low < high:
            raise ModelError(f"The range of {name} must go from low to high, not from {low:g} to {high:g}.")
        if not low <= value <= high:
            outcome = "the slider is widened" if is_set else f"it starts at {np.clip(value, low, high):g}"
            warn_of([f"{name} is {value:g}, outside its --slider of {low:g} to {high:g}, so {outcome}."])
    if is_set:
        low, high = min(low, value), max(high, value)
    step = (model.step_length or 0.0) if name in model.delays else 0.0
    if step:
        low, high = max(step, step * round(low / step)), step * max(2, round(high / step))
    is_log = not step and 0 < _REACH * low <= high
    return Slider(name, meaning, float(np.clip(value, low, high)), low, high, is_log, step)


def sliders_of(model: Model, ranges: Ranges, settings: Collection[str]) -> list[Slider]:
    """One for every number that can move; in a large model, only for those in `ranges`."""
    given = {int(place): span for name, span in ranges.items() for place in model.positions(name)}
    low, high = model.spec.limits
    follows = [
        model.names[i] for name, _ in model.spec.starts for i in model.positions(name) if i not in given
    ]
    places = np.flatnonzero(
        (low < high) & ~model.spec.is_coefficient & ~np.isin(model.names, follows)
    ).tolist()
    places = places if len(places) <= _MOST_SLIDERS else sorted(given)
    if not 0 < len(places) <= _MOST_SLIDERS:
        raise ModelError(
            f"{model.name} has {len(model.names)} numbers, and the page has room for {_MOST_SLIDERS} "
            "sliders. Choose some with --slider NAME."
        )
    meanings = meanings_of(model) | {f"{name}_0": f"{name} at the start" for name in model.species.shapes}
    keys = model.layout.keys
    return [
        _slider(
            model,
            i,
            given.get(i),
            meanings.get(keys[i].block.name, ""),
            keys[i].name in settings or keys[i].block.name in settings,
        )
        for i in places
    ]
