"""The result of `fit`."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.checks.identifiability import assess, covariance
from jaxeco.core.arrays import Curvature, Draws, Free
from jaxeco.core.errors import warn_of
from jaxeco.core.result import Table, table
from jaxeco.estimation.bootstrap import Bootstrap, bootstrap
from jaxeco.estimation.profiles import Profiles, cutoff, profile
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.saving import Record
from jaxeco.study import priors, solving
from jaxeco.study.likelihood import hessian_at
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_CONVERGED = 1e-3  # log-likelihood left to gain


class Optimum(NamedTuple):
    """Where the search ended, in free coordinates."""

    free: Free
    information: Curvature
    gain: float
    starts: int
    reached: int


class Fit(InferenceResult):
    """A maximum-likelihood fit, or a posterior mode.

    Attributes:
        starts: how many starts were tried; `starts_at_best` of them reached this optimum.
        identifiability: which parameters the data determine.
    """

    def __init__(self, study: Study, optimum: Optimum, seed: int) -> None:
        super().__init__(study, study.packed.transform.values(optimum.free), seed)
        self._optimum = optimum
        self.starts, self.starts_at_best = int(optimum.starts), int(optimum.reached)
        self.identifiability = assess(study.names, optimum.information, study.packed.transform.is_real)

    @property
    def converged(self) -> bool:
        """Whether the optimiser ended at an optimum."""
        return bool(self._optimum.gain < _CONVERGED)

    @property
    def log_likelihood(self) -> float:
        """The log density of the counts at the estimates, without any priors."""
        return float(self._fitted[0].sum())

    @property
    def aicc(self) -> float:
        """Akaike's criterion, corrected for small samples; infinite if there are too few counts."""
        k, n = len(self._values), self._study.size
        return -2 * self.log_likelihood + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf

    @cached_property
    def _hessian(self) -> Float[np.ndarray, "unknowns unknowns"]:
        return hessian_at(self._study.packed, self._optimum.free)

    @cached_property
    def _determined(self) -> Bool[np.ndarray, " unknowns"]:
        return ~np.isin(self._study.names, self.identifiability.undetermined)

    @cached_property
    def _covariance(self) -> Float[np.ndarray, "unknowns unknowns"] | None:
        """In free coordinates. A parameter that has run to a limit is held there."""
        information = self._optimum.information
        moving = np.diag(information) > 1e-2  # Less means a standard error above 10 on the log scale.
        block = np.ix_(moving, moving)
        # Along a nearly flat ridge, rounding decides the Hessian's sign; the information has none to lose.
        inverse = covariance(self._hessian[block], information[block])
        if inverse is None and not self.identifiability.ok:
            inverse = covariance(information[block], information[block])
        if inverse is None:
            return None
        whole = np.zeros_like(information)
        whole[block] = inverse
        return whole

    @property
    def _errors(self) -> Float[np.ndarray, " unknowns"]:
        if self._covariance is None:
            return np.full(len(self._values), np.nan)
        errors = np.sqrt(np.diag(self._covariance))
        return np.where(self._determined & (errors > 0), errors, np.nan)

    @property
    def std_errors(self) -> dict[str, float]:
        """From the exact Hessian; NaN for a parameter that the data do not determine."""
        return self._by_name(self._errors * self._study.packed.transform.expand(self._optimum.free)[1])

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals, formed on the log (or log odds) scale so that they respect the limits."""
        reach, transform = self._errors * np.sqrt(cutoff(self._study, level)), self._study.packed.transform
        ends = np.column_stack([transform.values(self._optimum.free + sign * reach) for sign in (-1, 1)])
        return dict(zip(self._study.names, map(tuple, ends.tolist()), strict=True))

    def profile(self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95) -> Profiles:
        """Profile likelihoods and their intervals; by default, of all but initial values and noise."""
        return profile(self._study, self._optimum.free, parameters, level)

    def bootstrap(self, replicates: int = 200, *, level: float = 0.95, seed: int = 0) -> Bootstrap:
        """A parametric bootstrap: refit data sets simulated from the estimates."""
        return bootstrap(self._study, self._optimum.free, replicates, level, seed)

    def _draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Normal in free coordinates. Directions too uncertain for that to mean anything are left out."""
        matrix = self._covariance
        if matrix is None or not self.identifiability.ok:
            warn_of(
                [
                    "These bands leave out the uncertainty of parameters that the data do not determine. "
                    "je.sample includes it."
                ],
                depth=3,
            )
        variances, axes = np.linalg.eigh(np.zeros_like(self._hessian) if matrix is None else matrix)
        spreads = np.sqrt(
            np.where((variances > 0) & (self.identifiability.ok | (variances < 1)), variances, 0)
        )
        return self._study.packed.transform.values(
            self._optimum.free + (rng.standard_normal((count, spreads.size)) * spreads) @ axes.T
        )

    def _search_warnings(self) -> list[str]:
        messages = []
        if not self.converged:
            messages.append(
                f"The fit did not converge: the log-likelihood might still rise by {self._optimum.gain:.2g}. "
                "Do not use these estimates. Fix some parameters, add priors or bounds, or raise starts."
            )
        if self.starts_at_best == 1 and self.starts > 1:
            messages.append(
                f"Only 1 of {self.starts} starts reached this optimum, so a better one may exist. Raise "
                "starts, or try another seed."
            )
        if self._study.size <= len(self._values) and not self._study.unknowns.priors:
            messages.append(
                f"There are only {self._study.size} counts for {len(self._values)} unknowns. Fix some, or "
                "give priors."
            )
        messages += solving.opinion_warnings(self._second_opinion)
        return [*messages, *self.identifiability.warnings, *self.residuals().warnings]

    @property
    def warnings(self) -> list[str]:
        saddle = [
            "The likelihood does not curve down in every direction here, so there are no standard errors."
        ]
        return self._search_warnings() + (saddle if self._covariance is None else [])

    @property
    def priors(self) -> dict[str, str]:
        return {name: priors.describe(prior) for name, _, prior in self._study.unknowns.priors}

    def _groups(self) -> dict[str, "xr.Dataset"]:
        import xarray as xr

        columns = {"estimate": self.estimates, "std_error": self.std_errors}
        estimates = xr.Dataset(
            {name: ("parameter", list(values.values())) for name, values in columns.items()},
            {"parameter": list(self._study.names)},
            {"log_likelihood": self.log_likelihood},
        )
        return super()._groups() | {"estimates": estimates}

    def _record(self) -> Record:
        description, arrays = super()._record()
        free, information, *outcome = self._optimum
        own = {"free": free, "information": information, "hessian": self._hessian}
        return Record(description | {"optimum": outcome}, arrays | own)

    def summary_rows(self) -> Table:
        errors, intervals = self.std_errors, self.intervals()
        rows = [[name, value, errors[name], *intervals[name]] for name, value in self.estimates.items()]
        return ["parameter", "estimate", "std error", "2.5%", "97.5%"], rows

    def overview(self) -> list[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        aicc = "" if self.priors else f", AICc {self.aicc:.2f}"
        return [
            self._heading("Posterior-mode fit" if self.priors else "Maximum-likelihood fit"),
            f"Log-likelihood {self.log_likelihood:.3f}{aicc}; {state}; {self.starts_at_best} of "
            f"{self.starts} starts reached this optimum",
        ]

    def to_dict(self) -> dict[str, Any]:
        fields = (
            "estimates",
            "std_errors",
            "log_likelihood",
            "aicc",
            "converged",
            "starts",
            "starts_at_best",
            "fixed",
            "priors",
        )
        return {
            "model": self._study.model.name,
            **{
                name: getattr(self, name)
                for name in (*fields, "identifiability", "notes", "warnings", "seed")
            },
            "intervals": self.intervals(),
            "noise": {channel.name: channel.noise for channel in self._study.channels},
            "residuals": self.residuals(),
        }

    def __str__(self) -> str:
        given = [f"Prior: {name} ~ {text}" for name, text in self.priors.items()]
        return "\n".join(
            [*self.overview(), "", table(*self.summary_rows(), digits=5), "", *given, *self._closing()]
        ).rstrip()
