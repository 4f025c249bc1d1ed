"""The look that all figures share, and the register of which function draws which result."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import singledispatch
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeco.core.errors import ModelError
from jaxeco.core.results.result import Result
from jaxeco.report.lettering import shortened

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Paul Tol's muted palette, so that no site has a species' colour.
_SITE_COLOURS = ("#332288", "#DDCC77", "#882255", "#44AA99", "#999933", "#AA4499", "#888888")
MOST_SITES = 2 * len(_SITE_COLOURS)  # that look different: each colour, in two styles
_MOST_TICKS = 24  # labels that fit along a side
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A dollar sign in a column's name is text.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "font.size": 10,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
}


@singledispatch
def paint(result: Result, **options: object) -> Figure:
    """Draw a result. Each `plot_*` module registers its result types here."""
    raise ModelError(f"There is no plot for a {type(result).__name__}.")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def site_look(index: int) -> dict[str, Any]:
    """The colour, marker and line of one of several series."""
    later, own = divmod(index % MOST_SITES, len(_SITE_COLOURS))
    return {
        "color": _SITE_COLOURS[own],
        "marker": "os"[later],
        "linestyle": ("-", "--")[later],
        "markersize": 3,
    }


def site_entries(series: Sequence[str]) -> dict[str, Line2D]:
    """For a legend. There are none for one series, or for more than look different."""
    named = series if 1 < len(series) <= MOST_SITES else ()
    return {name: Line2D([], [], **site_look(i)) for i, name in enumerate(named)}


def legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    if entries:
        labels = [shortened(label, 40) for label in entries]
        across = min(max(int(figure.get_figwidth() * 11 // (max(map(len, labels)) + 7)), 1), 5)
        figure.legend(list(entries.values()), labels, loc="outside lower center", ncols=across)


@contextmanager
def style() -> Iterator[None]:
    """Unlike `rc_context`, this leaves what a notebook sets when its first figure is made."""
    before = {name: matplotlib.rcParams[name] for name in _STYLE}
    matplotlib.rcParams.update(_STYLE)
    try:
        yield
    finally:
        matplotlib.rcParams.update(before)


def release(figure: Figure) -> None:
    """Take a figure out of pyplot's hands, if it is in them."""
    if figure.canvas.manager is not None:
        sys.modules["matplotlib.pyplot"].close(figure)


class _ShownOnce(Figure):
    """A notebook shows a cell's last value, and then every figure that pyplot holds."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        if "inline" in matplotlib.get_backend():
            release(self)
        return {}


def new_figure(width: float, height: float) -> Figure:
    """A figure that a notebook or `plt.show()` shows, and that needs no screen otherwise."""
    if "matplotlib.pyplot" not in sys.modules and "ipykernel" not in sys.modules:
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def panels(
    count: int, *, columns: int = 1, width: float = 7.0, height: float = 2.6
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of the given size, filled row by row."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(width * columns, height * rows + 0.4)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def log_axis(axes: Axes, which: str = "y") -> None:
    """Make an axis logarithmic, with plain-text labels (the default ones need math parsing)."""
    from matplotlib import ticker

    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(1, 0.4)))


def name_ticks(side: Axis, labels: Sequence[str], most: int = _MOST_TICKS) -> None:
    """Label the rows or columns of an image; of many, only some."""
    every = math.ceil(len(labels) / most)
    shown = [shortened(label, 24) for label in labels[::every]]
    is_turned = side.axis_name == "x" and sum(map(len, shown)) > 30  # type: ignore[attr-defined]
    side.set_ticks(
        range(0, len(labels), every), shown, rotation=90 * is_turned, fontsize=10 if len(shown) <= 12 else 8
    )
