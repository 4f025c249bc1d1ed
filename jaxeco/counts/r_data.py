"""R's .rds and .rda files: a data frame, a matrix or a time series, as a DataFrame."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Mapping
from typing import IO, TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxeco.core.errors import DataError, listing, unknown
from jaxeco.counts.request import MOST_UNPACKED, Answer, Question, within_limit

if TYPE_CHECKING:
    from rdata.parser import RObject

_PACKED: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_SERIALISED = re.compile(
    rb"RD[XAB][23]\r?\n|[XB]\n(\x00{3}[\x02\x03]|[\x02\x03]\x00{3})|A\r?\n[23]\r?\n\d{6}\r?\n"
)

Attributes = Mapping[str, np.ndarray]


def is_r_data(raw: bytes) -> bool:
    return raw.startswith(tuple(_PACKED)) or bool(_SERIALISED.match(raw))


def read_r_data(raw: bytes, wanted: str | int | None) -> tuple[pd.DataFrame, list[str]]:
    """The wanted table, or the only one, and notes. No R code is run."""
    tables = _tables("", _converted(_unpacked(raw)))
    if not tables:
        raise DataError("This R file holds no data frame, matrix or time series. Save one with saveRDS().")
    titles = list(tables)
    if wanted is None and len(titles) > 1:
        answers = [Answer(f"the counts are in {title}", "sheet", title) for title in titles]
        raise Question(f"This R file holds the tables {listing(titles)}.", answers).error()
    by_position = {str(i): title for i, title in enumerate(titles, 1)}
    title = str(wanted) if wanted in tables else by_position.get(str(1 if wanted is None else wanted))
    if title is None:
        raise DataError(unknown("table", wanted, titles))
    others = [other for other in titles if other != title]
    return tables[title], [f"Read the table {title}; left out {listing(others)}."] if others else []


def _unpacked(raw: bytes) -> bytes:
    for mark, opener in _PACKED.items():
        if raw.startswith(mark):
            try:
                with opener(io.BytesIO(raw)) as file:
                    if not _SERIALISED.match(start := file.read(32)):
                        raise DataError("This file is compressed, and is not from R. Unpack it first.")
                    raw = start + file.read(MOST_UNPACKED)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise DataError(f"This compressed file is damaged ({error}). Save it again.") from None
            within_limit(len(raw), MOST_UNPACKED, "bytes or more when unpacked")
            break
    return raw


def _blank_code(item: "RObject") -> None:
    """A saved workspace also holds functions and the like, which need not be understood."""
    from rdata.parser import RObjectType

    waiting = [item]
    while waiting:
        item = waiting.pop()
        if item.info.type in (RObjectType.LIST, RObjectType.VEC):
            waiting += item.value
        elif item.info.type.name in ("CLO", "ENV", "LANG", "PROM", "S4", "BCODE"):
            item.info.type, item.info.object, item.attributes = RObjectType.NILVALUE, False, None


def _converted(raw: bytes) -> object:
    from rdata import conversion, parser

    def data_frame(columns: Mapping[str, object], attributes: Attributes) -> pd.DataFrame:
        if len(columns) < len(attributes["names"]):
            raise DataError("Two columns of a data frame have one name. In R, rename one and save it again.")
        return conversion.dataframe_constructor(columns, attributes)

    known: dict[str | bytes, Callable[..., object]] = {
        "data.frame": data_frame,
        "Date": _dates,
        "POSIXct": _moments,
        "difftime": _durations,
        "ts": _time_series,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata names each class that it passes over, such as a tibble's.
        try:
            parsed = parser.parse_data(raw)
            _blank_code(parsed.object)
            return conversion.convert(parsed, {**conversion.DEFAULT_CLASS_MAP, **known})
        except DataError:
            raise
        except Exception as error:  # A damaged file, or an object that rdata lacks, can raise any kind.
            raise DataError(
                f"This R file cannot be read ({type(error).__name__}). In R, save the table alone with "
                "saveRDS(as.data.frame(x), ...) or write.csv()."
            ) from None


def _floats(values: object) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _dates(days: object, _: Attributes) -> pd.DatetimeIndex:
    return pd.to_datetime(np.floor(_floats(days)), unit="D")


def _moments(seconds: object, _: Attributes) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(seconds), unit="s")


def _durations(values: object, attributes: Attributes) -> pd.TimedeltaIndex:
    unit = {"secs": "s", "mins": "min"}.get(name := str(attributes["units"][0]), name)
    return pd.to_timedelta(
        _floats(values) * (7 if unit == "weeks" else 1), "days" if unit == "weeks" else unit
    )


def _time_series(values: object, attributes: Attributes) -> pd.DataFrame:
    first, _, frequency = attributes["tsp"]
    titles = attributes["dimnames"][1] if "dimnames" in attributes else None
    frame = pd.DataFrame(_floats(values), columns=titles)
    return frame.set_axis(pd.Index(first + np.arange(len(frame)) / frequency, name="time"))


def _tables(name: str, value: object) -> dict[str, pd.DataFrame]:
    """The tables in an R object, also within lists, by the names that R has for them."""
    import xarray as xr

    if isinstance(value, dict):
        named = ((f"{name}${key}" if name else str(key), item) for key, item in value.items())
        return {title: table for own, item in named for title, table in _tables(own, item).items()}
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        rows = None if value.dims[0] == "dim_0" else value.dims[0]
        value = value.to_pandas().rename_axis(index=rows, columns=None)
    if not isinstance(value, pd.DataFrame):
        return {}
    if list(value.columns) == [0]:
        value = value.set_axis([name.rpartition("$")[2] or "count"], axis=1)
    return {name: value}
