"""A DataFrame as a sheet of named columns."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxeco.core.errors import DataError, listing
from jaxeco.counts.cells import text_of
from jaxeco.counts.formats.workbook import plain_cell
from jaxeco.counts.request import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Request, within_limit
from jaxeco.counts.sheet import Column, Sheet

_FOR_FILES = ("encoding", "separator", "header", "names", "block")


def frame_sheet(frame: pd.DataFrame, request: Request) -> Sheet:
    within_limit(len(frame), MOST_ROWS, "rows")
    within_limit(frame.size, MOST_CELLS, "cells")
    within_limit(frame.shape[1], MOST_COLUMNS, "columns")
    if frame.empty:
        raise DataError("The DataFrame is empty.")
    if given := [name for name in _FOR_FILES if getattr(request, name)]:
        raise DataError(f"A data frame has no {listing(given)}; that option is for text files. Leave it out.")
    columns = []
    for level, name in enumerate(frame.index.names):
        column = _frame_column(
            "index" if name is None else name, frame.index.get_level_values(level), request
        )
        column.spare = name is None
        is_default = name is None and frame.index.equals(pd.RangeIndex(len(frame)))
        if column.title not in frame.columns and ("index" in (request.time or ()) or not is_default):
            columns.append(column)
    for position, (name, values) in enumerate(frame.items(), 1):
        columns.append(_frame_column(name, values, request))
        columns[-1].position = position
    return Sheet(columns, frame.index, request)


def _frame_column(name: Hashable, given: "pd.Series", request: Request) -> Column:
    parts = name if isinstance(name, tuple) else (name,)
    title = "_".join(filter(None, (text_of(plain_cell(part)) for part in parts)))
    values, unit = pd.Series(given), ""
    if isinstance(values.dtype, pd.PeriodDtype):
        yearly = values.dtype.name.startswith(("period[Y", "period[A"))
        values = values.dt.year.where(values.notna()) if yearly else values.dt.to_timestamp()
    if values.dtype.kind == "m":
        values, unit = values / pd.Timedelta(days=1), "days"
    if values.dtype.kind in "iuf":
        cells = values.to_numpy(float, na_value=np.nan)
        cells = np.where(np.isnan(cells), np.nan, cells)  # Arithmetic on R's own NA raises warnings.
    else:
        try:
            codes, distinct = pd.factorize(values)
        except TypeError:
            codes, distinct = pd.factorize(values.map(str))
        cells = np.array([*map(plain_cell, distinct), ""], object)[codes]
    column = Column.of(title, "", cells, request.missing)
    column.unit = unit or column.unit
    return column
