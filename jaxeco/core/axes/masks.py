"""A mask fixes some elements of an array at 0, and gives others a sign. It comes to bounds on each."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxeco.core.axes.labelled import in_shape
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import is_traced

Masks = Mapping[str, object]
_SIGNS = {"0": 0, "+": 1, "-": -1, "−": -1, "?": np.nan, "*": np.nan, "": np.nan}
_WORDS = {"1": 1, "+1": 1, "-1": -1, "true": True, "false": False, "na": None}  # as a CSV file holds them


def _signs(name: str, given: object) -> np.ndarray:
    """0, 1 or -1 for each element; NaN for one that is free. A row of marks may be one text."""
    if isinstance(given, str):
        given = given.split() if " " in given.strip() else given
    elif isinstance(given, Sequence) and all(isinstance(row, str) and " " in row.strip() for row in given):
        given = [row.split() for row in given]
    marks = np.asarray(given, object)

    def sign(mark: object) -> float:
        mark = _WORDS.get(mark.strip().lower(), mark) if isinstance(mark, str) else mark
        if mark is None or mark is True or mark is np.True_:
            return np.nan
        if isinstance(mark, str) and mark.strip() in _SIGNS:
            return _SIGNS[mark.strip()]
        if isinstance(mark, bool | np.bool_ | int | float | np.number) and (
            mark in (-1, 0, 1) or mark != mark
        ):
            return float(mark)
        raise ModelError(
            f'The mask of {name} holds {mark!r:.40}. Mark each element "0", "+", "-", or "?" if it is free.'
        )

    return np.reshape([sign(mark) for mark in marks.flat], marks.shape)


def _has_plus(given: object) -> bool:
    if isinstance(given, Mapping):
        return any(map(_has_plus, given.values()))
    return any(isinstance(mark, str) and "+" in mark for mark in np.asarray(given, object).flat)


def masked(model: Model, masks: Masks, values_are_guesses: bool = False) -> Model:
    """A value that the mask makes 0 becomes 0. One of the wrong sign is refused, unless it is a guess."""
    if not masks:
        return model
    if is_traced(model.vector):
        raise ModelError("Give a model its masks outside jax.jit, jax.grad and jax.vmap.")
    vector, bounds = np.array(model.vector), list(model.spec.bounds)
    for name, given in masks.items():
        where, shape = model.positions(name), model.layout.shape_of(name)
        signs = np.broadcast_to(in_shape(f"The mask of {name}", given, shape, _signs), shape).ravel()
        if not _has_plus(given) and np.isin(signs, (0, 1)).all():  # as in an adjacency matrix
            signs = np.where(signs == 0, 0, np.nan)
        for place, sign in zip(where[~np.isnan(signs)], signs[~np.isnan(signs)], strict=True):
            low, high = (float(limit[place]) for limit in model.spec.limits)
            low, high = max(low, 0.0) if sign >= 0 else low, min(high, 0.0) if sign <= 0 else high
            if sign and not low < high:
                raise ModelError(f"The mask of {name} and its bounds leave {model.names[place]} no value.")
            if sign == 0 or values_are_guesses:
                vector[place] = np.clip(sign * abs(vector[place]), low, high) if sign else 0
            bounds.append((model.names[place], (low, high) if sign else (0.0, 0.0)))
    model = model.with_spec(bounds=tuple(bounds)).with_vector(vector).replace()
    model.check_limits(np.arange(vector.size), vector)
    return model
