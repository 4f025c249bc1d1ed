"""The result of `fit`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxeco.checks.calls import repeatable
from jaxeco.checks.identifiability import Identifiability, assess
from jaxeco.checks.learned.term import CurveDraws, by_delta_method
from jaxeco.checks.prediction import tails
from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import listing, warn_of
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Cells
from jaxeco.estimation.bootstrap import Bootstrap, bootstrap
from jaxeco.estimation.estimators import estimator_for
from jaxeco.estimation.fit_draws import LEVEL, draws_of_fit
from jaxeco.estimation.intervals import (
    Ends,
    Source,
    remarks_on,
    unchecked_ends,
    unchecked_lines,
    unlimited,
    wald_ends,
)
from jaxeco.estimation.profiles.profile import profile
from jaxeco.estimation.profiles.result import Profiles
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.search.optima import (
    SAME_HEIGHT,
    Optimum,
    Peak,
    diagnose_rivals,
    diagnose_search,
    rivals_of,
)
from jaxeco.estimation.small_samples import Allowance, cutoff
from jaxeco.estimation.smoothing import other_roughnesses
from jaxeco.estimation.state_space_draws import hidden_process_noise
from jaxeco.estimation.wald import Wald
from jaxeco.inference.base_result import TERM_DRAWS, InferenceResult
from jaxeco.inference.derived.of_draws import Quantity, Value
from jaxeco.inference.derived.of_fit import OfFit, OfFittedRun
from jaxeco.inference.derived.request import Wanted
from jaxeco.inference.derived.result import Derived
from jaxeco.inference.saved.schema import Record, ends_record, optimum_record
from jaxeco.study import priors
from jaxeco.study.assessment import Assessment, MonteCarlo
from jaxeco.study.draws import Draws
from jaxeco.study.effects.own_values import OwnValues
from jaxeco.study.features import Feature
from jaxeco.study.matrices.algebra import Matrix
from jaxeco.study.side_terms import OfParameters
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_CONVERGED = 1e-3  # log-likelihood left to gain, which could move an estimate by a twentieth of its error
_MAY_BE_OPEN = 0.25  # a relative error; if the likelihood is normal in 1/x, x is open above from 0.5
_CHEAP, _MANY_UNKNOWNS = 5000, 100  # in `PackedStudy.work`; under both, the intervals take a moment
_SHORT = 30  # counts of each species, under which a series is by custom short
_LEFT_ON_RIDGE = 0.1  # which could move the other estimates by under half a standard error
_OF_GROUPS = (
    " Random effects were integrated out by Laplace's approximation, checked by importance sampling. "
    "The intervals allow for the number of groups, with Satterthwaite's degrees of freedom."
)


class Fit(InferenceResult):
    """A maximum-likelihood fit, or a posterior mode.

    Attributes:
        starts: how many starts were tried; `starts_at_best` of them reached this optimum.
        optima: the distinct optima, the best first, each with `behind`, `starts` and `estimates`.
        timed_out: whether the time limit cut the search short.
    """

    _kind = "fit"
    _predates_checks = False  # whether it was saved with intervals that are Wald's alone

    def __init__(self, study: Study, optimum: Optimum, seed: int) -> None:
        values = study.packed.transform.values(optimum.free)
        super().__init__(study, np.where(study.is_at_zero(values), 0, values), seed)
        self._optimum, self._estimator = optimum, estimator_for(study)
        self.starts, self.starts_at_best = int(optimum.starts), int(optimum.reached)
        self.optima = [
            peak._replace(estimates=study.of_parameters(peak.estimates.values())) for peak in optimum.peaks
        ]
        self.timed_out = bool(optimum.timed_out)
        self._ends_by_level: dict[float, Ends] = {}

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
        """That of the counts and any other data, without priors. By particles, it has an `.error`."""
        total = float(self._assessment.fitted.log.sum()) + self._assessment.other_data
        if self._assessment.integration is not None:
            total += self._assessment.integration.added
        is_exact = Feature.EXACT_TERMS in self._study.engine.supports
        return total if is_exact else MonteCarlo(total, self.log_likelihood_error)

    @property
    def log_likelihood_error(self) -> float:
        """Its Monte Carlo error, which is 0 unless it is by particles."""
        return self._assessment.monte_carlo_error

    @property
    def effective_parameters(self) -> float:
        """How many numbers were estimated, with an unknown function counted for as much as it could bend."""
        return self._study.effective_parameters

    @property
    def aicc(self) -> float:
        """Akaike's criterion, corrected for small samples; infinite if there are too few counts.

        With other data, whose number is not known, it has no such correction.
        """
        k, n = self.effective_parameters, self._study.size
        if self._study.other_data is not None:
            return -2 * self.log_likelihood + 2 * k
        return -2 * self.log_likelihood + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf

    @cached_property
    def _by_curvature(self) -> Identifiability:
        return assess(self._study, self._optimum.information)

    @property
    def _rivals(self) -> list[Peak]:
        return rivals_of(self._optimum.peaks, cutoff(self._study, LEVEL))

    @cached_property
    def _hessian(self) -> Matrix:
        return self._estimator.hessian(self._study, self._optimum)

    @cached_property
    def _allowance(self) -> Allowance:
        return self._estimator.allowance(self._study, self._optimum)

    @cached_property
    def _wald(self) -> Wald:
        return Wald(self._study, self._optimum, self._hessian, self._allowance, self._by_curvature)

    @property
    def _can_be_profiled(self) -> bool:
        has_stopped = self.timed_out or not self.converged or self._optimum.spike
        return not (has_stopped or self._study.lacks_functions)

    def _ends(self, level: float = LEVEL) -> Ends:
        """Those of a fit that stopped short are not checked, since there is no optimum to measure from."""
        if level not in self._ends_by_level:
            if self._predates_checks:
                ends = wald_ends(self._wald, level)
            elif not self._can_be_profiled:
                ends = unchecked_ends(self._wald, level)
            else:
                ends = self._estimator.ends(self._wald, level)
            self._ends_by_level[level] = ends
        return self._ends_by_level[level]

    @cached_property
    def identifiability(self) -> Identifiability:  # type: ignore[override]
        """Which parameters the data determine."""
        found = self._by_curvature
        openings = unlimited(self._study, self._ends()).items()
        return replace(found, open={name: end for name, end in openings if name not in found.undetermined})

    @property
    def notes(self) -> list[str]:
        """What was chosen or left out on the way, and what is notable but no defect."""
        at_zero = np.array(self._study.names)[self._study.is_at_zero(self._values)].tolist()
        found = replace(self._by_curvature, _noise=tuple(set(self._by_curvature._noise).difference(at_zero)))
        zeros = [
            f"{name} is estimated as 0: the groups differ no more than their noise explains. The upper end "
            "of its interval says how much they may differ, which their own intervals leave out."
            for name in at_zero
        ]
        return [*super().notes, *zeros, *found.notes, *(() if self._is_short else self._hidden_noise())]

    @property
    def _count(self) -> int:
        """Of the parameters, without random effects."""
        return len(self._by_name(self._values))

    @property
    def _is_short(self) -> bool:
        return self._study.size < _SHORT * len(self._study.channels)

    def _hidden_noise(self) -> list[str]:
        """A true model's fit is often so, and it is a warning only where the counts are few."""
        if not self._study.structure.has_process_noise:
            return []
        return hidden_process_noise(self._study, self._ends(), self._values, self._assessment.fitted)

    def _assess(self) -> Assessment:
        assessment, free = super()._assess(), self._optimum.free
        limits = self._estimator.limit_warnings(self._study, lambda: self._wald.errors, free, self.seed)
        return assessment._replace(filter_warnings=[*assessment.filter_warnings, *limits])

    @property
    def std_errors(self) -> dict[str, float]:
        """From the Hessian; NaN for a parameter that the data do not determine."""
        errors = self._by_name(self._wald.errors * self._study.packed.transform.expand(self._optimum.free)[1])
        for own in self._study.own_values:
            errors |= zip(own.names, self._own_rows(own, LEVEL)[:, 1].tolist(), strict=True)
        return errors

    def _own_rows(self, own: OwnValues, level: float) -> Float[np.ndarray, "levels 4"]:
        return self._wald.of_own_values(own, level)

    @property
    def covariance(self) -> "pd.DataFrame":
        """That of the estimates by name, but for groups' own values. It is NaN wherever `std_errors` is."""
        import pandas as pd

        wald, names = self._wald, list(self._by_name(self._values))
        slopes = self._study.packed.transform.expand(self._optimum.free)[1]
        slopes, axes = (
            np.where(np.isnan(wald.errors), np.nan, slopes)[: len(names)],
            np.eye(len(names), slopes.size),
        )
        matrix = np.outer(slopes, slopes) * (
            np.nan if wald.covariance is None else (wald.covariance @ axes)[:, : len(names)]
        )
        return pd.DataFrame(matrix, index=names, columns=names)

    def _of_parameters(self, name: str, function: OfParameters) -> Quantity:
        is_profiled = self._can_be_profiled and Feature.GRADIENTS in self._study.engine.supports
        is_profiled &= not self._study.unknowns.is_random[function.where].any()
        return OfFit(name, function, self._wald, is_profiled, self.seed)

    def _through_time(
        self, name: str, wanted: Wanted, times: Float[np.ndarray, " times"], draws: int, seed: int
    ) -> Quantity:
        if self._study.is_stochastic:
            return super()._through_time(name, wanted, times, draws, seed)
        return OfFittedRun(name, wanted, self.uncertainty, times, draws, seed, self._wald)

    def _derived_row(self, derived: Derived, name: str) -> list[Value | str | None]:
        return [derived.estimates[name], derived.std_errors[name], *derived.intervals()[name]]

    @checked
    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """t intervals on the log (or log odds) scale, or the profile's where the likelihood disagrees.

        Each takes in any other optimum within its cutoff. An open end is the parameter's limit, such as inf.

        Args:
            level: of the intervals.

        Examples:
            >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
            >>> fit = je.fit("ricker", counts)
            >>> low, high = fit.intervals(0.99)["r"]
            >>> low < 0.5 < high
            True
        """
        tails(level)
        if level != LEVEL and self._study.lacks_functions and (self._ends().sources >= Source.PROFILE).any():
            warn_of(["Without the model, only the 95% intervals follow the likelihood. Give it to je.load."])
        ends = self._ends(level).values(self._study.packed.transform).T
        intervals = self._study.of_parameters(map(tuple, ends.tolist()))
        for own in self._study.own_values:
            intervals |= zip(own.names, map(tuple, self._own_rows(own, level)[:, 2:].tolist()), strict=True)
        return intervals

    @checked
    @repeatable
    def profile(self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95) -> Profiles:
        """Profile likelihoods and their intervals.

        Args:
            parameters: a name or several; by default, all but initial values and noise.
            level: of the intervals.
        """
        return profile(self._study, self._optimum, parameters, level, self.seed)

    @checked
    @repeatable
    def bootstrap(self, replicates: int = 200, *, level: float = 0.95, seed: int = 0) -> Bootstrap:
        """A parametric bootstrap: refit data sets simulated from the estimates.

        Args:
            replicates: how many data sets.
            level: of the intervals.
            seed: of the random numbers.
        """
        if self._rivals or self.identifiability.open:
            warn_of(
                ["The bootstrap stays near these estimates, so it misses what intervals() shows beyond them."]
            )
        return bootstrap(self._study, self._optimum.free, replicates, level, seed)

    @cached_property
    def uncertainty(self) -> Draws:
        """Normal draws of the parameters, or refits where the likelihood is far from normal."""
        return draws_of_fit(self._wald, self._ends(), self._estimator, self.seed)

    def _term_draws(self, name: str) -> CurveDraws:
        """Over the plausible roughnesses, each by the delta method."""
        mixture, rng = [], np.random.default_rng(0)
        for weight, free, matrix in other_roughnesses(self._study, self._optimum.free, name):
            deviations = rng.multivariate_normal(
                0 * free, matrix, round(weight * TERM_DRAWS), method="eigh", check_valid="ignore"
            )
            errors, is_noise = np.sqrt(np.diag(matrix)), self._study.unknowns.is_noise
            mixture.append(
                (
                    free,
                    self._allowance.widened(
                        deviations, errors, is_noise, rng, self._study.unknowns.is_random
                    ),
                )
            )
        return partial(by_delta_method, self._study.packed.transform, mixture)

    def _diagnose(self) -> Iterator[Diagnostic]:
        yield from self._diagnostics_at_loading
        yield from self._diagnose_search(self.identifiability)
        yield from self._ends().diagnose(self._study.names)
        if self._is_short:
            yield from (Diagnostic(Code.FEW_COUNTS, message) for message in self._hidden_noise())
        if self._wald.covariance is None:
            yield Diagnostic(
                Code.SADDLE,
                "The likelihood does not curve down in every direction here, so there are no standard "
                "errors.",
            )

    def _diagnose_at_once(self, watch: Watch) -> Iterator[Diagnostic]:
        """The intervals wait until they are asked for, unless they are cheap and may be open.

        So do all the checks of a large study whose time is up.
        """
        is_cheap = self._study.packed.work < _CHEAP and len(self._values) < _MANY_UNKNOWNS
        if self.timed_out and not is_cheap:
            return self._diagnose_stop()
        found, is_noise = self._by_curvature, self._study.unknowns.is_noise
        may_be_open = found.ok and any(
            error > _MAY_BE_OPEN * leeway and not noise
            for error, leeway, noise in zip(
                found.precision.values(), self._study.leeways, is_noise, strict=False
            )
        )
        if may_be_open and is_cheap and watch.elapsed < watch.limit:
            found = self.identifiability
        return self._diagnose_search(found)

    def _diagnose_stop(self) -> Iterator[Diagnostic]:
        if self.timed_out:
            yield Diagnostic(
                Code.TIMED_OUT,
                "The search was stopped at its time limit, so these estimates are only the best so far. "
                "Raise time_limit.",
            )
        if not self.converged:
            yield Diagnostic(
                Code.NOT_CONVERGED,
                f"The fit did not converge: the log-likelihood might still rise by {self._optimum.gain:.2g}. "
                "Do not use these estimates. Fix some parameters, add priors or bounds, or raise starts.",
            )

    def _diagnose_search(self, identifiability: Identifiability) -> Iterator[Diagnostic]:
        yield from self._diagnose_stop()
        yield from diagnose_search(self.starts, self.starts_at_best, self.optima)
        yield from diagnose_rivals(self._study.packed, self._optimum.free, self._rivals)
        if spike := self._optimum.spike:
            yield Diagnostic(
                Code.SPIKE,
                f"The noise has shrunk so that the first count is matched exactly. That adds {spike:.0f} "
                "to the log-likelihood, and could add any amount, so this is no true optimum. Fix sigma, "
                "give it a prior, or raise starts.",
            )
        if self._study.size <= self.effective_parameters and not self._study.is_informed_elsewhere.any():
            yield Diagnostic(
                Code.FEW_COUNTS,
                f"There are only {self._study.size} counts for {self._count} unknowns. Fix some, or give "
                "priors.",
            )
        yield from self._diagnose_design()
        yield from self._allowance.diagnose(self._study.names)
        yield from self._assessment.diagnose()
        yield from identifiability.diagnostics
        yield from self._diagnose_misfit()

    @property
    def priors(self) -> dict[str, str]:
        return {name: priors.describe(prior) for name, _, prior in self._study.unknowns.priors}

    def _groups(self) -> dict[str, "xr.Dataset"]:
        import xarray as xr

        columns = {"estimate": self.estimates, "std_error": self.std_errors}
        estimates = xr.Dataset(
            {name: ("parameter", list(values.values())) for name, values in columns.items()},
            {"parameter": list(self.estimates)},
            {"log_likelihood": float(self.log_likelihood), "log_likelihood_error": self.log_likelihood_error},
        )
        return super()._groups() | {"estimates": estimates}

    def _record(self) -> Record:
        return (
            super()
            ._record()
            .joined(optimum_record(self._optimum, self._hessian, self._allowance))
            .joined(ends_record(None if self._predates_checks else self._ends()))
        )

    def summary_rows(self) -> Cells:
        errors, intervals = self.std_errors, self.intervals()
        rows = [
            [name, value, errors[name], *intervals[name]]
            for name, value in self._study.tabled(self.estimates).items()
        ]
        header, remarks = ["parameter", "estimate", "std error", "2.5%", "97.5%"], self._remarks()
        if not any(remarks.values()):
            return header, [*rows, *self._derived_rows]
        remarked = [[*row, remark] for row, remark in zip_longest(rows, remarks.values(), fillvalue="")]
        return [*header, "interval"], [*remarked, *([*row, ""] for row in self._derived_rows)]

    def _remarks(self) -> dict[str, str]:
        return self._study.tabled(remarks_on(self._wald, self._ends(), LEVEL))

    def table_notes(self) -> Iterator[str]:
        """What must be known to read the table of estimates."""
        yield from unchecked_lines(self._wald, self._ends())
        yield from super().table_notes()

    def overview(self) -> list[str]:
        """The lines that head the printed result."""
        value, error = self.log_likelihood, self.log_likelihood_error
        scores = f"Log-likelihood {value:.2f} ± {error:.2g}" if error else f"Log-likelihood {value:.3f}"
        if self.priors:
            kind = "Posterior-mode fit"
        else:
            kind = "Penalised fit" if self._study.roughness else "Maximum-likelihood fit"
            scores += f", {'AIC' if self._study.other_data else 'AICc'} {self.aicc:.2f}"
        agreement = f"{self.starts_at_best} of {self.starts} starts reached this optimum"
        return [
            self._heading(kind),
            self._status(scores, agreement),
            *self._agreement(),
            *self._method_lines(),
        ]

    def _agreement(self) -> Iterator[str]:
        def height(peak: Peak) -> str:
            return "as high" if peak.behind < SAME_HEIGHT else f"{peak.behind:.3g} lower"

        for best in self.optima[:1]:
            yield "Those starts by kind: " + ", ".join(
                f"{kind} {count}" for kind, count in best.starts.items()
            )
        if others := [f"{height(peak)} (reached by {sum(peak.starts.values())})" for peak in self.optima[1:]]:
            yield f"Other optima: {listing(others, 3)}"

    def prior_lines(self) -> list[str]:
        """A line for each prior."""
        return [f"Prior: {name} ~ {text}" for name, text in self.priors.items()]

    def estimation_statement(self) -> str:
        """Sentences for a paper's methods."""
        is_profiled = (self._ends().sources >= Source.PROFILE).any()
        checking = " Where a refit at an end disagreed, that end is the profile's." if is_profiled else ""
        goal = "the mode of the posterior" if self.priors else "maximum likelihood"
        if method := self._estimator.search_method:
            goal += f" through {method}"
        return (
            f"We estimated {self._count} parameters by {goal}, from {self.starts} starting points, "
            f"of which {self.starts_at_best} reached the best optimum. Standard errors come from the "
            "curvature there. The 95% intervals are t intervals, formed on the log scale for a positive "
            "parameter and in log odds between two bounds; those of normal and lognormal noise come from "
            f"chi-squared.{checking}{_OF_GROUPS if self._study.packed.groups else ''}"
        )

    def _fields(self) -> dict[str, Any]:
        scores = ("log_likelihood", "log_likelihood_error", "aicc", "effective_parameters")
        own = ("std_errors", *scores, "starts", "starts_at_best", "identifiability")
        return {
            **super()._fields(),
            **{name: getattr(self, name) for name in own},
            "optima": [peak._asdict() for peak in self.optima],
            "intervals": self.intervals(),
            "interval_remarks": {name: remark for name, remark in self._remarks().items() if remark},
        }
