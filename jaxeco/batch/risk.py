"""The probability that a population falls under a threshold by a date.

This is the quasi-extinction risk (Ginzburg et al. 1982), estimated as the share of simulated runs that have
fallen (Morris and Doak 2002). Its sampling error is binomial.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.batch.futures import Futures, Prospect, Setting, copies, course_of
from jaxeco.batch.runs import Batch
from jaxeco.compiling.kernels import first_true
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Integer, Numbers, NumbersLike, Times
from jaxeco.core.errors import ModelError, SolveError, unknown, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import as_count
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Result
from jaxeco.counts.times.elapsed import Calendar
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.solve.chance.environment import Correlation
from jaxeco.solve.checked_inputs import BySpecies
from jaxeco.solve.levels import Levels, LevelsLike, checked_levels
from jaxeco.solve.outcome import logarithms
from jaxeco.solve.settings import SolverOptions

ByTime = dict[str, Float[np.ndarray, " times"]]

_SHARES = (0.05, 0.5, 0.95)  # whose times are printed
_MOST_RUNS = 50_000_000  # Each run keeps a few numbers in memory, so more would exhaust it.
_CURVE_POINTS = 1000  # enough for the plotted curve to look smooth
_ROUNDING = 1e-9  # keeps a whole number of runs from being rounded up to the next


class RiskOptions(SolverOptions, total=False):
    correlation: Correlation | None
    precision: str
    chunk_size: int | None


def emptied_lines(emptied: dict[str, float]) -> list[str]:
    return [
        f"In {100 * share:.3g}% of the runs, more was taken of {name} than there was, which left 0."
        for name, share in emptied.items()
        if share
    ]


@dataclass(frozen=True, repr=False, eq=False)
class Risk(Result):
    """For each species or formula, the share of runs that had been under its threshold by each of `times`.

    Attributes:
        between: whether `probability` counts every moment, or only the `times` themselves.
        at_any_moment: the probability that counts every moment, in either case.
        failed: the runs that failed before they fell, and so may be missing from the share.
        undecided: their share of all the runs, by each time.
        emptied: for each species, the share of runs in which more was taken than there was.
        calendar: what turns the times into dates, if they follow dated counts.
    """

    times: Times
    thresholds: dict[str, float]
    probability: ByTime
    runs: int
    failed: int
    alike: int = 1  # runs in a row that share one draw of the parameters
    between: bool = False
    at_any_moment: ByTime = field(default_factory=dict)
    undecided: ByTime = field(default_factory=dict)
    emptied: dict[str, float] = field(default_factory=dict)
    _crossings: dict[str, Float[np.ndarray, " runs"]] = field(default_factory=dict)  # ascending
    calendar: Calendar | None = None

    @checked
    def time(self, species: str, share: float = 0.5) -> float:
        """When that share of the runs had fallen (unless `between`, one of `times`); infinite if later.

        Args:
            species: a species or formula that has a threshold.
            share: of the runs, above 0 and up to 1. The default gives the median time.
        """
        if species not in self.probability:
            raise ModelError(unknown("species", species, self.probability))
        if not 0 < share <= 1:
            raise ModelError(f"share must lie above 0 and up to 1, as 0.5 does, not {share}.")
        first = float(np.min(self.times, where=self.probability[species] >= share, initial=np.inf))
        if not self.between:
            return first
        fallen = int(np.ceil(share * self.runs - _ROUNDING))
        return min(first, float(self._crossings[species][fallen - 1]))

    @checked
    def curve(self, species: str) -> tuple[Times, Float[np.ndarray, " times"]]:
        """Times, and the probability by each. With `between`, they fill the gaps between `times`."""
        if not self.between:
            return self.times, self.probability[species]
        times = np.union1d(self.times, np.linspace(self.times[0], self.times[-1], _CURVE_POINTS))
        return times, np.searchsorted(self._crossings[species], times, "right") / self.runs

    def _times(self, species: str) -> dict[str, float]:
        return {f"{share:.0%}": self.time(species, share) for share in _SHARES}

    def _fields(self) -> dict[str, Any]:
        fields = {name: value for name, value in super()._fields().items() if name != "calendar"}
        return fields | {"time": {name: self._times(name) for name in self.probability}}

    def _when(self, time: float) -> str:
        if not np.isfinite(time):
            return "later"
        return self.calendar.texts(np.array([time]))[0] if self.calendar else f"{time:.6g}"

    def _parts(self) -> Iterator[Part]:
        rows, notes = [], []
        for name, shares in self.probability.items():
            error = np.sqrt(shares[-1] * (1 - shares[-1]) * self.alike / self.runs)
            times = map(self._when, self._times(name).values())
            rows.append([name, self.thresholds[name], shares[-1], error, *times])
            if (ever := self.at_any_moment.get(name, shares)[-1]) > shares[-1] + error:
                notes.append(
                    f"That is at the given times. With the moments between them, {name} has {ever:.3g}."
                )
        end = ("" if self.calendar else "t = ") + self._when(float(self.times[-1]))
        title = f"Probability of falling under the threshold by {end}, from {self.runs} runs"
        if self.failed:
            notes.append(f"{self.failed} runs failed first, so the risk may be higher.")
        header = ["species", "threshold", "probability", "sampling error", *(f"{x:.0%} by" for x in _SHARES)]
        yield title
        yield Table(header, rows, 3)
        yield from notes
        yield from emptied_lines(self.emptied)


class Falls(NamedTuple):
    """The position among a run's times by which each thing first happened; beyond them if it never did."""

    at_a_time: Int[Numbers, "*runs levels"]  # being under a level at one of the times
    at_any_moment: Int[Numbers, "*runs levels"]
    failure: Int[Numbers, "*runs"]
    crossed: Float[Numbers, "*runs levels"]
    emptied: Bool[Numbers, "*runs species"]


