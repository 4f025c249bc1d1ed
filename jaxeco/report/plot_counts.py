"""The plot of a table of counts: a panel for each column, a line for each series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxeco.core.results.presentation import cell
from jaxeco.counts.table import Counts
from jaxeco.report.canvas import MOST_SITES, colour, legend, log_axis, paint, panels, site_entries, site_look
from jaxeco.report.date_axis import time_axis
from jaxeco.report.lettering import shortened

_MOST_PANELS = 36  # More would be too small to read.
_MOST_MARKED = 3000  # points of a line, beyond which markers would hide it
_TANGLED = 600  # rows, beyond which series hide each other and get panels of their own
_MOST_APART = 6  # columns for which such panels fit side by side


@paint.register
def _counts(counts: Counts, columns: Sequence[str] | str | None = None, log: bool = False) -> Figure:
    names = [columns] if isinstance(columns, str) else list(columns or counts.species)
    series = counts.series
    if 1 < len(series) <= MOST_SITES and len(names) <= _MOST_APART and len(counts.times) > _TANGLED:
        return _apart(counts, names, log)
    shown = names[:_MOST_PANELS]
    across = 1 if len(shown) <= 3 else 2 if len(shown) <= 8 else 3 if len(shown) <= 15 else 4
    width = {1: 8.0, 2: 5.5}.get(across, 4.0)
    figure, all_axes = panels(len(shown), columns=across, width=width, height=2.6 if len(shown) > 1 else 4)
    starts = np.flatnonzero(counts.labels[1:] != counts.labels[:-1]) + 1
    for index, (axes, name) in enumerate(zip(all_axes, shown, strict=True)):
        _lines(axes, counts.times, counts[name], starts, log)
        _label(axes, counts, name, bottom=index >= len(shown) - across)
        if index:
            axes.sharex(all_axes[0])
    legend(figure, site_entries(series))
    remarks = [f"{len(series)} series"] if len(series) > MOST_SITES else []
    remarks += [f"the first {len(shown)} of {len(names)} columns"] if len(shown) < len(names) else []
    _title(figure, counts, remarks, log)
    return figure


def _apart(counts: Counts, names: list[str], log: bool) -> Figure:
    """A row of panels for each series, where long series would hide each other."""
    series = counts.series
    width = max(3.2, 9 / len(names))
    figure, all_axes = panels(len(series) * len(names), columns=len(names), width=width, height=1.5)
    for row, label in enumerate(series):
        own = counts.select(label)
        for name, axes in zip(names, all_axes[row * len(names) :], strict=False):
            _lines(axes, own.times, own[name], np.array([], int), log)
            _label(axes, counts, name, bottom=row == len(series) - 1)
            axes.set_title(f"{shortened(label, 20)}: {shortened(name, 20)}", loc="left", fontsize=10)
            if axes is not all_axes[0]:
                axes.sharex(all_axes[0])
    _title(figure, counts, [], log)
    return figure


def _title(figure: Figure, counts: Counts, remarks: list[str], log: bool) -> None:
    hidden = log and any((values <= 0).any() for values in counts.columns.values())
    words = [shortened(counts.source or "Counts", 60), *remarks, *(["zeros not shown"] if hidden else [])]
    figure.suptitle(", ".join(words))


def _lines(
    axes: Axes,
    times: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    starts: Int[np.ndarray, " series"],
    log: bool,
) -> None:
    """Lines run across gaps; the markers show where there is a count."""
    if log and (values > 0).any():
        values = np.where(values > 0, values, np.nan)
        log_axis(axes)
    pieces = list(zip(np.split(times, starts), np.split(values, starts), strict=True))
    crowded = len(pieces) > MOST_SITES
    looks = MOST_SITES // 2 if crowded else len(pieces)
    for index in range(looks):
        # Series of one colour share a line, broken by NaN, so that thousands of them draw quickly.
        own = [(t[~np.isnan(v)], v[~np.isnan(v)]) for t, v in pieces[index::looks]]
        x, y = (np.concatenate([np.append(piece[k], np.nan) for piece in own]) for k in (0, 1))
        look: dict[str, Any] = site_look(index) | ({"color": colour(0)} if looks == 1 else {})
        look |= {"markersize": 1.5} if crowded or len(times) > 80 else {}
        look |= {"marker": ""} if len(x) > _MOST_MARKED else {}
        axes.plot(
            x, y, linewidth=0.8 if crowded or len(times) > 80 else 1.2, alpha=0.7 if crowded else 1, **look
        )
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "no values", transform=axes.transAxes, ha="center")


def _label(axes: Axes, counts: Counts, name: str, bottom: bool) -> None:
    axes.set_title(cell(name), loc="left", fontsize=10)
    axes.set_ylabel(cell(counts.units.get(name, "")))
    if (counts.times % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    unit = counts.units.get(counts.time_name)
    words = f"{counts.time_name} ({unit})" if unit else counts.time_name
    time_axis(axes, counts.calendar, cell(words) if bottom else "")
