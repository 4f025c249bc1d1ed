"""What a policy may choose, and where its choices go in the model.

A control is constant on each piece of its schedule, which leaves finitely many numbers to choose (control
parametrisation; Teo, Goh and Wong 1991).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.batch.scenario import Change, with_curve
from jaxeco.core.arrays import Numbers, NumbersLike
from jaxeco.core.change import later, piece_starts
from jaxeco.core.drivers import Curve
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers
from jaxeco.solve.checked_inputs import checked_times

Ranges = Mapping[str, tuple[float, float]]
Choices = Float[Numbers, " choices"]  # for each control and piece, how far through its range it is set

_MOST_CHOICES = 200  # Each adds a derivative to every run of the search.


def checked_ranges(model: Model, ranges: Ranges) -> Float[np.ndarray, "controls 2"]:
    example = 'Give the range of each parameter to choose, as in {"h": (0, 1)}'
    if not ranges:
        raise ModelError(f"{example}.")
    for name, span in ranges.items():
        where = None if name in model.spec.covariates else np.array([model.index(name)])
        ends = as_numbers(f"The range of {name}", span)
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ModelError(f"{example}, finite and from low to high, not {span!r}.")
        if where is not None:
            model.check_limits(np.repeat(where, 2), ends)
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
        edges = np.linspace(0, distinct.size - 1, schedule + 1).round().astype(int)
        return distinct[edges[:-1]]
    starts = np.union1d(times[:1], as_numbers("schedule", schedule))
    if not (starts[0] == times[0] and starts[-1] < times[-1]):
        raise ModelError(
            f"The times at which a schedule changes must lie from {times[0]:g} to before {times[-1]:g}."
        )
    return np.asarray(checked_times(model.with_spec(recurring=model.spec.covariates), starts))


@dataclass(frozen=True, eq=False)
class Controls:
    """A schedule holds each control steady from one of its `starts` to the next."""

    names: tuple[str, ...]
    ranges: Float[np.ndarray, "controls 2"]
    starts: Float[np.ndarray, " pieces"]
    covariates: tuple[str, ...]  # those of the names that are covariates

    @classmethod
    def of(
        cls,
        model: Model,
        ranges: Ranges,
        times: Float[np.ndarray, " times"],
        schedule: int | NumbersLike | None,
    ) -> Self:
        spans = checked_ranges(model, ranges)
        names = tuple(ranges)
        starts = times[:1] if schedule is None else _starts(model, times, schedule)
        if (count := len(names) * starts.size) > _MOST_CHOICES:
            raise ModelError(
                f"A policy has up to {_MOST_CHOICES} numbers to choose, not {count}. Use fewer pieces."
            )
        for name in (name for name in names if name not in (*model.params, *model.spec.covariates)):
            if starts.size > 1:
                raise ModelError(f"Only a whole parameter can follow a schedule, which {name} is not.")
        return cls(names, spans, starts, tuple(name for name in names if name in model.spec.covariates))

    @property
    def steady_covariates(self) -> tuple[str, ...]:
        return self.covariates if self.starts.size == 1 else ()

    def scenario(self) -> dict[str, Change]:
        """One that gives a model the places which the choices fill."""
        lows = zip(self.names, self.ranges[:, 0], strict=True)
        changing = ((name, low) for name, low in lows if self.starts.size > 1 or name in self.covariates)
        return {name: dict.fromkeys(self.starts.tolist(), low) for name, low in changing}

    def values(self, choices: Choices) -> Float[Numbers, "controls pieces"]:
        low, high = self.ranges[:, :1], self.ranges[:, 1:]
        shares = choices.reshape(len(self.names), -1)
        return (1 - shares) * low + shares * high

    def steady(
        self, shares: Float[np.ndarray, "*policies controls"]
    ) -> Float[np.ndarray, "*policies choices"]:
        """The choices that hold each control at one value throughout."""
        return np.repeat(shares, self.starts.size, axis=-1)

    def applied(self, model: Model, choices: Choices) -> Model:
        """The model, which was made for this `scenario`, with these choices in it."""
        vector = jnp.asarray(model.vector)
        for name, values in zip(self.names, jnp.asarray(self.values(choices)), strict=True):
            if name in self.covariates:
                times, old = model.curves()[name]
                # The curve ends with two knots for each piece, as `scenario.held` makes them.
                new = jnp.asarray(old).at[-2 * values.size :].set(jnp.repeat(values, 2))
                model = with_curve(model, name, Curve(times, new))
            elif name in model.spec.changing:
                pieces = jnp.searchsorted(self.starts, piece_starts(model), side="right") - 1
                vector = vector.at[model.positions(later(name))].set(values[jnp.maximum(pieces, 0)])
            else:
                vector = vector.at[model.index(name)].set(values[0])
        return model.with_vector(vector)
