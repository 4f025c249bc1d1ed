"""A derived quantity's uncertainty as the spread of its draws."""

from abc import ABC, abstractmethod

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.checks.prediction import predict, tails
from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import Numbers, ParameterSets
from jaxeco.core.errors import FitError, warn_of
from jaxeco.estimation.profiles.result import Profile
from jaxeco.inference.derived.request import Wanted
from jaxeco.study.draws import Draws
from jaxeco.study.side_terms import OfParameters

Value = float | Float[np.ndarray, " times"]


class Quantity(ABC):
    estimate: Value
    error: Value
    times: Float[np.ndarray, " times"] | None = None  # if it changes through time

    @abstractmethod
    def interval(self, level: float) -> tuple[Value, Value]: ...

    def profile(self, level: float, time: float | None) -> tuple[Profile, float]:
        """With its cutoff."""
        raise FitError(
            "Only a fit has profiles, and through time only a deterministic one. The intervals of this "
            "quantity come from its draws."
        )


@Program
def at_each(function: OfParameters, draws: ParameterSets) -> Float[Numbers, " draws"]:
    return jax.vmap(function)(draws)


class OfDraws(Quantity):
    """The estimate is their median."""

    def __init__(self, name: str, draws: Float[np.ndarray, "draws ..."]) -> None:
        if lost := int(np.isnan(draws).reshape(len(draws), -1).any(1).sum()):
            warn_of([f"{name} has no value in {lost} of {len(draws)} draws, which are left out."])
        self.draws = draws
        self.estimate, self.error = _plain(np.nanmedian(draws, 0)), _plain(np.nanstd(draws, 0, ddof=1))

    def interval(self, level: float) -> tuple[Value, Value]:
        low, high = np.nanquantile(self.draws, tails(level), axis=0)
        return _plain(low), _plain(high)


def _plain(value: Numbers) -> Value:
    return np.asarray(value) if np.ndim(value) else float(value)


class ThroughTime(OfDraws):
    """Along the paths of a prediction, which under process noise are drawn given all the counts."""

    def __init__(
        self,
        name: str,
        wanted: Wanted,
        uncertainty: Draws,
        times: Float[np.ndarray, " times"],
        count: int,
        seed: int,
    ) -> None:
        rng = np.random.default_rng(seed)
        paths = predict(uncertainty.study, wanted.row, uncertainty.take(count, rng), times, rng)
        super().__init__(name, paths.draws_of(wanted.formula))
        self.times = paths.times