def _falls(setting: Setting, future: Futures, counts: Bool[Numbers, " times"]) -> tuple[Integer, Falls]:
    course = course_of(setting, future)
    is_under = (course.margins < 0) & counts[:, None]
    falls = Falls(
        at_a_time=first_true(is_under),
        at_any_moment=first_true(is_under | (course.lowest < 0)),
        failure=first_true(jnp.isnan(course.run.values).any(1)),
        crossed=course.crossed,
        emptied=course.emptied,
    )
    return jnp.asarray(course.run.status), falls


def _falls_from_the_start(setting: Setting, future: Futures) -> tuple[Integer, Falls]:
    return _falls(setting, future, np.ones(len(setting.times), bool))


def falls_after_the_counts(setting: Setting, future: Futures) -> tuple[Integer, Falls]:
    return _falls(setting, future, setting.times > setting.lookout.since)


def falls_in(model: Model, levels: Levels, states: Float[np.ndarray, "runs times species"]) -> Falls:
    """What states alone show, with nothing known of the moments between them."""
    margins = jax.vmap(jax.vmap(lambda state: levels.margins(model, 0.0, state, logarithms(state))))(states)
    firsts = np.asarray(jax.vmap(first_true)(margins < 0))
    failure = np.asarray(jax.vmap(first_true)(np.isnan(states).any(2)))
    return Falls(firsts, firsts, failure, crossed=np.inf + firsts, emptied=np.zeros(states[:, 0].shape, bool))


