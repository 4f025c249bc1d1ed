"""What can be asked of a fit or a posterior. Each answer carries the uncertainty of its draws."""

import dataclasses
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxeco.analysis.equilibria.root_search import TooManyFacesError
from jaxeco.analysis.large.resilience import Resilience, resilience_over
from jaxeco.analysis.skeleton import marked
from jaxeco.batch.scenario import Change
from jaxeco.checks import consequences, prediction, predictive, tipping
from jaxeco.checks.calendar import time_of
from jaxeco.checks.calls import repeatable
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Estimates, NumbersLike
from jaxeco.core.errors import ModelError, listing
from jaxeco.core.layout import Key
from jaxeco.core.names import as_numbers
from jaxeco.core.results.presentation import Alarm
from jaxeco.core.results.result import Diagnosed
from jaxeco.counts.table import Label
from jaxeco.study.draws import Draws, Ensemble
from jaxeco.study.forecast import after_the_counts
from jaxeco.study.study import Study
from jaxeco.study.unobserved.futures import notes_on_futures
from jaxeco.study.unobserved.units import Unit, draws_of_unit

if TYPE_CHECKING:
    from jaxeco.analysis.two_parameters.plane import BifurcationCurves


def _apart_from_columns(
    study: Study, given: Mapping[str, Change | str]
) -> tuple[dict[str, Change], dict[str, float], dict[str, Label]]:
    """What changes the model; and the later values of columns that are observed with, and of treatments."""
    treatments = dict[str, Label]()
    for name in given.keys() & (study.design.table.columns if study.design else ()):
        if not isinstance(value := given[name], str | Real):
            raise ModelError(f"Give the treatment {name} one value to hold it at.")
        treatments[name] = value if isinstance(value, str) else float(value)
    names = [
        name
        for name in study.observation.columns
        if name in given and name not in study.model.spec.covariates
    ]
    columns = {}
    for name in names:
        if (number := as_numbers(name, given[name])).shape:
            raise ModelError(f"Give the column {name} one number to hold it at.")
        columns[name] = float(number)
    apart = {*columns, *treatments}.difference(study.model.spec.covariates)
    return (
        {name: cast(Change, change) for name, change in given.items() if name not in apart},
        columns,
        treatments,
    )


