"""Bands for the trajectory and for new counts, within the data and beyond."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.batch.futures import Futures, Prospect, Setting, course_of
from jaxeco.batch.risk import (
    Risk,
    checked_thresholds,
    emptied_lines,
    falls_after_the_counts,
    falls_in,
    risk_of,
)
from jaxeco.batch.scenario import Stage
from jaxeco.checks.calls import repeatable
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Integer, Numbers, NumbersLike, ParameterSets
from jaxeco.core.axes.axis import element_names
from jaxeco.core.axes.species import Shapes
from jaxeco.core.errors import ModelError, SolveError, unknown, warn_of
from jaxeco.core.formulas.given import Formula
from jaxeco.core.kinds import Map
from jaxeco.core.model import Model
from jaxeco.core.names import Names, as_names, as_numbers
from jaxeco.core.results.presentation import Alarm, Part, Table
from jaxeco.core.results.result import Result, if_portable
from jaxeco.core.timing import SLACK
from jaxeco.counts.table import Label
from jaxeco.counts.times.elapsed import Calendar
from jaxeco.solve.levels import Levels, LevelsLike
from jaxeco.solve.outcome import INDEX_ADVICE
from jaxeco.solve.recorded.reading import check_instant
from jaxeco.solve.recorded.tallies import record_formula, tallies_of
from jaxeco.study.forecast import SKIPPED, forecast, under_scenario
from jaxeco.study.observation.family import Family
from jaxeco.study.observation.model import Expected, Reading
from jaxeco.study.simulation import Locals, Runs
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import pandas as pd

# Times that draw a smooth curve: over few censuses, over many, and ahead; and the most steps of a map.
_SHORT_GRID, _LONG_GRID, _GRID_AHEAD, _MOST_STEPS = 200, 600, 121, 2000
_MANY_CENSUSES = 50  # from which the short grid would have under four times for each
# Multiples of these cover the unit square evenly (Roberts' sequence, from the plastic number).
_EVEN_STEPS = 1.324717957244746 ** np.array([-1.0, -2.0])
_COLUMNS = (
    "lower and upper bound the true abundance; count_lower and count_upper, a new count with its noise."
)


def tails(level: float) -> list[float]:
    """The quantiles at the ends of a central interval."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
    return [(1 - level) / 2, (1 + level) / 2]


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Result):
    """Draws, each (draw, time), of true abundances (`states`) and of new counts at unit effort (`counts`).

    A draw whose run failed holds NaN from then on, and is counted in `failed`. The bands at each time are of
    the draws that got there. `emptied` is the share in which more was taken of a species than there was.
    """

    times: Float[np.ndarray, " times"]
    states: dict[str, Float[np.ndarray, "draws times"]]
    expected: dict[str, Float[np.ndarray, "draws times"]]  # what each observed column is expected to show
    counts: dict[str, Float[np.ndarray, "draws times"]]
    observed: dict[
        str, tuple[Float[np.ndarray, " censuses"], Float[np.ndarray, " censuses"]]
    ]  # the times and counts of the data, at unit effort
    data_end: float
    failed: int
    series: str
    time_name: str
    labels: dict[str, str]  # each observed quantity's column and unit
    alike: int = 1  # draws in a row that share their parameters
    emptied: dict[str, float] = field(default_factory=dict)
    _prospect: Prospect | None = None
    _has_own_times: bool = True  # whether the user chose them
    notes: list[str] = field(default_factory=list)
    calendar: Calendar | None = None  # of dated counts
    _noise: dict[str, tuple[Family, Numbers, Numbers]] = field(default_factory=dict)  # with sigma and trials
    recorded: dict[str, Float[np.ndarray, "draws times"]] = field(default_factory=dict)  # as were asked for
    _recordable: dict[str, Callable[[], Float[np.ndarray, "draws times"]]] = field(default_factory=dict)
    _quantity: Callable[[Formula], Float[np.ndarray, "draws times"]] | None = None  # the draws of a formula
    _arrays: Shapes = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        """The draws can be sent to another process, even where the model's function cannot."""
        return vars(self) | {"_recordable": {}, "_quantity": None, "_prospect": if_portable(self._prospect)}

    @property
    def names(self) -> list[str]:
        """Of all that its table and its plot show."""
        return list(self.expected | self.states | self.recorded)

    @property
    def failed_by(self) -> Float[np.ndarray, " times"]:
        """The share of the draws whose run had failed by each time."""
        return np.isnan(next(iter(self.states.values()))).mean(0)

    def __getitem__(self, name: str) -> Float[np.ndarray, "draws times"]:
        """An array's axes follow the time."""
        if (shape := self._arrays.get(name)) is None:
            return self._draws(name, counts=False)
        draws = np.stack([self._draws(one, counts=False) for one in element_names(name, shape)], axis=-1)
        return draws.reshape(draws.shape[:2] + shape)

    def draws_of(self, formula: Formula) -> Float[np.ndarray, "draws times"]:
        """Those of a checked formula, as `derive` makes."""
        assert self._quantity is not None
        return self._quantity(formula)

    def _draws(self, name: str, counts: bool) -> Float[np.ndarray, "draws times"]:
        source = self.counts if counts else self.expected | self.states | self.recorded
        if not counts and name not in source and name in self._recordable:
            return self._recordable[name]()
        if name not in source:
            raise ModelError(unknown("observed species" if counts else "species", name, source))
        return source[name]

    @checked
    def band(
        self, name: str, level: float = 0.9, *, counts: bool = False, observed: bool = False
    ) -> Float[np.ndarray, "3 times"]:
        """The lower end, median and upper end at each time, by default of the true abundance.

        Args:
            name: a species or an observed quantity.
            level: the share of the draws between the ends.
            counts: True for new counts.
            observed: True for their expected value, which includes detection.
        """
        if (shape := self._arrays.get(name)) is not None:
            each = [
                self.band(one, level, counts=counts, observed=observed) for one in element_names(name, shape)
            ]
            return np.stack(each, axis=-1).reshape(3, -1, *shape)
        draws = self._draws(name, counts or observed)
        if counts and name in self._noise:
            return quantile_band(self._with_common_noise(name), level)
        return quantile_band(self.expected[name] if observed and not counts else draws, level)

    def _with_common_noise(self, name: str) -> Float[np.ndarray, "draws times"]:
        """New counts whose noise is the same share at every time, so that no chance roughens their band."""
        (family, sigma, trials), expected = self._noise[name], self.expected[name]
        shares = (np.arange(len(expected))[:, None] + 0.5) * _EVEN_STEPS % 1
        return np.asarray(family.out_of(trials).inverted(expected, sigma, shares[:, :1], shares[:, 1:]))

    @checked
    @repeatable
    def risk(self, threshold: LevelsLike = 1, *, between: bool | None = None) -> Risk:
        """The probability of having been under a threshold by each of the times after the data.

        Args:
            threshold: a level for every species, or levels by species or formula, as in {"young + adult": 1}.
            between: whether every moment counts, or only the times. By default, only times that you chose.
        """
        between = not self._has_own_times if between is None else between
        if (prospect := self._prospect) is None:
            return self._risk_at_the_times(threshold, between)
        if not (ahead := prospect.times[SKIPPED:]).size:
            raise ModelError(f"A risk needs times after the last census, at {self.data_end:g}.")
        levels = checked_thresholds(prospect.model, threshold)
        falls = prospect.run(falls_after_the_counts, levels)
        found = risk_of(falls, ahead, SKIPPED, levels, prospect.model.species, between, self.alike)
        return replace(found, calendar=self.calendar)

    def _risk_at_the_times(self, threshold: LevelsLike, between: bool) -> Risk:
        """From the states alone, once the model has been left behind."""
        if between:
            warn_of(["This prediction was pickled without its model, so its risk is only that at its times."])
        ahead, species = self.times > self.data_end, tuple(self.states)
        bare = Map(lambda t, n, p: n[:], dict.fromkeys(species, 1), scale="signed")
        levels = checked_thresholds(bare, threshold)
        states = np.stack(list(self.states.values()), axis=-1)[:, ahead]
        found = risk_of(
            falls_in(bare, levels, states), self.times[ahead], 0, levels, species, False, self.alike
        )
        return replace(found, calendar=self.calendar)

    @checked
    def to_frame(self, level: float = 0.9) -> "pd.DataFrame":
        """A pandas table of the bands: of the true abundance, and of new counts. Dated counts add a `date`.

        Args:
            level: the share of the draws within each.
        """
        import pandas as pd

        parts = []
        for name in self.names:
            bands = dict(zip(("lower", "median", "upper"), self.band(name, level), strict=True))
            if name in self.counts:
                bands["count_lower"], _, bands["count_upper"] = self.band(name, level, counts=True)
            parts.append(pd.DataFrame({"series": self.series, "time": self.times, "species": name, **bands}))
        frame = pd.concat(parts, ignore_index=True)
        return frame.assign(date=self.calendar.dates(frame["time"].to_numpy())) if self.calendar else frame

    def _fields(self) -> dict[str, Any]:
        frame = self.to_frame()
        return {
            "level": 0.9,
            "failed": self.failed,
            "emptied": self.emptied,
            "bands": (frame.astype({"date": str}) if self.calendar else frame).to_dict("list"),
        }

    def _parts(self) -> Iterator[Part]:
        times = self.times[self.times >= self.data_end] if self.times[-1] > self.data_end else self.times
        shown = times[np.unique(np.linspace(0, len(times) - 1, 7).round().astype(int))]
        frame = self.to_frame().drop(columns="series")
        frame = frame[frame["time"].isin(shown)]
        if self.calendar:
            dates = self.calendar.texts(frame["time"].to_numpy())
            frame = frame.assign(date=dates)[["date", *frame.columns.drop("date")]]
        yield "Medians and 90% bands"
        yield Table(list(frame.columns), frame.to_numpy().tolist(), 5)
        yield _COLUMNS
        yield from self.notes
        yield from emptied_lines(self.emptied)
        if self.failed:
            yield Alarm(f"{self.failed} draws failed, and are left out from then on.")


