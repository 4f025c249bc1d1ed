"""One time from several columns: year, month and day; year and week; day and clock."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.core.errors import listing
from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, DATE, MISSING, NUMBER, TEXT
from jaxeco.counts.request import Answer, Question
from jaxeco.counts.sheet import Column, Sheet, count_groups
from jaxeco.counts.times import dates, packed
from jaxeco.counts.times.cycles import given_a_year
from jaxeco.counts.times.orders import text_readings
from jaxeco.counts.times.reading import FIRST_TRIED, NO_TIME, holds_times, read_cells, require_filled
from jaxeco.counts.times.record import Times
from jaxeco.counts.times.turns import Groups, Values, each_distinct, in_years

Parts = dict[str, Column]  # from the coarsest to the finest

# What can divide each part, and between which numbers it then lies.
_FINER: dict[str, dict[str, tuple[int, int]]] = {
    "year": {
        "month": (1, 12),
        "date": (0, 0),
        "week": (0, 53),
        "doy": (1, 366),
        "day": (1, 366),
        "quarter": (1, 4),
        "session": (0, 53),
    },
    "month": {"day": (1, 31)},
    "week": {"day": (0, 7)},
    **{part: {"clock": (0, 24), "hour": (0, 24), "session": (0, 24)} for part in ("day", "doy", "date")},
    "hour": {"minute": (0, 59)},
    "minute": {"second": (0, 59)},
}
_SECONDS = dates.SECONDS | {"doy": dates.DAY, "quarter": dates.SECONDS["year"] / 4, "clock": 3600.0}
_SEASONS = {"winter": 0.0, "spring": 0.25, "summer": 0.5, "autumn": 0.75, "fall": 0.75}
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MOST_NAMES = 25  # distinct cells in a column of months or seasons: two spellings of each month, and a blank
_LEAST_WITHIN = 0.9  # share of a part's numbers in its range, so that a slip does not hide the part
_MOST_OF_A_PART = 3  # columns that are tried as each part, since the chains multiply


def _labels(column: Column) -> list[str]:
    return [text.casefold() for text in column.texts[column.cells["kind"] > MISSING]]


def part_of(column: Column) -> str:
    """The part that a column's cells show it to be, or else its title."""
    named = names.time_part(column)
    if column.kind == TEXT and len(column.distinct) <= _MOST_NAMES:
        if not np.isnan([dates.month_named(text) for text in _labels(column)]).any():
            return "" if names.is_series(column) or names.is_circumstance(column) else "month"
        if set(_labels(column)) <= set(_SEASONS) or set(_labels(column)) == {"am", "pm"}:
            return "session"
    if column.kind == DATE:
        return "year" if named == "year" and dates.season_years(_labels(column)) is not None else "date"
    if column.kind == TEXT and (named or names.is_time(column)) and named != "session":
        is_clock = not np.isnan([dates.clock_seconds(text) for text in _labels(column)[:FIRST_TRIED]]).all()
        return "clock" if is_clock else "date" if named in ("day", "date") and holds_times(column) else named
    if (
        named == "date"
        and column.kind == NUMBER
        and (column.rough % 1 == 0).all()
        and column.rough.max() <= 31
    ):
        return "day"
    return named if column.kind != BLANK else ""


def numbers_of(column: Column, part: str) -> Values:
    """A part as numbers, with NaN for what it cannot be. A clock is in hours."""
    texts = column.texts
    if part == "clock":
        clock = packed.packed_clock(column) if column.kind == NUMBER else None
        seconds = np.array([dates.clock_seconds(text) for text in texts]) if clock is None else clock
        return seconds[column.codes] / 3600
    if column.kind == NUMBER or part == "date":
        return column.rough
    if part == "month":
        return np.array([dates.month_number(text) for text in texts])[column.codes]
    if part == "session":
        return column.key + 1.0
    return np.array([_number_in(text, part) for text in texts])[column.codes]


def _number_in(text: str, part: str) -> float:
    """Of W05 or Q1, or of a weekday from Monday."""
    if part == "day" and text[:3].lower() in _WEEKDAYS:
        return _WEEKDAYS.index(text[:3].lower()) + 1
    found = re.fullmatch(rf"(?:{part}|{part[0]}|wk|kw)[ ._]?([0-9]{{1,4}})", text, re.IGNORECASE)
    return int(found[1]) if found else np.nan


