"""The times that one column gives, or the titles of several."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxeco.core.errors import DataError
from jaxeco.counts import names
from jaxeco.counts.cells import MISSING, NUMBER
from jaxeco.counts.request import NONE, Answer, Question
from jaxeco.counts.sheet import Column, Sheet
from jaxeco.counts.times import dates, packed
from jaxeco.counts.times.cycles import as_counter, clock_times, given_a_year
from jaxeco.counts.times.orders import Readings, shape_of, text_readings
from jaxeco.counts.times.record import Times
from jaxeco.counts.times.turns import Groups, Values

NO_TIME = "should give the time. Fill it in, or delete the row."
FIRST_TRIED = 30  # distinct cells that show what a column holds; parsing all of them would be slow
# A spreadsheet's day numbers: those of 1927 to 2119 are possible, and those of 1954 to 2036 are likely.
_SPREADSHEET_DAYS, _LIKELY_SPREADSHEET_DAYS = (10_000, 80_000), (20_000, 50_000)
_SEASON_LENGTH = len("1990/91")  # A shorter text under "date", such as 04/05, is a day and a month.
# Numbers look like a clock if enough of them fall on its five minutes, and it makes them clearly more even.
_FEWEST_ON_DIAL, _DIAL_SECONDS, _EVENER = 4, 300, 1.5

Fault = Callable[[Bool[np.ndarray, " cells"], str], DataError]


def require_filled(sheet: Sheet, column: Column) -> None:
    if (empty := column.kinds <= MISSING).any():
        raise sheet.fault(column, empty, NO_TIME)


def holds_times(column: Column) -> bool:
    """Whether most of these texts are dates or times of day. The cells alone would not tell: 1/2, Mar 5."""
    texts = [text for text in column.texts[:FIRST_TRIED] if text]
    known = sum(
        not np.isnan(
            [dates.stopwatch_seconds(text), *(dates.seconds(text, order) for order in dates.ORDERS)]
        ).all()
        for text in texts
    )
    return 2 * known > len(texts) or (bool(texts) and dates.season_years(texts) is not None)


def read_column(sheet: Sheet, column: Column, groups: Groups) -> Times:
    times = read_cells(sheet, column, groups)
    return given_a_year(sheet, times, groups) if times.is_dated else times


def read_cells(sheet: Sheet, column: Column, groups: Groups) -> Times:
    """As `read_column`, but dates that state no year are left without one."""
    require_filled(sheet, column)
    name, texts = column.name or "time", column.texts.tolist()
    if column.kind == NUMBER:
        return _from_numbers(sheet, column, groups)
    is_short_date = names.time_part(column) == "date" and len(texts[0]) < _SEASON_LENGTH
    if not is_short_date and (years := dates.season_years(texts)) is not None:
        return Times(years[column.codes], name, (column,), remarks=("seasons, as their first year",))
    hours = np.array([dates.stopwatch_seconds(text) for text in texts])[column.codes] / 3600
    if 2 * np.isnan(hours).sum() < len(hours):
        if np.isnan(hours).any():
            raise sheet.fault(column, np.isnan(hours), "is not a time of day, such as 14:30. Correct it.")
        return clock_times(sheet, column, hours, groups)
    readings = _valid(
        text_readings(dates.by_local_clock(texts) or texts, _stated_order(sheet)),
        lambda cells, problem: sheet.fault(column, cells[column.codes], problem),
    )
    return _dated(sheet, column, readings)


def _stated_order(sheet: Sheet) -> str | None:
    return None if sheet.request.date_order == NONE else sheet.request.date_order


def _valid(readings: Readings, fault: Fault) -> Readings:
    if (bad := np.isnan(next(iter(readings.values())))).all():
        raise fault(bad, "is not a time. Write numbers, or dates as 2024-01-31.")
    if bad.any():
        raise fault(bad, "is not a date like the others. Correct it, or write it as 2024-01-31.")
    return readings


def _order_answers(readings: Readings, cell: int) -> list[Answer]:
    def meaning(order: str, moments: Values) -> str:
        return (
            f"it is {dates.day_in_words(moments[cell], not dates.lacks_year(moments))}, {dates.ORDERS[order]}"
        )

    return [Answer(meaning(order, moments), "date_order", order) for order, moments in readings.items()]


def _order_warnings(readings: Readings, fault: Fault) -> tuple[Question, ...]:
    first, *rivals = readings.values()
    if not rivals:
        return ()
    differs = first != rivals[0]
    cell = int(differs.argmax())
    cause = fault(np.arange(first.size) == cell, "can be read in more than one way.")
    return (Question(str(cause), _order_answers(readings, cell)),)


def _first_row_of(sheet: Sheet, column: Column) -> Fault:
    def fault(cells: Bool[np.ndarray, " cells"], problem: str) -> DataError:
        rows = np.arange(len(column.codes)) == cells[column.codes].argmax()
        return sheet.fault(column, rows, problem)

    return fault


def _dated(sheet: Sheet, column: Column, readings: Readings) -> Times:
    order, moments = next(iter(readings.items()))
    is_open = re.match(r"\d\d?[-/.,] ?\d|\d{3,7}$|\d{4}\D\d+$", column.text(0))  # to more than one order
    return Times(
        moments[column.codes],
        "date" if column.spare else column.name,
        (column,),
        is_dated=True,
        remarks=(dates.ORDERS[order],) if is_open else (),
        warnings=_order_warnings(readings, _first_row_of(sheet, column)),
    )


def _from_numbers(sheet: Sheet, column: Column, groups: Groups) -> Times:
    if (words := column.kinds > NUMBER).any():
        raise sheet.fault(
            column, words, "is not a time like the others. Write numbers, or dates as 2024-01-31."
        )
    stated, name = sheet.request.date_order, column.name or "time"
    calendar = None if stated == NONE else packed.find_calendar(column, stated)
    is_serial = (
        names.time_part(column) == "date" and stated != NONE and _all_within(column, _SPREADSHEET_DAYS)
    )
    if is_serial and (
        calendar is None or (_all_within(column, _LIKELY_SPREADSHEET_DAYS) and not _has_leading_zero(column))
    ):
        moments = np.round((sheet.numbers(column) + dates.SPREADSHEET_EPOCH) * dates.DAY)
        return Times(moments, name, (column,), is_dated=True, remarks=("spreadsheet day numbers",))
    if calendar and calendar.is_sure:
        return _dated(sheet, column, calendar.readings)
    values = sheet.numbers(column)
    if np.isnan(values).any():
        raise sheet.fault(column, np.isnan(values), NO_TIME)
    times = Times(values, name, (column,), unit=column.unit)
    if stated == NONE:
        return times
    if column.holds_floats and _rises_evenly(values):
        calendar = None
    answers = _order_answers(calendar.readings, 0) if calendar else []
    if years := packed.short_years(column, stated):
        if years.is_sure:
            return replace(times, values=years.readings["yy"][column.codes], remarks=(dates.ORDERS["yy"],))
        answers.append(Answer("they are years that pass a century", "date_order", "yy"))
    if (clock := packed.packed_clock(column)) is not None:
        if stated == "hm":
            return clock_times(sheet, column, clock[column.codes] / 3600, groups)
        if _looks_like_clock(column, clock):
            answers.insert(0, Answer("they are hours and minutes", "date_order", "hm"))
    if not answers:
        return as_counter(sheet, times, groups)
    cause = _first_row_of(sheet, column)(np.ones(len(column.cells), bool), "may be more than a number.")
    plain = Answer("they are plain numbers", "date_order", NONE)
    if calendar and calendar.is_unlikely and len(answers) == len(calendar.readings):
        return replace(times, warnings=(Question(str(cause), [plain, *answers], is_slight=True),))
    return replace(times, warnings=(Question(str(cause), [*answers, plain]),))


def _rises_evenly(values: Values) -> bool:
    steps = np.diff(np.unique(values))
    return bool(steps.size and np.allclose(steps, steps[0]))


def _all_within(column: Column, bounds: tuple[float, float]) -> bool:
    return bool(((column.rough > bounds[0]) & (column.rough < bounds[1])).all())


def _has_leading_zero(column: Column) -> bool:
    """A leading zero shows digits that someone typed."""
    return any(text.startswith("0") and text[1:2].isdecimal() for text in column.texts)


def _looks_like_clock(column: Column, clock: Values) -> bool:
    """830, 900, 930: numbers that jump just where an hour is full."""
    if names.time_part(column) not in ("clock", "hour") or column.unit or not (clock % 3600).any():
        return False
    numbers = np.fmax(column.cells["point"], column.cells["comma"])
    is_evener = _EVENER * shape_of(clock).unevenness < shape_of(numbers).unevenness
    is_on_the_dial = (
        not (clock % _DIAL_SECONDS).any() and clock.size >= _FEWEST_ON_DIAL and clock.min() >= 3600
    )
    steps = [np.unique(np.diff(np.sort(own)).round(6)).size for own in (clock, numbers)]
    return _has_leading_zero(column) or (is_on_the_dial and (is_evener or steps[0] < steps[1]))


def read_titles(sheet: Sheet, columns: Sequence[Column]) -> Times:
    """The times that the titles of these columns give, read as if they were a column."""
    titles = np.array([names.time_in_title(column) or column.name for column in columns], object)
    is_years = all(len(title) == 2 for title in titles) or names.time_part(sheet.columns[0]) == "year"
    header = Column.of("year" if is_years else "time", "", titles, ())
    request = replace(sheet.request, decimal="," if header.marks == {","} else ".")
    turned = _Titles([header], np.array([column.place or column.name for column in columns]), request)
    times = read_column(turned, header, np.zeros(len(columns), int))
    is_years = bool(((times.values >= dates.LEAST_FULL_YEAR) & (times.values <= dates.LAST_YEAR)).all())
    return replace(
        times, name="date" if times.is_dated else "year" if is_years else "time", columns=tuple(columns)
    )


class _Titles(Sheet):
    def where(self, column: Column, row: int) -> str:
        return f"the header of column {self.rows[row]}"
