"""Plots over two parameters: maps of regimes, and bifurcation curves."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxeco.analysis.long_run.regimes import RegimeMap
from jaxeco.analysis.two_parameters.plane import BifurcationCurves
from jaxeco.report.canvas import colour, legend, log_axis, new_figure, paint
from jaxeco.report.plot_diagrams import Entries, title_of

_UNDECIDED = {"failed": "0.25", "unsettled": "0.85"}
_SHADES = {"fold": 2, "transcritical": 6, "hopf": 1, "flip": 0, "neimark_sacker": 1}
_MARKS = {"cusp": "^", "bogdanov_takens": "s", "bautin": "o", "resonance": "D"}


def _draw_regimes(axes: Axes, regimes: RegimeMap, strength: float = 1.0) -> Entries:
    names, cells = np.unique(regimes.labels, return_inverse=True)
    spare = colormaps["tab20b"]
    full: list[Any] = [
        _UNDECIDED.get(name, colour(i) if i < 6 else spare(i % 20)) for i, name in enumerate(names)
    ]
    shades = [1 - strength * (1 - np.array(to_rgb(shade))) for shade in full]
    edges = []
    for letter, centres in zip("xy", regimes.values.values(), strict=True):
        is_log = not np.allclose(np.diff(centres) / (centres[1] - centres[0]), 1)
        even = np.log(centres) if is_log else centres
        borders = np.linspace(1.5 * even[0] - 0.5 * even[1], 1.5 * even[-1] - 0.5 * even[-2], len(even) + 1)
        edges.append(np.exp(borders) if is_log else borders)
        if is_log:
            log_axis(axes, letter)
    grid = cells.reshape(regimes.kinds.shape).T
    axes.pcolormesh(*edges, grid, cmap=ListedColormap(shades), vmin=-0.5, vmax=len(names) - 0.5)
    return {str(name): Patch(color=tuple(shade)) for name, shade in zip(names, shades, strict=True)}


@paint.register
def _regimes(regimes: RegimeMap) -> Figure:
    figure, (across, up) = new_figure(7, 6), regimes.values
    axes = figure.add_subplot()
    legend(figure, _draw_regimes(axes, regimes))
    axes.set(xlabel=across, ylabel=up, title=f"Regimes of {regimes.model.name}")
    return figure


@paint.register
def _curves(found: BifurcationCurves, regimes: bool = True) -> Figure:
    """A curve is solid where stability changes on it. Without `regimes`, nothing is simulated."""
    figure, (across, up), entries = new_figure(8, 7), found.ranges, Entries()
    axes = figure.add_subplot()
    for curve in found.curves:
        (x, y), shade = curve.values.values(), colour(_SHADES[curve.kind])
        axes.plot(x, y, "--", color=shade, linewidth=0.8)
        changing = np.where(curve.changes_stability, y, np.nan)
        (entries[title_of(curve.kind)],) = axes.plot(x, changing, color=shade, linewidth=2.2)
    for point in found.points:
        (entries[title_of(point.kind)],) = axes.plot(
            *point.values.values(), _MARKS[point.kind], color="black", mfc="white", ms=7, zorder=6
        )
    if found.cloud is not None:
        (entries["draws from the fit"],) = axes.plot(
            *found.cloud.values(), ".", color="0.15", alpha=0.3, ms=4, mew=0
        )
    here = (found.plane.base[axis.slot] for axis in found.plane[:2])
    label = "the model" if found.cloud is None else "estimate"
    (entries[label],) = axes.plot(*here, "P", color="white", mec="black", ms=9, zorder=7)
    if regimes:
        entries |= _draw_regimes(axes, found.regimes, 0.28)
    for letter, axis in zip("xy", found.plane[:2], strict=True):
        if axis.is_log:
            log_axis(axes, letter)
    axes.set(xlabel=across, ylabel=up, xlim=found.ranges[across], ylim=found.ranges[up])
    background = ", over the regimes from its start" if regimes else ""
    axes.set_title(f"Bifurcation curves of {found.model.name}{background}")
    legend(figure, entries)
    return figure
