"""The columns that formulas of effects read, with a row for each period of each series.

A period begins wherever one of those columns changes, and lasts until the next.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxeco.core.errors import DataError, listing
from jaxeco.counts.table import Counts
from jaxeco.study.effects.formula import SERIES
from jaxeco.study.series import Series

Column = Shaped[np.ndarray, " periods"]  # of floats, or of text
MOST_PERIODS = 400  # in a series; each adds a number to its gradient


class Table(NamedTuple):
    series: Int[np.ndarray, " periods"]  # ascending
    times: Float[np.ndarray, " periods"]  # at which they begin
    columns: dict[str, Column]

    def take(self, rows: Shaped[np.ndarray, " picked"]) -> "Table":
        return Table(self.series[rows], self.times[rows], {k: v[rows] for k, v in self.columns.items()})

    @property
    def firsts(self) -> Int[np.ndarray, " series"]:
        return np.flatnonzero(np.diff(self.series, prepend=-1))

    @property
    def periods(self) -> Int[np.ndarray, " periods"]:
        """The number of each within its series."""
        return np.arange(self.series.size) - np.searchsorted(self.series, self.series)

    def changes(self, values: Shaped[np.ndarray, "periods ..."]) -> Bool[np.ndarray, " periods"]:
        """Where they differ from those of the period before, within a series."""
        differs = (
            (values[1:] != values[:-1]).reshape(len(values) - 1, -1) if len(values) > 1 else np.zeros((0, 1))
        )
        return np.append(False, differs.any(1) & (np.diff(self.series) == 0))

    def labels(self, names: Sequence[str]) -> Column:
        """Each period's level of one factor, or of several together."""
        first, *others = (as_text(self.columns[name]) for name in names)
        for other in others:
            first = first + ":" + other
        return first


def readable_columns(data: Counts) -> list[str]:
    return list(dict.fromkeys([*data.columns, *data.factors, data.time_name, SERIES]))


def as_text(column: Column) -> Column:
    if column.dtype == object:
        return column
    numbers, codes = np.unique(column, return_inverse=True)
    return np.array([f"{number:.12g}" for number in numbers], object)[codes]


def as_numbers(column: Column) -> Column | None:
    """None for text, unless all of it spells numbers, as a treatment that names the series may."""
    if column.dtype != object:
        return column
    texts, codes = np.unique(column, return_inverse=True)
    try:
        numbers = np.array([text.replace(",", ".") for text in texts], float)
    except ValueError:
        return None
    return numbers[codes] if np.isfinite(numbers).all() else None


def ordered(column: Column) -> list[str]:
    """Its levels: numbers by size, and text by the alphabet."""
    texts = np.unique(as_text(column))
    numbers = as_numbers(texts)
    return sorted(texts, key=str.casefold) if numbers is None else texts[np.argsort(numbers)].tolist()


def table_of(
    data: Counts, series: Sequence[Series], counted: Sequence[str], names: Collection[str]
) -> tuple[Table, Int[np.ndarray, " rows"]]:
    """Of the columns with these `names`; and the period of each row of the data, within its series."""
    numbers = {one.name: row for row, one in enumerate(series)}
    owners = np.array([numbers.get(label, -1) for label in data.labels.tolist()])
    ends = np.array([one.times[-1] + one.slack for one in series])
    rows = np.flatnonzero((owners >= 0) & (data.times <= ends[owners]))
    is_counted = np.any([~np.isnan(data[name][rows]) for name in counted], axis=0).ravel()
    table = Table(owners[rows], data.times[rows], {name: _column(data, name)[rows] for name in names})
    table = table._replace(columns={name: _filled_in(table, name, is_counted, series) for name in names})
    if data.time_name in names:
        table, rows = _at_every_time(table, rows, series, data.time_name)
    begins = np.diff(table.series, prepend=-1) > 0
    for column in table.columns.values():
        begins |= table.changes(column)
    periods, table = np.zeros(len(data.times), int), table.take(begins)
    periods[rows[rows >= 0]] = table.periods[np.cumsum(begins) - 1][rows >= 0]
    if (count := table.periods.max() + 1) > MOST_PERIODS:
        changing = (name for name, column in table.columns.items() if table.changes(column).any())
        raise DataError(
            f"A series has up to {MOST_PERIODS} periods with effects of their own, not {count:,}. Make "
            f"{listing(changing)} coarser, or give it to the model as a covariate."
        )
    return table, periods


def _column(data: Counts, name: str) -> Column:
    if name == data.time_name:
        return data.times
    return data.columns[name] if name in data.columns else data.factors.get(name, data.labels).astype(object)


def _filled_in(
    table: Table, name: str, is_counted: Bool[np.ndarray, " rows"], series: Sequence[Series]
) -> Column:
    """A treatment need only be written once in its series. One that changes is needed at every count."""
    column = table.columns[name]
    is_given = column != "" if column.dtype == object else np.isfinite(column)
    if is_given.all():
        return column
    given = table.take(known := np.flatnonzero(is_given))
    if lacking := np.setdiff1d(table.series, given.series).tolist():
        raise DataError(
            f"{name} is blank in series {listing(series[row].name for row in lacking)}. Fill it in, or leave "
            "those series out."
        )
    is_changing = np.isin(table.series, given.series[given.changes(column[known])])
    for row in np.flatnonzero(is_changing & is_counted & ~is_given):
        raise DataError(
            f"{name} changes within series {series[table.series[row]].name}, and is blank at its count at "
            f"{table.times[row]:g}. Fill it in."
        )
    before = np.searchsorted(known, np.arange(column.size), "right") - 1
    return column[known[np.maximum(before, given.firsts[table.series])]]


def _at_every_time(
    table: Table, rows: Int[np.ndarray, " rows"], series: Sequence[Series], time_name: str
) -> tuple[Table, Int[np.ndarray, " more"]]:
    """A series lives through a year even if it has no row for it. Such a row of the data is numbered -1."""
    every, sources, times = np.unique(table.times), [], []
    for one, first, last in zip(series, table.firsts, [*table.firsts[1:], len(rows)], strict=True):
        start, end, step = one.times[0], one.times[-1], one.model.step_length
        own = table.times[first:last]
        lived = np.arange(start, end, step)[: MOST_PERIODS + 1] if step else np.append(start, every)
        lived = lived[(lived >= start) & (lived < end)]
        lived = np.unique(lived[np.abs(lived[:, None] - own).min(1) > one.slack])
        sources.append(first + np.maximum(np.searchsorted(own, lived) - 1, 0))
        times.append(lived)
    longer = table.take(np.concatenate([np.arange(rows.size), *sources]))
    when = np.concatenate([table.times, *times])
    order = np.lexsort((when, longer.series))
    longer = longer._replace(times=when, columns=longer.columns | {time_name: when})
    return longer.take(order), np.append(rows, np.full(when.size - rows.size, -1))[order]
