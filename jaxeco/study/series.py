"""Each series of the data with its own copy of the model: its start, covariates, events and history."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxeco.core.drivers import make_curve
from jaxeco.core.errors import DataError, JaxecoError, ModelError, listing, unknown
from jaxeco.core.events import Event
from jaxeco.core.model import Model
from jaxeco.core.timing import SLACK
from jaxeco.counts.table import Counts
from jaxeco.solve.checked_inputs import checked_times
from jaxeco.solve.recurrence import lasting
from jaxeco.study.observation.channels import Channel, Observe, Observed, find_column

FIRST_DETECTION = 0.5  # the guess of one that is estimated, in the middle of its range

Option = TypeVar("Option")
EventsBySeries = Iterable[Event] | Mapping[str, Iterable[Event]]
Starts = float | Mapping[str, float]  # the time at which the run starts, for all series or by name
_MOST_NOTES = 6  # on absent species, beyond which one note names the series


@dataclass(frozen=True, eq=False)
class Series:
    """The start, and the censuses at which something was counted; the arrays are (census, channel)."""

    name: str
    model: Model
    times: Float[np.ndarray, " times"]
    counts: Float[np.ndarray, "times channels"]
    effort: Float[np.ndarray, "times channels"]
    errors: Float[np.ndarray, "times channels"]  # known standard errors, on the scale of the noise's sigma
    columns: Float[np.ndarray, "times columns"]  # those that quantities read, or that hold trials
    ends: Float[np.ndarray, " censuses"]  # of the intervals over which anything is summed
    absent: tuple[str, ...]
    has_known_start: bool = False  # its model's initial state is given by the data, and is not estimated

    @property
    def starts_early(self) -> bool:
        """Whether the run starts before the first count."""
        return bool(np.isnan(self.counts[0]).all())

    @property
    def slack(self) -> float:
        """How far apart two times may be, and still be the same step of a map."""
        return SLACK * (self.model.step_length or 0)

    def places_of(self, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        """For each time, the last of the series' own that is not after it."""
        return np.searchsorted(self.times, times + self.slack, side="right") - 1

    @property
    def since(self) -> Float[np.ndarray, " times"]:
        """When the interval began that holds each time."""
        return self.ends[np.maximum(np.searchsorted(self.ends, self.times - self.slack) - 1, 0)]

    def columns_at(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times columns"]:
        """Those of the nearest census."""
        return self.columns[np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)]

    def usual(
        self, values: Float[np.ndarray, "times channels"], otherwise: float
    ) -> Float[np.ndarray, " channels"]:
        """Each channel's median of its efforts or errors, where it was counted."""
        pairs = zip(values.T, ~np.isnan(self.counts.T), strict=True)
        return np.array(
            [np.median(column[is_seen]) if is_seen.any() else otherwise for column, is_seen in pairs]
        )

    def abundance(self, channels: Sequence[Channel], species: str) -> Float[np.ndarray, " times"]:
        """A species' abundance as its counts suggest it, with NaN where they say nothing."""
        for i, channel in enumerate(channels):
            if channel.name == species and channel.of is None:
                fraction = FIRST_DETECTION if channel.detection == "estimate" else channel.detection
                return self.counts[:, i] / self.effort[:, i] / fraction
        return np.full(len(self.times), np.nan)

    def take(self, rows: Shaped[np.ndarray, " picked"]) -> "Series":
        arrays = {
            name: getattr(self, name)[rows] for name in ("times", "counts", "effort", "errors", "columns")
        }
        return dataclasses.replace(self, **arrays)


def split_rows(data: Counts) -> dict[str, Counts]:
    edges = np.flatnonzero(data.labels[1:] != data.labels[:-1]) + 1
    return {
        str(data.labels[rows[0]]): data.take(rows) for rows in np.split(np.arange(len(data.times)), edges)
    }


