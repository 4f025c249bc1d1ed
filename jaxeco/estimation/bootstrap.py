"""The parametric bootstrap, with percentile intervals (Efron and Tibshirani 1993)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Free
from jaxeco.core.errors import FitError, ModelError, warn_of
from jaxeco.core.results.presentation import Cells, Part, Table
from jaxeco.core.results.result import Result
from jaxeco.estimation.estimators import estimator_for
from jaxeco.study.features import Feature, check_question
from jaxeco.study.study import Study
from jaxeco.study.unobserved.levels import with_new_groups

_GOAL, _CONVERGED = 1e-5, 1e-2  # left to gain: what a refit aims at, and a seventh of a standard error
_MOST_REPLICATES = 100_000  # They would take hours.


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Result):
    """The estimates from each refit that converged, by name, and how many did not."""

    estimates: dict[str, float]
    draws: dict[str, Float[np.ndarray, " refits"]]
    level: float
    failed: int

    @property
    def std_errors(self) -> dict[str, float]:
        return {name: float(values.std(ddof=1)) for name, values in self.draws.items()}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Percentile intervals."""
        return {
            name: tuple(np.quantile(values, tails(self.level)).tolist())
            for name, values in self.draws.items()
        }

    def _fields(self) -> dict[str, Any]:
        return {
            "std_errors": self.std_errors,
            "intervals": self.intervals,
            "level": self.level,
            "failed": self.failed,
        }

    def summary_rows(self) -> Cells:
        errors, intervals = self.std_errors, self.intervals
        rows = [
            [name, value, self.draws[name].mean() - value, errors[name], *intervals[name]]
            for name, value in self.estimates.items()
        ]
        return [
            "parameter",
            "estimate",
            "bias",
            "std error",
            *(f"{100 * tail:g}%" for tail in tails(self.level)),
        ], rows

    def _parts(self) -> Iterator[Part]:
        count = len(next(iter(self.draws.values())))
        yield f"Parametric bootstrap: {count} refits converged, {self.failed} did not"
        yield Table(*self.summary_rows(), digits=4)


def check_replicates(replicates: int) -> None:
    if not 2 <= replicates <= _MOST_REPLICATES:
        raise ModelError(
            f"A bootstrap needs at least 2 replicates and at most {_MOST_REPLICATES:,}, not {replicates:,}."
        )


def bootstrap(study: Study, free: Free, replicates: int, level: float, seed: int) -> Bootstrap:
    tails(level)
    check_replicates(replicates)
    check_question(Feature.BOOTSTRAP, study.features)
    packed, values = study.packed, study.packed.transform.values(free)
    rng = np.random.default_rng(seed)
    truths = with_new_groups(study, np.tile(values, (replicates, 1)), rng)
    # A descent could not leave a spread of 0.
    start = np.where(study.is_at_zero(values), packed.transform.free(study.unknowns.given), free)
    _, points = estimator_for(study).bootstrap_refits(study, truths, [start], _GOAL, rng)
    good = np.array([point.free for point in points if np.isfinite(point.value) and point.gain < _CONVERGED])
    if len(good) < 2:
        raise FitError("Almost no bootstrap refit converged. Check the fit's own warnings first.")
    if failed := replicates - len(good):
        warn_of([f"{failed} of {replicates} bootstrap refits failed, and are left out."])
    draws = study.of_parameters(packed.transform.values(good).T)
    return Bootstrap(study.of_parameters(values.tolist()), draws, level, failed)