def quantile_band(draws: Float[np.ndarray, "draws times"], level: float) -> Float[np.ndarray, "3 times"]:
    """At each time, of the draws that are known there."""
    (low, high), is_lost = tails(level), np.isnan(draws)
    band = np.quantile(draws, [low, 0.5, high], axis=0)
    if (is_partial := is_lost.any(0) & ~is_lost.all(0)).any():
        band[:, is_partial] = np.nanquantile(draws[:, is_partial], [low, 0.5, high], axis=0)
    return band


def default_times(
    study: Study, row: int, until: float | None = None, has_sums: bool = False
) -> Float[np.ndarray, " times"]:
    """Times that draw a smooth curve over a series, and on to `until`."""
    times, step = study.series[row].times, study.model.step_length
    start, last = times[[0, -1]]
    end = last if until is None else max(until, last)
    if has_sums or study.observation.tallies:  # The censuses' own intervals, and then more like their last.
        ends = study.series[row].ends
        gap = ends[-1] - ends[-2] if ends.size > 1 else step or 1.0
        return np.append(
            ends[int(ends.size > 1) :], last + gap * np.arange(1, (end - last) / gap + 1 - SLACK)
        )
    if step is not None:
        steps = int((end - start) / step + SLACK)
        return start + step * np.unique(np.linspace(0, steps, min(steps + 1, _MOST_STEPS)).round())
    # Smoothed states are best known at the censuses, and each further time costs a step of the filter.
    within = (
        times
        if study.is_stochastic or np.ptp(study.series[row].columns, axis=0).any()
        else np.linspace(start, last, _SHORT_GRID if len(times) < _MANY_CENSUSES else _LONG_GRID)
    )
    return np.union1d(within, np.linspace(last, end, _GRID_AHEAD if end > last else 1))