def by_series(
    option: str, given: Option | Mapping[str, Option] | None, names: Iterable[str]
) -> dict[str, Option]:
    """An option that is a dict by series, or one value for all of them."""
    names = list(names)
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(names, given)
    for name in given:
        if str(name) not in names:
            raise DataError(f"In {option}: {unknown('series', str(name), names)}")
    return {str(name): value for name, value in given.items()}


def find_absent(
    model: Model,
    data: Counts,
    observe: Observe | None,
    events: EventsBySeries | None,
    given: Mapping[str, Sequence[str]] | None,
) -> tuple[Counts, dict[str, list[str]]]:
    """Which species each series lacks, and the data without those species' zeros.

    A species is absent where the user says so, or where it cannot immigrate and all its counts are 0.
    """
    parts = split_rows(data)
    stated: dict[str, Sequence[str]] = by_series("absent", given, parts)
    absent = {name: [who] if isinstance(who, str) else list(who) for name, who in stated.items()}
    for species in (
        species for listed in absent.values() for species in listed if species not in model.species
    ):
        raise ModelError(f"In absent: {unknown('species', species, model.species)}")
    columns, events = dict(data.columns), by_series("events", events, parts)
    for i, species in enumerate(model.species):
        how = observe.get(species, species) if isinstance(observe, Mapping) else species
        column = find_column(data, (how.column if isinstance(how, Observed) else how) or species)
        is_quantity = isinstance(how, Observed) and (how.of is not None or how.per_interval)
        if column is None or how is None or is_quantity or not model.spec.vanishing[i]:
            continue
        for name, part in parts.items():
            seen = part[column][~np.isnan(part[column])]
            own = model.with_events(events[name]) if name in events else model
            if any(
                table.add[:, i].any() for table in filter(None, (own.drivers.events, own.triggered_events))
            ):
                continue
            if species in absent.get(name, ()) and seen.any():
                raise DataError(f"{species} is said to be absent from series {name}, but was counted there.")
            hidden = getattr(how, "limit", None) is not None
            if given is None and seen.size and not seen.any() and not hidden:
                absent.setdefault(name, []).append(species)
        lacking = np.isin(data.labels, [name for name, listed in absent.items() if species in listed])
        columns[column] = np.where(lacking, np.nan, columns[column])
    return dataclasses.replace(data, columns=columns), absent


def build_series(
    model: Model,
    data: Counts,
    channels: Sequence[Channel],
    absent: Mapping[str, list[str]],
    events: EventsBySeries | None,
    history: float | None,
    start: Starts | None,
    columns: Sequence[str],
) -> tuple[tuple[Series, ...], list[str]]:
    """The series that have counts, with these further `columns`; and notes on the rest."""
    parts, built, empty = split_rows(data), [], []
    events, starts = by_series("events", events, parts), by_series("start", start, parts)
    late = []
    for name, part in parts.items():
        try:
            own = _with_covariates(model.with_events(events[name]) if name in events else model, part)
            series = _censuses(name, own, part, channels, tuple(absent.get(name, ())), columns)
            if name in starts and series.times.size:
                series = _starting_at(series, starts[name])
            elif series.times.size and part.times[0] < series.times[0] and history is None:
                late.append(f"{part.times[0]:g}")
            if history is not None and series.times.size:
                series = _with_history(series, channels, history)
            if series.times.size:
                series = _with_whole_intervals(series, channels, has_past=history is not None)
                checked_times(series.model, series.times)
                built.append(series)
            else:
                empty.append(name)
        except JaxecoError as error:
            raise type(error)(f"In series {name}: {error}" if len(parts) > 1 else str(error)) from None
    if any(series.model.spec.triggers != built[0].model.spec.triggers for series in built):
        raise ModelError("An event with when= must be the same in every series. Give it to the model itself.")
    if any(series.model.spec.recurring != built[0].model.spec.recurring for series in built):
        raise ModelError(
            "In a seasonal model, events within the first period repeat in every other, and here they do so "
            "in only some series. Leave period out for the fit, and list every event."
        )
    if not any(series.times[-1] > series.times[0] for series in built):
        raise DataError(
            "No series has counts at two different times, so there is nothing to fit. If each began at a "
            "known time, as a trial does, give that: start=0 (--start 0)."
        )
    longest = max((series.times for series in built), key=np.ptp)
    built = [dataclasses.replace(series, model=lasting(series.model, longest)) for series in built]
    notes = [f"{listing(listed)} absent from series {name}." for name, listed in absent.items() if listed]
    if len(notes) > _MOST_NOTES:
        notes = [f"Species are absent from the series {listing(absent)}."]
    if late:
        notes.append(
            "The run starts at the first count, after a row without any at "
            f"{listing(dict.fromkeys(late), 4)}. To start at that row, give start={late[0]} (--start "
            f"{late[0]})."
        )
    return tuple(built), notes + ([f"Series without counts, left out: {listing(empty)}."] if empty else [])


