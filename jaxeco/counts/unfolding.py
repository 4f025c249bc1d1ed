"""Tables whose titles hold months or samples, turned into a row for each count."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxeco.core.errors import listing
from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, NUMBER, TEXT
from jaxeco.counts.request import MOST_ROWS, within_limit
from jaxeco.counts.roles.time import has_time_column, title_columns
from jaxeco.counts.sheet import Column, Sheet, without
from jaxeco.counts.tidying import SUMMARY
from jaxeco.counts.times.dates import month_named


def unfolded(sheet: Sheet) -> Sheet:
    numeric = [column for column in sheet.columns if column.kind in (NUMBER, BLANK) and not column.spare]
    if sheet.request.time:
        return sheet
    if months := _month_columns(sheet, numeric):
        _unfold(sheet, months, {"month": [column.name for column in months]})
        sheet.notes.append(f"The columns {listing(months)} are read as the counts of those months.")
    elif _has_a_row_each(sheet) and not (has_time_column(sheet.columns) or title_columns(sheet)):
        _unfold_samples(sheet, [column for column in numeric if not SUMMARY.fullmatch(column.name)])
    return sheet


def _month_columns(sheet: Sheet, numeric: list[Column]) -> list[Column]:
    """Jan, Feb, ... beside a year, if nothing else could be the counts and the user named no column."""
    months = [column for column in numeric if not np.isnan(month_named(column.name))]
    others = [c for c in without(numeric, months) if not (names.is_series(c) or SUMMARY.fullmatch(c.name))]
    is_beside_year = len(months) > 1 and [names.time_part(column) for column in others] == ["year"]
    return months if is_beside_year and not sheet.request.species else []


def _has_a_row_each(sheet: Sheet) -> bool:
    """Whether the first column names a taxon or a site in each row."""
    first = sheet.columns[0]
    is_untitled = first.spare and first.kind == TEXT
    return (
        is_untitled
        or names.is_species(first)
        or names.may_name_species(first)
        or names.is_series(first, True)
    )


def _time_and_rest(title: str, pattern: re.Pattern[str]) -> tuple[float, str] | None:
    if len(found := list(pattern.finditer(title))) != 1:
        return None
    rest = (title[: found[0].start()].strip(" ._-"), title[found[0].end() :].strip(" ._-"))
    return float(next(filter(None, found[0].groups()))), "_".join(filter(None, rest))


def _unfold_samples(sheet: Sheet, samples: list[Column]) -> None:
    """Taxa as rows and samples as columns, as microbiome studies have them."""
    for pattern in names.TIMES_IN_SAMPLES:
        split = [own for column in samples if (own := _time_and_rest(column.name, pattern))]
        if len(split) == len(samples) and len({time for time, _ in split}) > 1:
            break
    else:
        return
    times, labels = zip(*split, strict=True)
    first = sheet.columns[0]
    if not (names.is_species(first) or names.is_series(first, True)):
        sheet.columns[0] = replace(first, title="species", name="species", spare=False)
    _unfold(sheet, samples, {"time": times} | ({"series": labels} if len(set(labels)) > 1 else {}))
    sheet.notes.append(
        f"The columns {listing(samples, 3)} are read as samples at the times "
        f"{listing(f'{t:g}' for t in times)}."
    )


def _unfold(sheet: Sheet, folded: list[Column], said: Mapping[str, Sequence[object]]) -> None:
    """A row for each of these columns, with what their titles `said`. Totals of rows have no place then."""
    size = len(sheet.rows)
    within_limit(size * len(folded), MOST_ROWS, "counts")
    counts = np.column_stack([sheet.numbers(column) for column in folded]).ravel()
    sheet.columns = [
        column for column in without(sheet.columns, folded) if not SUMMARY.fullmatch(column.name)
    ]
    sheet.take(np.repeat(np.arange(size), len(folded)))
    for title, cells in said.items():
        sheet.columns.append(Column.of(title, "", np.tile(np.array(cells, object), size), ()))
    sheet.columns.append(Column.of("count", "", counts, ()))