def _states(setting: Setting, future: Futures) -> tuple[Integer, tuple[Numbers, Numbers]]:
    course = course_of(setting, future)
    return jnp.asarray(course.run.status), (course.run.values, course.emptied)


def _check_failures(model: Model, times: Float[np.ndarray, " times"], states: Runs) -> int:
    is_lost = np.isnan(states).any(2)
    if (failed := int(is_lost.any(1).sum())) == len(states):
        raise SolveError(
            "Every predicted run failed. Simulate the fitted model, or the changed one, to see why."
            + (f" {INDEX_ADVICE}." if model.spec.has_lookups else "")
        )
    message = (
        f"{failed} of {len(states)} predicted runs failed, the first by t = "
        f"{times[is_lost.any(0).argmax()]:g}. From there on the bands are of the others alone."
    )
    if failed:
        warn_of([message])
    return failed


def by_name(
    names: Sequence[str], array: Float[np.ndarray, "draws times names"]
) -> dict[str, Float[np.ndarray, "draws times"]]:
    return dict(zip(dict.fromkeys(names), np.moveaxis(array, -1, 0), strict=True))


def predict(
    study: Study,
    row: int,
    draws: ParameterSets,
    times: NumbersLike,
    rng: np.random.Generator,
    stages: Sequence[Stage] = (),
    *,
    record: Names = None,
    per_interval: Names = None,
    later_columns: Mapping[str, float] | None = None,
    treatments: Mapping[str, Label] | None = None,
) -> Prediction:
    """After the counts, `later_columns` holds the columns observed with; `treatments`, those of effects."""
    records = study.model.spec.recorded
    record, per_interval = records.each(as_names(record)), records.each(as_names(per_interval))
    for name in (name for name in record if name not in records):
        raise ModelError(f"In record: {unknown('recorded quantity', name, study.model.spec.records)}")
    study = study.tallying(tallies := tallies_of(study.model, per_interval, "{} (asked for)"))
    alike, species = study.engine.paths_per_draw, study.model.species
    draws = draws[np.arange(len(draws)) // alike]
    series, local = study.series[row], study.unknowns.local(draws, row)
    start, end = series.times[[0, -1]]
    times = np.atleast_1d(as_numbers("times", times))
    if times.ndim != 1 or not times.size or not (np.diff(times, prepend=start) >= 0).all():
        raise ModelError(f"times must be in ascending order, from the start of the run ({start:g}) on.")
    states, prospect = forecast(study, row, draws, times, stages, rng, treatments or {})
    emptied: Numbers = np.zeros((1, len(study.model.species)))
    if len(prospect.times) > SKIPPED:
        ahead, emptied = prospect.run(_states, Levels(np.zeros(0)))
        states = np.concatenate([states, ahead[:, SKIPPED : len(prospect.times)]], axis=1)
    failed = _check_failures(study.model, times, states)
    observation, columns = study.observation, series.columns_at(times)
    for name, value in (later_columns or {}).items():
        columns[times > end, observation.columns.index(name)] = value
    if observation.varying:
        columns[times > end, -1] = -1

    def seen_with(local: Locals) -> Expected:
        return observation.expected(
            prospect.model, observation.at_census(local[:, None], columns), times, states, columns=columns
        )

    expected = under_scenario(study, local, prospect, times, lambda own: seen_with(own).mean)
    trials = np.broadcast_to(observation.trials(columns), expected.shape[1:])

    def recorded(name: str) -> Float[np.ndarray, "draws times"]:
        check_instant(study.model.spec, formula := record_formula(study.model.spec, name))
        return quantity(formula)

    def quantity(formula: Formula) -> Float[np.ndarray, "draws times"]:
        def values_with(own: Locals) -> Float[Numbers, "draws times 1"]:
            return observation.values_of([Reading(formula)], prospect.model, own[:, None], times, states)

        return under_scenario(study, local, prospect, times, values_with)[..., 0]

    sums = by_name(as_names(per_interval), states[..., states.shape[-1] - len(tallies) :])
    # A channel of the same name shares its row and its panel, and so must be of the same kind.
    is_sum = {channel.name: channel.tally is not None for channel in study.channels}
    shown = {
        f"{name} at that time" if is_sum.get(name) else name: recorded(name)
        for name in as_names(record)
        if name not in sums
    } | {name if is_sum.get(name, True) else f"{name} in the interval": own for name, own in sums.items()}
    seen = ~np.isnan(series.counts)
    errors = series.usual(series.errors, 0.0)
    now = observation.at_census(local[:, None], columns)
    counts = observation.draw(now, Expected(expected, expected, trials), errors, rng)
    sigma = np.asarray(study.observation.sigma(now, errors))
    names = [channel.name for channel in study.channels]

    observed = {
        name: (series.times[seen[:, i]], (series.counts / series.effort)[seen[:, i], i])
        for i, name in enumerate(names)
    }
    return Prediction(
        times,
        by_name(species, states[..., : len(species)]),
        by_name(names, expected),
        by_name(names, counts),
        observed,
        float(end),
        failed,
        series.name,
        with_unit(study, study.data.time_name),
        {
            c.name: with_unit(study, c.column) + (f" per {c.effort}" if c.effort else "")
            for c in study.channels
        },
        alike,
        dict(zip(species, emptied.mean(0).tolist(), strict=False)),
        prospect,
        calendar=study.data.calendar,
        _noise={c.name: (c.family, sigma[..., i], trials[:, i]) for i, c in enumerate(study.channels)},
        recorded=shown,
        _recordable={name: partial(recorded, name) for name in records},
        _quantity=quantity,
        _arrays={**records.arrays, **species.arrays},
    )


def with_unit(study: Study, column: str) -> str:
    unit = study.data.units.get(column)
    return f"{column} ({unit})" if unit else column
