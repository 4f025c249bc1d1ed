"""An array parameter's estimates in its own shape, with which of them are distinct from 0."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import Axis, Shape, element_names
from jaxeco.core.results.presentation import Part, Table
from jaxeco.core.results.result import Result

if TYPE_CHECKING:
    import pandas as pd

_MOST_COLUMNS, _MOST_ROWS = 10, 40  # of a printed matrix, and of a list of its elements


@dataclass(frozen=True, repr=False, eq=False)
class Matrix(Result):
    """All but `scale` are arrays, which are also read by label. An element that was held has no width.

    Attributes:
        scale: the standard deviation of the prior that shrank it; None if none did.
    """

    name: str
    axes: tuple[Axis, ...]
    estimates: Numbers
    lower: Numbers
    upper: Numbers
    is_estimated: Numbers
    level: float
    scale: float | None

    @property
    def is_distinct(self) -> Numbers:
        """Which were estimated, with an interval that leaves out 0."""
        return self.is_estimated & ((self.lower > 0) | (self.upper < 0))

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each element."""
        import pandas as pd

        columns = {
            "estimate": self.estimates,
            "lower": self.lower,
            "upper": self.upper,
            "distinct": self.is_distinct,
        }
        names = element_names(self.name, Shape.of(self.axes))
        return pd.DataFrame({"parameter": names} | {title: np.ravel(own) for title, own in columns.items()})

    def _parts(self) -> Iterator[Part]:
        distinct, free = int(self.is_distinct.sum()), int(self.is_estimated.sum())
        share = f"{distinct} of its {free} estimated elements"
        yield f"{self.name}: {share} have {self.level:.0%} intervals that leave out 0"
        if (
            len(self.axes) == 2
            and len(self.axes[1].labels) <= _MOST_COLUMNS
            and len(self.estimates) <= _MOST_ROWS
        ):
            marks = np.where(self.is_distinct, "*", np.where(self.is_estimated, " ", "="))
            cells = np.char.add(np.char.mod("%.3g", np.asarray(self.estimates)), marks).tolist()
            rows = ([label, *row] for label, row in zip(self.axes[0].labels, cells, strict=True))
            yield Table([self.name, *self.axes[1].labels], rows)
            yield "* marks those, and = an element that was held."
            return
        frame = self.to_frame()
        shown = frame[frame.pop("distinct")] if free > _MOST_ROWS else frame.drop(columns="distinct")
        yield Table(list(shown.columns), shown.to_numpy().tolist()[:_MOST_ROWS], 4)
        if len(shown[:_MOST_ROWS]) < len(frame):
            yield f"({len(shown[:_MOST_ROWS])} of those shown; to_frame() has every element)"
