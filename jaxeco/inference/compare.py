"""Which model? AICc for fits, PSIS-LOO for posteriors, and forecasts from a rolling origin.

The three are from Hurvich and Tsai (1989), Vehtari, Gelman and Gabry (2017), and Tashman (2000).
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import TINY, Numbers
from jaxeco.core.errors import FitError, ModelError, listing, unknown
from jaxeco.core.formulas.given import PythonFormula, is_missing, witness
from jaxeco.core.results.diagnostics import Code, Diagnostic, announce
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.estimators import estimator_for
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.fit_result import Fit
from jaxeco.inference.posterior import Posterior
from jaxeco.inference.saved.sameness import saved_witness
from jaxeco.study.features import Feature, check_question, unsupported
from jaxeco.study.observation.family import Support

if TYPE_CHECKING:
    import xarray as xr

Scores = dict[str, dict[str, float]]
Results = InferenceResult | Sequence[InferenceResult] | Mapping[str, InferenceResult]
_GOAL, _CONVERGED = 1e-4, 0.01  # left to gain: what a refit aims at, and a seventh of a standard error
_NO_EVIDENCE = 2.0  # a difference in AICc
_TELLING = 4.0  # in elpd: the difference under which two models predict alike (Sivula et al. 2020)
_TITLES = {
    "aicc": "AICc (lower is better; a difference under 2 is no evidence)",
    "loo": "PSIS-LOO (higher is better; a difference within twice its error is no evidence)",
    "forecast": "Rolling-origin forecasts (lower error is better; skill above 0 beats assuming no change)",
}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Diagnosed):
    """Each model's scores by name, the best first."""

    method: str
    scores: Scores
    _diagnostics: Sequence[Diagnostic]

    @property
    def best(self) -> str:
        return next(iter(self.scores))

    def _diagnose(self) -> Sequence[Diagnostic]:
        return self._diagnostics

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"best": self.best}

    def _parts(self) -> Iterator[Part]:
        yield _TITLES[self.method]
        yield Table(
            ["model", *self.scores[self.best]],
            ([name, *row.values()] for name, row in self.scores.items()),
            5,
        )


def _named(results: tuple[Results, ...]) -> dict[str, InferenceResult]:
    first = results[0] if len(results) == 1 else None
    given = first if isinstance(first, Mapping | list | tuple) else results
    offered = given.values() if isinstance(given, Mapping) else given
    listed = [result for result in offered if isinstance(result, InferenceResult)]
    if not listed or len(listed) < len(given):
        raise ModelError(
            "compare takes results of je.fit or je.sample, one after another or in a dict by name."
        )
    names = list(given) if isinstance(given, Mapping) else [result.study.model.name for result in listed]
    return {
        f"{name} ({i + 1})" if names.count(name) > 1 else str(name): listed[i] for i, name in enumerate(names)
    }


def _counts(
    result: InferenceResult,
) -> tuple[Int[np.ndarray, " counts"], Float[np.ndarray, "2 counts"], list[tuple[bool, float | None]]]:
    """An order of the counts that no model affects, the counts in it, and each one's kind of density."""
    study = result.study
    row, census, column = np.nonzero(~np.isnan(study.packed.rows.counts))
    times, counts = study.packed.rows.times[row, census], study.packed.rows.counts[row, census, column]
    order = np.lexsort(
        (
            counts,
            times,
            np.array([c.column for c in study.channels])[column],
            np.array(study.unknowns.series_names)[row],
        )
    )
    kinds = [
        (study.channels[i].family.support is Support.WHOLE, study.channels[i].limit) for i in column[order]
    ]
    return order, np.stack([times[order] - times.min(), counts[order]]), kinds


def _check_comparable(results: dict[str, InferenceResult], densities: bool) -> None:
    (first, (_, counts, kinds)), *others = ((name, _counts(result)) for name, result in results.items())
    for name, (_, other_counts, other_kinds) in others:
        if counts.shape != other_counts.shape or not np.allclose(counts, other_counts, rtol=1e-12, atol=0):
            raise FitError(
                f"{first} and {name} were fitted to different data "
                f"({counts.shape[1]} and {other_counts.shape[1]} counts), so they cannot be ranked. "
                "Fit both to the same columns and censuses, in the same units."
            )
        if densities and kinds != other_kinds:
            raise FitError(
                f"The likelihoods of {first} and {name} are not comparable: "
                "one is a probability of whole counts and the other a density, "
                'or their detection limits differ. Use like noise in both, or method="forecast".'
            )


