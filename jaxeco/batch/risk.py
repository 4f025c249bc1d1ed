"""The probability that a population falls under a threshold by a date."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from jaxtyping import Float

from jaxeco.batch.runs import simulate_batch
from jaxeco.core.arrays import Numbers, NumbersLike, Times
from jaxeco.core.errors import JaxecoWarning, ModelError, SolveError, unknown
from jaxeco.core.model import Model
from jaxeco.core.result import Result, table
from jaxeco.solve.chance.environment import Correlation
from jaxeco.solve.checked_inputs import BySpecies, checked_model
from jaxeco.solve.settings import SolverOptions

_SHARES = (0.05, 0.5, 0.95)  # whose times are printed


class RiskOptions(SolverOptions, total=False):
    correlation: Correlation | None
    precision: str
    chunk_size: int | None


@dataclass(frozen=True, repr=False, eq=False)
class Risk(Result):
    """For each species, the share of runs that had been under its threshold by each of `times`."""

    times: Times
    thresholds: dict[str, float]
    probability: dict[str, Float[np.ndarray, " times"]]
    runs: int
    failed: int  # runs that failed before they fell under a threshold, and so may be missing from the share
    alike: int = 1  # runs in a row that share one draw of the parameters

    def time(self, species: str, share: float = 0.5) -> float:
        """The first of `times` by which that share of the runs had fallen; infinite if it is later."""
        if species not in self.probability:
            raise ModelError(unknown("species", species, self.probability))
        if not 0 < share <= 1:
            raise ModelError(f"share must lie above 0 and up to 1, as 0.5 does, not {share}.")
        return float(np.min(self.times, where=self.probability[species] >= share, initial=np.inf))

    def _times(self, species: str) -> dict[str, float]:
        return {f"{share:.0%}": self.time(species, share) for share in _SHARES}

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"time": {name: self._times(name) for name in self.probability}}

    def __str__(self) -> str:
        rows = []
        for name, shares in self.probability.items():
            error = np.sqrt(shares[-1] * (1 - shares[-1]) * self.alike / self.runs)
            times = (f"{t:.6g}" if np.isfinite(t) else "later" for t in self._times(name).values())
            rows.append([name, self.thresholds[name], shares[-1], error, *times])
        title = f"Probability of falling under the threshold by t = {self.times[-1]:g}, from {self.runs} runs"
        failures = f"\n{self.failed} runs failed first, so the risk may be higher." if self.failed else ""
        header = [
            "species",
            "threshold",
            "probability",
            "sampling error",
            *(f"{share:.0%} by" for share in _SHARES),
        ]
        return f"{title}\n{table(header, rows, 3)}{failures}"


def risk_of(
    times: Times,
    values: Float[Numbers, "runs times species"],
    species: Sequence[str],
    threshold: BySpecies,
    alike: int = 1,
) -> Risk:
    """The risk from runs of shape (run, time, species), which hold NaN after a failure."""
    thresholds = dict(threshold) if isinstance(threshold, Mapping) else dict.fromkeys(species, threshold)
    probability, undecided = {}, np.zeros(len(values), dtype=bool)
    for name, level in thresholds.items():
        if name not in species:
            raise ModelError(f"In threshold: {unknown('species', name, species)}")
        runs = values[:, :, species.index(name)]
        fallen = np.logical_or.accumulate(runs < level, axis=1)
        probability[name] = fallen.mean(0)
        undecided |= np.isnan(runs[:, -1]) & ~fallen[:, -1]
    if undecided.all():
        raise SolveError("Every run failed. Run je.simulate once with the same settings to see why.")
    if undecided.any():
        warnings.warn(
            f"{undecided.sum()} of {len(values)} runs failed, so the risk may be higher.", JaxecoWarning, 3
        )
    return Risk(times, thresholds, probability, len(values), int(undecided.sum()), alike)


def extinction_risk(
    model: Model,
    times: NumbersLike,
    threshold: BySpecies = 1,
    *,
    process_noise: BySpecies | None = None,
    runs: int = 4000,
    seed: int = 0,
    **solving: Unpack[RiskOptions],
) -> Risk:
    """The probability of having been under `threshold` at any of `times`, and the time that it takes.

    Chance comes from the model's own draws or flows, and from any `process_noise`. Under the default
    threshold, not one individual is left.
    """
    if process_noise is None and not checked_model(model).spec.draws:
        raise ModelError(
            f"Nothing in {model.name} is random, so every run is the same. Give process_noise "
            "(--process-noise), or write the model with je.random."
        )
    if runs < 1:
        raise ModelError(f"runs must be at least 1, not {runs}.")
    first = model.species[0]
    copies = {f"{first}_0": np.full(runs, model.initial[first])}
    batch = simulate_batch(model, times, copies, process_noise=process_noise, seed=seed, **solving)
    return risk_of(batch.times, batch.values, model.species, threshold)
