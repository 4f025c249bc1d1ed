"""Which columns give the time: one, the parts of one, one for each species, or the titles of many."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxeco.core.errors import DataError, listing
from jaxeco.counts import names
from jaxeco.counts.cells import DATE, NUMBER, TEXT
from jaxeco.counts.roles.own_times import own_time_columns, owners_of, read_own_times
from jaxeco.counts.roles.time_parts import best_chain
from jaxeco.counts.sheet import Column, Sheet, count_groups, without
from jaxeco.counts.times import dates, parts
from jaxeco.counts.times.orders import shape_of, text_readings
from jaxeco.counts.times.reading import holds_times, read_column
from jaxeco.counts.times.record import Times
from jaxeco.counts.times.turns import Groups

_SAMPLE = re.compile(r"[a-wyz]\d", re.IGNORECASE)  # as m1_d3 begins; R puts an X before a date
_ROUNDING = 1e-6  # of a day, or of a column's range, within which two times agree
_LONGEST_DATE = 14  # characters in a title that is only a day and a month, as "September 30th" is
_MOST_TOGETHER = 6  # rival columns that may be one time, as the parts from a year to a second are
_MOST_GUESSED = 100  # columns that are weighed when none is named like a time; more would only be slower


@dataclass(frozen=True)
class TimeRole:
    clocks: tuple[Times, ...]  # one, unless each species has its own
    repeating: tuple[Column, ...] = ()  # columns that only say the same again
    rivals: tuple[tuple[Column, ...], ...] = ()  # others that could as well give the time
    is_guess: bool = False  # Nothing speaks for this column but that some column must be the time.

    @property
    def columns(self) -> list[Column]:
        return [*(column for clock in self.clocks for column in clock.columns), *self.repeating]


def _strong_candidates(columns: Sequence[Column]) -> list[Column]:
    dated = [column for column in columns if column.kind == DATE]
    named = [column for column in columns if column.kind == NUMBER and names.is_time(column)]
    if any(column.words != "t" for column in named) or dated:
        named = [column for column in named if column.name != "T"]  # beside a time, it is a temperature
    return named + dated


def is_like_years(column: Column) -> bool:
    values = column.rough
    steps = np.abs(np.diff(values))
    is_year = (values >= dates.FIRST_LIKELY_YEAR) & (values <= dates.LAST_LIKELY_YEAR)
    return bool(is_year.all() and steps.any() and np.median(steps[steps > 0]) == 1)


def _weak_candidates(columns: Sequence[Column]) -> list[Column]:
    numeric = [column for column in columns if column.kind == NUMBER]
    hinted = [c for c in numeric if names.hints_at_time(c) or (c is numeric[0] and names.has_time_unit(c))]
    if hinted or not numeric:
        return hinted
    first = numeric[0]
    is_float_index = first.spare and not first.place and (first.rough % 1 > 0).any()
    if is_like_years(first) or is_float_index:
        return [first]
    return [column for column in numeric[1:2] if first.spare and is_like_years(column)]


def _worded_candidates(columns: Sequence[Column]) -> list[Column]:
    """Dates that look like any text, such as 28 Apr or 4/28."""
    titled = (c for c in columns if c.kind == TEXT and (names.is_time(c) or names.hints_at_time(c)))
    return [column for column in titled if holds_times(column)]


def _untitled_candidates(sheet: Sheet, columns: Sequence[Column]) -> list[Column]:
    """Without a header: the one column of years, or a first column that alone steps evenly."""
    numeric = [column for column in columns if column.kind == NUMBER and sheet.request.header == 0]
    if years := [column for column in numeric if is_like_years(column)]:
        return years
    even = [c for c in numeric if c.rough.size > 2 and np.ptp(np.diff(c.rough)) < _ROUNDING * np.ptp(c.rough)]
    return even if even == numeric[:1] else []


def has_time_column(columns: Sequence[Column]) -> bool:
    return bool(_strong_candidates(columns) or _weak_candidates(columns) or _worded_candidates(columns))


def title_columns(sheet: Sheet) -> list[Column]:
    """The columns whose titles are times, if the table is laid out that way."""
    found = [column for column in sheet.columns if names.time_in_title(column) is not None]
    if len(found) < 2:
        found = [c for c in sheet.columns if c.kind != TEXT and not np.isnan(_yearless(c.name))]
    if len(found) < 2:
        return []
    if sheet.request.time is not None:
        stated = [sheet.column(name, "time") for name in sheet.request.time]
        return found if all(c.kind == TEXT and not holds_times(c) for c in stated) else []
    rest = without(_strong_candidates(sheet.columns) + _weak_candidates(sheet.columns), found)
    bare = all(re.fullmatch(r"[xy]\d\d?|\d", column.name, re.IGNORECASE) for column in found)
    unlabelled = all(column.kind == NUMBER for column in without(sheet.columns, found))
    has_times = rest or _worded_candidates(sheet.columns) or own_time_columns(sheet.columns)
    return [] if has_times or (bare and unlabelled) else found


def _yearless(title: str) -> float:
    is_short = len(title) <= _LONGEST_DATE and not title.isdecimal()
    if not is_short or _SAMPLE.match(title):
        return np.nan
    return np.fmax(dates.seconds(title, "dm"), dates.seconds(title, "md"))


def choose_time(sheet: Sheet, free: Sequence[Column], groups: Groups) -> TimeRole:
    """`free` are the columns that the user gave no other role."""
    if sheet.request.time is not None:
        return _stated(sheet, [sheet.column(name, "time") for name in sheet.request.time], groups)
    if own := own_time_columns(sheet.columns):
        return TimeRole(tuple(read_own_times(sheet, own, groups)))
    if any(column.words in ("year", "month", "week", "day", "date", "time") for column in free):
        free = [column for column in free if column.words != "tag"]  # a day only in German
    found = _strong_candidates(free)
    chain, doubtful = best_chain(sheet, free, found, groups)
    if chain:
        role = _among(sheet, parts.read_parts(sheet, chain, groups), without(found, chain.values()))
    else:
        found = (
            found or _worded_candidates(free) or _weak_candidates(free) or _untitled_candidates(sheet, free)
        )
        role = _single(sheet, found, free, groups)
    return replace(role, rivals=(tuple(doubtful.values()), *role.rivals)) if doubtful else role


def read_again(sheet: Sheet, time: TimeRole, groups: Groups) -> tuple[Times, ...]:
    """The times of the same columns, now that the groups are known."""
    return _stated(sheet, [column for clock in time.clocks for column in clock.columns], groups).clocks


def _single(sheet: Sheet, found: list[Column], free: Sequence[Column], groups: Groups) -> TimeRole:
    if not found:
        for column in filter(names.is_time, free):  # Reading it will say which cell is wrong.
            read_column(sheet, column, groups)
        return _guess(sheet, free)
    if dated := [column for column in found if column.kind == DATE]:
        found = [*dated, *without(found, dated)]
    else:
        found = sorted(found, key=lambda column: -len(column.distinct))
    if counter := _counter_of(sheet, found):
        return _among(sheet, read_column(sheet, counter, groups), without(found, [counter]), found[0])
    role = _among(sheet, read_column(sheet, found[0], groups), found[1:])
    together = _together(sheet, [found[0], *(rival[0] for rival in role.rivals)]) if role.rivals else None
    return replace(role, rivals=(together, *role.rivals)) if together else role


def _together(sheet: Sheet, found: list[Column]) -> tuple[Column, ...] | None:
    """Rival columns that may all be times: each before its own counts, or as parts without telling titles."""
    columns = sorted(found, key=lambda column: column.position)
    if len(columns) > _MOST_TOGETHER or parts.titled_parts(sheet, columns):
        return None
    if owners_of(sheet, columns):
        return tuple(columns)
    divides = count_groups(len(sheet.rows), *(column.codes for column in columns)) > len(columns[0].distinct)
    return tuple(columns) if divides and parts.parts_by_range(sheet, columns) else None


def _guess(sheet: Sheet, free: Sequence[Column]) -> TimeRole:
    """The columns that could be read as times at all, those in order first."""
    numeric = [column for column in free if column.kind == NUMBER and not np.isnan(column.rough).any()]
    worded = [column for column in free[:_MOST_GUESSED] if column.kind == TEXT and holds_times(column)]
    ranked = worded + sorted(
        numeric[:_MOST_GUESSED],
        key=lambda c: (
            c.spare,
            not is_like_years(c),
            not shape_of(pd.unique(c.rough)).is_in_order,
            -len(c.distinct),
        ),
    )
    nothing = Times(np.arange(len(sheet.rows), dtype=float), "time", ())
    return TimeRole((nothing,), rivals=tuple((column,) for column in ranked), is_guess=True)


def _counter_of(sheet: Sheet, found: list[Column]) -> Column | None:
    """A count of days beside the dates, which it then stands in for, whatever their order."""
    date, *others = found
    if date.kind != DATE or sheet.request.time_unit or sheet.request.origin is not None or not others:
        return None
    for moments in text_readings(date.texts.tolist(), sheet.request.date_order).values():
        days = moments[date.codes] / dates.DAY
        if counter := next(
            (c for c in others if c.kind == NUMBER and np.ptp(days - c.rough) < _ROUNDING), None
        ):
            return counter
    return None


def _among(sheet: Sheet, times: Times, others: list[Column], date: Column | None = None) -> TimeRole:
    """The times, where other candidates either repeat them or rival them. `date` is known to repeat them."""
    moments = times.values if times.is_dated else None
    if date is not None:
        readings = text_readings(date.texts.tolist(), sheet.request.date_order).values()
        moments = min(
            (own[date.codes] for own in readings), key=lambda own: np.ptp(own / dates.DAY - times.values)
        )
    repeating = [c for c in others if c is date or len(c.distinct) == 1 or _repeats(c, moments, times)]
    return TimeRole((times,), tuple(repeating), tuple((c,) for c in without(others, repeating)))


def _repeats(column: Column, moments: np.ndarray | None, times: Times) -> bool:
    """Whether the column is a part of these dates, or a count of days that agrees with them."""
    if moments is None or column.kind != NUMBER:
        return False
    if names.time_part(column) in ("year", "month") or np.ptp(moments / dates.DAY - column.rough) < _ROUNDING:
        return True
    days = pd.DatetimeIndex(np.floor(moments).astype("int64").astype("datetime64[s]"))
    own = (days.day, days.day_of_year, days.isocalendar().week)
    return any((column.rough == np.asarray(part, float)).all() for part in own)


def _stated(sheet: Sheet, columns: list[Column], groups: Groups) -> TimeRole:
    if len(set(columns)) < len(columns):
        raise DataError("time= (--time) names one column twice. For two of one name, give their positions.")
    if len(columns) == 1:
        clocks = [c for c in sheet.columns if c.kind == TEXT and names.is_time(c) and c is not columns[0]]
        for pair in parts.chains(sheet, [*columns, *clocks]):
            if list(pair) == ["date", "clock"] and pair["date"] is columns[0]:
                return TimeRole((parts.read_parts(sheet, pair, groups),))
        return TimeRole((read_column(sheet, columns[0], groups),))
    if chain := parts.titled_parts(sheet, columns):
        return TimeRole((parts.read_parts(sheet, chain, groups),))
    if own := owners_of(sheet, columns):
        return TimeRole(tuple(read_own_times(sheet, own, groups)))
    if chain := parts.parts_by_range(sheet, columns):
        return TimeRole((parts.read_parts(sheet, chain, groups),))
    raise DataError(
        f"{listing(columns)} are neither the parts of one time, from the coarsest to the finest, nor each "
        "followed by the counts that were made at it. Name other columns, or a single one."
    )
