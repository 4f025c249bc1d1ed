"""The values that vary over a batch."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxeco.core.arrays import Numbers, NumbersLike
from jaxeco.core.axes.axis import Shape
from jaxeco.core.axes.labelled import in_shape, own_axes
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers, is_traced


def _by_run(model: Model, name: str, given: NumbersLike) -> Float[Numbers, "runs ..."]:
    """A table with a row for each run has its columns put in the order of the array's labels."""
    shape, axes = (
        model.layout.shape_of(name),
        own_axes(name, given) if model.species.arrays and getattr(given, "ndim", 0) > 1 else None,
    )
    if axes is None or not isinstance(shape, Shape):
        return as_numbers(name, given)
    return in_shape(name, given, Shape.of([axes[0], *shape.axes]))


class Members:
    """What varies over a batch: arrays side by side, or the axes of a grid (the last varying fastest)."""

    def __init__(self, model: Model, values: Mapping[str, NumbersLike], grid: bool) -> None:
        if not values:
            raise ModelError(
                'Give the values that vary as a dict of arrays, as in {"alpha": [0.4, 0.5, 0.6]}.'
            )
        self.model = model.without_formulas(values)
        self.grid = grid
        self.arrays = {name: _by_run(model, name, array) for name, array in values.items()}
        for name, array in self.arrays.items():
            model.positions(name)
            shape = model.layout.shape_of(name)
            if array.ndim == 0 or array.shape[1:] != shape or not len(array):
                raise ModelError(
                    f"{name} needs a value for each run, an array of shape {('runs', *shape)}, "
                    f"not {array.shape}. A value that all runs share goes in model.replace."
                )
        self.lengths = tuple(len(array) for array in self.arrays.values())
        if not grid and len(set(self.lengths)) > 1:
            raise ModelError(
                f"{listing(self.arrays)} have {listing(self.lengths)} values. Give each the same number, "
                "or pass grid=True for every combination."
            )
        self.count = math.prod(self.lengths) if grid else self.lengths[0]

    def inputs(self, rows: Int[np.ndarray, " runs"]) -> dict[str, Float[Numbers, "runs ..."]]:
        indices = np.unravel_index(rows, self.lengths) if self.grid else [rows] * len(self.arrays)
        return {name: array[index] for (name, array), index in zip(self.arrays.items(), indices, strict=True)}

    def vectors(self, rows: Int[np.ndarray, " runs"]) -> Float[Numbers, "runs numbers"]:
        """The model's vector for each of these runs."""
        traced = is_traced(self.arrays, self.model.vector)
        vectors: Any = (jnp if traced else np).tile(self.model.vector, (len(rows), 1))
        for name, array in self.inputs(rows).items():
            where = self.model.positions(name)
            columns = slice(where[0], where[-1] + 1)
            if traced:
                vectors = vectors.at[:, columns].set(array.reshape(len(rows), -1))
            else:
                vectors[:, columns] = array.reshape(len(rows), -1)
        return self.model.started(vectors)
