"""One date or time of day as a number: the seconds since 1970."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np
from jaxtyping import Float

from jaxeco.counts.cells import MONTHS

DAY = 86400.0  # seconds
SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": DAY, "week": 7 * DAY}
SECONDS |= {"month": 365.25 * DAY / 12, "year": 365.25 * DAY}
ORDERS = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    "dm": "day and month",
    "md": "month and day",
    "my": "month and year",
    "ym": "year and month",
    "yw": "year and week",
    "yq": "year and quarter",
    "yd": "year and day of the year",
    "yy": "years of two digits",
    "hm": "hours and minutes",
}
SPREADSHEET_EPOCH = -25569  # 30 December 1899, in days since 1970
NO_YEAR = 4  # A leap year, in which the dates that state none are put.
# Numbers that suggest years by themselves. A wider range would take more counts for years.
FIRST_LIKELY_YEAR, LAST_LIKELY_YEAR = 1500, 2100
LEAST_FULL_YEAR, LAST_YEAR = 1000, 2200  # the wider range, for what is known to be a time
_EPOCH = datetime(1970, 1, 1)  # as in Unix, and in NumPy's dates
_ISO = re.compile(r"\d{4}-(\d\d-\d\d|W\d\d)|\d{8}$")
_CLOCK = re.compile(
    r"(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?| ?([ap]m))(?: ?(?:z|utc|gmt|h|uhr))?$",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_MARKED = re.compile(r"(?:(\d{4})[-/ ]?)?(w|wk|kw|week|q) ?(\d\d?)(?:[-/ ](\d{4}))?", re.IGNORECASE)
_MONTH_NAMES = (  # English, German, French and Spanish, without accents
    "january januar janvier enero",
    "february februar fevrier febrero",
    "march marz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    # Three letters do not tell juin from juillet.
    for length in range(4 if name.startswith("jui") else 3, len(name) + 1)
}


def clock_seconds(text: str) -> float:
    """A time of day, or NaN."""
    found = _CLOCK.match(text)
    if not found or int(found[1]) > 24 or int(found[2] or 0) > 59:
        return math.nan
    half = (found[4] or found[5] or "").lower()
    hour = int(found[1]) % 12 + (12 if half == "pm" else 0) if half else int(found[1])
    return 3600 * hour + 60 * int(found[2] or 0) + float(found[3] or 0)


def stopwatch_seconds(text: str) -> float:
    """The same, but the hours may run past 24."""
    if found := _DURATION.fullmatch(text):
        return DAY * int(found[1] or 0) + 3600 * int(found[2]) + 60 * int(found[3]) + float(found[4] or 0)
    return clock_seconds(text)


def by_local_clock(texts: Sequence[str]) -> list[str] | None:
    """Without their offsets from UTC, if these are censuses at one local time of day; else None.

    They are then whole days apart, though the clocks changed. Other times are truly an hour more or less so.
    """
    if not _OFFSET.search(texts[0]):
        return None
    local = [_OFFSET.sub("", text) for text in texts]
    moments, utc = (np.array([seconds(text, "ymd") for text in own]) for own in (local, texts))
    clocks, offsets = moments % DAY, moments - utc
    is_moved = np.ptp(offsets) > 1 or (clocks[0] == 0 and offsets[0] != 0)
    return local if np.ptp(clocks) == 0 and is_moved else None


def month_named(text: str) -> float:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return _MONTH_NUMBERS.get(plain.lower().rstrip("."), math.nan)


def month_number(text: str) -> float:
    if text[:3].lower() in MONTHS:
        return MONTHS.index(text[:3].lower()) + 1
    return int(text) if text.isdecimal() else month_named(text)


def day_seconds(year: float, month: float, day: float) -> float:
    """This midnight; NaN if there is no such day."""
    try:
        return (datetime(int(year), int(month), int(day)) - _EPOCH).total_seconds()
    except (ValueError, OverflowError):
        return math.nan


def part_of_year(year: float, part: str, number: float) -> float:
    """The start of a month, week, quarter or day ("m", "w", "q", "d") of the year, or NaN.

    Weeks are those of ISO 8601. A week 0 or 53 that it lacks is put on the first or the last day of the year
    as it counts them, between its neighbours.
    """
    if part in "mq":
        return day_seconds(year, 3 * number - 2 if part == "q" else number, 1)
    if part == "d":
        moment = day_seconds(year, 1, 1) + (number - 1) * DAY
        return moment if number >= 1 and moment < day_seconds(year + 1, 1, 1) else math.nan
    if not (0 <= number <= 53 and 1 < year < 9999):
        return math.nan
    first, following = (date.fromisocalendar(int(year) + later, 1, 1) - _EPOCH.date() for later in (0, 1))
    return DAY * min(max(first.days + 7 * (number - 1), first.days - 2), following.days - 4)


def full_year(year: int) -> int:
    """Counts are of the past, so a short year is the latest one that has begun."""
    now = datetime.now().year
    return year if year >= 100 else now - (now - year) % 100


def _year(digits: str) -> int:
    return full_year(int(digits)) if len(digits) == 2 else int(digits)


def seconds(text: str, order: str) -> float:
    """A date with any time of day, or NaN. `order` matters only where the date itself leaves it open."""
    if _ISO.match(text):
        try:
            moment = datetime.fromisoformat(text)
            return (moment - (_EPOCH.replace(tzinfo=UTC) if moment.tzinfo else _EPOCH)).total_seconds()
        except ValueError:
            pass
    if (marked := _MARKED.fullmatch(text)) and (year := marked[1] or marked[4]):
        return part_of_year(int(year), "q" if marked[2].lower() == "q" else "w", int(marked[3]))
    clock = _CLOCK.search(text)
    day = _WEEKDAY.sub("", text[: clock.start()].rstrip("T ,") if clock else text)
    parts = re.findall(r"[0-9]{1,9}|[^\W\d_]{3,}", day.lower())
    if len(parts) == 3:
        midnight = _three_parts(parts, order if len(order) == 3 else "dmy")
    elif len(parts) == 2:
        midnight = _two_parts(parts, {"dmy": "dm", "mdy": "md", "ymd": "md"}.get(order, order))
    else:
        midnight = day_seconds(NO_YEAR, month_named(day), 1)
    return midnight + (clock_seconds(clock[0]) if clock else 0)


def _three_parts(parts: list[str], order: str) -> float:
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if not (year.isdecimal() and day.isdecimal() and len(year) in (2, 4)):
        return math.nan
    return day_seconds(_year(year), month_number(month), int(day))


def _two_parts(parts: list[str], order: str) -> float:
    first, second = parts
    is_year = [part.isdecimal() and len(part) == 4 for part in parts]
    if any(is_year):
        order = "my" if is_year[1] else order if order in ("yw", "yq", "yd") else "ym"
    elif first.isalpha() or second.isalpha():
        other = "y" if "y" in order else "d"
        order = "m" + other if first.isalpha() else other + "m"
    if order in ("yy", "hm"):
        return math.nan
    given = dict(zip(order, parts, strict=True))
    if not all(part.isdecimal() for letter, part in given.items() if letter != "m"):
        return math.nan
    if "y" not in given:
        return day_seconds(NO_YEAR, month_number(given["m"]), int(given["d"]))
    year, (letter, part) = given.pop("y"), given.popitem()
    if len(year) not in (2, 4):
        return math.nan
    return part_of_year(_year(year), letter, month_number(part))


def lacks_year(moments: Float[np.ndarray, " dates"]) -> bool:
    return bool((moments < day_seconds(NO_YEAR + 1, 1, 1)).any())


def season_years(texts: Iterable[str]) -> Float[np.ndarray, " rows"] | None:
    """The first years of seasons such as 1990/91, or None if these are not all seasons."""
    years = []
    for text in texts:
        found = re.fullmatch(r"(\d{4}|\d\d)[-/–](\d\d|\d{4})", text)
        if not found or int(found[2]) not in (int(found[1]) + 1, (int(found[1]) + 1) % 100):
            return None
        years.append(float(full_year(int(found[1]))))
    return np.array(years)


def day_in_words(moment: float, has_year: bool) -> str:
    day = (_EPOCH + timedelta(seconds=moment)).date()
    return str(day) if has_year else f"{day.day} {MONTHS[day.month - 1].title()}"
