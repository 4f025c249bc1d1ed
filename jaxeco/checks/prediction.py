"""Bands for the trajectory and for new counts, within the data and beyond."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxeco.batch.risk import Risk, risk_of
from jaxeco.core.arrays import Draws, NumbersLike
from jaxeco.core.drivers import CurveLike
from jaxeco.core.errors import JaxecoWarning, ModelError, SolveError, unknown
from jaxeco.core.names import as_numbers
from jaxeco.core.result import Result, table
from jaxeco.solve.checked_inputs import BySpecies
from jaxeco.solve.outcome import INDEX_ADVICE
from jaxeco.study import simulation
from jaxeco.study.particles.paths import PATHS_PER_PASS, particle_paths
from jaxeco.study.simulation import Change
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import pandas as pd


def tails(level: float) -> list[float]:
    """The quantiles at the ends of a central interval."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
    return [(1 - level) / 2, (1 + level) / 2]


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Result):
    """Draws, each (draw, time), of true abundances (`states`) and of new counts at unit effort (`counts`).

    A draw whose run failed holds NaN, is counted in `failed`, and is left out of the bands.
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

    def __getitem__(self, name: str) -> Float[np.ndarray, "draws times"]:
        return self._draws(name, counts=False)

    def _draws(self, name: str, counts: bool) -> Float[np.ndarray, "draws times"]:
        source = self.counts if counts else self.expected | self.states
        if name not in source:
            raise ModelError(unknown("observed species" if counts else "species", name, source))
        return source[name]

    def band(
        self, name: str, level: float = 0.9, *, counts: bool = False, observed: bool = False
    ) -> Float[np.ndarray, "3 times"]:
        """The lower end, median and upper end at each time, of the true abundance.

        With `counts`, of new counts; with `observed`, of their expected value, which includes detection.
        """
        draws = self._draws(name, counts or observed)
        return quantile_band(self.expected[name] if observed and not counts else draws, level)

    def risk(self, threshold: BySpecies = 1) -> Risk:
        """The probability of having been under a threshold by each of the times after the data."""
        if not (ahead := self.times > self.data_end).any():
            raise ModelError(f"A risk needs times after the last census, at {self.data_end:g}.")
        values = np.stack(list(self.states.values()), axis=-1)
        return risk_of(self.times[ahead], values[:, ahead], list(self.states), threshold, self.alike)

    def to_frame(self, level: float = 0.9) -> "pd.DataFrame":
        """A pandas table of the bands."""
        import pandas as pd

        parts = []
        for name in self.expected | self.states:
            bands = dict(zip(("lower", "median", "upper"), self.band(name, level), strict=True))
            if name in self.counts:
                bands["count_lower"], _, bands["count_upper"] = self.band(name, level, counts=True)
            parts.append(pd.DataFrame({"series": self.series, "time": self.times, "species": name, **bands}))
        return pd.concat(parts, ignore_index=True)

    def to_dict(self) -> dict[str, Any]:
        return {"level": 0.9, "failed": self.failed, "bands": self.to_frame().to_dict("list")}

    def __str__(self) -> str:
        times = self.times[self.times >= self.data_end] if self.times[-1] > self.data_end else self.times
        shown = times[np.unique(np.linspace(0, len(times) - 1, 7).round().astype(int))]
        frame = self.to_frame().drop(columns="series")
        text = table(list(frame.columns), frame[frame["time"].isin(shown)].to_numpy().tolist(), 5)
        return f"Medians and 90% bands\n{text}" + (
            f"\n{self.failed} draws failed and are left out." if self.failed else ""
        )


def quantile_band(draws: Float[np.ndarray, "draws times"], level: float) -> Float[np.ndarray, "3 times"]:
    low, high = tails(level)
    sound = draws[~np.isnan(draws).any(1)]
    return (
        np.quantile(sound, [low, 0.5, high], axis=0) if len(sound) else np.full((3, draws.shape[1]), np.nan)
    )


def default_times(study: Study, row: int, until: float | None = None) -> Float[np.ndarray, " times"]:
    """Times that draw a smooth curve over a series, and on to `until`."""
    times, step = study.series[row].times, study.model.step_length
    start, last = times[[0, -1]]
    end = last if until is None else max(until, last)
    if step is not None:
        steps = int((end - start) / step + 1e-3)
        return start + step * np.unique(np.linspace(0, steps, min(steps + 1, 2000)).round())
    # Smoothed states are best known at the censuses, and each further time costs a step of the filter.
    within = times if study.structure.filtered else np.linspace(start, last, 200 if len(times) < 50 else 600)
    return np.union1d(within, np.linspace(last, end, 121 if end > last else 1))


def predict(
    study: Study,
    row: int,
    draws: Draws,
    times: NumbersLike,
    rng: np.random.Generator,
    change: Mapping[str, Change],
    change_at: float | None,
    covariates: Mapping[str, CurveLike],
) -> Prediction:
    if study.structure.particles:  # Each pass of the filter gives several paths.
        draws = draws[np.arange(len(draws)) // PATHS_PER_PASS]
    series, local = study.series[row], study.unknowns.local(draws, row)
    start, end = series.times[[0, -1]]
    times = np.atleast_1d(as_numbers("times", times))
    if times.ndim != 1 or not times.size or not (np.diff(times, prepend=start) >= 0).all():
        raise ModelError(f"times must be in ascending order, from the start of the run ({start:g}) on.")
    change_at = end if change_at is None else change_at
    model, vectors = simulation.future_model(study, row, local, change, change_at, covariates)
    if study.structure.filtered and change and change_at < end:
        raise ModelError(
            f"With process noise, a change can start only at or after the last census ({end:g})."
        )
    if study.structure.particles:
        states = particle_paths(study, row, model, vectors, local, times, rng)
    elif study.structure.filtered:
        within = times <= end
        states = simulation.smoothed_paths(study, row, draws, np.append(times[within], end), rng)
        vectors = np.column_stack([vectors[:, : -states.shape[2]], states[:, -1]])
        states = states[:, :-1]
        if not within.all():
            ahead = simulation.fresh_paths(study, model, vectors, local, np.append(end, times[~within]), rng)
            states = np.concatenate([states, ahead[:, 1:]], axis=1)
    else:
        states = simulation.fresh_paths(study, model, vectors, local, np.append(start, times), rng)[:, 1:]
    failed = int(np.isnan(states).any((1, 2)).sum())
    if failed == len(draws):
        raise SolveError(
            "Every predicted run failed. Simulate the fitted model, or the changed one, to see why."
            + f" {INDEX_ADVICE}." * model.spec.has_lookups
        )
    if failed:
        warnings.warn(
            f"{failed} of {len(draws)} predicted runs failed, and are left out of the bands.",
            JaxecoWarning,
            3,
        )
    expected = simulation.expected_counts(study, local, states)
    if change:  # An observed quantity may hold a parameter too.
        moved = simulation.after_change(study, local, model, vectors)
        expected[:, times > change_at] = simulation.expected_counts(study, moved, states)[
            :, times > change_at
        ]
    seen = ~np.isnan(series.counts)
    errors = np.array(
        [
            [
                np.median(column[rows]) if rows.any() else 0
                for column, rows in zip(series.errors.T, seen.T, strict=True)
            ]
        ]
    )
    counts, names = (
        simulation.noisy_counts(study, local, expected, errors, rng),
        [channel.name for channel in study.channels],
    )

    def by_name(
        names: Sequence[str], array: Float[np.ndarray, "draws times names"]
    ) -> dict[str, Float[np.ndarray, "draws times"]]:
        return dict(zip(names, np.moveaxis(array, -1, 0), strict=True))

    observed = {
        name: (series.times[seen[:, i]], (series.counts / series.effort)[seen[:, i], i])
        for i, name in enumerate(names)
    }
    return Prediction(
        times,
        by_name(study.model.species, states),
        by_name(names, expected),
        by_name(names, counts),
        observed,
        float(end),
        failed,
        series.name,
        with_unit(study, study.data.time_name),
        {c.name: with_unit(study, c.column) + f" per {c.effort}" * bool(c.effort) for c in study.channels},
        PATHS_PER_PASS if study.structure.particles else 1,
    )


def with_unit(study: Study, column: str) -> str:
    unit = study.data.units.get(column)
    return f"{column} ({unit})" if unit else column
