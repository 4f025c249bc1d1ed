"""Predictive checks: do data simulated from the model look like the real data?

These are the posterior predictive p-values of Gelman, Meng and Stern (1996), or their like for priors or for
a fit's draws.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.core.arrays import Numbers, ParameterSets
from jaxeco.core.errors import SolveError, listing
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.counts.times.elapsed import Calendar
from jaxeco.study.simulation import replicate_counts
from jaxeco.study.study import Study

_EXTREME = 0.005  # in each tail, so that a dozen statistics of a true model seldom include one


def _roughness(counts: Float[np.ndarray, "sets series censuses"]) -> Float[np.ndarray, " sets"]:
    return np.nanmean(np.abs(np.diff(counts, axis=-1)), axis=(-2, -1))


_STATISTICS: dict[str, Callable[[Float[np.ndarray, "sets series censuses"]], Shaped[np.ndarray, " sets"]]] = {
    "mean": lambda counts: np.nanmean(counts, axis=(-2, -1)),
    "sd": lambda counts: np.nanstd(counts, axis=(-2, -1)),
    "lowest": lambda counts: np.nanmin(counts, axis=(-2, -1)),
    "highest": lambda counts: np.nanmax(counts, axis=(-2, -1)),
    "mean change": _roughness,
    "zeros": lambda counts: (counts == 0).sum((-2, -1)),
}


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Diagnosed):
    """Simulated data sets, (draw, series, census, species), beside the real one.

    Each row of `statistics` has a summary of the real counts, its 90% range in the simulated sets, and
    `p`, the share of them in which it is higher. A `p` near 0 or 1 is something that the model misses.
    """

    kind: str
    species: tuple[str, ...]
    series: tuple[str, ...]
    times: Float[Numbers, "series censuses"]
    counts: Float[Numbers, "series censuses species"]
    replicates: Float[np.ndarray, "draws series censuses species"]
    statistics: list[dict[str, Any]]
    failed: int
    calendar: Calendar | None = None  # of dated counts

    def _diagnose(self) -> Iterator[Diagnostic]:
        extreme = [row for row in self.statistics if not _EXTREME < row["p"] < 1 - _EXTREME]
        if extreme:
            odd = listing(f"{row['statistic']} of {row['species']}" for row in extreme)
            yield Diagnostic(
                Code.UNLIKE_SIMULATIONS, f"The real counts differ from nearly all simulated ones in: {odd}."
            )
        if self.failed:
            yield Diagnostic(Code.FAILED_RUNS, f"{self.failed} simulated data sets failed and are left out.")

    def _fields(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "statistics": self.statistics,
            "failed": self.failed,
        }

    def _parts(self) -> Iterator[Part]:
        yield f"{self.kind.capitalize()} predictive check, {len(self.replicates)} simulated data sets"
        yield Table(list(self.statistics[0]), [row.values() for row in self.statistics], 4)


def predictive_check(
    study: Study, draws: ParameterSets, kind: str, rng: np.random.Generator
) -> PredictiveCheck:
    rows = study.packed.rows
    replicates = replicate_counts(study, draws, rng)
    sound = (np.isfinite(replicates) | np.isnan(rows.counts)).all((1, 2, 3))
    if not sound.any():
        raise SolveError(f"Every run from the {kind} draws failed. Narrow the priors, or check the model.")
    statistics = []
    for i, channel in enumerate(study.channels):
        sets = np.concatenate([rows.counts[None, ..., i], replicates[sound][..., i]])
        if channel.limit is not None:
            sets = np.where(sets < channel.limit, 0, sets)
        for name, statistic in _STATISTICS.items():
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of gaps and of overflow
                real, *simulated = statistic(sets)
                low, high = np.quantile(simulated, [0.05, 0.95])
            if np.isfinite(real) and (name != "zeros" or real or high):
                p = np.mean(np.greater(simulated, real)) + np.mean(np.equal(simulated, real)) / 2
                statistics.append(
                    {"species": channel.name, "statistic": name, "real": real, "5%": low, "95%": high, "p": p}
                )
    species = tuple(channel.name for channel in study.channels)
    return PredictiveCheck(
        kind,
        species,
        tuple(study.unknowns.series_names),
        rows.times,
        rows.counts,
        replicates[sound],
        statistics,
        int((~sound).sum()),
        study.data.calendar,
    )
