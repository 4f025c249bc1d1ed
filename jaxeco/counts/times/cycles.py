"""Times that start again, made to run on: dates with no year, clocks, and counts of weeks or months."""

from dataclasses import replace

import numpy as np

from jaxeco.core.errors import DataError
from jaxeco.counts import names
from jaxeco.counts.request import Answer, Question
from jaxeco.counts.sheet import Column, Sheet
from jaxeco.counts.times import dates, turns
from jaxeco.counts.times.record import Times
from jaxeco.counts.times.turns import Cycle, Groups, Values

_YEAR = Cycle(366 * dates.DAY, "year")
_LATE_DAY_OF_YEAR = 300  # Days that stop before this are unlikely to have passed a New Year.
_LATE_DAY_OF_MONTH = 22  # the same for the end of a month: the earliest last day of weekly counts


def _year_warnings(readings: dict[int, Values], where: str) -> tuple[Question, ...]:
    if len(readings) < 2:
        return ()
    cause = f"The times in {where} have no year, and a leap day would change them."
    answers = [Answer(f"they begin in {year}, or a year like it", "year", year) for year in readings]
    return (Question(cause, answers),)


def given_a_year(sheet: Sheet, times: Times, groups: Groups) -> Times:
    """Dates that state no year, in the year that the user gave or in any that makes no difference."""
    if not dates.lacks_year(times.values):
        return times
    request, where = sheet.request, ", ".join(map(str, times.columns))
    later = turns.count_turns(times.values, _YEAR.length, groups, request.row_order)
    years = [request.year] if request.year else turns.recent_years()
    readings = turns.by_first_year({year: turns.in_years(times.values, year + later) for year in years})
    if not readings:
        raise DataError(f"The dates in {where} have a 29 February in a year with none. Check their years.")
    remarks = ("running on into the next year",) if later.any() else ()
    return replace(
        times,
        values=next(iter(readings.values())),
        has_year=bool(request.year),
        cycle=_YEAR,
        remarks=(*times.remarks, *remarks),
        leap_warnings=_year_warnings(readings, where),
    )


def _running_on(sheet: Sheet, times: Times, cycle: Cycle, groups: Groups) -> Times:
    later = turns.count_turns(times.values, cycle.length, groups, sheet.request.row_order)
    if not later.any():
        return replace(times, cycle=cycle)
    remark = f"running on into the next {cycle.name}, after {cycle.length:g}"
    return replace(times, values=times.values + later * cycle.length, cycle=cycle, remarks=(remark,))


def clock_times(sheet: Sheet, column: Column, hours: Values, groups: Groups) -> Times:
    times = Times(hours, column.name or "time", (column,), unit="hours", scale=3600.0)
    return _running_on(sheet, times, Cycle(24, "day"), groups) if hours.max() <= 24 else times


def _days_of_years(sheet: Sheet, times: Times, groups: Groups) -> Times:
    """Days of the year, which a leap year makes run on one later."""
    later = turns.count_turns(times.values, 366, groups, sheet.request.row_order)
    if not later.any():
        return replace(times, cycle=Cycle(366, "year"))
    readings = {}
    for year in [sheet.request.year] if sheet.request.year else turns.recent_years():
        starts = (
            np.array([dates.day_seconds(year + turn, 1, 1) for turn in range(later.max() + 2)]) / dates.DAY
        )
        is_valid = times.values < np.diff(starts)[later] + 1
        readings[year] = np.where(is_valid, times.values + starts[later] - starts[0], np.nan)
    if not (readings := turns.by_first_year(readings)):
        raise DataError(f"{times.name} has a day 366 in a year with none. Check the years.")
    warnings = _year_warnings(readings, times.name)
    remarks = ("running on into the next year",)
    return replace(
        times,
        values=next(iter(readings.values())),
        cycle=Cycle(366, "year"),
        remarks=remarks,
        leap_warnings=warnings,
    )


def as_counter(sheet: Sheet, times: Times, groups: Groups) -> Times:
    """Numbers that a calendar or a clock would start again."""
    part, lowest, highest = names.time_part(times.columns[0]), times.values.min(), times.values.max()
    if lowest < 0:
        return times
    if (
        part in ("doy", "day", "date")
        and (part == "doy" or highest > _LATE_DAY_OF_YEAR)
        and lowest >= 1
        and highest < 367
    ):
        return _days_of_years(sheet, times, groups)
    if part in ("day", "date") and lowest >= 1 and _LATE_DAY_OF_MONTH <= highest <= 31:
        if sheet.request.row_order != "time":
            return replace(times, cycle=Cycle(31, "month"))
        remarks = ("running on through months of the lengths that keep the steps even",)
        return replace(times, values=turns.through_months(times.values, groups), remarks=remarks)
    weeks = Cycle(max(52, min(highest, 53)), "year")
    cycles = {
        "quarter": Cycle(4, "year"),
        "month": Cycle(12, "year"),
        "hour": Cycle(24, "day"),
        "week": weeks,
    }
    if part in cycles:
        return _running_on(sheet, times, cycles[part], groups) if highest <= cycles[part].length else times
    if part in ("year", "day"):
        return times
    # The title names no cycle, so a turn is only ever asked about.
    steps = turns.steps_within(times.values, groups)[0]
    cycle = next((own for own in (*cycles.values(), Cycle(365, "year")) if 4 < own.length >= highest), None)
    if not (cycle and (steps > 0).sum() >= 2 and (steps < 0).any()):
        return times
    if not turns.look_like_turns(steps, cycle.length)[steps < 0].all():
        return times
    return (
        _running_on(sheet, times, cycle, groups) if sheet.request.row_order else replace(times, cycle=cycle)
    )
