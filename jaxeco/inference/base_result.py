"""What a fit and a posterior have in common: estimates, draws, and all that can be done with draws."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.skeleton import marked
from jaxeco.batch.scenario import Change, changed
from jaxeco.checks import consequences, prediction, predictive, tipping
from jaxeco.checks.calendar import calendar_warnings, time_of
from jaxeco.checks.identifiability import Identifiability
from jaxeco.checks.learned import term as learned
from jaxeco.checks.residuals import Residuals, residuals_of
from jaxeco.checks.rhythms import missed_period
from jaxeco.core.arrays import Draws, Estimates, NumbersLike
from jaxeco.core.errors import DataError, JaxecoWarning, ModelError, warn_of
from jaxeco.core.files import FilePath
from jaxeco.core.model import Model
from jaxeco.core.result import Result, Table
from jaxeco.core.version import __version__
from jaxeco.counts.table import Counts
from jaxeco.inference.saving import Record, observed_data, study_record, write_file
from jaxeco.study import solving
from jaxeco.study.forecast import after_the_counts
from jaxeco.study.likelihood import particle_terms, terms_at
from jaxeco.study.particles.estimate import ROUGH_ERROR, Estimate, doubts, estimate
from jaxeco.study.particles.gaussian_check import GaussianCheck, check_gaussian, is_gaussian
from jaxeco.study.sameness import behaviour_records
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

    from jaxeco.analysis.two_parameters.plane import BifurcationCurves

_MOST_DRAWS = 10_000_000
TERM_DRAWS = 4000
Item = TypeVar("Item")
_PASSES = 16  # of the particle filter at the estimates


class ParticleRecord(NamedTuple):
    """What the particle filter showed at the estimates."""

    error: float
    doubts: list[str]


class InferenceResult(Result):
    """The base of `Fit` and `Posterior`."""

    identifiability: Identifiability
    _kind: str  # as a saved file names it
    _version = __version__  # of the package that made it
    _call = ""  # the Python call or the command that made it
    # Of a loaded result, whose functions may be missing: what its file held to know them by.
    _identity: Mapping[str, object] | None = None
    _doubts_at_loading: Sequence[str] = ()
    _notes_at_loading: Sequence[str] = ()

    def __init__(self, study: Study, values: Estimates, seed: int) -> None:
        self._study, self._values, self.seed = study, values, seed

    def _draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Draws of the estimated parameters, (draw, parameter)."""
        raise NotImplementedError

    def _draws(self, count: int, seed: int) -> tuple[Draws, np.random.Generator]:
        if not 1 <= count <= _MOST_DRAWS:
            raise ModelError(f"draws must be at least 1 and at most {_MOST_DRAWS:,}, not {count:,}.")
        rng = np.random.default_rng(seed)
        return self._draw(count, rng), rng

    @property
    def converged(self) -> bool:
        raise NotImplementedError

    def overview(self) -> list[str]:
        """The lines that head the printed result."""
        raise NotImplementedError

    def summary_rows(self) -> Table:
        """The header and rows of the table of estimates."""
        raise NotImplementedError

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust this result, in plain words."""
        raise NotImplementedError

    def _by_name(self, values: Estimates) -> dict[str, float]:
        return dict(zip(self._study.names, values.tolist(), strict=True))

    @property
    def estimates(self) -> dict[str, float]:
        """The estimated parameters: a fit's optimum, or a posterior's medians."""
        return self._by_name(self._values)

    @property
    def fixed(self) -> dict[str, float]:
        return self._study.unknowns.held()

    @property
    def data(self) -> Counts:
        return self._study.data

    @property
    def notes(self) -> list[str]:
        """What was chosen or left out in matching the model to the data."""
        return [*self._study.notes, *self._notes_at_loading]

    @property
    def models(self) -> dict[str, Model]:
        """Each series' model, with the estimates in it."""
        return {
            series.name: self._study.model_at(self._values, row)
            for row, series in enumerate(self._study.series)
        }

    @property
    def model(self) -> Model:
        """The model with the estimates in it; of several series, the first with the most species."""
        return self._study.model_at(
            self._values, int(np.argmin([len(series.absent) for series in self._study.series]))
        )

    @property
    def particles(self) -> int:
        """How many were in each pass of the particle filter; 0 if the likelihood needed none."""
        return self._study.structure.particles

    @cached_property
    def _estimate(self) -> Estimate:
        rng = np.random.default_rng([self.seed, 2])
        return estimate(self._study.packed, self._values, rng, _PASSES, detailed=True)

    @cached_property
    def _particle_record(self) -> ParticleRecord:
        if not self.particles:
            return ParticleRecord(0.0, [])
        return ParticleRecord(self._estimate.total.error, doubts(self._study, self._estimate))

    @cached_property
    def _gaussian_check(self) -> GaussianCheck | None:
        return check_gaussian(self._study, self._values, self.seed) if is_gaussian(self._study) else None

    def _filter_lines(self) -> list[str]:
        if self.particles:
            return [f"The likelihood is by a particle filter, with {self.particles:,} particles in each pass"]
        return [] if self._gaussian_check is None else [str(self._gaussian_check)]

    def _filter_warnings(self) -> list[str]:
        error, messages = self._particle_record
        rough = (
            f"The log-likelihood has a Monte Carlo error of {error:.2g}, too much to find its optimum or to "
            "compare models by. Raise particles; if sigma is very small, fix it at a larger value."
        )
        checked = [] if self._gaussian_check is None else self._gaussian_check.warnings
        return [*messages, *[rough] * (error > ROUGH_ERROR), *checked]

    @cached_property
    def _fitted(self) -> Float[np.ndarray, "3 series censuses channels"]:
        """At the estimates: each count's log density, residual and expected value."""
        packed = self._study.packed
        terms = particle_terms(packed, self._estimate) if self.particles else terms_at(packed, self._values)
        return np.stack([terms.density.log, terms.density.residual, terms.expected])

    @cached_property
    def _second_opinion(self) -> float:
        """How far the log-likelihood at the estimates moves when the model is solved more carefully."""
        return solving.second_opinion(self._study, self._values, self._fitted[0])

    @cached_property
    def _missed_period(self) -> float | None:
        return None if self.particles else missed_period(self._study, self._values)

    def _misfit_warnings(self) -> list[str]:
        messages = [*calendar_warnings(self._study), *self.residuals().warnings]
        if (period := self._missed_period) is None:
            return messages
        cure = (
            "Change the model"
            if self._study.structure.filtered
            else "If the phase drifts, add process noise; or change the model"
        )
        return [
            f"The counts cycle, with a period of about {period:.3g}, but the fitted model does not. {cure}, "
            "or raise starts.",
            *messages,
        ]

    def residuals(self) -> Residuals:
        """The residuals at the estimates, with their autocorrelation."""
        return residuals_of(self._study, self._fitted[1], self._fitted[2])

    def predict(
        self,
        times: NumbersLike | None = None,
        *,
        until: float | str | date | None = None,
        series: str | None = None,
        change: Mapping[str, Change] | None = None,
        change_at: float | str | date | None = None,
        covariates: Mapping[str, Change] | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> prediction.Prediction:
        """Bands for the trajectory and for new counts. With process noise: smoothed states, then forecasts.

        Args:
            times: on the data's clock; by default, a fine grid over the data and on to `until`.
            until: the last time. For dated counts, it and `change_at` may be dates such as "2030-12-31".
            change: what replaces parameters or covariates: a number, a table (times, values), a schedule
                {time: value}, or a function of the old value, as in {"h": lambda h: 2 * h}.
            change_at: when that takes effect; by default, at the last census.
            covariates: the same, from the last census on. In a map, a number spares a last reading there.
        """
        values, rng = self._draws(draws, seed)
        row = self._study.row(series)
        until = None if until is None else time_of(self.data, until)
        after, notes = after_the_counts(self._study.series[row], covariates or {})
        stages = [after, (after[0] if change_at is None else time_of(self.data, change_at), change or {})]
        own = prediction.default_times(self._study, row, until) if times is None else times
        found = prediction.predict(self._study, row, values, own, rng, stages)
        return dataclasses.replace(found, notes=notes, _has_own_times=times is not None)

    def _tabled(self, by_name: Mapping[str, Item]) -> dict[str, Item]:
        """Without the coefficients of unknown functions, which mean nothing singly."""
        hidden = set(np.array(self._study.names)[self._study.penalty.is_coefficient].tolist())
        return {name: item for name, item in by_name.items() if name not in hidden}

    def _term_lines(self) -> list[str]:
        study = self._study
        return [
            f"{name} is learned as {dict(study.model.spec.terms)[name]}, with "
            f"{learned.effective_parameters(study, name):.1f} effective parameters; term({name!r}) gives "
            "its curve"
            for name in study.roughness
        ]

    def _term_draws(self, name: str) -> learned.CurveDraws:
        return lambda curves_of, _: curves_of(self._draws(TERM_DRAWS, 0)[0])

    def term(
        self, name: str | None = None, *, series: str | None = None, along: int = 0, level: float = 0.9
    ) -> learned.LearnedTerm:
        """The curve that was learned for an `Unknown` function, its band, and the usual forms within it.

        Args:
            name: of the function; it is needed only if the model has several.
            series: whose curve and whose visits, where by default they are those of all.
            along: of several inputs, the position of the one that varies; the others are at their medians.
        """
        doubts = ["The fit did not converge, so do not use this curve."] * (not self.converged)
        found = learned.learned_term(
            self._study, self._values, name, series, along, level, self._term_draws, doubts
        )
        warn_of(found.warnings)
        return found

    @cached_property
    def _all_terms(self) -> dict[str, Result]:
        """Each learned curve by a title; one that differs between series, for the first few."""
        varying = {name.partition("[")[0].removesuffix("_size") for name in self.varying_parameters()}
        with warnings.catch_warnings(action="ignore", category=JaxecoWarning):  # Each prints its own.
            return {
                name + f" in series {series}" * (series is not None): self.term(name, series=series)
                for name in self._study.roughness
                for series in (list(self.models)[:4] if name in varying else [None])
            }

    def check(self, *, draws: int = 500, seed: int = 0) -> predictive.PredictiveCheck:
        """Compare the counts with data sets simulated from the fitted model."""
        values, rng = self._draws(draws, seed)
        return predictive.predictive_check(self._study, values, "posterior", rng)

    def varying_parameters(self) -> list[str]:
        """The model's parameters and covariates that differ between series."""
        models = list(self.models.values())
        count = len(models[0].names) - len(models[0].species)
        differs = np.ptp([model.vector[:count] for model in models], axis=0) > 0
        return [
            *np.array(models[0].names[:count])[differs].tolist(),
            *models[0].spec.covariates * (len(models) > 1),
        ]

    def _ensemble(
        self, series: str | None, change: Mapping[str, Change] | None, draws: int, seed: int
    ) -> tuple[Model, Float[np.ndarray, "draws numbers"]]:
        study = self._study
        row = 0 if series is None and not self.varying_parameters() else study.row(series)
        model = study.model_at(self._values, row)
        model = model.with_events([]) if model.period is None else model
        vectors = study.unknowns.local(self._draws(draws, seed)[0], row)[:, : len(model.names)]
        for name, new in (change or {}).items():
            if name in model.spec.covariates:
                if callable(new) or isinstance(new, Mapping):
                    raise ModelError(f"Give the covariate {name} a number to hold it at.")
                model = model.replace(**{name: new})
            else:
                vectors[:, model.positions(name)] = changed(vectors[:, model.positions(name)], new)
        return model, vectors

    def stability(
        self,
        *,
        series: str | None = None,
        change: Mapping[str, Change] | None = None,
        level: float = 0.9,
        draws: int = 1000,
        seed: int = 0,
    ) -> consequences.Outlook:
        """The probabilities of coexistence, stability and invasion, and intervals for the equilibria.

        `change` is as in `predict`, and also holds covariates constant. Events are left out, unless the
        model is seasonal.
        """
        return consequences.outlook(*self._ensemble(series, change, draws, seed), level)

    def tipping_point(
        self,
        parameter: str,
        span: tuple[float, float],
        *,
        series: str | None = None,
        change: Mapping[str, Change] | None = None,
        level: float = 0.9,
        draws: int = 400,
        seed: int = 0,
        cycles: bool = False,
    ) -> tipping.TippingPoint:
        """Where in `span` a parameter makes coexistence gain or lose stability, and how far off that is.

        With `cycles`, a stable cycle that takes over from the equilibrium is no change. What counts then is
        its own fold, flip, torus or homoclinic end, or the loss of a species from it.
        """
        return tipping.tipping_point(
            *self._ensemble(series, change, draws, seed), parameter, span, level, cycles
        )

    def bifurcation_curves(
        self,
        ranges: Mapping[str, tuple[float, float]],
        *,
        series: str | None = None,
        change: Mapping[str, Change] | None = None,
        draws: int = 400,
        seed: int = 0,
    ) -> "BifurcationCurves":
        """`je.bifurcation_curves` at the estimates, with draws of the two parameters as a cloud."""
        from jaxeco.analysis.two_parameters.plane import bifurcation_curves

        model, vectors = self._ensemble(series, change, draws, seed)
        centre = np.median(vectors, axis=0) if change else model.vector
        curves = bifurcation_curves(model.with_vector(centre), ranges).with_draws(vectors)
        return marked(curves) if model.spec.draws else curves

    def save(self, path: FilePath, *, overwrite: bool = True) -> None:
        """Write a netCDF file that `je.load`, xarray and ArviZ open."""
        if not overwrite and Path(path).exists():
            raise DataError(f"{path} already exists. Choose another name.")
        write_file(path, self._kind, self.seed, self._groups(), self._record())

    def _groups(self) -> dict[str, "xr.Dataset"]:
        """The result under ArviZ's names. Subclasses add their own groups."""
        return {"observed_data": observed_data(self._study)}

    def _record(self) -> Record:
        """All that `load` reads. Subclasses add their own parts."""
        description, arrays = study_record(self._study)
        identity = self._identity or {"behaviour": behaviour_records(self._study, self._values)}
        return Record(
            description
            | dict(identity)
            | {"seed": self.seed, "missed_period": self._missed_period}
            | {
                "particle_record": self._particle_record,
                "gaussian_check": self._gaussian_check,
                "call": self._call,
                "version": self._version,
            },
            arrays | {"fitted": self._fitted, "second_opinion": np.array([self._second_opinion])},
        )

    def _heading(self, what: str) -> str:
        study = self._study
        series = f" in {len(study.series)} series" if len(study.series) > 1 else ""
        seen = "; ".join(
            f"{c.name} as {c.column}, {c.noise}" if c.name != c.column else f"{c.name}, {c.noise}"
            for c in study.channels[:8]
        )
        more = " and others" if len(study.channels) > 8 else ""
        return f"{what} of {study.model.name} to {study.size} counts{series} ({seen}{more})"

    def _closing(self) -> list[str]:
        held = [f"{name} = {value:.6g}" for name, value in self.fixed.items()]
        fixed = [f"Fixed: {', '.join(held[:20])}{' and more' * (len(held) > 20)}"] if held else []
        return [*fixed, *self.notes, *(f"Warning: {message}" for message in self.warnings)]
