"""Whether counts cycle, and with what period: a least-squares periodogram (Lomb 1976) for uneven times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.core.arrays import TINY, Estimates, Numbers
from jaxeco.study.features import Feature
from jaxeco.study.study import Study

Track = tuple[Float[np.ndarray, " seen"], Float[np.ndarray, " seen"]]  # times and levels, without gaps
BySeries = Float[np.ndarray, "series times columns"]

_FEWEST_COUNTS = 8  # beside the four numbers of a trend and a wave
_MOST_COUNTS, _MOST_TRACKS, _MOST_FREQUENCIES = 600, 24, 2000  # They keep it to a fraction of a second.
_FEWEST_CYCLES = 1.5  # Fewer cannot be told from a bend in the trend.
_FAINT = 1 / 3  # of the counts' swings; a model with less has a tenth of their variance
_OPPOSED = -0.15  # a correlation at half a period that is worth a few starts, which cost little
_CLEAR, _CLEAR_CYCLES = 0.25, 3  # the correlations, and the cycles, that a random walk seldom shows
_LOWEST_PEAK = 0.1  # of the highest; lower ones are mostly its side lobes
_ROUNDING, _STILL = (
    1e-9,
    1e-6,
)  # as shares: what a trend leaves of a straight line, and a change that is no move


class Rhythm(NamedTuple):
    periods: Float[np.ndarray, " peaks"]  # of the periodogram's peaks, the highest first
    cycles: float  # how many of the first fit into the longest series
    opposition: float  # the correlation of counts half such a period apart
    recurrence: float  # and of those a whole period apart
    pairs: int  # of counts, in the rarer of those two

    @property
    def is_plausible(self) -> bool:
        """Whether a search should try it."""
        return self.opposition < _OPPOSED

    @property
    def is_clear(self) -> bool:
        """Whether it stands out from chance, and from the swings of a random walk."""
        chance = max(_CLEAR, 2 / np.sqrt(max(self.pairs, 1)))
        return self.cycles >= _CLEAR_CYCLES and self.opposition < -chance and self.recurrence > chance


def levels_of(study: Study, counts: Float[Numbers, "series times channels"]) -> BySeries:
    """Counts at unit effort, as logarithms unless some of the study's own are negative."""
    least, is_signed = _scales(study)
    values = counts / study.packed.rows.effort
    return np.where(is_signed, values, np.log(np.maximum(values, least)))


def counts_of(study: Study, levels: BySeries) -> BySeries:
    """The inverse of `levels_of`."""
    is_signed = _scales(study)[1]
    return np.where(is_signed, levels, np.exp(levels * ~is_signed)) * study.packed.rows.effort


def _scales(study: Study) -> tuple[Float[np.ndarray, " channels"], Bool[np.ndarray, " channels"]]:
    values = np.asarray(study.packed.rows.counts / study.packed.rows.effort)
    return np.min(values, (0, 1), where=values > 0, initial=1e300) / 2, np.asarray((values < 0).any((0, 1)))


def _tracks(times: Float[Numbers, "series times"], levels: BySeries) -> list[Track]:
    """Each series' columns without their trend, in standard deviations."""
    tracks: list[Track] = []
    for own_times, columns in zip(np.asarray(times), levels, strict=True):
        for column in columns.T:
            seen = np.flatnonzero(~np.isnan(column))[:_MOST_COUNTS]
            t, level = own_times[seen] - own_times[0], column[seen]
            if len(tracks) < _MOST_TRACKS and np.unique(t).size >= _FEWEST_COUNTS:
                rest = level - np.polynomial.Polynomial.fit(t, level, 1)(t)
                if rest.std() > _ROUNDING * np.abs(level).max():
                    tracks.append((t, rest / rest.std()))
    return tracks


def _power(track: Track, frequencies: Float[np.ndarray, " frequencies"]) -> Float[np.ndarray, " frequencies"]:
    """The sum of squares that a sinusoid of each frequency explains."""
    waves = np.exp(2j * np.pi * frequencies[:, None] * track[0])
    offsets = np.angle((waves**2).sum(1, keepdims=True)) / 2  # Lomb's, which make sine and cosine orthogonal
    waves *= np.exp(-1j * offsets)
    parts = np.stack([waves.real, waves.imag])
    return ((parts @ track[1]) ** 2 / ((parts**2).sum(2) + 1e-3)).sum(0)


def _correlation(tracks: Sequence[Track], lag: float, within: float) -> tuple[float, int]:
    """Of counts about `lag` apart, and how many such pairs there are for each lag."""
    products, starts = [], 0
    for t, level in tracks:
        is_pair = np.abs(t - t[:, None] - lag) <= within
        products.append(np.outer(level, level)[is_pair])
        starts += int(is_pair.any(1).sum())
    return float(np.concatenate(products).mean()) if starts else 0.0, starts


