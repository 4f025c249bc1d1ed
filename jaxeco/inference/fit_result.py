"""The result of `fit`."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.checks.identifiability import assess, covariance
from jaxeco.checks.learned.term import CurveDraws, by_delta_method
from jaxeco.checks.prediction import tails
from jaxeco.core.arrays import Curvature, Draws, Free
from jaxeco.core.errors import listing, warn_of
from jaxeco.core.result import Table, table
from jaxeco.estimation import ridges
from jaxeco.estimation.bootstrap import Bootstrap, bootstrap
from jaxeco.estimation.curvature import hessian
from jaxeco.estimation.optima import Peak, search_warnings
from jaxeco.estimation.profiles.profile import profile
from jaxeco.estimation.profiles.result import Profiles
from jaxeco.estimation.small_samples import Allowance
from jaxeco.estimation.smoothing import other_roughnesses
from jaxeco.inference.base_result import TERM_DRAWS, InferenceResult
from jaxeco.inference.saving import Record
from jaxeco.study import priors, solving
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_CONVERGED = 1e-3  # log-likelihood left to gain
_LEFT_ON_RIDGE = 0.1  # which could move the other estimates by under half a standard error


class Optimum(NamedTuple):
    """Where the search ended, in free coordinates."""

    free: Free
    information: Curvature
    gain: float
    starts: int
    reached: int
    peaks: Sequence[Peak] = ()
    timed_out: bool = False
    gain_off_ridges: float | None = None
    spike: float = 0.0


class Fit(InferenceResult):
    """A maximum-likelihood fit, or a posterior mode.

    Attributes:
        starts: how many starts were tried; `starts_at_best` of them reached this optimum.
        optima: the distinct optima, the best first, each with `behind`, `starts` and `estimates`.
        timed_out: whether the time limit cut the search short.
        identifiability: which parameters the data determine.
    """

    _kind = "fit"

    def __init__(self, study: Study, optimum: Optimum, seed: int) -> None:
        super().__init__(study, study.packed.transform.values(optimum.free), seed)
        self._optimum = optimum
        self.starts, self.starts_at_best = int(optimum.starts), int(optimum.reached)
        self.optima, self.timed_out = list(optimum.peaks), bool(optimum.timed_out)
        self.identifiability = assess(study.names, optimum.information, study.packed.transform.is_real)

    @property
    def converged(self) -> bool:
        """Whether the optimiser ended at an optimum, or on a ridge that `identifiability` names."""
        gain, off_ridges = self._optimum.gain, self._optimum.gain_off_ridges
        return bool(
            gain < _CONVERGED
            or (gain < _LEFT_ON_RIDGE and off_ridges is not None and off_ridges < _CONVERGED)
        )

    @property
    def log_likelihood(self) -> float:
        """The log density of the counts at the estimates, without any priors."""
        return float(self._fitted[0].sum())

    @property
    def log_likelihood_error(self) -> float:
        """Its Monte Carlo error, which is 0 unless it is by particles."""
        return 0.0

    @property
    def effective_parameters(self) -> float:
        """How many numbers were estimated, with an unknown function counted for as much as it could bend."""
        return self._study.effective_parameters

    @property
    def aicc(self) -> float:
        """Akaike's criterion, corrected for small samples; infinite if there are too few counts."""
        k, n = self.effective_parameters, self._study.size
        return -2 * self.log_likelihood + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf

    @cached_property
    def _hessian(self) -> Float[np.ndarray, "unknowns unknowns"]:
        return hessian(self._study.packed, self._optimum.free, self._optimum.information)

    @cached_property
    def _allowance(self) -> Allowance:
        return Allowance.of(self._study, self._optimum.free)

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
        """From the Hessian; NaN for a parameter that the data do not determine."""
        return self._by_name(self._errors * self._study.packed.transform.expand(self._optimum.free)[1])

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """t intervals, formed on the log (or log odds) scale so that they respect the limits."""
        reach = self._allowance.quantiles(self._errors, np.array(tails(level))[:, None])
        ends = self._study.packed.transform.values(self._optimum.free + reach).T
        return dict(zip(self._study.names, map(tuple, ends.tolist()), strict=True))

    def profile(self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95) -> Profiles:
        """Profile likelihoods and their intervals; by default, of all but initial values and noise."""
        return profile(
            self._study, self._optimum.free, self._optimum.information, parameters, level, self.seed
        )

    def bootstrap(self, replicates: int = 200, *, level: float = 0.95, seed: int = 0) -> Bootstrap:
        """A parametric bootstrap: refit data sets simulated from the estimates."""
        return bootstrap(self._study, self._optimum.free, replicates, level, seed)

    def _normal_draws(self, count: int, rng: np.random.Generator) -> Draws:
        """In free coordinates. Directions too uncertain for that to mean anything are left out."""
        matrix = np.zeros_like(self._hessian) if self._covariance is None else self._covariance
        variances, axes = np.linalg.eigh(matrix)
        root = axes * np.sqrt(
            np.where((variances > 0) & (self.identifiability.ok | (variances < 1)), variances, 0)
        )
        deviations = rng.standard_normal((count, variances.size)) @ root.T
        errors, is_noise = np.linalg.norm(root, axis=1), self._study.unknowns.is_noise
        return self._optimum.free + self._allowance.widened(deviations, errors, is_noise, rng)

    @cached_property
    def _is_near_normal(self) -> bool:
        matrix = self._covariance
        return matrix is not None and ridges.is_near_normal(self._study, self._optimum.free, matrix)

    @cached_property
    def _refits(self) -> Draws | None:
        """Draws that follow the likelihood's ridges, where they are needed and can be had."""
        if self._is_near_normal or not (count := ridges.affordable_refits(self._study)):
            return None
        rng = np.random.default_rng(self.seed)
        refits = ridges.refitted(self._study, self._optimum.free, self._normal_draws(count, rng), rng)
        return refits if len(refits) >= 0.9 * count else None

    def _draw(self, count: int, rng: np.random.Generator) -> Draws:
        refits, doubts = self._refits, []
        if not self.identifiability.ok:
            doubts.append(
                "These bands leave out some of the uncertainty of parameters that the data do not determine. "
                "je.sample includes it."
            )
        elif refits is None and not self._is_near_normal:
            doubts.append(
                "The likelihood is far from normal, so these bands are only rough. je.sample follows it."
            )
        warn_of(doubts, depth=3)
        free = (
            self._normal_draws(count, rng)
            if refits is None
            else refits[np.resize(rng.permutation(len(refits)), count)]
        )
        return self._study.packed.transform.values(free)

    def _term_draws(self, name: str) -> CurveDraws:
        """Over the plausible roughnesses, each by the delta method."""
        mixture, rng = [], np.random.default_rng(0)
        for weight, free, matrix in other_roughnesses(self._study, self._optimum.free, name):
            deviations = rng.multivariate_normal(
                0 * free, matrix, round(weight * TERM_DRAWS), method="eigh", check_valid="ignore"
            )
            errors, is_noise = np.sqrt(np.diag(matrix)), self._study.unknowns.is_noise
            mixture.append((free, self._allowance.widened(deviations, errors, is_noise, rng)))
        return partial(by_delta_method, self._study.packed.transform, mixture)

    def _search_warnings(self) -> list[str]:
        messages = []
        if self.timed_out:
            messages.append(
                "The search was stopped at its time limit, so these estimates are only the best so far. "
                "Raise time_limit."
            )
        if not self.converged:
            messages.append(
                f"The fit did not converge: the log-likelihood might still rise by {self._optimum.gain:.2g}. "
                "Do not use these estimates. Fix some parameters, add priors or bounds, or raise starts."
            )
        messages += search_warnings(self.starts, self.starts_at_best, self.optima)
        if spike := self._optimum.spike:
            messages.append(
                f"All noise has shrunk so that the first count is matched exactly. That adds {spike:.0f} "
                "to the log-likelihood, and could add any amount, so this is no true optimum. Fix sigma, "
                "give it a prior, or raise starts."
            )
        if self._study.size <= self.effective_parameters and not self._study.unknowns.priors:
            messages.append(
                f"There are only {self._study.size} counts for {len(self._values)} unknowns. Fix some, or "
                "give priors."
            )
        messages += self._allowance.warnings(self._study.names)
        messages += solving.opinion_warnings(self._second_opinion) + self._filter_warnings()
        return [*messages, *self.identifiability.warnings, *self._misfit_warnings()]

    @property
    def warnings(self) -> list[str]:
        saddle = [
            "The likelihood does not curve down in every direction here, so there are no standard errors."
        ]
        return [*self._doubts_at_loading, *self._search_warnings(), *saddle * (self._covariance is None)]

    @property
    def priors(self) -> dict[str, str]:
        return {name: priors.describe(prior) for name, _, prior in self._study.unknowns.priors}

    def _groups(self) -> dict[str, "xr.Dataset"]:
        import xarray as xr

        columns = {"estimate": self.estimates, "std_error": self.std_errors}
        estimates = xr.Dataset(
            {name: ("parameter", list(values.values())) for name, values in columns.items()},
            {"parameter": list(self._study.names)},
            {"log_likelihood": float(self.log_likelihood), "log_likelihood_error": self.log_likelihood_error},
        )
        return super()._groups() | {"estimates": estimates}

    def _record(self) -> Record:
        description, arrays = super()._record()
        free, information, *outcome = self._optimum
        own = {
            "free": free,
            "information": information,
            "hessian": self._hessian,
            "allowance": np.array(self._allowance),
        }
        return Record(description | {"optimum": outcome}, arrays | own)

    def summary_rows(self) -> Table:
        errors, intervals = self.std_errors, self.intervals()
        rows = [
            [name, value, errors[name], *intervals[name]]
            for name, value in self._tabled(self.estimates).items()
        ]
        return ["parameter", "estimate", "std error", "2.5%", "97.5%"], rows

    def overview(self) -> list[str]:
        state = (
            "converged" if self.converged else "NOT CONVERGED"
        ) + "; STOPPED AT THE TIME LIMIT" * self.timed_out
        aicc = "" if self.priors else f", AICc {self.aicc:.2f}"
        by_likelihood = "Penalised fit" if self._study.roughness else "Maximum-likelihood fit"
        value, error = self.log_likelihood, self.log_likelihood_error
        likelihood = f"{value:.2f} ± {error:.2g}" if error else f"{value:.3f}"
        return [
            self._heading("Posterior-mode fit" if self.priors else by_likelihood),
            f"Log-likelihood {likelihood}{aicc}; {state}; {self.starts_at_best} of "
            f"{self.starts} starts reached this optimum",
            *self._agreement(),
            *self._filter_lines(),
            *self._term_lines(),
        ]

    def _agreement(self) -> list[str]:
        kinds = [
            ", ".join(f"{kind} {count}" for kind, count in peak.starts.items()) for peak in self.optima[:1]
        ]
        others = [
            f"{peak.behind:.3g} lower (reached by {sum(peak.starts.values())})" for peak in self.optima[1:]
        ]
        return [f"Those starts by kind: {text}" for text in kinds] + [
            f"Other optima: {listing(others, 3)}"
        ] * bool(others)

    def to_dict(self) -> dict[str, Any]:
        fields = (
            "estimates",
            "std_errors",
            "log_likelihood",
            "log_likelihood_error",
            "particles",
            "aicc",
            "effective_parameters",
            "converged",
            "starts",
            "starts_at_best",
            "timed_out",
            "fixed",
            "priors",
        )
        return {
            "model": self._study.model.name,
            **{
                name: getattr(self, name)
                for name in (*fields, "identifiability", "notes", "warnings", "seed")
            },
            "optima": [peak._asdict() for peak in self.optima],
            "intervals": self.intervals(),
            "noise": {channel.name: channel.noise for channel in self._study.channels},
            "residuals": self.residuals(),
        }

    def __str__(self) -> str:
        given = [f"Prior: {name} ~ {text}" for name, text in self.priors.items()]
        return "\n".join(
            [*self.overview(), "", table(*self.summary_rows(), digits=5), "", *given, *self._closing()]
        ).rstrip()