def typical_interval(series: Sequence[Series]) -> float:
    gaps = np.concatenate([np.diff(one.times) for one in series])
    return float(np.median(gaps[gaps > 0]))


def including(series: Series, times: Float[np.ndarray, " times"]) -> Series:
    """The series with any of these times that it lacks."""
    is_new = np.abs(times[:, None] - series.times).min(1) > series.slack
    return with_times(series, np.unique(times[is_new]))


def with_times(series: Series, extra: Float[np.ndarray, " extra"]) -> Series:
    """The series with further times at which nothing was counted."""
    order = np.argsort(np.concatenate([series.times, extra]), kind="stable")

    def grown(array: Float[np.ndarray, "times channels"], fill: float) -> Float[np.ndarray, "more channels"]:
        return np.concatenate([array, np.full((len(extra), array.shape[1]), fill)])[order]

    times = np.concatenate([series.times, extra])[order]
    return dataclasses.replace(
        series,
        times=times,
        counts=grown(series.counts, np.nan),
        effort=grown(series.effort, 1),
        errors=grown(series.errors, 1),
        columns=np.concatenate([series.columns, series.columns_at(extra)])[order],
    )


def _starting_at(series: Series, start: object) -> Series:
    if isinstance(start, bool) or not isinstance(start, Real) or not np.isfinite(time := float(start)):
        raise ModelError(f"start is the time at which the run starts, on the data's clock, not {start!r}.")
    is_early = (series.times < time) & np.isnan(series.counts).all(1)
    series = dataclasses.replace(series.take(~is_early), ends=np.unique(series.times[~is_early]))
    if time > series.times[0]:
        raise DataError(
            f"The run cannot start at {time:g}, after the first count at {series.times[0]:g}. Give an "
            "earlier start, or leave the earlier counts out."
        )
    if time == series.times[0]:
        return series
    return dataclasses.replace(with_times(series, np.array([time])), ends=np.union1d(series.ends, time))


def _with_whole_intervals(series: Series, channels: Sequence[Channel], has_past: bool) -> Series:
    """A sum at the very start would be over a time before the run. After a history, it is left out."""
    is_early = (series.times == series.times[0])[:, None] & [
        channel.tally is not None for channel in channels
    ]
    if has_past:
        counts = np.where(is_early, np.nan, series.counts)
        return dataclasses.replace(series, counts=counts, ends=series.ends[series.ends >= series.times[0]])
    for _, i in np.argwhere(is_early & ~np.isnan(series.counts)):
        first, gaps = series.times[0], np.diff(series.ends)
        guess = first - (gaps[0] if gaps.size else series.model.step_length or 1)
        raise DataError(
            f"The first count of {channels[i].column}, at {first:g}, is a sum over an interval whose "
            f"beginning is not known. Give it, as in start={guess:g} (--start {guess:g}), or blank it."
        )
    return series


def _with_covariates(model: Model, part: Counts) -> Model:
    curves = {}
    for name, given in zip(model.spec.covariates, model.drivers.covariates, strict=True):
        if (column := find_column(part, name)) is not None:
            curves[name] = make_curve(f"The covariate {name}", (part.times, part[column]))
        elif given is None:
            raise DataError(f"The model reads the covariate {name}. {unknown('column', name, part.columns)}")
    # What the data hold was measured, and is not taken to repeat.
    measured = model.with_spec(period=None).replace(**curves).with_spec(period=model.period)
    return measured.with_spec(recurring=tuple(name for name in model.spec.recurring if name not in curves))