def find_rhythm(study: Study) -> Rhythm | None:
    """None if the counts are too few to show one."""
    rows = study.packed.rows
    if not (tracks := _tracks(rows.times, levels_of(study, rows.counts))):
        return None
    span = max(np.ptp(t) for t, _ in tracks)
    interval = np.median(np.concatenate([np.diff(np.unique(t)) for t, _ in tracks]))
    count = int(min(5 * span / interval, _MOST_FREQUENCIES))
    frequencies = np.linspace(_FEWEST_CYCLES / span, 0.5 / interval, count)
    power = np.pad(sum(_power(track, frequencies) for track in tracks), 1)
    peaks = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    peaks = peaks[np.argsort(-power[peaks + 1])]
    periods = 1 / frequencies[peaks[power[peaks + 1] > _LOWEST_PEAK * power.max()]]
    if not periods.size:
        return None
    within = max(periods[0] / 8, 0.49 * interval)
    (opposition, half), (recurrence, whole) = (
        _correlation(tracks, share * periods[0], within) for share in (0.5, 1)
    )
    return Rhythm(periods, span / periods[0], opposition, recurrence, min(half, whole))


def sinusoids(
    times: Float[Numbers, "series times"], levels: BySeries, period: float, boost: float
) -> BySeries:
    """The wave of this period that best fits each column, with its gaps.

    A drifting phase flattens that wave. With a `boost` of 1 it swings as widely as the levels do.
    """
    phases = 2 * np.pi * np.asarray(times - times[:, :1])[..., None] / period
    seen = ~np.isnan(levels)
    design = np.stack([np.ones_like(phases), np.cos(phases), np.sin(phases)], axis=-1) * seen[..., None]
    known, count = np.nan_to_num(levels), np.maximum(seen.sum(1, keepdims=True), 1)
    mean = known.sum(1, keepdims=True) / count
    centred = (known - mean) * seen
    squares = np.einsum("stca,stcb->scab", design, design) + 0.01 * np.eye(3)
    weights = np.linalg.solve(squares, np.einsum("stca,stc->sca", design, centred)[..., None])[..., 0]
    wave = np.einsum("stca,sca->stc", design, weights)
    shortfall = np.sqrt((centred**2).sum(1, keepdims=True) / ((wave**2).sum(1, keepdims=True) + TINY))
    return np.where(seen, mean + wave * np.clip(shortfall, 1, 5) ** boost, np.nan)


def explained_share(study: Study, values: Estimates) -> float:
    """How much of the variance of the counts' levels the model at these values accounts for."""
    real = levels_of(study, study.packed.rows.counts)
    seen = ~np.isnan(real)
    mean = np.nansum(real, 1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    misses = real - levels_of(study, study.packed.terms(values).expected)
    left, whole = (np.nansum(part**2, (0, 1)) for part in (misses, real - mean))
    return float(1 - np.mean(left[whole > 0] / whole[whole > 0])) if whole.any() else 1.0


def _swing(track: Float[np.ndarray, " seen"]) -> float:
    """The standard deviation of the second half, around its trend."""
    late = track[track.size // 2 :]
    order = np.arange(late.size)
    return float(np.std(late - np.polynomial.Polynomial.fit(order, late, 1)(order)))


def _turns(track: Float[np.ndarray, " seen"]) -> int:
    changes = np.diff(track)
    return int(
        (np.diff(np.sign(changes[np.abs(changes) > _STILL * np.abs(changes).max(initial=0)])) != 0).sum()
    )


def missed_period(study: Study, values: Estimates) -> float | None:
    """The period of the counts, if they clearly cycle and the model at these values does not.

    Process noise sustains a damped cycle, so with it the model need only overshoot when it runs without.
    """
    if Feature.EXACT_TERMS not in study.engine.supports:
        return None
    if (rhythm := find_rhythm(study)) is None or not rhythm.is_clear:
        return None
    counts, is_stochastic = np.asarray(study.packed.rows.counts), study.is_stochastic
    run = study.packed.with_counts(np.full_like(counts, np.nan)).terms(values).expected
    real, modelled = (
        levels_of(study, part).swapaxes(1, 2).reshape(-1, counts.shape[1]) for part in (counts, run)
    )
    if (
        max(_turns(own[~np.isnan(own)]) for own in real) < _CLEAR_CYCLES
    ):  # Unequal steps one way are no cycle.
        return None
    for own, fitted in zip(real, modelled, strict=True):
        if (seen := np.isfinite(own + fitted)).sum() >= _FEWEST_COUNTS and (
            _turns(fitted[seen]) >= 2 if is_stochastic else _swing(fitted[seen]) > _FAINT * _swing(own[seen])
        ):
            return None
    return float(rhythm.periods[0])
