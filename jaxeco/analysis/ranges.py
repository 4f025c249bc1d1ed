"""Ranges of a parameter, and regions of the states."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import TINY, Quantity, Vectors
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers
from jaxeco.core.periodicity import check_period

_LOG_RATIO = 100  # of a range's ends, beyond which even steps would crowd its lowest decades together
_GENERIC = 0.618  # a position off round numbers, at which a model might repeat by accident


def interval(name: str, given: object) -> tuple[float, float]:
    """A pair (lowest, highest) of finite numbers."""
    ends = as_numbers(f"Each end of the range of {name}", given)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise ModelError(
            f"The range of {name} must be two finite numbers, the lower first, not {given!r:.60}."
        )
    return float(ends[0]), float(ends[1])


def region_of(
    model: Model,
    given: Mapping[str, tuple[float, float]] | None,
    low: Float[np.ndarray, " species"],
    high: Float[np.ndarray, " species"],
) -> tuple[Float[np.ndarray, " species"], Float[np.ndarray, " species"]]:
    """The corners of a box of states: `low` and `high`, but for the species that `given` names."""
    low, high = low.copy(), high.copy()
    pairs = {one: pair for name, pair in (given or {}).items() for one in model.species.elements(name)}
    for name, pair in pairs.items():
        if name not in model.species:
            raise ModelError(f"In the region: {unknown('species', name, model.species)}")
        i = model.species.index(name)
        low[i], high[i] = interval(name, pair)
        model.check_limits(model.positions(model.initial_names[i]), low[i])
    return low, high


class Axis(NamedTuple):
    """The range of one parameter, as positions from 0 to 1. A range of many decades is logarithmic."""

    name: str
    slot: int
    low: float
    high: float

    @classmethod
    def checked(cls, model: Model, name: str, span: tuple[float, float], *, initial: bool = False) -> "Axis":
        slot = model.index(name)
        if not initial and slot >= model.layout.initial.start:
            raise ModelError(
                f"{name} is an initial value, on which no equilibrium depends. Vary a parameter."
            )
        if model.has_lags and name in model.delays:
            raise ModelError(
                f"The lag {name} is a whole number of steps, so it cannot vary smoothly. Analyse "
                f"model.replace({name}=...) for each value."
            )
        ends = interval(name, span)
        model.check_limits(np.array([slot, slot]), np.array(ends))
        return cls(name, slot, *ends)

    @property
    def is_log(self) -> bool:
        return 0 < _LOG_RATIO * self.low < self.high

    def value(self, position: Quantity) -> Float[np.ndarray, "..."]:
        if self.is_log:
            return np.asarray(self.low * (self.high / self.low) ** position)
        return np.asarray(self.low + (self.high - self.low) * position)

    def slope(self, position: Quantity) -> Quantity:
        return self.value(position) * np.log(self.high / self.low) if self.is_log else self.high - self.low

    def position(self, value: Quantity) -> Float[np.ndarray, "..."]:
        return self.unclipped_position(np.clip(value, self.low, self.high))

    def unclipped_position(self, value: Quantity) -> Float[np.ndarray, "..."]:
        if self.is_log:
            return np.asarray(np.log(np.maximum(value, TINY) / self.low) / np.log(self.high / self.low))
        return np.asarray((value - self.low) / (self.high - self.low))

    def vector(self, base: Float[np.ndarray, " numbers"], position: float) -> Float[np.ndarray, " numbers"]:
        vector = np.array(base)
        vector[self.slot] = self.value(position)
        return vector

    def vectors(
        self, base: Vectors, positions: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows numbers"]:
        """The model's vector (one, or a row for each position) with the parameter at each position."""
        vectors = np.array(np.broadcast_to(base, (len(positions), base.shape[-1])))
        vectors[:, self.slot] = self.value(np.asarray(positions))
        return vectors


def two_axes(
    model: Model, ranges: Mapping[str, tuple[float, float]], initial: bool = False
) -> tuple[Axis, Axis]:
    if len(ranges) != 2:
        raise ModelError('Give the ranges of exactly two parameters, as in {"r": (0.5, 2), "K": (1, 10)}.')
    first, second = (Axis.checked(model, name, span, initial=initial) for name, span in ranges.items())
    check_period_along(model, first, second)
    return first, second


def check_period_along(model: Model, *axes: Axis) -> None:
    """Refuse a seasonal model that stops repeating as these parameters vary."""
    if model.period is not None:
        vector = np.array(model.vector)
        vector[[axis.slot for axis in axes]] = [axis.value(_GENERIC) for axis in axes]
        check_period(model.with_vector(vector))