def _lacks_year(column: Column, stated: str | None) -> bool:
    if column.kind == NUMBER:
        readings = calendar.readings if (calendar := packed.find_calendar(column, stated)) else {}
    else:
        readings = text_readings(_labels(column), stated) if column.kind == TEXT else {}
    return any(map(dates.lacks_year, readings.values()))


def _can_divide(parts: Parts, part: str, column: Column, sheet: Sheet) -> bool:
    coarser = list(parts)[-1]
    if part == "date":
        return _lacks_year(column, sheet.request.date_order)
    low, high = _FINER[coarser][part]
    values = numbers_of(column, part)
    known = values[~np.isnan(values)]
    is_whole = part in ("clock", "hour", "second") or (known % 1 == 0).all()
    is_weekday = part == "day" and any(label[:3] in _WEEKDAYS for label in _labels(column)[:7])
    is_within = (
        2 * known.size > (column.kinds > MISSING).sum()
        and np.mean((known >= low) & (known <= high)) > _LEAST_WITHIN
    )
    return bool(is_within and is_whole and (coarser == "week" or not is_weekday))


def chains(sheet: Sheet, columns: Sequence[Column]) -> Iterator[Parts]:
    """Every way in which some of these columns can be the parts of one time."""
    by_part: dict[str, list[Column]] = {}
    for column in columns:
        if len(same := by_part.setdefault(part_of(column), [])) < _MOST_OF_A_PART:
            same.append(column)

    def longer(parts: Parts) -> Iterator[Parts]:
        for part in _FINER.get(list(parts)[-1], ()):
            for column in by_part.get(part, ()):
                if (
                    part == "day"
                    and list(parts) == ["year"]
                    and "month" in by_part
                    and column.rough.max() <= 31
                ):
                    continue  # the day of that month, not of the year
                if _can_divide(parts, part, column, sheet):
                    yield parts | {part: column}
                    yield from longer(parts | {part: column})

    for part in _FINER:
        for column in by_part.get(part, ()):
            if part == "date" or (numbers_of(column, part) % 1 == 0).mean() > 0.5:
                yield from longer({part: column})


def titled_parts(sheet: Sheet, columns: Sequence[Column]) -> Parts | None:
    """All of these columns as the parts that their titles name."""
    return next((parts for parts in chains(sheet, columns) if len(parts) == len(columns)), None)


def parts_by_range(sheet: Sheet, columns: Sequence[Column]) -> Parts | None:
    """The same where titles are no help: from the coarsest, each is the first part that its numbers fit."""
    first, *rest = columns
    is_year = (
        first.kind == NUMBER
        and np.nanmin(first.rough) >= dates.LEAST_FULL_YEAR
        and np.nanmax(first.rough) < dates.LAST_YEAR
    )
    parts = {"year" if is_year else part_of(first) or "day": first}
    for column in rest:
        possible = [
            part for part in _FINER.get(list(parts)[-1], ()) if _can_divide(parts, part, column, sheet)
        ]
        if not possible:
            return None
        parts[possible[0]] = column
    return parts


def _share_of(column: Column) -> Values:
    """How far into its year or day each session falls: a season in its quarter, any other evenly spaced."""
    labels = [text.casefold() for text in column.texts]
    if set(labels) <= set(_SEASONS):
        shares = np.array([_SEASONS[label] for label in labels])
        return np.where((shares == 0) & (labels[0] != "winter"), 1, shares)[column.codes]
    if set(labels) <= {"am", "pm"}:
        return (np.array(labels) == "pm")[column.codes] / 2
    ranks, distinct = pd.factorize(column.rough if column.kind == NUMBER else column.key, sort=True)
    return ranks / len(distinct)


def _values(sheet: Sheet, parts: Parts) -> dict[str, Values]:
    values = {}
    for place, (part, column) in enumerate(parts.items()):
        if not place:
            require_filled(sheet, column)
        if part != "date":
            own = _share_of(column) if part == "session" else numbers_of(column, part)
            # An empty part is the start of the one above it. Whether that will do is asked later.
            values[part] = np.where(column.kinds > MISSING, own, float(_SECONDS.get(part, 0) >= dates.DAY))
            if (bad := np.isnan(values[part])).any():
                what = "a time of day, such as 14:30" if part == "clock" else f"a {part} like the others"
                raise sheet.fault(column, bad, f"is not {what}. Correct it.")
    return values


