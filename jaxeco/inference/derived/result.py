"""The result of `derive`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxeco.checks.prediction import tails
from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.names import as_names
from jaxeco.core.results.diagnostics import Code, Diagnostic, announce
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Diagnosed
from jaxeco.counts.times.elapsed import Calendar
from jaxeco.estimation.profiles.result import Profiles
from jaxeco.inference.derived.of_draws import OfDraws, Quantity, Value

if TYPE_CHECKING:
    import pandas as pd

_TIMES_SHOWN = 7  # of a quantity that changes, when it is printed


@dataclass(frozen=True, repr=False, eq=False)
class Derived(Diagnosed):
    """Quantities by name. One that reads a species has an array, with a value for each of its `times`."""

    _quantities: dict[str, Quantity]
    _inherited: Sequence[Diagnostic]
    calendar: Calendar | None = None  # of dated counts

    @property
    def estimates(self) -> dict[str, Value]:
        """At a fit's optimum; otherwise, the medians of the draws."""
        return {name: one.estimate for name, one in self._quantities.items()}

    @property
    def std_errors(self) -> dict[str, Value]:
        """By the delta method, or the spread of the draws. NaN if the data do not determine it."""
        return {name: one.error for name, one in self._quantities.items()}

    @property
    def times(self) -> dict[str, Float[np.ndarray, " times"]]:
        """Of each quantity that changes through time."""
        return {name: one.times for name, one in self._quantities.items() if one.times is not None}

    @property
    def draws(self) -> dict[str, Float[np.ndarray, "draws ..."]]:
        """Of each quantity whose uncertainty comes from draws."""
        return {name: one.draws for name, one in self._quantities.items() if isinstance(one, OfDraws)}

    @checked
    def intervals(self, level: float = 0.95) -> dict[str, tuple[Value, Value]]:
        """The profile's, for a fit with a gradient; t intervals, by particles; and else those of the draws.

        Args:
            level: of the intervals.
        """
        tails(level)
        return {name: one.interval(level) for name, one in self._quantities.items()}

    @checked
    def profile(
        self, names: str | Sequence[str] | None = None, *, level: float = 0.95, time: float | None = None
    ) -> Profiles:
        """Profile likelihoods and their intervals, for a fit.

        Args:
            names: of the quantities; by default, all.
            level: of the intervals.
            time: for a quantity that changes through time; by default, the last census.
        """
        tails(level)
        for name in (name for name in as_names(names) if name not in self._quantities):
            raise ModelError(unknown("derived quantity", name, self._quantities))
        found = {
            name: self._quantities[name].profile(level, time) for name in as_names(names) or self._quantities
        }
        cutoff = max(cutoff for _, cutoff in found.values())
        result = Profiles({name: profile for name, (profile, _) in found.items()}, level, cutoff)
        announce(result.diagnostics)
        return result

    @checked
    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A pandas table, with a row for each quantity and time.

        Args:
            level: of the intervals.
        """
        import pandas as pd

        parts = []
        for name, (low, high) in self.intervals(level).items():
            one = self._quantities[name]
            times = [np.nan] if one.times is None else one.times
            columns = {"estimate": one.estimate, "std_error": one.error, "lower": low, "upper": high}
            parts.append(pd.DataFrame({"quantity": name, "time": times, **columns}))
        return pd.concat(parts, ignore_index=True)

    def label(self, name: str, time: float) -> str:
        """Of a quantity at one of its times."""
        return f"{name} at {self.calendar.texts(np.array([time]))[0] if self.calendar else format(time, 'g')}"

    def _diagnose(self) -> Iterator[Diagnostic]:
        yield from self._inherited
        if loose := [name for name, one in self._quantities.items() if np.isnan(one.error).all()]:
            yield Diagnostic(
                Code.POORLY_DETERMINED,
                f"The data do not determine {listing(loose)}. Quote the interval, and not the estimate.",
            )

    def _fields(self) -> dict[str, Any]:
        return {
            "estimates": self.estimates,
            "std_errors": self.std_errors,
            "intervals": self.intervals(),
            "times": self.times,
        }

    def _parts(self) -> Iterator[Part]:
        rows = []
        for name, own in self.to_frame().groupby("quantity", sort=False):
            shown = np.unique(np.linspace(0, len(own) - 1, _TIMES_SHOWN).round().astype(int))
            for _, time, *numbers in own.iloc[shown].to_numpy().tolist():
                rows.append([name if np.isnan(time) else self.label(str(name), time), *numbers])
        yield Table(["quantity", "estimate", "std error", "2.5%", "97.5%"], rows, 5)