def _other_data(result: InferenceResult) -> object:
    """What an `extra_likelihood` is known by: its text, or its names and some of its values."""
    if (other := result.study.other_data) is None:
        return None
    if not isinstance(formula := other.formula, PythonFormula):
        return formula.tree
    values = saved_witness(result._identity, "extra_likelihood") if is_missing(formula) else witness(formula)
    return sorted(formula.names), [f"{value:.9g}" for value in values]


def _check_other_data(results: dict[str, InferenceResult]) -> None:
    (first, own), *others = ((name, _other_data(result)) for name, result in results.items())
    for name in (name for name, other in others if other != own):
        raise FitError(
            f"{first} and {name} do not have the same extra_likelihood, so they may rest on different data, "
            "and cannot be ranked. Give both the same one, and make the simpler by fixing parameters."
        )


def _laplace_error(*fits: Fit) -> float:
    """In the difference between two fits' AICc, beyond what the error of sampling explains."""
    checks = (fit._assessment.integration for fit in fits)
    (first, second), errors = np.transpose(
        [(0, 0) if one is None else (one.excess, one.error) for one in checks]
    )
    return float(2 * (abs(first - second) - 3 * np.hypot(*errors)))


def _by_aicc(results: dict[str, InferenceResult]) -> tuple[Scores, list[Diagnostic]]:
    fits = {name: one for name, one in results.items() if isinstance(one, Fit) and not one.priors}
    if wrong := [name for name in results if name not in fits]:
        raise FitError(
            f"AICc needs maximum-likelihood fits, without priors, unlike {listing(wrong)}. Compare "
            'posteriors with each other, or use method="forecast".'
        )
    if small := [name for name, fit in fits.items() if not np.isfinite(fit.aicc)]:
        raise FitError(f"{listing(small)} has too many parameters for AICc with so few counts.")
    ranked = sorted(fits.items(), key=lambda item: item[1].aicc)
    differences = np.array([fit.aicc - ranked[0][1].aicc for _, fit in ranked])
    weights = np.exp(-differences / 2) / np.exp(-differences / 2).sum()
    (best, leader), *others = ranked
    errors = {
        name: 2 * float(np.hypot(fit.log_likelihood_error, leader.log_likelihood_error))
        for name, fit in others
    }
    diagnostics = [
        Diagnostic(
            Code.MONTE_CARLO_ERROR,
            f"The difference between {best} and {name} is within twice its Monte Carlo error, so their order "
            "may be chance. Fit with more particles.",
        )
        for name, fit in others
        if fit.aicc - leader.aicc < 2 * errors[name]
    ]
    diagnostics += [
        Diagnostic(
            Code.LAPLACE_APPROXIMATION,
            f"Laplace's approximation may have moved the difference between {best} and {name} by "
            f"{error:.1f}, so their order is in doubt. Compare their posteriors.",
        )
        for name, fit in others
        if 2 * (error := _laplace_error(leader, fit)) > fit.aicc - leader.aicc and error > _NO_EVIDENCE
    ]
    return {
        name: {
            "parameters": fit.effective_parameters,
            "log_likelihood": fit.log_likelihood,
            "aicc": fit.aicc,
            "difference": difference,
            "weight": weight,
        }
        | ({"monte_carlo_error": errors.get(name, 0.0)} if any(errors.values()) else {})
        for (name, fit), difference, weight in zip(
            ranked, differences.tolist(), weights.tolist(), strict=True
        )
    }, diagnostics


def _without_ties(posterior: Posterior) -> "xr.DataTree":
    """A count that no estimate affects has one density in every draw, which has no Pareto tail."""
    tree = posterior.to_datatree()
    densities = tree["log_likelihood"]["count"]
    tree["log_likelihood"]["count"] = densities + 1e-9 * np.random.default_rng(0).standard_normal(
        densities.shape
    )
    return tree


