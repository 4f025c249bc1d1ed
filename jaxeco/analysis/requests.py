"""Checks of what a user asks to analyse."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.model import Model, as_numbers
from jaxeco.core.names import is_traced
from jaxeco.solve.requests import checked_model


def undriven(model: Any, lacks: str) -> Model:
    """The model, refused if events or changing covariates act on it."""
    if checked_model(model).drivers.events is not None:
        raise ModelError(
            f"{model.name} has events, so it has no {lacks}. Remove them: model.with_events([])."
        )
    for name, curve in model.curves().items():
        if len(curve.times) > 1 and (is_traced(curve) or np.ptp(curve.values) > 0):
            raise ModelError(
                f"The covariate {name} changes with time, so {model.name} has no {lacks}. "
                f"Hold it constant with model.replace({name}=value) or --set {name}=VALUE."
            )
    held = tuple(c._replace(times=c.times[:1], values=c.values[:1]) for c in model.curves().values())
    return model.with_drivers(covariates=held)


def unforced(model: Any, lacks: str = "equilibria") -> Model:
    """The model, refused if anything in it depends on the time."""
    model = undriven(model, lacks)
    if model.spec.uses_time:
        raise ModelError(
            f"{model.name} reads the time t, so it has no {lacks}. Put a parameter in place of the term "
            "that holds t, or study the forced model with je.simulate and je.lyapunov_exponents."
        )
    return model


def concrete(model: Model) -> Model:
    """The model with its numbers in NumPy, refused inside a JAX transform."""
    if is_traced(model):
        raise ModelError(
            "This analysis cannot run inside jax.jit, jax.grad or jax.vmap, since the size of its answer "
            "depends on the numbers. Use je.equilibrium(model, guess), which can."
        )
    return model.with_vector(np.asarray(model.vector, dtype=float))


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ModelError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def length_of_time(name: str, given: Any, default: float) -> float:
    value = as_numbers(name, default if given is None else given)
    if value.shape or not 0 <= value < np.inf:
        raise ModelError(f"{name} must be a length of time, not {given!r}.")
    return float(value)


def interval(name: str, given: Any) -> tuple[float, float]:
    """A pair (lowest, highest) of finite numbers."""
    ends = as_numbers(f"Each end of the range of {name}", given)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise ModelError(
            f"The range of {name} must be two finite numbers, the lower first, not {given!r:.60}."
        )
    return float(ends[0]), float(ends[1])


def region_of(model: Model, given: Any, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box of states: `low` and `high`, but for the species that `given` names."""
    if not isinstance(given, Mapping | None):
        raise ModelError('Give the region as a range for each species, as in {"prey": (1, 100)}.')
    low, high = low.copy(), high.copy()
    for name, pair in (given or {}).items():
        if name not in model.species:
            raise ModelError(f"In the region: {unknown('species', name, model.species)}")
        i = model.species.index(name)
        low[i], high[i] = interval(name, pair)
        model.check_limits(model.positions(f"{name}_0"), low[i])
    return low, high


class Axis(NamedTuple):
    """The range of one parameter, as positions from 0 to 1. A range of many decades is logarithmic."""

    name: str
    slot: int
    low: float
    high: float

    @classmethod
    def checked(cls, model: Model, name: str, span: Any, *, initial: bool = False) -> "Axis":
        slot = model.index(name)
        if not initial and slot >= len(model.names) - len(model.species):
            raise ModelError(
                f"{name} is an initial value, on which no equilibrium depends. Vary a parameter."
            )
        ends = interval(name, span)
        model.check_limits(np.array([slot, slot]), np.array(ends))
        return cls(name, slot, *ends)

    @property
    def is_log(self) -> bool:
        return 0 < 100 * self.low < self.high

    def value(self, position: Any) -> Any:
        if self.is_log:
            return self.low * (self.high / self.low) ** position
        return self.low + (self.high - self.low) * position

    def slope(self, position: Any) -> Any:
        return self.value(position) * np.log(self.high / self.low) if self.is_log else self.high - self.low

    def position(self, value: Any) -> Any:
        value = np.clip(value, self.low, self.high)
        if self.is_log:
            return np.log(value / self.low) / np.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def vectors(self, base: np.ndarray, positions: Any) -> np.ndarray:
        """The model's vector (one, or a row for each position) with the parameter at each position."""
        vectors = np.array(np.broadcast_to(base, (len(positions), base.shape[-1])))
        vectors[:, self.slot] = self.value(np.asarray(positions))
        return vectors
