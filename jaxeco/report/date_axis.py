"""Dates along an axis whose coordinates are still the table's own times."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from jaxeco.counts.times.elapsed import Calendar

_KNOWN = np.array(["0100-01-01", "9900-01-01"], "datetime64[s]")  # Python has no dates much beyond these.


class _DateTicks(ticker.Locator):
    def __init__(self, calendar: Calendar, most: int) -> None:
        self.calendar, self.most = calendar, most

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        ends = self.calendar.dates(np.sort(self.axis.get_view_interval())).clip(*_KNOWN)
        if ends[0] == ends[1]:
            return []
        days = dates.AutoDateLocator(minticks=2, maxticks=self.most).tick_values(*ends.tolist())
        seconds = np.round([moment.timestamp() for moment in dates.num2date(days)])
        return list(self.calendar.times(seconds))


class _DateLabels(ticker.Formatter):
    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.calendar.texts(np.array([x]))[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        """With no finer part than any tick needs."""
        moments: list[datetime] = self.calendar.dates(np.array(values)).tolist()
        if any(one.hour or one.minute for one in moments):
            form = "%H:%M\n%d %b\n%Y"
        elif any(one.day > 1 for one in moments):
            form = "%d %b\n%Y"
        else:
            form = "%b\n%Y" if any(one.month > 1 for one in moments) else "%Y"
        return [one.strftime(form) for one in moments]


def time_axis(axes: Axes, calendar: Calendar | None, name: str = "time", most: int = 6) -> None:
    """Label the horizontal axis, unless the name is empty, and give it dates if the counts had them."""
    axes.set_xlabel("date" if calendar and name else name)
    if calendar:
        axes.xaxis.set_major_locator(_DateTicks(calendar, most))
        axes.xaxis.set_major_formatter(_DateLabels(calendar))
