"""What a policy may choose, and where its choices go in the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeco.core.arrays import Numbers, NumbersLike, Vector
from jaxeco.core.change import later, switched
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers
from jaxeco.solve.checked_inputs import checked_times

Ranges = Mapping[str, tuple[float, float]]
Choices = Float[Numbers, " choices"]  # for each control and piece, how far through its range it is set

_MOST_CHOICES = 200


def checked_ranges(model: Model, ranges: Ranges) -> Float[np.ndarray, "controls 2"]:
    example = 'Give the range of each parameter to choose, as in {"h": (0, 1)}'
    if not isinstance(ranges, Mapping) or not ranges:
        raise ModelError(f"{example}.")
    for name, span in ranges.items():
        where, ends = np.array([model.index(name)]), as_numbers(f"The range of {name}", span)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ModelError(f"{example}, from low to high, not {span!r}.")
        for end in ends:
            model.check_limits(where, end)
        if name in model.delays and model.has_lags:
            raise ModelError(f"The lag {name} is a whole number of steps. Simulate each value of it instead.")
    return np.array(list(ranges.values()), dtype=float)


def _starts(
    model: Model, times: Float[np.ndarray, " times"], schedule: int | NumbersLike
) -> Float[np.ndarray, " pieces"]:
    if isinstance(schedule, int | np.integer):
        distinct = np.unique(times)
        if not 1 <= schedule < distinct.size:
            raise ModelError(
                f"With {distinct.size} times, a schedule has from 1 to {distinct.size - 1} pieces, not "
                f"{schedule}."
            )
        return distinct[np.linspace(0, distinct.size - 1, schedule + 1).round().astype(int)[:-1]]
    starts = np.union1d(times[:1], as_numbers("schedule", schedule))
    if not (starts[0] == times[0] and starts[-1] < times[-1]):
        raise ModelError(
            f"The times at which a schedule changes must lie from {times[0]:g} to before {times[-1]:g}."
        )
    return np.asarray(checked_times(model, starts))


@dataclass(frozen=True, eq=False)
class Controls:
    """A schedule holds each control steady from one of its `starts` to the next."""

    names: tuple[str, ...]
    ranges: Float[np.ndarray, "controls 2"]
    starts: Float[np.ndarray, " pieces"]
    places: Int[np.ndarray, "controls pieces"]  # in the vector of the model that can follow it

    @classmethod
    def of(
        cls,
        model: Model,
        ranges: Ranges,
        times: Float[np.ndarray, " times"],
        schedule: int | NumbersLike | None,
    ) -> tuple[Self, Model]:
        """The controls, and the model that can follow them."""
        spans, names = checked_ranges(model, ranges), tuple(ranges)
        starts = times[:1] if schedule is None else _starts(model, times, schedule)
        if (count := len(names) * starts.size) > _MOST_CHOICES:
            raise ModelError(
                f"A policy has up to {_MOST_CHOICES} numbers to choose, not {count}. Use fewer pieces."
            )
        if starts.size == 1:
            return cls(names, spans, starts, np.array([[model.index(name)] for name in names])), model
        for name in (name for name in names if name not in model.params):
            raise ModelError(f"Only a whole parameter can follow a schedule, which {name} is not.")
        model = switched(model, names, starts[1:])
        places = np.array([[model.index(name), *model.positions(later(name))] for name in names])
        return cls(names, spans, starts, places), model

    def values(self, choices: Choices) -> Float[Numbers, "controls pieces"]:
        low, high = self.ranges[:, :1], self.ranges[:, 1:]
        return (1 - choices.reshape(self.places.shape)) * low + choices.reshape(self.places.shape) * high

    def steady(
        self, shares: Float[np.ndarray, "*policies controls"]
    ) -> Float[np.ndarray, "*policies choices"]:
        """The choices that hold each control at one value throughout."""
        return np.repeat(shares, self.starts.size, axis=-1)

    def applied(self, model: Model, vector: Vector, choices: Choices) -> Model:
        """`vector` is that of the model without a schedule."""
        count = len(model.species)
        room = jnp.zeros(len(model.names) - len(vector))
        wide = jnp.concatenate([vector[:-count], room, vector[-count:]])
        return model.with_vector(wide.at[self.places].set(self.values(choices)))

    def through_time(
        self, choices: Choices, times: Float[np.ndarray, " times"], is_map: bool
    ) -> dict[str, Array]:
        """In continuous time a change has the mean of both its sides, so that trapezoids are fair."""
        values = jnp.asarray(self.values(choices))
        if self.starts.size == 1:
            return dict(zip(self.names, values[:, 0], strict=True))
        after = np.searchsorted(self.starts, times, "right") - 1
        before = after if is_map else np.maximum(np.searchsorted(self.starts, times, "left") - 1, 0)
        return dict(zip(self.names, (values[:, before] + values[:, after]) / 2, strict=True))