def _calendar_years(column: Column, values: Mapping[str, Values]) -> Values | None:
    """None for the years of a study, which are counted from 0 or 1."""
    years = values["year"]
    if "session" in values and len(values) == 2:
        return None
    if (years >= dates.LEAST_FULL_YEAR).any():
        return years
    is_short = ((years >= 0) & (years < 100) & (years % 1 == 0)).all()
    has_days = "date" in values or {"month", "day"} <= set(values)
    if is_short and (has_days or years.min() > 1 or packed.short_years(column, None)):
        return each_distinct(lambda year: dates.full_year(int(year)), years)
    return None


def _midnights(years: Values, values: Mapping[str, Values]) -> Values:
    if "month" in values:
        return each_distinct(
            dates.day_seconds, years, values["month"], values.get("day", np.ones_like(years))
        )
    part = next(part for part in ("week", "quarter", "doy", "day") if part in values)
    starts = each_distinct(
        lambda year, number: dates.part_of_year(year, part[0], number), years, values[part]
    )
    if part == "week" and "day" in values:
        return starts + (values["day"] - min(values["day"].min(), 1)) * dates.DAY
    return starts


def _time_of_day(values: Mapping[str, Values]) -> Values | float:
    seconds = sum(
        values[part] * _SECONDS[part] for part in ("clock", "hour", "minute", "second") if part in values
    )
    return seconds + values.get("session", 0.0) * dates.DAY


def _elapsed(parts: Parts, values: Mapping[str, Values]) -> Times:
    """In the unit of the coarsest part. The first day of a week adds nothing to it, be that day 0 or 1."""
    (coarsest, column), *finer = parts.items()
    total, divided = values[coarsest].astype(float), coarsest
    for part, _ in finer:
        own = values[part] - (min(values[part].min(), 1) if _SECONDS.get(part, 0) >= dates.DAY else 0)
        total += own * _SECONDS[divided if part == "session" else part] / _SECONDS[coarsest]
        divided = part
    unit = f"{'day' if coarsest == 'doy' else coarsest}s"
    remarks = ("in even steps, or a season in its quarter",) if "session" in parts else ()
    return Times(
        total, column.name, tuple(parts.values()), unit=unit, scale=_SECONDS[coarsest], remarks=remarks
    )


def lacking_part(sheet: Sheet, columns: Sequence[Column], part: Column, groups: Groups) -> Question:
    """Some rows lack this part of the time. The parts before it will do if they tell all the rows apart."""
    coarser, size = columns[: columns.index(part)], len(groups)
    answer = Answer(f"{listing(coarser)} will do as the time", "time", sheet.references(coarser))
    is_enough = count_groups(size, groups, *(column.codes for column in coarser)) == size
    cause = sheet.fault(part, part.kinds <= MISSING, NO_TIME)
    return Question(str(cause), [answer], is_slight=is_enough and not sheet.request.time)


def read_parts(sheet: Sheet, parts: Parts, groups: Groups) -> Times:
    values, columns = _values(sheet, parts), tuple(parts.values())
    times = Times(np.zeros(0), "date", columns, is_dated=True)
    if "date" in parts:
        if columns[0] is not parts["date"] and (parts["date"].kinds <= MISSING).any():
            raise lacking_part(sheet, columns, parts["date"], groups).error()
        times = replace(read_cells(sheet, parts["date"], groups), name="date", columns=columns)
        values["date"] = times.values
        if not times.is_dated:  # Numbers under "date" that are days of a study.
            return _elapsed(
                {"day" if part == "date" else part: own for part, own in parts.items()},
                values | {"day": times.values},
            )
    years = _calendar_years(parts["year"], values) if "year" in parts else None
    if "date" in parts:
        midnights = times.values if years is None else in_years(times.values, years)
    elif years is not None:
        midnights = _midnights(years, values)
    elif list(parts)[:2] == ["month", "day"] and values["month"].min() >= 1 and values["month"].max() <= 12:
        midnights = _midnights(np.full(len(groups), dates.NO_YEAR), values)
    else:
        return _elapsed(parts, values)
    if np.isnan(midnights).any():
        last = [column for part, column in parts.items() if _SECONDS.get(part, dates.DAY) >= dates.DAY][-1]
        others = listing(column for column in columns if column is not last)
        raise sheet.fault(last, np.isnan(midnights), f"makes no date with {others}. Correct it.")
    remarks = (*times.remarks, *(["ISO weeks"] if "week" in parts else []))
    moments = midnights + _time_of_day(values)
    return given_a_year(sheet, replace(times, values=moments, remarks=remarks), groups)
