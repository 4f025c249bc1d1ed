"""Does the model fit? Residuals, their autocorrelation, and the share of the variation that is explained.

A lag-one autocorrelation r widens intervals by the root of (1 + r) / (1 - r), as for an AR(1) process (Bayley
and Hammersley 1946).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxeco.checks.random_walk import SMOOTHING, gain_in_whole_counts
from jaxeco.core.arrays import Numbers, Quantity
from jaxeco.core.errors import listing
from jaxeco.core.results.diagnostics import Code, Diagnostic
from jaxeco.core.results.presentation import Cells, Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.counts.times.elapsed import Calendar
from jaxeco.study.assessment import Fitted
from jaxeco.study.observation.family import Support
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import pandas as pd

_LAGS, _COUNTS_PER_LAG = 10, 4  # the most that are shown and tested, and the counts that each needs
_BY_CHANCE, _PATTERN = 0.025, 0.01  # how often independent noise fails the test of one lag, and of them all
_LITTLE = 0.3  # of the variation explained: a fitted curve then looks nearly flat among its counts
_OVERDISPERSED = 1.15  # the spread of residuals, beyond chance, at which a 95% interval covers 91%
_TOO_NARROW = 1.25  # the factor at which a 95% interval covers 88%


@dataclass(frozen=True, repr=False, eq=False)
class Residuals(Diagnosed):
    """Residuals in standard deviations, as arrays of (series, census, observed species) with NaN for gaps.

    Under process noise, each is the error in predicting a count from those before it.
    """

    species: tuple[str, ...]
    series: tuple[str, ...]
    times: Float[Numbers, "series censuses"]
    counts: Float[Numbers, "series censuses species"]
    expected: Float[Numbers, "series censuses species"]
    values: Float[Numbers, "series censuses species"]
    logged: tuple[bool, ...]  # whether a species' variation is measured on the log scale
    free_spread: tuple[bool, ...]  # whether its noise has a fitted size
    filtered: bool
    has_delays: bool
    effort: Float[Numbers, "series censuses species"]
    mechanism_size: int  # the estimated parameters, besides initial values and noise
    _is_whole: tuple[bool, ...] = ()  # whether a species' noise is of whole counts
    _log_densities: Float[Numbers, "series censuses species"] | None = None
    calendar: Calendar | None = None  # of dated counts
    _own_unknowns: float = 0  # of one series among several, for each species

    def _runs(self, i: int) -> list[Float[np.ndarray, " _"]]:
        return [row[~np.isnan(row)] for row in self.values[..., i]]

    def sizes(self) -> dict[str, int]:
        return dict(zip(self.species, (~np.isnan(self.values)).sum((0, 1)).tolist(), strict=True))

    @property
    def autocorrelation(self) -> dict[str, Float[np.ndarray, " lags"]]:
        """For each species, the correlation of residuals 1, 2, ... 10 censuses apart, within series."""
        found = {}
        for i, name in enumerate(self.species):
            runs = self._runs(i)
            total = sum(run @ run for run in runs) or np.nan
            found[name] = np.array(
                [sum(run[:-lag] @ run[lag:] for run in runs) / total for lag in range(1, _LAGS + 1)]
            )
        return found

    @property
    def too_narrow(self) -> dict[str, float]:
        """For each species, how many times wider its autocorrelation would make intervals, if it is AR(1)."""
        lag_one = np.clip([lags[0] for lags in self.autocorrelation.values()], 0, 0.99)
        return dict(zip(self.species, np.sqrt((1 + lag_one) / (1 - lag_one)).tolist(), strict=True))

    def _on_scale(self, i: int, effort: Quantity) -> Float[np.ndarray, "2 series censuses"]:
        """A species' counts and their expected values, on the scale of its noise."""
        both = np.stack([self.counts[..., i], self.expected[..., i]]) / effort
        if not self.logged[i]:
            return both
        return np.log(np.maximum(both, np.min(both[0], where=both[0] > 0, initial=1e300) / 2))

    def _squared_errors(self, i: int) -> tuple[float, Float[np.ndarray, " smoothing"], int]:
        """From each series' second count on: the model's, each running mean's, and how many there are."""
        own, naive, count = 0.0, np.zeros_like(SMOOTHING), 0
        for counts, expected in zip(*self._on_scale(i, self.effort[..., i]), strict=True):
            if (seen := ~np.isnan(counts)).any():
                first, *later = counts[seen]
                own, count = own + ((counts - expected)[seen][1:] ** 2).sum(), count + len(later)
                means = np.full_like(SMOOTHING, first)
                for value in later:
                    naive, means = naive + (value - means) ** 2, means + SMOOTHING * (value - means)
        return own, naive, count

    @property
    def skill(self) -> dict[str, float]:
        """How much smaller the model's root mean square error is than that of assuming no change."""
        errors = map(self._squared_errors, range(len(self.species)))
        gains = [float(1 - np.sqrt(own / naive[-1])) if naive[-1] else np.nan for own, naive, _ in errors]
        return dict(zip(self.species, gains, strict=True))

    def _gain_over_a_walk(self, i: int) -> float | None:
        """In the log-likelihood of the one-step predictions, from each series' second count on."""
        if self._log_densities is not None and self._is_whole[i]:
            return gain_in_whole_counts(self.counts[..., i], self.effort[..., i], self._log_densities[..., i])
        own, naive, count = self._squared_errors(i)
        return count / 2 * np.log(naive.min() / own) if own and naive.min() else None

    def _adds_nothing(self) -> bool:
        """Whether, by AIC, the one-step predictions are no better than a running mean's.

        That is the best prediction of a random walk seen with error, which a filter gives with no mechanism.
        """
        gains = [gain for i in range(len(self.species)) if (gain := self._gain_over_a_walk(i)) is not None]
        return bool(gains) and sum(gains) < self.mechanism_size

    @property
    def has_pattern(self) -> bool:
        """Whether the residuals are unlike independent noise, by the test of Ljung and Box (1978) at 1%.

        A series' own unknowns make its residuals correlate negatively, and that much is no pattern.
        """
        from scipy import special

        statistic, degrees = 0.0, 0
        for i, lags in enumerate(self.autocorrelation.values()):
            lengths = np.array([run.size for run in self._runs(i)])
            judged = np.arange(1, np.clip(lengths.max() // _COUNTS_PER_LAG, 1, _LAGS) + 1)
            pairs = np.maximum(lengths - judged[:, None], 0).sum(1)
            if pairs.all() and np.isfinite(lags).all():
                shares = (np.maximum(lengths - judged[:, None], 0) / np.maximum(lengths, 1)).sum(1)
                spare = max(np.maximum(lengths - self._own_unknowns, 0).sum(), 1)
                beyond = lags[judged - 1] - np.clip(lags[judged - 1], -self._own_unknowns * shares / spare, 0)
                statistic += lengths.sum() * (lengths.sum() + 2) * (beyond**2 / pairs).sum()
                degrees += judged.size
        return bool(degrees and special.chdtrc(degrees, statistic) < _PATTERN)

    def _little_explained(self) -> str:
        poor = [f"{name} {max(value, 0):.0%}" for name, value in self.explained.items() if value < _LITTLE]
        return f"The model explains little of the variation ({listing(poor)})" if poor else ""

    @property
    def notes(self) -> list[str]:
        """A true model also explains little, if most of the variation is noise."""
        if not (little := self._little_explained()) or (self.has_pattern and not self.filtered):
            return []
        return [f"{little}, as is usual where the counts are mostly noise."]

    @property
    def explained(self) -> dict[str, float]:
        """The share of each species' variation, around its series' means, that the model explains."""
        found = {}
        for i, name in enumerate(self.species):
            counts, expected = self._on_scale(i, 1.0)
            total = sum(np.nansum((row - np.nanmean(row)) ** 2) for row in counts if not np.isnan(row).all())
            if (~np.isnan(counts)).sum(1).max() == 1:  # as in trials that are each counted once
                total = np.nansum((counts - np.nanmean(counts)) ** 2)
            found[name] = float(1 - np.nansum((counts - expected) ** 2) / total) if total > 0 else np.nan
        return found

    @property
    def spread(self) -> dict[str, float]:
        """The root mean square of each species' residuals, which should be near 1."""
        return {
            name: float(np.sqrt(np.mean(np.concatenate(self._runs(i)) ** 2)))
            for i, name in enumerate(self.species)
        }

    def _diagnose(self) -> Iterator[Diagnostic]:
        from scipy import special

        sizes = self.sizes()
        chance = -special.ndtri(_BY_CHANCE / len(self.species))  # Bonferroni's bound
        lag_one = {name: lags[0] for name, lags in self.autocorrelation.items()}
        factors = self.too_narrow
        if slow := [
            name
            for name, value in lag_one.items()
            if value > chance / np.sqrt(sizes[name]) and factors[name] > _TOO_NARROW
        ]:
            cure = "Add process noise (process_noise=True, --process-noise), or change the model."
            if self.filtered:
                cure = "The model lacks something."
            elif self.has_delays:
                cure += " With delays, that is fitted by particles, which takes minutes."
            yield Diagnostic(
                Code.AUTOCORRELATED,
                f"Residuals are autocorrelated ({listing(f'{name} {lag_one[name]:.2f}' for name in slow)}), "
                "so the intervals are too narrow, by a factor of about "
                f"{np.mean([factors[name] for name in slow]):.1f}. {cure}",
            )
        if self.filtered and self.mechanism_size and self._adds_nothing():
            gains = listing(f"{name} {gain:.0%}" for name, gain in self.skill.items())
            yield Diagnostic(
                Code.NO_SKILL,
                "The mechanism adds nothing: the model predicts the next count no better than a random "
                f"walk does (gain over no change: {gains}). The fitted path follows the counts only through "
                "its noise. Change the model before you interpret its parameters.",
            )
        if (little := self._little_explained()) and not self.notes:
            yield Diagnostic(
                Code.LITTLE_EXPLAINED,
                f"{little}, and what it leaves has a pattern. Add process noise or a covariate, or change "
                "the model.",
            )
        spreads = zip(self.spread.items(), self.free_spread, strict=True)
        if wide := [
            f"{name} {value:.1f} times"
            for (name, value), free in spreads
            if not free and value > _OVERDISPERSED + chance / np.sqrt(sizes[name])
        ]:
            yield Diagnostic(
                Code.OVERDISPERSED,
                f"Counts scatter more than their noise allows ({listing(wide)}), so the intervals are too "
                'narrow. Try a fitted sigma (noise="negative_binomial" for whole counts, "beta_binomial" '
                "out of a known number), or process noise.",
            )

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each count."""
        import pandas as pd

        row, census, column = np.nonzero(~np.isnan(self.counts))
        labels = {
            "series": np.array(self.series)[row],
            "time": self.times[row, census],
            "species": np.array(self.species)[column],
        }
        arrays = {"count": self.counts, "expected": self.expected, "residual": self.values}
        frame = pd.DataFrame(labels | {name: array[row, census, column] for name, array in arrays.items()})
        return frame.assign(date=self.calendar.dates(frame["time"].to_numpy())) if self.calendar else frame

    def _fields(self) -> dict[str, Any]:
        return {
            "autocorrelation": self.autocorrelation,
            "too_narrow": self.too_narrow,
            "explained": self.explained,
            "spread": self.spread,
        } | ({"skill": self.skill} if self.filtered else {})

    def summary_rows(self) -> Cells:
        columns = (
            self.sizes(),
            self.skill if self.filtered else self.explained,
            self.spread,
            {name: lags[0] for name, lags in self.autocorrelation.items()},
        )
        score = "one-step gain over no change" if self.filtered else "variation explained"
        header = ["species", "counts", score, "residual spread", "autocorrelation"]
        return header, [[name, *(column[name] for column in columns)] for name in self.species]

    def _parts(self) -> Iterator[Part]:
        yield Table(*self.summary_rows(), digits=2)
        yield from self.notes


def residuals_of(study: Study, fitted: Fitted) -> Residuals:
    rows, channels = study.packed.rows, study.channels
    estimated = {key.block for key in study.unknowns.keys}
    own = int(((study.unknowns.owner >= 0) & ~study.unknowns.is_noise).sum())
    return Residuals(
        tuple(channel.name for channel in channels),
        tuple(study.unknowns.series_names),
        rows.times,
        rows.counts,
        np.asarray(fitted.expected),
        np.where(np.isnan(rows.counts), np.nan, fitted.residuals),
        tuple(channel.family.support is not Support.REAL for channel in channels),
        tuple(sigma in estimated for sigma in study.observation.sigma_blocks),
        study.is_stochastic,
        bool(study.model.delays),
        rows.effort,
        int(
            (~study.unknowns.is_added & ~study.unknowns.is_initial & ~study.unknowns.is_random).sum()
            - sum(study.shrinkage.values())
        ),
        tuple(channel.family.support is Support.WHOLE and channel.limit is None for channel in channels),
        fitted.log,
        study.data.calendar,
        own / (len(study.series) * len(channels)) if len(study.series) > 1 else 0,
    )
