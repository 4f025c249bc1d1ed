"""R's .rds and .rda files: a data frame, a matrix or a time series, as a sheet."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable
from typing import IO, TYPE_CHECKING

import pandas as pd

from jaxeco.core.errors import DataError, listing, unknown
from jaxeco.counts.formats.frames import frame_sheet
from jaxeco.counts.request import MOST_UNPACKED, Answer, Question, Request, within_limit
from jaxeco.counts.sheet import Sheet

if TYPE_CHECKING:
    from rdata.parser import RObject

    from jaxeco.counts.formats.r_classes import Frame

_PACKED: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_SERIALISED = re.compile(
    rb"RD[XAB][23]\r?\n|[XB]\n(\x00{3}[\x02\x03]|[\x02\x03]\x00{3})|A\r?\n[23]\r?\n\d{6}\r?\n"
)


def is_r_data(raw: bytes) -> bool:
    return raw.startswith(tuple(_PACKED)) or bool(_SERIALISED.match(raw))


def read_r_data(raw: bytes, request: Request) -> tuple[Sheet, list[str]]:
    """The wanted table, or the only one, and notes. No R code is run."""
    classes: list[str] = []
    tables, wanted = _tables("", _converted(_unpacked(raw)), classes), request.sheet
    if classes and not tables:
        raise DataError(
            f"This R file holds the class {listing(dict.fromkeys(classes))}, which is not known here. In R, "
            "save the counts as a plain table, with saveRDS(as.data.frame(x), ...)."
        )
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
    sheet = frame_sheet(tables[title].table, request)
    for column in sheet.columns:
        column.r_class = tables[title].unknown.get(column.title, "")
    return sheet, [f"Read the table {title}; left out {listing(others)}."] if others else []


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
        elif (
            item.info.type is RObjectType.S4 and item.attributes
        ):  # Its slots are attributes, as its class is.
            waiting.append(item.attributes)
        elif item.info.type.name in ("CLO", "ENV", "LANG", "PROM", "BCODE"):
            item.info.type, item.info.object, item.attributes = RObjectType.NILVALUE, False, None


def _converted(raw: bytes) -> object:
    from rdata import conversion, parser

    from jaxeco.counts.formats.r_classes import Constructors

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rdata warns of text with no stated encoding.
        try:
            parsed = parser.parse_data(raw)
            _blank_code(parsed.object)
            return conversion.convert(parsed, Constructors())
        except DataError:
            raise
        except Exception as error:  # A damaged file, or an object that rdata lacks, can raise any kind.
            raise DataError(
                f"This R file cannot be read ({type(error).__name__}). In R, save the table alone with "
                "saveRDS(as.data.frame(x), ...) or write.csv()."
            ) from None


def _tables(name: str, value: object, unknown: list[str]) -> dict[str, "Frame"]:
    """The tables in an R object, also within lists, by R's names for them. `unknown` gains other classes."""
    import xarray as xr

    from jaxeco.counts.formats.r_classes import Frame, Unknown

    if isinstance(value, Unknown):
        unknown.append(value.name)
        value = value.storage if isinstance(value.storage, dict) else None
    if isinstance(value, dict):
        named = ((f"{name}${key}" if name else str(key), item) for key, item in value.items())
        return {title: table for own, item in named for title, table in _tables(own, item, unknown).items()}
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        rows = None if value.dims[0] == "dim_0" else value.dims[0]
        value = value.to_pandas().rename_axis(index=rows, columns=None)
    if isinstance(value, pd.DataFrame):
        titles = [name.rpartition("$")[2] or "count"] if list(value.columns) == [0] else value.columns
        value = Frame(value.set_axis(titles, axis=1), {})
    return {name: value} if isinstance(value, Frame) else {}
