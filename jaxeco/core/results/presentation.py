"""The parts of which a result's presentation is made: lines, tables and diagnostics.

`str` of a part is its text, and `report/markup.py` makes its HTML.
"""

import math
from collections.abc import Iterable, Sequence

from jaxeco.core.results.diagnostics import Diagnostic

Cells = tuple[list[str], list[list[object]]]  # a table's header and rows


def cell(value: object, digits: int = 6) -> str:
    """One value as table text. Missing values show as a dash."""
    value = value.item() if hasattr(value, "item") and getattr(value, "shape", None) == () else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, complex):
        imaginary = f"{value.imag:+.{digits}g}i" if value.imag else ""
        return f"{value.real:.{digits}g}{imaginary}"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


class Table:
    """A header and rows, with the number of significant digits to show."""

    def __init__(self, header: Sequence[str], rows: Iterable[Iterable[object]], digits: int = 6) -> None:
        self.header, self.digits = list(header), digits
        self.rows = [list(row) for row in rows]

    @property
    def cells(self) -> Cells:
        return self.header, self.rows

    @property
    def is_text(self) -> list[bool]:
        """For each column, whether it holds only words."""
        return [all(isinstance(row[i], str) for row in self.rows) for i in range(len(self.header))]

    def __str__(self) -> str:
        """Aligned text: words to the left, numbers to the right."""
        lines = [
            [cell(value, self.digits) for value in row] for row in [list[object](self.header), *self.rows]
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligners = [str.ljust if is_text else str.rjust for is_text in self.is_text]

        def aligned(line: list[str]) -> str:
            columns = zip(aligners, line, widths, strict=True)
            return "  ".join(align(text, width) for align, text, width in columns).rstrip()

        return "\n".join(map(aligned, lines))


class Alarm(str):
    """A line that says that the result failed or is in doubt, and so must stand out."""


Part = str | Table | Diagnostic


def heading(text: str, has_failed: bool) -> str:
    return Alarm(text) if has_failed else text