def _censuses(
    name: str,
    model: Model,
    part: Counts,
    channels: Sequence[Channel],
    absent: tuple[str, ...],
    further: Sequence[str],
) -> Series:
    def gather(columns: Iterable[str | None]) -> Float[np.ndarray, "rows channels"]:
        ones = np.ones(len(part.times))
        return np.column_stack([ones if column is None else part[column] for column in columns]).astype(float)

    counts = gather(channel.column for channel in channels)
    effort, errors = gather(c.effort for c in channels), gather(c.se for c in channels)
    for i, channel in enumerate(channels):
        if channel.se is not None:
            errors[:, i] = channel.family.sigma_from_error(
                errors[:, i], np.maximum(counts[:, i], channel.limit or 0)
            )
        if isinstance(channel.trials, str):  # None out of none says nothing.
            counts[part[channel.trials] == 0, i] = np.nan
    missing = np.isnan(counts)
    whole = Series(
        name,
        model,
        np.asarray(part.times, float),
        counts,
        np.where(missing, 1, effort),
        np.where(missing, 1, errors),
        _filled_in(part, channels, further),
        np.unique(part.times),
        absent,
    )
    is_kept = ~missing.all(1)
    if any(channel.tally for channel in channels):  # A blank census still ends an interval.
        is_kept = np.logical_or.accumulate(is_kept[::-1])[::-1]
    return dataclasses.replace(whole.take(is_kept), ends=np.unique(whole.times[is_kept]))


def columns_read(channels: Sequence[Channel]) -> tuple[str, ...]:
    named = (name for one in channels for name in (*one.columns, one.trials) if isinstance(name, str))
    return tuple(dict.fromkeys(named))


def _filled_in(
    part: Counts, channels: Sequence[Channel], names: Sequence[str]
) -> Float[np.ndarray, "rows columns"]:
    """Where no count needs a column, it takes the value before, so that curves can be drawn there."""
    trials, columns = {channel.trials for channel in channels}, []
    for name in names:
        known = np.flatnonzero(part[name] >= 1 if name in trials else np.isfinite(part[name]))
        before = np.maximum(np.searchsorted(known, np.arange(len(part.times)), "right") - 1, 0)
        columns.append(part[name][known[before]] if known.size else np.ones(len(part.times)))
    return np.reshape(columns, (len(columns), len(part.times))).T.astype(float)


def _with_history(series: Series, channels: Sequence[Channel], length: float) -> Series:
    """The first stretch becomes the history, and the run starts at the first census after it.

    A model that draws starts from that census exactly, as it does from the rest of its history.
    """
    model = series.model
    later = series.times >= series.times[0] + length
    if later.sum() < 2:
        raise DataError(f"A history of {length:g} leaves fewer than two censuses to fit. Shorten it.")
    start, history = series.times[later][0], {}
    for species in model.species:
        values = np.zeros(len(later)) if species in series.absent else series.abundance(channels, species)
        known = (series.times <= start) & ~np.isnan(values)
        if not known.any():
            raise DataError(
                f"A history from the data needs counts of {species} in the first stretch. Give the model a "
                "history instead."
            )
        curve = make_curve(species, (series.times[known], values[known]))
        knots = np.union1d(curve.times, [series.times[0], start])
        history[species] = (knots, np.interp(knots, *curve))
    rest = dataclasses.replace(series.take(later), model=model.with_history(history))
    if not model.spec.draws:
        return rest
    last = zip(model.initial_names, history.values(), strict=True)
    known_start = rest.model.replace(**{name: values[-1] for name, (_, values) in last})
    counts = np.where((rest.times > start)[:, None], rest.counts, np.nan)
    return dataclasses.replace(rest, model=known_start, counts=counts, has_known_start=True)
