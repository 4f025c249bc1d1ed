"""A study's series as arrays for compiled code. They are stacked, so their number adds no compile time."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.compiling.padding import lengthened, padded_drivers, padded_length
from jaxeco.core.arrays import Estimates, Numbers, ScalarLike
from jaxeco.core.drivers import Curve, Drivers
from jaxeco.core.events import Events
from jaxeco.core.layout import OF_GROUPS
from jaxeco.solve.transitions import noise_time
from jaxeco.study.effects.applied import Effects
from jaxeco.study.observation.model import Local
from jaxeco.study.parameters.ties import Ties, completed
from jaxeco.study.parameters.unknowns import Unknowns
from jaxeco.study.series import Series

Own = Float[Numbers, " own"]  # those of the estimated parameters that one series uses

_SHORTEST_HORIZON = 4  # censuses; fewer would leave even one rate and one initial value without a residual
_NEVER = -1e300  # the time of an event that only fills out a table


class Rows(NamedTuple):
    """One series, or all of them on a leading axis. Shorter series repeat their last time, without counts."""

    times: Float[Numbers, "*series times"]
    counts: Float[Numbers, "*series times channels"]
    effort: Float[Numbers, "*series times channels"]
    errors: Float[Numbers, "*series times channels"]
    columns: Float[Numbers, "*series times columns"]
    since: Float[Numbers, "*series times"]  # the beginning of each time's interval
    progress: Float[Numbers, "*series times"]  # how far through its series each census is, from 0 to 1
    drivers: Drivers
    base: Float[Numbers, "*series slots"]  # the local vector before any estimate is filled in
    source: Int[Numbers, "*series slots"]  # where each of its numbers comes from, in concat(base, own)
    positions: Int[Numbers, "*series own"]  # where the series' own parameters lie among all the unknowns
    start_noise: Float[Numbers, "*series species"]  # the units of process variance in the starting state
    ties: Ties | None = None
    effects: Effects | None = None

    def take(self, row: int | slice) -> "Rows":
        return jax.tree.map(lambda leaf: leaf[row], self)

    def padded(self) -> "Rows":
        """Stacked series with empty censuses at their end, up to a standard length."""
        series, censuses = self.times.shape
        length = padded_length(censuses, series)
        repeating = ("times", "effort", "errors", "columns", "since", "progress")
        longer: dict[str, Any] = {name: lengthened(getattr(self, name), length, 1) for name in repeating}
        return self._replace(
            **longer,
            counts=lengthened(self.counts, length, 1, np.nan),
            drivers=padded_drivers(self.drivers),
        )

    def locals_at(self, values: Estimates) -> Float[np.ndarray, "series slots"]:
        """The local vector of each stacked series, in NumPy."""
        numbers = np.hstack([self.base, values[self.positions]])
        local = np.take_along_axis(numbers, np.asarray(self.source), axis=1)
        return np.array(completed(local, self.ties, self.effects))


class Filling(NamedTuple):
    """Those parts of one series' rows that make its local vector."""

    base: Float[Numbers, " slots"]
    source: Int[Numbers, " slots"]
    positions: Int[Numbers, " own"]
    ties: Ties | None
    effects: Effects | None

    @classmethod
    def of(cls, unknowns: Unknowns, row: int, with_effects: bool) -> "Filling":
        source, positions = _sources(unknowns.place[row, None], unknowns.place.max(0) >= 0)
        effects = unknowns.effects.take(row) if unknowns.effects and with_effects else None
        return cls(
            unknowns.base[row], source[0], positions[0], unknowns.ties and unknowns.ties.take(row), effects
        )


def local_vector(rows: Rows | Filling, own: Own) -> Local:
    local = jnp.concatenate([rows.base, own]).at[rows.source].get(mode="promise_in_bounds")
    return completed(local, rows.ties, rows.effects)


def after_effects(rows: Rows, own: Own) -> tuple[Rows, Own]:
    """One series with the numbers that its effects move as its own, since a run then has fewer tangents."""
    if (effects := rows.effects) is None:
        return rows, own
    slots, active, ties = np.arange(rows.base.size), np.array(effects.active), rows.ties
    source = np.where(np.isin(slots, active), slots.size + np.searchsorted(active, slots), slots)
    if ties is not None:
        is_target = np.isin(np.arange(ties.chosen.size), [action.slot for action in effects.actions])
        ties = dataclasses.replace(ties, chosen=jnp.where(is_target, -1, ties.chosen))
    return rows._replace(source=source, ties=ties, effects=None), local_vector(rows, own)[active]


