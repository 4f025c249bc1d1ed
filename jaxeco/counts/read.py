"""Reading counts from files or DataFrames: the options, and one source or several."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Union

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import DataError, listing, unknown, warn_of
from jaxeco.core.files import FilePath
from jaxeco.counts.replicates import joined, labels_of
from jaxeco.counts.request import NONE, ROWS, Request
from jaxeco.counts.table import Counts, Label
from jaxeco.counts.times.dates import LEAST_FULL_YEAR, ORDERS, SECONDS

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = Union[FilePath, "pd.DataFrame", "pd.Series"]
CountsLike: TypeAlias = Counts | Source | Sequence[Source] | Mapping[str, Source]
Columns: TypeAlias = Label | Iterable[Label]  # by name, or by position from 1

_LATEST_YEAR = 9000  # for the first date, so that those after it stay within Python's calendar


class ReadOptions(TypedDict, total=False):
    """The options of `read_counts`, for the functions that pass them on."""

    time: Columns | None
    species: Columns | None
    series: Columns | None
    count: str | int | None
    time_unit: str | None
    origin: str | int | date | None
    date_order: str | None
    year: int | None
    row_order: str | None
    decimal: str | None
    missing: str | float | Iterable[str | float] | None
    encoding: str | None
    separator: str | None
    header: int | bool | None
    names: Iterable[str] | None
    sheet: str | int | None
    block: str | int | None


@checked
def read_counts(
    source: CountsLike,
    *,
    time: Columns | None = None,
    species: Columns | None = None,
    series: Columns | None = None,
    count: str | int | None = None,
    time_unit: str | None = None,
    origin: str | int | date | None = None,
    date_order: str | None = None,
    year: int | None = None,
    row_order: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | bool | None = None,
    names: Iterable[str] | None = None,
    sheet: str | int | None = None,
    block: str | int | None = None,
) -> Counts:
    """Read a CSV, TSV or whitespace-separated file, a workbook, an R file or a DataFrame.

    The table may have a column for each species, be long (time, species, count), or have times as columns.
    Several sources (a list, a dict by label, or a pattern such as "jar*.csv") are read as replicates.
    Print the result to see how it was understood. Where the source is ambiguous, a DataError names the
    option that settles it. A column is chosen by its name, or by its position counted from 1.

    Args:
        source: A path or a DataFrame, or several of them.
        time: The column of times or dates; "index" for a DataFrame's unnamed index. Several columns are
            the parts of one time, such as a year and a week, or else each species' own time.
        species: The columns to keep; in a long table, the column that names the species.
        series: The column or columns that tell series apart. "none", alone or after them, says that no
            other column does, so that rows at one time are repeated counts.
        count: The column of counts in a long table; "rows" if each row is one animal. With times as
            columns, a name for the counts.
        time_unit: What dates become: "second", "minute", "hour", "day" (default), "week", "month" or "year".
        origin: The date that becomes time 0, as "2015-03-01", or a year for its 1 January. By default it is
            the earliest date.
        date_order: "dmy", "mdy", "ymd", or one for fewer parts, such as "dm"; "none" for plain numbers.
        year: The year of the first date, where dates have none.
        row_order: Where dates have no year, or weeks or hours start again: "time" if the rows are in time
            order, so that a step back begins the next year or day; "any" if they are not.
        decimal: The decimal mark, "." or ",".
        missing: Further spellings of a missing value.
        encoding: The code page of a text file, such as "cp1252".
        separator: One character, "tab" or "space".
        header: The row that names the columns, counted from 1; 0 if there is none.
        names: A name for each column, in place of the header's.
        sheet: A workbook's sheet or an R file's table, by name or by position counted from 1.
        block: Of several tables one under another, the one to read, by its title or its position from 1;
            "series" for all of them, each as a series.

    Examples:
        >>> import pandas as pd
        >>> counts = je.read_counts(pd.DataFrame({"year": [2020, 2021, 2022], "voles": [12, 30, 21]}))
        >>> counts["voles"].tolist()
        [12.0, 30.0, 21.0]
    """
    options = {name: value for name, value in locals().items() if name != "source" and value is not None}
    request = _request(options)
    if isinstance(source, Counts):
        if given := [name for name, value in vars(request).items() if value not in (None, ())]:
            raise DataError(
                f"These counts are already read, so {listing(given)} cannot apply. Pass the file."
            )
        return source
    if (replicates := _replicates(source)) is None:
        counts = _read({"": source}, options)[""]
        return (
            replace(counts, call=_call(source, options)) if isinstance(source, str | os.PathLike) else counts
        )
    return joined(_read(replicates, options), is_tally=request.count == ROWS)


def _request(options: Mapping[str, Any]) -> Request:
    given = options.get
    unit, order, names, year = given("time_unit"), given("date_order"), given("names"), given("year")
    if year is not None and not LEAST_FULL_YEAR <= year <= _LATEST_YEAR:
        raise DataError(f"year= takes a year of four digits, not {year!r}.")
    return Request(
        time=_several(given("time")) or None,
        species=_several(given("species")) or None,
        series=_several(given("series")),
        count=str(options["count"]) if "count" in options else None,
        time_unit=_choice("time unit", unit and str(unit).lower().removesuffix("s"), SECONDS),
        origin=_seconds_of(options["origin"]) if "origin" in options else None,
        date_order=_choice("date order", order and str(order).lower(), [*ORDERS, NONE]),
        year=year,
        row_order=_choice("row order", given("row_order"), ("time", "any")),
        decimal=_choice("decimal mark", given("decimal"), (".", ",")),
        missing=_several(given("missing")) or (),
        encoding=given("encoding"),
        separator=given("separator"),
        header=given("header"),
        names=_several(names.split(",") if isinstance(names, str) else names),
        sheet=given("sheet"),
        block=str(options["block"]) if "block" in options else None,
    )


def _several(given: object) -> tuple[str, ...] | None:
    if given is None:
        return None
    return (
        tuple(map(str, given))
        if isinstance(given, Iterable) and not isinstance(given, str)
        else (str(given),)
    )


def _choice(what: str, given: str | None, valid: Iterable[str]) -> str | None:
    if given is not None and given not in valid:
        raise DataError(unknown(what, given, valid))
    return given


def _replicates(source: object) -> Mapping[str, object] | None:
    """Several sources by their labels, or None if this is one source."""
    if isinstance(source, str | os.PathLike):
        pattern = os.path.expanduser(source)
        is_pattern = not os.path.lexists(pattern) and any(mark in pattern for mark in "*?[")
        if not (is_pattern and (source := sorted(glob.glob(pattern)))):
            return None
    if isinstance(source, list | tuple) and source and all(map(_is_source, source)):
        return dict(zip(labels_of(source), source, strict=True))
    if isinstance(source, Mapping) and source and all(map(_is_source, source.values())):
        return {str(label): own for label, own in source.items()}
    return None


def _is_source(value: object) -> bool:
    return isinstance(value, str | os.PathLike) or hasattr(value, "columns")


def _call(path: FilePath, options: Mapping[str, object]) -> str:
    typed = (
        f"{name}={str(value) if isinstance(value, date) else value!r}" for name, value in options.items()
    )
    return f"je.read_counts({', '.join([repr(os.fspath(path)), *typed])})"


def _seconds_of(origin: str | int | date) -> float:
    text = str(origin).strip()
    try:
        day = date(int(text), 1, 1) if text.isdecimal() and len(text) == 4 else date.fromisoformat(text[:10])
    except ValueError:
        raise DataError(
            f"origin= (--origin) takes a year, or a date such as 2015-03-01, not {origin!r}."
        ) from None
    return (day - date(1970, 1, 1)).total_seconds()


def _read(sources: Mapping[str, object], options: Mapping[str, object]) -> dict[str, Counts]:
    """Each source through every step. Their dates share one origin, which is known only after them all."""
    from jaxeco.counts.answers import Trials
    from jaxeco.counts.assemble import earliest_day
    from jaxeco.counts.steps import Steps

    readings, doubts, tables = {}, {}, {}
    for label, source in sources.items():
        trials = Trials(Steps(source, _request).read)
        with _naming(source, label):
            readings[label] = trials.settled(options)
        doubts[label] = trials.warnings
    origin = earliest_day([reading.roles for reading in readings.values()])
    for label, reading in readings.items():
        with _naming(source := sources[label], label):
            counts = reading.counts if len(readings) == 1 else reading.since(origin)
        name = Path(str(source)).name if isinstance(source, str | os.PathLike) else ""
        warn_of(f"{name or label}: {doubt}".removeprefix(": ") for doubt in doubts[label])
        tables[label] = replace(counts, source=name, notes=(*counts.notes, *doubts[label]))
    return tables


@contextmanager
def _naming(source: object, label: str) -> Iterator[None]:
    """Errors say which source they are about."""
    name = Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else label
    try:
        yield
    except DataError as error:
        raise DataError(f"{name}: {error}" if name else str(error)) from None