def risk_of(
    falls: Falls,
    times: Times,
    skipped: int,
    levels: Levels,
    species: tuple[str, ...],
    between: bool,
    alike: int = 1,
) -> Risk:
    """The risk by each of `times`, which in the runs come after so many `skipped` ones."""
    runs = len(falls.failure)
    last = skipped + len(times)

    def shares(firsts: Int[Numbers, "runs levels"]) -> ByTime:
        counts = (np.bincount(own, minlength=last).cumsum()[skipped:last] for own in np.asarray(firsts).T)
        return {name: own / runs for name, own in zip(levels.names, counts, strict=True)}

    fallen = falls.at_any_moment if between else falls.at_a_time
    undecided = np.where(fallen < last, last, falls.failure[:, None])
    failed = int((undecided < last).any(1).sum())
    if failed == runs:
        raise SolveError("Every run failed. Run je.simulate once with the same settings to see why.")
    if failed:
        warn_of([f"{failed} of {runs} runs failed, so the risk may be higher."])
    # A run that starts under a level has not crossed it.
    fallen_by = np.append(times, np.inf)[np.clip(fallen - skipped, 0, len(times))]
    crossed = np.minimum(falls.crossed, fallen_by)
    return Risk(
        times=times,
        thresholds=levels.by_name(),
        probability=shares(fallen),
        runs=runs,
        failed=failed,
        alike=alike,
        between=between,
        at_any_moment=shares(falls.at_any_moment),
        undecided=shares(undecided),
        emptied=dict(zip(species, np.mean(falls.emptied, 0).tolist(), strict=True)),
        _crossings=dict(zip(levels.names, np.sort(crossed, axis=0).T, strict=True)),
    )


def checked_thresholds(model: Model, threshold: LevelsLike) -> Levels:
    if not len(levels := checked_levels(model, threshold, "threshold")):
        raise ModelError(f"Give a threshold, as in threshold=1 or threshold={{{model.species[0]!r}: 10}}.")
    return levels


@checked
def extinction_risk(
    model: ModelLike,
    times: NumbersLike,
    threshold: LevelsLike = 1,
    *,
    process_noise: BySpecies | None = None,
    between: bool = False,
    runs: int = 4000,
    seed: int = 0,
    **solving: Unpack[RiskOptions],
) -> Risk:
    """The probability of having been under `threshold` at any of `times`, and the time that it takes.

    Chance comes from the model's own draws or flows, and from any `process_noise`.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        times: the times at which the runs are looked at. They start at the first.
        threshold: a level for every species, or levels by species or formula, as in {"young + adult": 1}.
            Under the default, not one individual is left.
        process_noise: environmental noise, as in `simulate`.
        between: count every moment between the times too.
        runs: how many runs to make. Four times as many halve the sampling error.
        seed: the seed of the noise, and of the model's own draws.
        rtol, solver, max_steps, history_size, correlation: as in `simulate`.
        chunk_size: as in `simulate_batch`.
        precision: the runs are in float64 whatever it is, and "float32" only loosens `rtol`.

    Examples:
        >>> model = je.models.ricker().replace(population_0=100)
        >>> risk = je.extinction_risk(model, np.arange(21), threshold=40, process_noise=0.35)
        >>> round(float(risk.probability["population"][-1]), 1)
        0.5
    """
    model = as_model(model)
    if process_noise is None and not model.spec.draws:
        raise ModelError(
            f"Nothing in {model.name} is random, so every run is the same. Give process_noise "
            "(--process-noise), or write the model with je.random."
        )
    runs = as_count("runs", runs, _MOST_RUNS)
    levels = checked_thresholds(model, threshold)
    options: dict[str, Any] = dict(solving)
    if options.get("precision") == "float32":
        warn_of(['A risk is computed in float64. precision="float32" only loosens rtol, to 1e-5.'])
    chunk = options.pop("chunk_size", None)
    if chunk is not None:
        chunk = as_count("chunk_size", chunk, _MOST_RUNS)
    # A batch of one run, which checks the options and prepares the model.
    start = {model.initial_names[0]: model.initial_state[:1]}
    batch = Batch(model, times, start, process_noise=process_noise, seed=seed, **options)
    assert batch.noise is not None
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.PRNGKey(seed), np.arange(runs))
    futures = Futures(*copies((model.vector, batch.noise[0]), runs), np.asarray(keys))
    prospect = Prospect(batch.model, batch.times, batch.settings, float(batch.times[0]), futures)
    falls = prospect.run(_falls_from_the_start, levels, chunk)
    return risk_of(falls, batch.times, 0, levels, model.species, between)
