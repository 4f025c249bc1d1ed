"""Dates that are typed as numbers: 240301, 202403, 28.04, or a year as 97."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeco.counts import names
from jaxeco.counts.sheet import Column
from jaxeco.counts.times import dates
from jaxeco.counts.times.orders import Moments, Readings, plausible, shape_of

# By the number of digits: each order, with the widths of its parts. Any further digits are the clock.
_WIDTHS: dict[int, dict[str, tuple[int, ...]]] = {
    4: {"dm": (2, 2), "md": (2, 2), "ym": (2, 2)},
    6: {"ym": (4, 2), "my": (2, 4), "yw": (4, 2), "ymd": (2, 2, 2), "dmy": (2, 2, 2), "mdy": (2, 2, 2)},
    7: {"yd": (4, 3)},
    8: {"ymd": (4, 2, 2), "dmy": (2, 2, 4), "mdy": (2, 2, 4)},
    **{digits: {"ymd": (4, 2, 2)} for digits in (10, 12, 14)},
}
# Digits that would give a date outside these are taken for something else.
_EARLIEST, _LATEST = (dates.day_seconds(year, 1, 1) for year in (dates.FIRST_LIKELY_YEAR, dates.LAST_YEAR))
_FIRST_TRIED = 20  # cells, after which most columns of plain numbers are known for such
# The least numbers with so many digits. The longer a number, the less likely it is a plain time.
_FIVE_DIGITS, _SIX_DIGITS, _EIGHT_DIGITS = 1e4, 1e5, 1e7
# The distinct cells that a calendar must explain to be a sign, and to be sure. Fewer may fit by chance.
_FEWEST_EXPLAINED, _FEWEST_SURE = 3, 4


class Calendar(NamedTuple):
    """What numbers may be instead. Unless that `is_sure`, they may as well be plain numbers."""

    readings: Readings
    is_sure: bool
    is_unlikely: bool = False  # The digits can be dates, but make no more sense so.


def _moments(texts: Sequence[str], order: str) -> Moments:
    moments = np.full(len(texts), np.nan)
    for i, text in enumerate(texts):
        moment = dates.seconds(text, order)
        if not (_EARLIEST < moment < _LATEST or (order in ("dm", "md") and moment == moment)):
            break
        moments[i] = moment
    return moments


def _apart(digits: str, widths: tuple[int, ...]) -> str:
    ends = np.cumsum(widths).tolist()
    clock = digits[ends[-1] :]
    day = "/".join(digits[end - width : end] for end, width in zip(ends, widths, strict=True))
    return f"{day} {clock[:2]}:{clock[2:4] or '00'}:{clock[4:] or '00'}" if clock else day


def _whole_readings(texts: Sequence[str]) -> tuple[Readings, list[str]]:
    """Also the usual ones among them. A spreadsheet drops a leading zero."""
    longest, readings = max(map(len, texts)), {}
    may_lack_zero = not any(len(text) == longest and text[0] == "0" for text in texts)
    most_digits = longest + 1 if may_lack_zero else longest
    for digits in range(longest, most_digits + 1) if longest - min(map(len, texts)) <= 1 else ():
        for order, widths in _WIDTHS.get(digits, {}).items():
            if order[0] != "y" or digits == longest or widths[0] == 2:
                apart = [_apart(text.zfill(digits), widths) for text in texts]
                readings[order] = _moments(apart, order)
    return readings, ["ym", "my"] if longest in (5, 6) else ["ymd", "dmy", "mdy"] if longest > 6 else []


def _pointed_readings(texts: Sequence[str]) -> tuple[Readings, list[str]]:
    """A number loses its last zero, so that 5.10 comes as 5.1."""
    pairs = [re.split("[.,]", text) for text in texts]
    is_padded = any(after.startswith("0") for _, after in pairs)
    padded = [f"{before}/{after.ljust(2, '0')}" for before, after in pairs]
    typed = padded if is_padded else [f"{before}/{after}" for before, after in pairs]
    has_year = len(pairs[0][0]) == 4
    orders = (["ym", "yw"] if len(max(typed, key=len)) > 6 else ["yq", "ym"]) if has_year else ["dm", "md"]
    readings = {}
    for order in orders:
        tenth = [long if text.endswith("/1") else text for text, long in zip(typed, padded, strict=True)]
        ways = [way for way in (_moments(typed, order), _moments(tenth, order)) if not np.isnan(way).any()]
        if ways:
            readings[order] = min(ways, key=lambda way: (not shape_of(way).is_in_order, shape_of(way).span))
    return readings, orders[:1]


def _readings(texts: Sequence[str]) -> tuple[Readings, list[str]]:
    if all(re.fullmatch("[0-9]{3,14}", text) for text in texts):
        return _whole_readings(texts)
    if all(re.fullmatch("([0-9]{1,2}|[0-9]{4})[.,][0-9]{1,2}", text) for text in texts):
        return _pointed_readings(texts)
    return {}, []


def _explains(moments: Moments, numbers: Moments) -> bool:
    """Whether a calendar puts the rows in order, or evens out their jumps."""
    dated, plain = shape_of(moments), shape_of(numbers)
    if dated.is_in_order != plain.is_in_order:
        return dated.is_in_order
    return dated.strays == 0 < plain.strays or 2 * dated.unevenness < plain.unevenness


def find_calendar(column: Column, stated: str | None) -> Calendar | None:
    """The dates that this column of numbers may hold, for its distinct cells."""
    texts, part = column.texts.tolist(), names.time_part(column)
    if len(texts) > _FIRST_TRIED and not plausible(*_readings(texts[:_FIRST_TRIED])):
        return None
    readings, usual = _readings(texts)
    if stated and (chosen := plausible({o: m for o, m in readings.items() if o in (stated, stated[:2])}, [])):
        exact = {stated: chosen[stated]} if stated in chosen else chosen
        return Calendar(exact, True)
    fitting = {"month": ("ym", "my"), "week": ("yw",), "quarter": ("yq",), "year": ("ym", "yq", "yw")}.get(
        part
    )
    readings = {order: own for order, own in readings.items() if order in (fitting or readings)}
    if not (readings := plausible(readings, usual)):
        return None
    order, moments = next(iter(readings.items()))
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    is_long = numbers.max() >= _FIVE_DIGITS
    is_padded = any(re.match("0[0-9].{2}", text) for text in texts)
    is_explained = _explains(moments, numbers) and (len(texts) >= _FEWEST_EXPLAINED or part == "date")
    if part == "date" and (is_long or is_padded or (order in ("dm", "md") and (numbers % 1).all())):
        return Calendar(readings, True)
    if is_long and (fitting or (order == "ymd" and numbers.min() > _EIGHT_DIGITS)):
        return Calendar(readings, True)
    if column.unit and part != "date":
        return None
    if is_long and (is_explained or (numbers.max() >= _SIX_DIGITS and (numbers % 100).any())):
        is_unlikely = not (is_padded or _explains(moments, numbers))
        return Calendar(readings, is_explained and len(texts) >= _FEWEST_SURE, is_unlikely)
    if is_padded or (is_explained and (part == "date" or shape_of(moments).is_in_order)):
        return Calendar(readings, is_padded and is_explained)
    return None


def short_years(column: Column, stated: str | None) -> Calendar | None:
    """Years of two digits that pass a century. Those within one are as good as they stand."""
    numbers = column.cells["point"]
    if not np.isin(numbers, range(100)).all():
        return None
    years = np.array([float(dates.full_year(int(number))) for number in numbers])
    if stated == "yy":
        return Calendar({"yy": years}, True)
    if np.ptp(years - numbers) == 0:
        return None
    dated, plain = shape_of(years), shape_of(numbers)
    is_padded = any(re.fullmatch("0[0-9]", text) for text in column.texts)
    if names.time_part(column) not in ("year", "date"):
        is_mended = dated.strays == 0 < plain.strays and 2 * dated.span < plain.span
        return Calendar({"yy": years}, False) if is_mended else None
    if dated.is_in_order and dated.strays < plain.strays and dated.span < plain.span:
        return Calendar({"yy": years}, True)
    is_in_two_groups = min((years < 2000).sum(), (years >= 2000).sum()) > 1 or plain.strays
    if is_in_two_groups and (2 * dated.span < plain.span or 3 * dated.unevenness < plain.unevenness):
        return Calendar({"yy": years}, is_padded)
    return None


def packed_clock(column: Column) -> Moments | None:
    """The seconds of times of day such as 830 or 14.30, if all of the distinct cells can be such."""
    numbers = np.minimum(np.abs(np.fmax(column.cells["point"], column.cells["comma"])), _FIVE_DIGITS)
    if all(re.fullmatch(r"[0-9]{1,2}[.,][0-9]{2}", text) for text in column.texts):
        numbers = np.round(100 * numbers)
    elif not (numbers % 1 == 0).all() or numbers.max() < 100:
        return None
    hours, minutes = np.divmod(numbers, 100)
    is_valid = ((hours <= 24) & (minutes < 60)).all() and not (column.rough < 0).any()
    return 3600 * hours + 60 * minutes if is_valid else None
