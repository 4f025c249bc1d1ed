"""Plots of effects: a parameter against its treatment, and each group's own value."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxeco.checks.effects import Groups, Response
from jaxeco.core.errors import listing
from jaxeco.core.results.presentation import cell
from jaxeco.report.canvas import colour, legend, log_axis, paint, panels
from jaxeco.report.lettering import shortened

_MOST_NAMED, _MOST_PANELS = 50, 6  # levels whose names can still be read; and panels
_WIDE_RATIO = 8  # of the highest value to the lowest, from which a log axis is used
_CROWDED = 100  # points, from which their intervals would hide the curve
_WIDTH = 0.7  # of the space between two levels, that their marks take


def _places(response: Response, x: np.ndarray, curve: int) -> np.ndarray:
    """Along the axis. The curves stand side by side at each level of a factor."""
    if response.x.dtype != object:
        return x
    count = len(response.typical)
    return np.array([response.x.tolist().index(level) for level in x]) + _WIDTH * (
        (curve + 0.5) / count - 0.5
    )


def _draw_response(axes: Axes, response: Response, log: bool) -> None:
    percent, is_factor = f"{response.level:.0%}", response.x.dtype == object
    for i, (curve, band) in enumerate(response.typical.items()):
        x, shade = _places(response, response.x, i), colour(i)
        bands = [(response.new[curve], 0.12, f"a new unit, {percent}")] if response.new else []
        for (low, _, high), alpha, label in [*bands, (band, 0.35, f"a typical unit, {percent}")]:
            if is_factor:
                axes.vlines(x, low, high, color=shade, alpha=1.3 * alpha, linewidth=10, label=label)
            else:
                axes.fill_between(x, low, high, color=shade, alpha=alpha, linewidth=0, label=label)
        label = f"{response.by}: {cell(curve)}" if response.by else "median"
        axes.plot(x, band[1], "_" if is_factor else "-", color=shade, markersize=14, label=label)
        if (points := response.points) is not None and (own := np.array(points.curves) == curve).any():
            x, (low, middle, high) = _places(response, points.x[own], i), points.band[:, own]
            if is_factor:
                x = x + _WIDTH / len(response.typical) * np.linspace(0.15, 0.4, x.size)
            if len(points.curves) < _CROWDED:
                axes.vlines(x, low, high, color=shade if response.by else "black", linewidth=0.6, alpha=0.6)
            axes.plot(
                x,
                middle,
                "o",
                color=shade if response.by else "black",
                markersize=2.5,
                label=f"each {points.group}",
            )
    if is_factor:
        axes.set_xticks(range(response.x.size), [shortened(cell(level), 20) for level in response.x])
        axes.set_xlim(-0.6, response.x.size - 0.4)
    axes.set(xlabel=cell(response.label), ylabel=cell(response.parameter))
    if response.held:
        axes.set_title(
            cell(f"at {listing(f'{k} = {v}' for k, v in response.held.items())}"), loc="left", fontsize=9
        )
    if log and min(np.nanmin(band) for band in response.typical.values()) > 0:
        log_axis(axes)


def responses(found: Sequence[Response], log: bool) -> Figure:
    found = found[:_MOST_PANELS]
    figure, all_axes = panels(len(found), columns=2, width=7 if len(found) == 1 else 4.25, height=3.6)
    entries = dict[str, object]()
    for axes, response in zip(all_axes, found, strict=True):
        _draw_response(axes, response, log)
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    legend(figure, entries)
    return figure


@paint.register
def _response(response: Response, log: bool = False) -> Figure:
    return responses([response], log)


@paint.register
def _groups(groups: Groups) -> Figure:
    shown = groups.values[:_MOST_PANELS]
    named = max((len(one.levels) for one in shown if len(one.levels) <= _MOST_NAMED), default=0)
    figure, all_axes = panels(
        len(shown), columns=2, width=6 if len(shown) == 1 else 4.25, height=max(1 + 0.14 * named, 3)
    )
    for axes, one in zip(all_axes, shown, strict=True):
        order = np.argsort(one.numbers[:, 0])
        (estimate, _, low, high), ranks = one.numbers[order].T, np.arange(1, order.size + 1)
        is_named = order.size <= _MOST_NAMED
        axes.hlines(
            ranks, low, high, color=colour(0), linewidth=1 if is_named else 0.4, alpha=1 if is_named else 0.5
        )
        axes.plot(estimate, ranks, "o", color="black", markersize=3 if is_named else 1)
        if is_named:
            axes.set_yticks(ranks, [shortened(cell(one.levels[i]), 20) for i in order], fontsize=8)
        axes.set(
            xlabel=cell(f"{one.parameter}, with its {groups.level:.0%} interval"),
            ylabel=cell(one.group if is_named else f"{order.size:,} levels of {one.group}, by rank"),
        )
        if one.is_log and estimate[0] > 0 and estimate[-1] > _WIDE_RATIO * estimate[0]:
            log_axis(axes, "x")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_minor_formatter(NullFormatter())
    if len(groups.values) > len(shown):
        figure.suptitle(f"First {len(shown)} of {len(groups.values)} random effects", fontsize=10)
    return figure
