"""What a fit and a posterior have in common: estimates, the checks of them, their text and their file."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeco.checks.calendar import calendar_warnings
from jaxeco.checks.calls import repeatable
from jaxeco.checks.identifiability import Identifiability
from jaxeco.checks.learned import term as learned
from jaxeco.checks.residuals import Residuals, residuals_of
from jaxeco.checks.rhythms import missed_period
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Estimates
from jaxeco.core.errors import DataError, unsaid
from jaxeco.core.files import FilePath
from jaxeco.core.formulas.expressions import Expression
from jaxeco.core.layout import Role
from jaxeco.core.model import Model
from jaxeco.core.results.diagnostics import Code, Diagnostic, announce
from jaxeco.core.results.presentation import Part, heading
from jaxeco.core.results.result import Result
from jaxeco.core.terms.unknown import size_name
from jaxeco.core.version import __version__
from jaxeco.counts.table import Counts, Label
from jaxeco.estimation.profiles.derived import with_gradient
from jaxeco.inference.saved.sameness import behaviour_records
from jaxeco.inference.saved.saving import observed_data, write_file
from jaxeco.inference.saved.schema import Record, assessment_record, study_record
from jaxeco.inference.with_matrices import WithMatrices
from jaxeco.study.assessment import Assessment, GaussianCheck
from jaxeco.study.observation.channels import Channel
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

TERM_DRAWS = 4000  # of a learned curve, whose band's ends are then good to a fortieth of its width
_FULL_DETECTION = 0.98  # An estimate beyond it cannot be told from its limit.
_MOST_SHOWN = 4  # series whose own learned curves are shown unasked
_MOST_CHANNELS, _MOST_FIXED = 8, 20  # that are named in the text


class InferenceResult(WithMatrices):
    """The base of `Fit` and `Posterior`."""

    identifiability: Identifiability
    timed_out: bool
    call = ""  # the Python call or the command that made it
    version = __version__  # of the package that made it
    _kind: str  # as a saved file names it
    # Of a loaded result, whose functions may be missing: what its file held to know them by.
    _identity: Mapping[str, object] | None = None
    _diagnostics_at_loading: Sequence[Diagnostic] = ()
    _notes_at_loading: Sequence[str] = ()

    def __init__(self, study: Study, values: Estimates, seed: int) -> None:
        self._study, self._values, self.seed = study, values, seed

    @property
    def study(self) -> Study:
        """The model joined to the counts, as the search left it."""
        return self._study

    def overview(self) -> list[str]:
        """The lines that head the printed result."""
        raise NotImplementedError

    def estimation_statement(self) -> str:
        """Sentences for a paper's methods."""
        raise NotImplementedError

    def _by_name(self, values: Estimates) -> dict[str, float]:
        return self._study.of_parameters(values.tolist())

    @property
    def estimates(self) -> dict[str, float]:
        """The estimated parameters: a fit's optimum, or a posterior's medians. Groups' own values follow."""
        own = (
            pair
            for one in self._study.own_values
            for pair in zip(one.names, one.at(np.asarray(self._values)).tolist(), strict=True)
        )
        return self._by_name(self._values) | dict(own)

    @property
    def fixed(self) -> dict[str, float]:
        return self._study.unknowns.held()

    @property
    def formulas(self) -> dict[str, str]:
        """Those of the initial and fixed values that follow from others."""
        return {name: formula.text for name, formula in self._study.unknowns.formulas.items()}

    def held_values(self) -> list[tuple[str, str]]:
        """Each number that was not estimated, and in words what it was."""
        masked = {name for name, bounds in self._study.model.bounds.items() if bounds == (0, 0)}
        values = [(name, f"{value:.6g}") for name, value in self.fixed.items() if name not in masked]
        arrays = Counter(name.partition("[")[0] for name in self.fixed if name in masked)
        zeros = [(f"the {count} masked elements of {name}", "0") for name, count in arrays.items()]
        return [*self.formulas.items(), *values, *zeros]

    @property
    def data(self) -> Counts:
        return self._study.data

    @property
    def notes(self) -> list[str]:
        """What was chosen or left out on the way, and what is notable but no defect."""
        return [*self._study.notes, *self._notes_at_loading, *self.residuals().notes]

    @property
    def models(self) -> dict[str, Model]:
        """Each series' model, with the estimates in it. One that varies in time has its lasting value."""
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
        return self._study.packed.particles

    @property
    def _scored(self) -> PackedStudy:
        """The study whose likelihood is checked."""
        return self._study.packed

    def _assess(self) -> Assessment:
        study = self._study
        assessment = self._scored.engine.assess(
            self._scored, self._values, self.seed, study.unknowns.series_names
        )
        if study.other_data is None:
            return assessment
        return assessment._replace(other_data=float(with_gradient(study.other_data, self._values)[0]))

    @cached_property
    def _assessment(self) -> Assessment:
        return self._assess()

    @property
    def _gaussian_check(self) -> GaussianCheck | None:
        return self._assessment.gaussian_check

    @cached_property
    def _missed_period(self) -> float | None:
        """A cycle that the model missed is still in its residuals."""
        return missed_period(self._study, self._values) if self.residuals().has_pattern else None

    def _diagnose_misfit(self) -> Iterator[Diagnostic]:
        if (period := self._missed_period) is not None:
            cure = "If the phase drifts, add process noise; or change the model"
            yield Diagnostic(
                Code.MISSED_CYCLE,
                f"The counts cycle, with a period of about {period:.3g}, but the fitted model does not. "
                f"{'Change the model' if self._study.is_stochastic else cure}, or raise starts.",
            )
        yield from self._diagnose_detection()
        for message in calendar_warnings(self._study):
            yield Diagnostic(Code.CALENDAR, message)
        yield from self.residuals().diagnostics

    def _diagnose_detection(self) -> Iterator[Diagnostic]:
        unknowns = self._study.unknowns
        is_full = unknowns.has_role(Role.DETECTION) & (self._values > _FULL_DETECTION)
        for name in dict.fromkeys(unknowns.keys[i].block.of[0] for i in np.flatnonzero(is_full)):
            own = next(channel.of for channel in self._study.channels if channel.name == name)
            quantity = f"({own.text})" if isinstance(own, Expression) else name
            yield Diagnostic(
                Code.POORLY_DETERMINED,
                f"The detection of {name} is at or near its limit of 1, which may distort the other "
                "estimates. If the column is an index, and no share of the population, give the model a "
                f"catchability q among its parameters, and observe je.Observed(of='q * {quantity}') "
                "(--quantity) with no detection.",
            )

    def residuals(self) -> Residuals:
        """The residuals at the estimates, with their autocorrelation."""
        return residuals_of(self._study, self._assessment.fitted)

    def _term_draws(self, name: str) -> learned.CurveDraws:
        return lambda curves_of, _: curves_of(self.uncertainty.take(TERM_DRAWS, np.random.default_rng(0)))

    @checked
    @repeatable
    def term(
        self, name: str | None = None, *, series: Label | None = None, along: int = 0, level: float = 0.9
    ) -> learned.LearnedTerm:
        """The curve that was learned for an `Unknown` function, its band, and the usual forms within it.

        Args:
            name: of the function; it is needed only if the model has several.
            series: whose curve and whose visits, where by default they are those of all.
            along: of several inputs, the position of the one that varies; the others are at their medians.
            level: of the band.
        """
        unconverged = Diagnostic(Code.DOUBTFUL_FIT, "The fit did not converge, so do not use this curve.")
        inherited = [] if self.converged else [unconverged]
        found = learned.learned_term(
            self._study, self._values, name, series, along, level, self._term_draws, inherited
        )
        announce(found.diagnostics)
        return found

    @cached_property
    def learned_terms(self) -> dict[str, Result]:
        """Each learned curve by a title; one that differs between series, for the first few."""
        varying, terms = {key.block.name for key in self._varying_keys()}, dict[str, Result]()
        with unsaid():  # Each prints its own.
            for name in self._study.penalty.learned:
                if varying.isdisjoint({name, size_name(name)}):
                    terms[name] = self.term(name)
                    continue
                for series in self._study.unknowns.series_names[:_MOST_SHOWN]:
                    terms[f"{name} in series {series}"] = self.term(name, series=series)
        return terms

    @checked
    def save(self, path: FilePath, *, overwrite: bool = True) -> None:
        """Write a netCDF file that `je.load`, xarray and ArviZ open.

        Args:
            path: of the file, which by custom ends in .nc.
            overwrite: False to refuse a path that exists.
        """
        if not overwrite and Path(path).exists():
            raise DataError(f"{path} already exists. Choose another name.")
        write_file(path, self._kind, self.seed, self._groups(), self._record())

    def _groups(self) -> dict[str, "xr.Dataset"]:
        """The result under ArviZ's names. Subclasses add their own groups."""
        return {"observed_data": observed_data(self._study)}

    def _record(self) -> Record:
        """All that `load` reads. Subclasses add their own parts."""
        identity = self._identity or {"behaviour": behaviour_records(self._study, self._values)}
        own = {
            "seed": self.seed,
            "missed_period": self._missed_period,
            "call": self.call,
            "version": self.version,
            "derived": self._derived_rows,
        }
        return (
            study_record(self._study)
            .joined(assessment_record(self._assessment))
            .joined(Record({**identity, **own}, {}))
        )

    def _heading(self, what: str) -> str:
        study = self._study
        series = f" in {len(study.series)} series" if len(study.series) > 1 else ""

        def seen(channel: Channel) -> str:
            column = "" if channel.name == channel.column else f" as {channel.column}"
            return f"{channel.name}{column}, {channel.family.name}"

        channels = "; ".join(map(seen, study.channels[:_MOST_CHANNELS]))
        more = " and others" if len(study.channels) > _MOST_CHANNELS else ""
        return f"{what} of {study.model.name} to {study.size} counts{series} ({channels}{more})"

    def _status(self, before: str, after: str) -> str:
        """The line that says whether it converged, between two phrases."""
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.timed_out:
            state += "; STOPPED AT THE TIME LIMIT"
        return heading(f"{before}; {state}; {after}", has_failed=not self.converged)

    def _method_lines(self) -> Iterator[str]:
        study = self._study
        yield from self._scored.engine.overview(study.packed, self._assessment)
        yield from self._effect_lines()
        if study.other_data is not None:
            yield f"The log-likelihood includes {self._assessment.other_data:.3f} from extra_likelihood"
        yield from self._shrinkage_lines()
        for name in study.penalty.learned:
            yield (
                f"{name} is learned as {dict(study.model.spec.terms)[name]}, with "
                f"{learned.effective_parameters(study, name):.1f} effective parameters; term({name!r}) gives "
                "its curve"
            )

    def prior_lines(self) -> list[str]:
        """A line for each prior that the table of estimates does not show."""
        return []

    def table_notes(self) -> Iterator[str]:
        """What must be known to read the table of estimates."""
        return iter([*self._many_lines(), *self._derived_lines()])

    def _parts(self) -> Iterator[Part]:
        yield from self.overview()
        yield ""
        yield self.table(digits=5)
        yield ""
        yield from self.table_notes()
        yield from self.prior_lines()
        if held := [f"{name} = {value}" for name, value in self.held_values()]:
            more = " and more" if len(held) > _MOST_FIXED else ""
            yield f"Fixed: {', '.join(held[:_MOST_FIXED])}{more}"
        yield from self.notes

    def _fields(self) -> dict[str, Any]:
        shared = ("estimates", "converged", "timed_out", "particles", "priors", "fixed", "notes", "seed")
        return {
            "model": self._study.model.name,
            **{name: getattr(self, name) for name in shared},
            "noise": {channel.name: channel.family.name for channel in self._study.channels},
            "residuals": self.residuals(),
            **({"formulas": self.formulas} if self.formulas else {}),
            **({"derived": {name: row for name, *row in self._derived_rows}} if self._derived_rows else {}),
        }
