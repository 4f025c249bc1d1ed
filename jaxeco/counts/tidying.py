"""A sheet made ready for its roles: without blanks, footnotes and totals."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxeco.core.errors import DataError
from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, DATE, NUMBER, TEXT
from jaxeco.counts.request import Answer, Question
from jaxeco.counts.sheet import Column, Sheet

Mask = Bool[np.ndarray, " rows"]

_ROW_NAMES = re.compile(r"unnamed \d+|row ?names?|row|x|index")
SUMMARY = re.compile(
    r"((grand|sub|overall|annual|yearly|column) ?-?)?(totals?|sum|summe|mean|average|avg\.?|gesamt|mittelwert"
    r"|moyenne|promedio)( ?\(.*\)| (of |for |per )?(all|sites?|plots?|count)\b.*)?:?"
    r"|all (sites|plots|stations)",
    re.IGNORECASE,
)
_SUBTOTAL = re.compile(r"(sub ?-?)?total\b.*|.*\b(sub ?-?)?total", re.IGNORECASE)
# These are summaries only beside one of the above, since "Max" or "SE" can be a site.
_STATISTIC = re.compile(
    r"(s\.?[de]\.?m?|std?\.? ?(dev|err)?|standard (deviation|error)|var(iance)?|cv|median|m(in|ax)(imum)?"
    r"|range|n|count|all|overall|%|percent)\.?:?",
    re.IGNORECASE,
)


def tidied(sheet: Sheet) -> Sheet:
    """The sheet with only its rows of data, and without columns that hold nothing at all."""
    _drop_rows_without_values(sheet)
    _refuse_unknown_classes(sheet)
    sheet.columns = [column for column in sheet.columns if column.title or column.kind != BLANK]
    for column in sheet.columns[:1]:
        if _ROW_NAMES.fullmatch(column.words) and column.rough[0] in (0, 1):
            column.spare |= bool((np.diff(column.rough) == 1).all())
    _keep_units_that_distinguish(sheet.columns)
    sheet.drop(_totals(sheet), "totals")
    return sheet


def _drop_rows_without_values(sheet: Sheet) -> None:
    filled, valued = np.zeros((2, len(sheet.rows)), bool)
    has_time = any(map(names.is_time, sheet.columns))
    for column in sheet.columns:
        if column.place or not (column.spare and has_time):  # Beside a time, an index is only row numbers.
            filled |= column.kinds != BLANK
        valued |= (column.kinds == NUMBER) | (column.kinds == DATE)
    sheet.keep(filled)
    _find_repeated_header(sheet, valued[filled])
    sheet.drop(~valued[filled], "rows with no numbers")


def _find_repeated_header(sheet: Sheet, valued: Mask) -> None:
    """Under a header with other names, the same columns mean something else.

    In a file `formats/blocks` finds most headers first, but a DataFrame may hold them too.
    """
    places = np.flatnonzero(valued)
    if not places.size or valued[places[0] : places[-1]].all():
        return
    numeric = [column for column in sheet.columns if (column.kinds[valued] == NUMBER).any()]
    worded = ~valued & (sum(column.kinds == TEXT for column in numeric) > 1)
    for row in np.flatnonzero(worded[: places[-1]]).tolist():
        same = all(c.text(row).casefold() in (c.title.casefold(), c.unit.casefold(), "") for c in numeric)
        if row > places[0] and not same:
            raise DataError(
                f"Row {sheet.rows[row]} looks like the header of a second table. Keep one table in a file; "
                "if the row is a remark, start it with #."
            )
    blocks = np.cumsum(worded)[valued]
    if sheet.block is None and blocks.max() > blocks.min():
        sheet.block = Column.of("block", "", np.cumsum(worded) - blocks.min() + 1.0, ())


def _refuse_unknown_classes(sheet: Sheet) -> None:
    """A column from R whose class we do not know may stay only where the user's options pass it over."""
    request = sheet.request
    stated = [*(request.time or ()), *(request.species or ()), *(request.series or ()), request.count or ""]
    used = {c for name in stated for c in [*sheet.named(name), sheet.at(name)]}
    for column in (column for column in sheet.columns if column.r_class):
        if column in used or not (request.species or request.count) or names.is_time(column):
            rest = [c for c in sheet.columns if c.kind == NUMBER and not (c.spare or names.time_part(c))]
            rest = [c for c in sheet.columns if names.is_species(c)] or rest
            answers = [Answer("you can do without it", "species", sheet.references(rest))] if rest else []
            cause = (
                f"The column {column} has the R class {column.r_class}, which is not known here. In R, turn "
                "it into plain numbers, dates or text, and save it again."
            )
            raise Question(cause, answers).error()


def _keep_units_that_distinguish(columns: list[Column]) -> None:
    """`hare (north)` and `hare (south)` are two names, not one name with two units."""
    shares_name = pd.Index([column.name for column in columns]).duplicated(keep=False)
    shares_title = pd.Index([column.title for column in columns]).duplicated(keep=False)
    for column, is_twin in zip(columns, shares_name & ~shares_title, strict=True):
        if is_twin:
            column.name, column.unit = column.title, ""


def _saying(columns: list[Column], pattern: re.Pattern[str], size: int) -> Mask:
    """The rows in which one of these columns has such words."""
    marked = np.zeros(size, bool)
    for column in columns:
        words = np.flatnonzero(column.cells["kind"] == TEXT)
        if found := [i for i in words if pattern.fullmatch(column.distinct[i].strip())]:
            marked |= np.isin(column.codes, found)
    return marked


def _totals(sheet: Sheet) -> Mask:
    """Rows that sum up others: in place of a time or a series, or at the foot where times are columns."""
    size, columns = len(sheet.rows), sheet.columns
    labels = [column for column in columns if not names.is_remark(column)]
    sums, statistics = (_saying(labels, pattern, size) for pattern in (SUMMARY, _STATISTIC))
    sums_or_parts = sums | _saying(labels, _SUBTOTAL, size)
    if not sums_or_parts.any():
        return sums
    sites = [column for column in columns if column.kind == TEXT and names.is_series(column, True)]
    times = [column for name in sheet.request.time or () for column in sheet.named(name)]
    times = times or [c for c in columns if c.kind == DATE or (names.is_time(c) and c.kind != BLANK)]
    is_across = sum(names.time_in_title(c) is not None or names.is_sample(c) for c in columns) > 1
    if is_across and all(column.kind == TEXT for column in times):
        foot = np.logical_and.accumulate((sums | statistics)[::-1])[::-1]
        sites = [c for c in labels if c.kind == TEXT and not (names.is_species(c) or c.spare or c in times)]
        found = foot & sums[foot].any()
    else:
        times = times or [column for column in columns if column.kind == NUMBER][:1]
        untimed = _saying(times, SUMMARY, size) | _saying(times, _STATISTIC, size)
        for column in times:
            untimed |= (
                column.kinds == BLANK if column.kind == TEXT else ~np.isin(column.kinds, (NUMBER, DATE))
            )
        found = (sums_or_parts | statistics) & untimed
    for column in sites:
        own = _saying([column], SUMMARY, size) | _saying([column], _SUBTOTAL, size)
        found |= own & (not own.all())
    return found
