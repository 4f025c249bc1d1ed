"""What every result shares: it prints as a table, converts to plain data, and plots."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxeco.core.files import FilePath
from jaxeco.core.runtime import uncollected

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = tuple[list[str], list[list[object]]]  # a header and rows


class Printed(NamedTuple):
    """A table, and the text that `table` made of it."""

    text: str
    header: Sequence[str]
    rows: list[list[object]]
    digits: int


printed_tables = ContextVar[list[Printed] | None]("printed_tables", default=None)  # gathered, if it is a list


def from_above(module: str) -> ModuleType:
    """A module of the report, which no result imports until it is drawn or shown."""
    with uncollected():
        return import_module(f"jaxeco.report.{module}")


class Result:
    """Subclasses define `__str__` and `to_dict`; dataclasses among them pass `repr=False`."""

    def __str__(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return from_above("notebook").result_html(self)

    def to_dict(self) -> dict[str, Any]:
        """The result as dicts, lists, numbers and arrays."""
        raise NotImplementedError

    def plot(self, path: FilePath | None = None, **options: object) -> "Figure":
        """Draw the result and return the matplotlib figure; with `path`, also save it there."""
        return from_above("plots").draw(self, path=path, **options)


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


def table(header: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 6) -> str:
    """Aligned text: words to the left, numbers to the right."""
    body = [list(row) for row in rows]
    lines = [[cell(value, digits) for value in row] for row in (header, *body)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    is_text = [all(isinstance(row[i], str) for row in body) for i in range(len(header))]
    aligned = "\n".join(
        "  ".join(
            text.ljust(width) if left else text.rjust(width)
            for text, width, left in zip(line, widths, is_text, strict=True)
        ).rstrip()
        for line in lines
    )
    if (gathered := printed_tables.get()) is not None:
        gathered.append(Printed(aligned, header, body, digits))
    return aligned


def plain(value: object) -> object:
    """A value that strict JSON can hold: NaN and infinity become None, complex numbers real and imag."""
    if isinstance(value, Result):
        return plain(value.to_dict())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": plain(value.real), "imag": plain(value.imag)}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