class Questions(Diagnosed):
    """The part of a result that needs only its `uncertainty`."""

    _study: Study
    _values: Estimates

    @cached_property
    def uncertainty(self) -> Draws:
        """The draws of the parameters from which every band and probability is made."""
        raise NotImplementedError

    def varying_parameters(self) -> list[str]:
        """The model's parameters and covariates that differ between series."""
        study = self._study
        covariates = study.model.spec.covariates if len(study.series) > 1 else ()
        return [*(key.name for key in self._varying_keys()), *covariates]

    def _varying_keys(self) -> list[Key]:
        layout = self._study.model.layout
        by_series = self._study.packed.rows.locals_at(self._values)[:, layout.parameters]
        return [layout.keys[i] for i in np.flatnonzero(np.ptp(by_series, axis=0) > 0)]

    def _about(self, series: Label | None, unit: Unit | None) -> tuple[Draws, int, list[str]]:
        """The draws for a series or a unit, its row in their study, and notes."""
        if unit is None:
            return self.uncertainty, self._study.row(series), []
        draws, notes = draws_of_unit(
            self.uncertainty, None if series is None else self._study.row(series), unit
        )
        return draws, 0, notes

    def _ensemble(
        self,
        series: Label | None,
        unit: Unit | None,
        change: Mapping[str, Change] | None,
        draws: int,
        seed: int,
    ) -> Ensemble:
        if unit is not None:
            uncertainty, row, notes = self._about(series, unit)
            found = uncertainty.ensemble(row, change, draws, seed)
            return found._replace(caveats=[*notes, *found.caveats])
        row = 0 if series is None and not self.varying_parameters() else self._study.row(series)
        return self.uncertainty.ensemble(row, change, draws, seed)

    @checked
    @repeatable
    def predict(
        self,
        times: NumbersLike | None = None,
        *,
        until: float | str | date | None = None,
        series: Label | None = None,
        unit: Unit | None = None,
        change: Mapping[str, Change] | None = None,
        change_at: float | str | date | None = None,
        covariates: Mapping[str, Change | str] | None = None,
        record: Sequence[str] | None = None,
        per_interval: Sequence[str] | None = None,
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
                A column that an observed quantity reads takes a number; it otherwise keeps its last value.
                A treatment takes a number or a level.
            record: recorded quantities to show in the table and the plot.
            per_interval: recorded quantities to sum since the census before; after the last, since the time
                before.
            series: the name of one, if the fit has several.
            unit: with `effects`, a run in a unit that was not counted: "new", or its treatments and groups,
                as in {"temperature": 22, "site": "north"}. It may also set initial values. Groups it leaves
                open are new; with `series`, all that it leaves open is as in that series.
            draws: how many of the parameters to take.
            seed: of the random numbers.

        Examples:
            >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
            >>> fit = je.fit("ricker", counts)
            >>> fit.predict([25, 30]).band("population").shape
            (3, 2)
        """
        rng = np.random.default_rng(seed)
        uncertainty, row, of_unit = self._about(series, unit)
        study, values = uncertainty.study, uncertainty.take(draws, rng)
        until = None if until is None else time_of(study.data, until)
        later, columns, treatments = _apart_from_columns(study, covariates or {})
        after, notes = after_the_counts(study.series[row], later)
        stages = [
            after,
            (after[0] if change_at is None else time_of(self._study.data, change_at), change or {}),
        ]
        own = prediction.default_times(study, row, until, bool(per_interval)) if times is None else times
        found = prediction.predict(
            study,
            row,
            values,
            own,
            rng,
            stages,
            record=record,
            per_interval=per_interval,
            later_columns=columns,
            treatments=treatments,
        )
        if found.times[-1] > found.data_end:
            notes += notes_on_futures(study, treatments)
        if found.times[-1] > found.data_end and (
            kept := [name for name in self._study.observation.columns if name not in columns]
        ):
            notes.append(f"After the last census, {listing(kept)} is held at its last value.")
        return dataclasses.replace(
            found,
            notes=[*of_unit, *notes, *map(Alarm, self.uncertainty.diagnostics)],
            _has_own_times=times is not None,
        )

    @checked
    @repeatable
    def check(self, *, draws: int = 500, seed: int = 0) -> predictive.PredictiveCheck:
        """Compare the counts with data sets simulated from the fitted model.

        Args:
            draws: how many data sets to simulate.
            seed: of the random numbers.
        """
        rng = np.random.default_rng(seed)
        values = self.uncertainty.take(draws, rng)
        return predictive.predictive_check(self._study, values, "posterior", rng)

    @checked
    @repeatable
    def stability(
        self,
        *,
        series: Label | None = None,
        unit: Unit | None = None,
        change: Mapping[str, Change] | None = None,
        level: float = 0.9,
        draws: int = 1000,
        seed: int = 0,
    ) -> consequences.Outlook | Resilience:
        """The probabilities of coexistence, stability and invasion, and intervals for the equilibria.

        With too many species to try every subset of them, it is `resilience`.
        Listed events that go on at even intervals are kept. The result says if it leaves any others out.

        Args:
            series: the name of one, if the fit has several.
            unit: as in `predict`.
            change: as in `predict`, but lasting; it also holds covariates constant.
            level: of the intervals.
            draws: how many of the parameters to take.
            seed: of the random numbers.
        """
        model, vectors, caveats = self._ensemble(series, unit, change, draws, seed)
        try:
            return consequences.outlook(model, vectors, level, caveats)
        except TooManyFacesError:
            return resilience_over(model, vectors, caveats)

    @checked
    @repeatable
    def tipping_point(
        self,
        parameter: str,
        span: tuple[float, float],
        *,
        series: Label | None = None,
        unit: Unit | None = None,
        change: Mapping[str, Change] | None = None,
        level: float = 0.9,
        draws: int = 400,
        seed: int = 0,
        cycles: bool = False,
    ) -> tipping.TippingPoint:
        """Where a parameter makes coexistence gain or lose stability, and how far off that is.

        Args:
            parameter: the one that would change.
            span: its lowest and highest value.
            series: the name of one, if the fit has several.
            unit: as in `predict`.
            change: as in `predict`, but lasting; it also holds covariates constant.
            level: of the intervals.
            draws: how many of the parameters to take.
            seed: of the random numbers.
            cycles: True if a stable cycle that takes over from the equilibrium is no change. What counts then
                is its own fold, flip, torus or homoclinic end, or the loss of a species from it.
        """
        model, vectors, caveats = self._ensemble(series, unit, change, draws, seed)
        return tipping.tipping_point(model, vectors, parameter, span, level, cycles, caveats)

    @checked
    @repeatable
    def bifurcation_curves(
        self,
        ranges: Mapping[str, tuple[float, float]],
        *,
        series: Label | None = None,
        unit: Unit | None = None,
        change: Mapping[str, Change] | None = None,
        draws: int = 400,
        seed: int = 0,
    ) -> "BifurcationCurves":
        """`je.bifurcation_curves` at the estimates, with draws of the two parameters as a cloud.

        Args:
            ranges: the lowest and highest value of two parameters, by name.
            series: the name of one, if the fit has several.
            unit: as in `predict`.
            change: as in `predict`, but lasting; it also holds covariates constant.
            draws: how many of the parameters to take.
            seed: of the random numbers.
        """
        from jaxeco.analysis.two_parameters.plane import bifurcation_curves

        model, vectors, caveats = self._ensemble(series, unit, change, draws, seed)
        centre = np.median(vectors, axis=0) if change else model.vector
        curves = bifurcation_curves(model.with_vector(centre), ranges).with_draws(vectors)
        curves = dataclasses.replace(curves, notes=[*caveats, *curves.notes])
        return marked(curves) if model.spec.draws else curves