def _influence(
    posterior: Posterior, left_out: Float[np.ndarray, " counts"], which: Bool[np.ndarray, " counts"]
) -> float:
    """How much better these counts are predicted for having been fitted. PSIS misses a part of that."""
    from scipy import special

    densities = posterior._pointwise.reshape(-1, which.size)[:, which]
    return float((special.logsumexp(densities, axis=0) - np.log(len(densities)) - left_out[which]).sum())


def _by_loo(results: dict[str, InferenceResult]) -> tuple[Scores, list[Diagnostic]]:
    import arviz_stats

    posteriors = {name: one for name, one in results.items() if isinstance(one, Posterior)}
    if wrong := [name for name in results if name not in posteriors]:
        raise FitError(
            f"PSIS-LOO needs posteriors, unlike {listing(wrong)}. Use je.sample for all, or "
            'method="forecast".'
        )
    if lacking := [
        name for name, one in results.items() if Feature.LEAVE_ONE_OUT not in one.study.engine.supports
    ]:
        raise unsupported(Feature.LEAVE_ONE_OUT, results=listing(lacking))
    for one in results.values():
        check_question(Feature.LEAVE_ONE_OUT, one.study.features)
    with warnings.catch_warnings(
        action="ignore", category=UserWarning
    ):  # Its advice is given below, in our words.
        loos = {name: arviz_stats.loo(_without_ties(one), pointwise=True) for name, one in posteriors.items()}
    pointwise = {name: np.asarray(loo.elpd_i)[_counts(results[name])[0]] for name, loo in loos.items()}
    ranked, scores, diagnostics = sorted(loos, key=lambda name: -pointwise[name].sum()), {}, []
    for name in ranked:
        gaps, shapes = pointwise[name] - pointwise[ranked[0]], np.asarray(loos[name].pareto_k)
        scores[name] = {
            "elpd": float(pointwise[name].sum()),
            "error": float(loos[name].se),
            "effective_parameters": float(loos[name].p),
            "difference": float(gaps.sum()),
            "difference_error": float(np.sqrt(gaps.size * gaps.var())),
            "highest_pareto_k": float(shapes.max()),
        }
        is_bad = shapes > loos[name].good_k
        if (bad := int(is_bad.sum())) and _influence(
            posteriors[name], np.asarray(loos[name].elpd_i), is_bad
        ) > _TELLING:
            diagnostics.append(
                Diagnostic(
                    Code.INFLUENTIAL_COUNTS,
                    f"For {name}, {bad} counts are too influential for PSIS-LOO "
                    f"(Pareto k over {loos[name].good_k:.2f}), so its score is unreliable. "
                    'Check with method="forecast".',
                )
            )
    return scores, diagnostics


def _forecast_score(result: InferenceResult, horizon: int, origins: int) -> dict[str, float]:
    """Refit to each series up to an origin, and predict the census `horizon` later."""
    study = result.study
    packed, counts = study.packed, study.packed.rows.counts
    seen = ~np.isnan(counts)
    censuses = [np.unique(times[row.any(1)]) for times, row in zip(packed.rows.times, seen, strict=True)]
    ordinal = np.array(
        [
            np.searchsorted(own, times, side="right")
            for own, times in zip(censuses, packed.rows.times, strict=True)
        ]
    )
    last = ordinal.max(1, keepdims=True)
    # At least half of a series is always kept to learn from.
    cuts = [
        np.where(last - horizon - back >= np.maximum(last / 2, 3), last - horizon - back, last)
        for back in range(origins)
    ]
    cuts = [cut for cut in cuts if (cut < last).any()]
    if not cuts:
        raise FitError(f"The series are too short for forecasts {horizon} censuses ahead. Lower the horizon.")
    sets = [np.where((ordinal <= cut)[..., None], counts, np.nan) for cut in cuts]
    points = estimator_for(study).refit(packed, sets, packed.transform.free(result._values), goal=_GOAL)

    def forecast(
        cut: Int[np.ndarray, "series 1"], known: Float[np.ndarray, "series times channels"], point: Point
    ) -> tuple[Float[Numbers, " forecasts"], Float[Numbers, " forecasts"], bool]:
        expected = np.asarray(packed.with_counts(known).terms(packed.transform.values(point.free)).expected)
        latest = np.maximum.accumulate(
            np.where(np.isnan(known), 0, np.arange(known.shape[1])[:, None]), axis=1
        )
        unchanged = np.take_along_axis(known / packed.rows.effort, latest, axis=1) * packed.rows.effort
        scored = (ordinal == cut + horizon)[..., None] & seen & ~np.isnan(unchanged)
        actual, predicted, naive = (_score_scale(values, counts) for values in (counts, expected, unchanged))
        return (predicted - actual)[scored], (naive - actual)[scored], bool(point.gain < _CONVERGED)

    misses, naive, converged = zip(*map(forecast, cuts, sets, points), strict=True)
    error, baseline = (float(np.sqrt(np.mean(np.concatenate(parts) ** 2))) for parts in (misses, naive))
    error = np.inf if np.isnan(error) else error
    skill = 1 - error / baseline if baseline else np.nan
    return {
        "error": error,
        "no_change_error": baseline,
        "skill": skill,
        "forecasts": sum(map(len, misses)),
        "failed_refits": converged.count(False),
    }