def _sources(
    place: Int[np.ndarray, "series slots"], is_own: Bool[np.ndarray, " slots"]
) -> tuple[Int[np.ndarray, "series slots"], Int[np.ndarray, "series own"]]:
    """The `source` and `positions` of `Rows`."""
    slots, own = np.arange(is_own.size), np.flatnonzero(is_own)
    source = np.where(is_own & (place >= 0), slots.size + np.searchsorted(own, slots), slots)
    return source, np.maximum(place[:, own], 0)


def up_to(rows: Rows, horizon: ScalarLike) -> Rows:
    """Only the first `horizon` (0 to 1) of each series, so that only that much is solved and counts."""
    within = rows.progress <= horizon
    end = jnp.where(within, rows.times, rows.times[..., :1]).max(-1, keepdims=True)
    counts = jnp.where(within[..., None], rows.counts, jnp.nan)
    return rows._replace(times=jnp.minimum(rows.times, end), counts=counts)


def after(rows: Rows, wait: ScalarLike) -> Rows:
    """Each series as if its run began `wait` later. One that is over by then is left whole."""
    begin = rows.times[..., :1] + wait * (rows.times[..., :1] + wait < rows.times[..., -1:])
    is_skipped = rows.times < begin
    skipped = jnp.where(is_skipped, rows.progress, 0).max(-1, keepdims=True)
    return rows._replace(
        times=jnp.maximum(rows.times, begin),
        counts=jnp.where(is_skipped[..., None], jnp.nan, rows.counts),
        progress=rows.progress - skipped,
    )


def stack_rows(series: Sequence[Series], unknowns: Unknowns, interval: float) -> Rows:
    """The arrays of all a study's series. `interval` is the typical time between censuses."""
    place, layout = unknowns.place, unknowns.layout
    source, positions = _sources(place, (place >= 0).any(0) & ~layout.has_role(*OF_GROUPS))
    has_free_start = place[:, layout.initial] >= 0
    return Rows(
        *_censuses(series),
        base=unknowns.base,
        source=source,
        positions=positions,
        start_noise=has_free_start * noise_time(series[0].model, interval),
        ties=unknowns.ties,
        effects=unknowns.effects,
    )


def restacked(rows: Rows, which: Sequence[int], series: Sequence[Series]) -> Rows:
    """The rows numbered `which`, with the censuses and drivers of these series in place of their own."""
    kept = (rows.base, rows.source, rows.positions, rows.start_noise, rows.ties, rows.effects)
    return Rows(*_censuses(series), *jax.tree.map(lambda part: part[np.array(which)], kept))


def _censuses(
    series: Sequence[Series],
) -> tuple[Numbers, Numbers, Numbers, Numbers, Numbers, Numbers, Numbers, Drivers]:
    return (
        _padded([one.times for one in series]),
        _padded([one.counts for one in series], np.nan),
        _padded([one.effort for one in series]),
        _padded([one.errors for one in series]),
        _padded([one.columns for one in series]),
        _padded([one.since for one in series]),
        _padded([_progress(one) for one in series]),
        _stack_drivers([one.model.drivers for one in series], len(series[0].model.species)),
    )


def _progress(series: Series) -> Float[np.ndarray, " times"]:
    ordinal = np.unique(series.times, return_inverse=True)[1]
    return np.where(ordinal < _SHORTEST_HORIZON, 0, ordinal / max(ordinal[-1], 1))


def _padded(arrays: Sequence[Numbers], fill: float | None = None) -> Float[np.ndarray, "series longest ..."]:
    """Arrays of unequal length as one, filled out with a value or with each one's last row."""
    length = max(map(len, arrays))
    return np.stack([lengthened(np.asarray(array), length, 0, fill) for array in arrays])


def _stack_drivers(drivers: Sequence[Drivers], species: int) -> Drivers:
    def curves(groups: Sequence[Sequence[Curve | None]]) -> tuple[Curve, ...]:
        return tuple(Curve(*map(_padded, zip(*same, strict=True))) for same in zip(*groups, strict=True))

    events = None
    if any(one.events is not None for one in drivers):
        never = Events(np.array([_NEVER]), np.zeros((1, species)), np.ones((1, species)))
        tables = [one.events or never for one in drivers]
        times, add, multiply, sources = zip(*tables, strict=True)
        events = Events(_padded(times, _NEVER), _padded(add, 0), _padded(multiply, 1))
        if any(own is not None for own in sources):
            places = [
                np.full((len(one.times), 1 + 2 * species), -1) if one.sources is None else one.sources
                for one in tables
            ]
            events = events._replace(sources=_padded(places, -1).astype(int))
    history = None if drivers[0].history is None else curves([one.history or () for one in drivers])
    return Drivers(curves([one.covariates for one in drivers]), events, history)
