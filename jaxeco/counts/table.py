"""Observations in the one form that the rest of the package reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import DataError, unknown
from jaxeco.core.results.presentation import Part, Table, cell
from jaxeco.core.results.result import Result
from jaxeco.counts.times.elapsed import Calendar

if TYPE_CHECKING:
    import pandas as pd

Label = str | float  # of a series or a column, which is text, but may be given as the number that it spells
SINGLE_SERIES = "all"


@dataclass(frozen=True, repr=False, eq=False)
class Counts(Result):
    """A row for each census and a column for each thing measured (a species, a covariate, an effort).

    Rows are grouped by series and in time order within each; a time may repeat. NaN is a missing value.
    """

    times: Float[np.ndarray, " rows"]
    columns: Mapping[str, Float[np.ndarray, " rows"]]
    labels: Shaped[np.ndarray, " rows"]  # the series of each row, as text
    time_name: str = "time"
    units: Mapping[str, str] = field(default_factory=dict)  # by column name, and for `time_name`
    notes: tuple[str, ...] = ()  # how the source was understood, and whatever was left out of it
    source: str = ""
    call: str = ""  # that read it from a file, for a report to repeat
    # The columns of text, and those that tell the series apart, for `effects`. A blank is "".
    factors: Mapping[str, Shaped[np.ndarray, " rows"]] = field(default_factory=dict)

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self.columns)

    @property
    def series(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.labels.tolist()))

    @property
    def calendar(self) -> Calendar | None:
        """What turns times into dates, if the censuses were dated."""
        return Calendar.of(self.units.get(self.time_name, ""), self.times)

    def __getitem__(self, column: str) -> Float[np.ndarray, " rows"]:
        if column in self.columns:
            return self.columns[column]
        alike = [name for name in self.columns if name.casefold() == str(column).casefold()]
        if len(alike) != 1:
            raise DataError(unknown("column", column, self.columns))
        return self.columns[alike[0]]

    def take(self, rows: Shaped[np.ndarray, " picked"]) -> Counts:
        """The table with only these rows (a mask, or ascending positions)."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        factors = {name: texts[rows] for name, texts in self.factors.items()}
        return replace(
            self, times=self.times[rows], columns=columns, labels=self.labels[rows], factors=factors, call=""
        )

    @checked
    def select(self, *series: str | int) -> Counts:
        """The table with only the named series.

        Args:
            *series: the labels of those to keep, as `self.series` lists them.
        """
        for name in series:
            if str(name) not in self.series:
                raise DataError(unknown("series", str(name), self.series))
        return self.take(np.isin(self.labels, [str(name) for name in series]))

    def to_frame(self) -> pd.DataFrame:
        """A long table with the columns series, time, species and count."""
        import pandas as pd

        width = len(self.columns)
        return pd.DataFrame(
            {
                "series": np.repeat(self.labels, width),
                "time": np.repeat(self.times, width),
                "species": np.tile(np.array(self.species, dtype=object), len(self.times)),
                "count": np.column_stack(list(self.columns.values())).ravel(),
            }
        )

    def _fields(self) -> dict[str, Any]:
        return {
            "series": self.labels,
            "time": self.times,
            "columns": self.columns,
            "factors": self.factors,
            "time_name": self.time_name,
            "units": self.units,
            "notes": self.notes,
        }

    def _parts(self) -> Iterator[Part]:
        rows = []
        for name, values in self.columns.items():
            seen = values[~np.isnan(values)]
            extremes = (seen.min(), seen.max()) if seen.size else (None, None)
            rows.append(
                [
                    name,
                    self.units.get(name, ""),
                    seen.size,
                    values.size - seen.size,
                    int((seen == 0).sum()),
                    *extremes,
                ]
            )
        title = (
            f"{self.source or 'Counts'}: {len(self.times)} rows in {len(self.series)} series, "
            f"{self.time_name} {self.times.min():g} to {self.times.max():g}"
        )
        title = cell(f"{title} ({self.units[self.time_name]})" if self.time_name in self.units else title)
        header = ["column", "unit", "values", "missing", "zeros", "lowest", "highest"]
        yield title
        yield Table(header, rows)
        yield from map(cell, self.notes)