def _score_scale(
    values: Float[Numbers, "series censuses channels"], counts: Float[Numbers, "series censuses channels"]
) -> Float[Numbers, "series censuses channels"]:
    """The log scale, offset by half the least count if there are zeros; standard units if any is negative."""
    lowest, least = (
        np.nanmin(counts, axis=(0, 1)),
        np.min(counts, axis=(0, 1), where=counts > 0, initial=1e300),
    )
    logged = np.log(np.maximum(values, 0) + np.where(lowest > 0, 1e-300, least / 2))
    return np.where(lowest < 0, values / np.maximum(np.nanstd(counts, axis=(0, 1)), TINY), logged)


@checked
def compare(*results: Results, method: str | None = None, horizon: int = 1, origins: int = 10) -> Comparison:
    """Rank fits or posteriors of the same data, given one after another or in a dict by name.

    Args:
        *results: fits or posteriors.
        method: "aicc" (the default for fits), "loo" (for posteriors) or "forecast".
        horizon: for "forecast", how many censuses ahead to predict.
        origins: for "forecast", from how many of the last censuses to do so, refitting at each.

    Examples:
        >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
        >>> fit = je.fit("ricker", counts)
        >>> je.compare({"free": fit, "slow": je.fit("ricker", counts, fixed={"r": 0.1})}).best
        'free'
    """
    named = _named(results)
    method = method or ("loo" if isinstance(next(iter(named.values())), Posterior) else "aicc")
    if method not in _TITLES:
        raise ModelError(unknown("method", method, _TITLES))
    if horizon < 1 or origins < 1:
        raise ModelError("horizon and origins must be at least 1.")
    _check_comparable(named, densities=method != "forecast")
    _check_other_data(named)
    if method == "forecast":
        unranked = {name: _forecast_score(result, horizon, origins) for name, result in named.items()}
        scores = dict(sorted(unranked.items(), key=lambda item: item[1]["error"]))
        diagnostics = [
            Diagnostic(Code.NOT_CONVERGED, f"{row['failed_refits']} refits of {name} did not converge.")
            for name, row in scores.items()
            if row["failed_refits"]
        ]
    else:
        scores, diagnostics = (_by_aicc if method == "aicc" else _by_loo)(named)
    diagnostics += [
        Diagnostic(Code.DOUBTFUL_FIT, f"{name} did not converge, so its score may be wrong.")
        for name, result in named.items()
        if not result.converged
    ]
    diagnostics += [
        Diagnostic(
            Code.GAUSSIAN_APPROXIMATION,
            f"The Gaussian filter is a poor approximation for {name}, so its score may be wrong. "
            "Fit it with particles=True.",
        )
        for name, result in named.items()
        if result._gaussian_check and result._gaussian_check.is_poor
    ]
    announce(diagnostics)
    return Comparison(method, scores, diagnostics)
