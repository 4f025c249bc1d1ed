"""Dates as the time since an origin, and such times as dates again."""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.counts.times.dates import DAY, SECONDS

Values = Float[np.ndarray, " times"]
Dates = Shaped[np.ndarray, " times"]  # of NumPy's datetime64

_MONTHS_IN = {"month": 1, "year": 12}
_SINCE = re.compile(rf"({'|'.join(SECONDS)})s since (\d{{4}}-\d\d-\d\d)")


def _month_starts(months: Shaped[np.ndarray, " times"]) -> Values:
    return months.astype("datetime64[M]").astype("datetime64[s]").astype(float)


def _month_and_rest(moments: Values) -> tuple[Shaped[np.ndarray, " times"], Values]:
    """The months since 1970, and the seconds since each began."""
    months = np.floor(moments).astype("int64").astype("datetime64[s]").astype("datetime64[M]").astype(int)
    return months, moments - _month_starts(months)


def elapsed(moments: Values, origin: float, unit: str) -> Values:
    """Censuses on one day of the month, or on its last, are whole months apart, whatever their lengths."""
    times, known = (moments - origin) / SECONDS[unit], ~np.isnan(moments)
    if unit not in _MONTHS_IN:
        return times
    for shift in (0.0, DAY):  # The day after the last of a month is the first of one.
        months, rests = _month_and_rest(np.append(moments[known], origin) + shift)
        if not np.ptp(rests[:-1]):
            in_months = months[:-1] - months[-1] + (rests[0] - rests[-1]) / SECONDS["month"]
            times[known] = in_months / _MONTHS_IN[unit]
            break
    return times


@dataclass(frozen=True)
class Calendar:
    """The dates that a table's times stand for."""

    unit: str
    origin: float  # in seconds since 1970
    month_offset: float | None  # in months, of censuses that are whole months apart

    @classmethod
    def of(cls, stated_unit: str, censuses: Values) -> "Calendar | None":
        """From a unit such as "days since 2024-04-28"; None for any that names no date."""
        if not (since := _SINCE.search(stated_unit)):
            return None
        unit, origin = since[1], np.datetime64(since[2], "s").astype(float)
        months = np.asarray(censuses, float) * _MONTHS_IN.get(unit, np.nan)
        is_monthly = months.size and np.allclose(months - months[0], np.round(months - months[0]), 0, 1e-9)
        return cls(unit, float(origin), float(months[0] % 1) if is_monthly else None)

    @property
    def first_year(self) -> int:
        return int(np.datetime64(int(self.origin), "s").item().year)

    def _whole_months(self, months: Values) -> Values:
        """When a census would fall so many months on, in seconds since 1970."""
        assert self.month_offset is not None
        first, rest = _month_and_rest(np.array([self.origin + DAY]))
        if rest[0]:  # The origin is not the last day of a month.
            first, rest = _month_and_rest(np.array([self.origin]))
        else:
            rest = rest - DAY
        starts = _month_starts(first + months.astype(int))
        return starts + rest + self.month_offset * SECONDS["month"]

    def seconds(self, times: Values) -> Values:
        """Since 1970."""
        if self.month_offset is None:
            return self.origin + times * SECONDS[self.unit]
        whole, part = np.divmod(times * _MONTHS_IN[self.unit] - self.month_offset + 1e-9, 1)
        before, after = self._whole_months(whole), self._whole_months(whole + 1)
        return before + part * (after - before)

    def dates(self, times: Values) -> Dates:
        return np.round(self.seconds(np.asarray(times, float))).astype("int64").astype("datetime64[s]")

    def times(self, seconds: Values) -> Values:
        """The inverse of `seconds`."""
        plain = (seconds - self.origin) / SECONDS[self.unit]
        if self.month_offset is None:
            return plain
        near = np.round(plain * _MONTHS_IN[self.unit] - self.month_offset)
        whole = near - (self._whole_months(near) > seconds)
        before, after = self._whole_months(whole), self._whole_months(whole + 1)
        return (whole + self.month_offset + (seconds - before) / (after - before)) / _MONTHS_IN[self.unit]

    def texts(self, times: Values) -> list[str]:
        """With a time of day only where the unit, or the spacing, calls for one."""
        seconds = self.dates(times).astype("int64")
        gaps = np.diff(np.unique(seconds))
        has_clock = SECONDS[self.unit] < DAY or (gaps.size > 0 and gaps.min() <= DAY / 2)
        shown = np.datetime_as_string(seconds.astype("datetime64[s]"), "m" if has_clock else "D")
        return [text.replace("T", " ") for text in shown]
