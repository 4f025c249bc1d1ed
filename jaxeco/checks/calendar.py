"""Times that came from dates: a date as such a time, and whether a model's year is the calendar's."""

import re
from contextlib import suppress
from datetime import date

import numpy as np

from jaxeco.core.errors import ModelError, warn_of
from jaxeco.counts.request import GIVEN_ORIGIN, option
from jaxeco.counts.table import Counts
from jaxeco.counts.times.dates import SECONDS
from jaxeco.study.study import Study

_SINCE = re.compile(rf"({'|'.join(SECONDS)})s since (.+)")
_ABOUT_A_YEAR = 0.02  # as a share; it takes in 360 days and 52 weeks
_YEARS_AHEAD = 200  # within which a whole number may be meant as a year


def calendar_warnings(study: Study) -> list[str]:
    """Dates become days since the earliest, unless the user says otherwise. Seasons rarely mean either."""
    data, spec = study.data, study.model.spec
    since = _SINCE.fullmatch(data.units.get(data.time_name, ""))
    if not since or spec.period is None or not (spec.uses_time or spec.recurring):
        return []
    unit, first = since.groups()
    is_annual, messages = abs(spec.period * SECONDS[unit] / SECONDS["year"] - 1) < _ABOUT_A_YEAR, []
    meant = {1: "year", 12: "month", 52: "week"}.get(round(spec.period))
    if is_misread := not is_annual and unit == "day" and meant and study.interval > 1:
        messages.append(
            f"The dates are read as days, so the model's seasons repeat every {spec.period:g} day(s). If "
            f"its period is a year, read them with {option('time_unit', str(meant))}."
        )
    is_chosen = first.endswith("-01-01") or first == "1 January" or GIVEN_ORIGIN in "".join(data.notes)
    if (is_annual or is_misread) and not is_chosen:
        year = int(first[:4]) if first[:4].isdecimal() else 2001
        messages.append(
            f"Time 0 is the earliest date, {first}, so the model's year begins then and not on 1 January. "
            f"Read the dates with {option('origin', year)}, or with the date on which its year does begin."
        )
    return messages


def time_of(data: Counts, given: float | str | date) -> float:
    """A time on the data's clock, from a number or, where the counts were dated, from a date."""
    calendar = data.calendar
    try:
        time = float(given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        if calendar:
            with suppress(ValueError):
                day = np.datetime64(date.fromisoformat(str(given)[:10]), "s")
                return float(calendar.times(np.array([day]).astype(float))[0])
        dated = ", or a date such as 2030-12-31" if calendar else ", since these counts have no dates"
        raise ModelError(f"Give the time as a number{dated}, not {given!r}.") from None
    if calendar and time % 1 == 0 and 0 <= time - calendar.first_year <= _YEARS_AHEAD:
        unit = data.units[data.time_name]
        warn_of(
            [f"The time {time:g} is taken as {time:g} {unit}. For the year, give the date {time:g}-12-31."]
        )
    return time
