"""The classes of R that we know. What another one stores may be unlike its values, so it is not read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from rdata import conversion

from jaxeco.core.errors import DataError
from jaxeco.counts.times.dates import DAY

Attributes = Mapping[str, Any]  # R's values, of any type, as rdata gives them
Constructor = Callable[[Any, Attributes], object]

# These store their values as they are.
_PLAIN = {"AsIs", "labelled", "haven_labelled", "vctrs_vctr", "units", "noquote", "glue", "table", "xtabs"}
_PLAIN |= {"yearmon", "yearqtr", "numeric", "double", "integer", "logical", "character", "list", "array"}
_HOUR = 3600


@dataclass(frozen=True)
class Unknown:
    name: str
    storage: object


@dataclass(frozen=True)
class Frame:
    """A data frame, in which text stands in for the values of each column of an unknown class."""

    table: pd.DataFrame
    unknown: Mapping[str, str]  # the class, by column


def _floats(values: object) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _integer64(bits: object, _: Attributes) -> np.ndarray:
    """bit64 keeps each integer in the bits of a double, and NA as the least of them."""
    whole = np.ascontiguousarray(bits, np.float64).view(np.int64)
    numbers = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    return bits.copy(data=numbers) if hasattr(bits, "dims") else numbers  # type: ignore[attr-defined]


def _dates(days: object, _: Attributes) -> pd.DatetimeIndex:
    return pd.to_datetime(np.floor(_floats(days)), unit="D")


def _moments(stored: object, attributes: Attributes) -> pd.DatetimeIndex:
    seconds = _floats(stored)
    if not (zone := str(attributes.get("tzone", [""])[0])):
        return pd.to_datetime(_as_midnights(seconds), unit="s")
    try:
        return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(ZoneInfo(zone))
    except (ZoneInfoNotFoundError, ValueError):
        raise DataError(
            f"The time zone {zone} is not known here. In R, save the times with format()."
        ) from None


def _as_midnights(seconds: np.ndarray) -> np.ndarray:
    """R stores no zone for local times. Dates then show as two hours in UTC, changing with the seasons."""
    known = np.unique(seconds[~np.isnan(seconds)])
    off_midnight = (known + DAY / 2) % DAY - DAY / 2
    if (
        np.unique(off_midnight).size != 2
        or np.ptp(off_midnight) != _HOUR
        or (off_midnight % (_HOUR / 2)).any()
    ):
        return seconds
    changes = known[1:][np.diff(off_midnight) != 0]
    is_seasonal = (changes[2:] - changes[:-2] > 300 * DAY).all() and np.diff(known).min() > DAY / 2
    return np.round(seconds / DAY) * DAY if is_seasonal else seconds


def _durations(values: object, attributes: Attributes) -> pd.TimedeltaIndex:
    seconds = {"secs": 1, "mins": 60, "hours": _HOUR, "days": DAY, "weeks": 7 * DAY}
    return pd.to_timedelta(_floats(values) * seconds[str(attributes["units"][0])], "s")


def _clock(seconds: object, _: Attributes) -> np.ndarray:
    """A time of day, as text, which can then be joined to a date."""
    texts = [
        "" if np.isnan(own) else f"{own // _HOUR:.0f}:{own % _HOUR // 60:02.0f}:{own % 60:09.6f}"
        for own in _floats(seconds)
    ]
    return np.array(texts)


def _by_time(values: object, attributes: Attributes, times: object) -> object:
    if isinstance(times, Unknown):
        return times
    titles = attributes["dimnames"][1] if "dimnames" in attributes else None
    return pd.DataFrame(_floats(values), columns=titles).set_axis(pd.Index(times, name="time"))


def _time_series(values: np.ndarray, attributes: Attributes) -> object:
    first, _, frequency = attributes["tsp"]
    return _by_time(values, attributes, first + np.arange(len(values)) / frequency)


def _zoo(values: object, attributes: Attributes) -> object:
    if "oclass" in attributes:  # Under it zoo keeps the class of the values themselves.
        return Unknown(f"zoo of {attributes['oclass'][0]}", values)
    return _by_time(values, attributes, attributes["index"])


def _xts(values: object, attributes: Attributes) -> object:
    return _by_time(values, attributes, _moments(attributes["index"], {}))


def _data_frame(columns: Mapping[str, object], attributes: Attributes) -> Frame:
    if len(columns) < len(attributes["names"]):
        raise DataError("Two columns of a data frame have one name. In R, rename one and save it again.")
    rows = conversion.dataframe_constructor({}, attributes).index
    unknown = {name: own for name, own in columns.items() if isinstance(own, Unknown)}
    stand_ins = {name: _stand_in(own, len(rows)) for name, own in unknown.items()}
    table = conversion.dataframe_constructor({**columns, **stand_ins}, attributes)
    # Shapes and other lists hold no counts, and text is left out of itself.
    return Frame(
        table, {name: own.name for name, own in unknown.items() if not _holds_no_numbers(own, len(rows))}
    )


def _holds_no_numbers(column: Unknown, rows: int) -> bool:
    return isinstance(column.storage, list) and len(column.storage) == rows


def _stand_in(column: Unknown, rows: int) -> np.ndarray:
    """Equal for equal values, as far as the storage shows."""
    is_vector = isinstance(column.storage, np.ndarray) and column.storage.shape == (rows,)
    codes = pd.factorize(np.asarray(column.storage))[0] if is_vector else np.zeros(rows, int)
    return np.array([f"<{column.name} {code + 1}>" for code in codes])


_KNOWN: dict[str, Constructor] = {
    "data.frame": _data_frame,
    "factor": conversion.factor_constructor,
    "matrix": lambda values, _: values,
    "integer64": _integer64,
    "Date": _dates,
    "POSIXct": _moments,
    "difftime": _durations,
    "ITime": _clock,
    "ts": _time_series,
    "zoo": _zoo,
    "xts": _xts,
}


def _construct(storage: object, attributes: Attributes) -> object:
    """By the first class that we know, as R's own methods go by inheritance."""
    classes = [str(name) for name in attributes["class"]]
    if known := next((name for name in classes if name in _KNOWN), None):
        return _KNOWN[known](storage, attributes)
    return storage if _PLAIN.issuperset(classes) else Unknown(classes[0], storage)


class Constructors(Mapping[str | bytes, Constructor]):
    """One for every class, since rdata gives the bare storage of any that has none."""

    def __getitem__(self, _: str | bytes) -> Constructor:
        return _construct

    def __iter__(self) -> Iterator[str]:
        return iter(_KNOWN)

    def __len__(self) -> int:
        return len(_KNOWN)
