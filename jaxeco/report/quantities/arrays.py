"""Arrays as pictures: a matrix's heat map, and what is asked of many species."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.analysis.large.growth import Growth
from jaxeco.analysis.large.resilience import Resilience
from jaxeco.checks.matrices import Matrix
from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import Axis, axes_of
from jaxeco.core.results.presentation import cell
from jaxeco.report.canvas import colour, log_axis, name_ticks, paint, panels

_MOST_WRITTEN = 8  # rows or columns of a heat map whose cells have room for their numbers
_MOST_DOTTED = 50  # of one whose cells have room for a mark
_WIDE_RANGE = 100  # of positive values, beyond which they are drawn on a log axis


def _heat_map(
    axes: Axes,
    values: Float[np.ndarray, "rows columns"],
    along: Sequence[Axis],
    is_marked: Bool[np.ndarray, "rows columns"] | None = None,
) -> None:
    """NaN is grey. The diagonal is often far the largest, so without numbers the colours span the others."""
    sizes = np.abs(np.nan_to_num(values))
    is_written = max(values.shape) <= _MOST_WRITTEN
    others = sizes * (1 - np.eye(*values.shape)) if along[0] == along[1] and not is_written else sizes
    reach = others.max() or sizes.max() or 1
    axes.set_facecolor("#DDDDDD")
    image = axes.imshow(
        values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, extend="both" if sizes.max() > reach else "neither", shrink=0.8)
    name_ticks(axes.yaxis, along[0].labels)
    name_ticks(axes.xaxis, along[1].labels)
    is_marked = np.zeros(values.shape, bool) if is_marked is None else is_marked
    shades = np.where(sizes > 0.6 * reach, "white", "black")
    if is_written:
        for row, column in np.argwhere(np.isfinite(values)):
            text = f"{values[row, column]:.2g}" + "*" * int(is_marked[row, column])
            axes.text(column, row, text, ha="center", va="center", color=shades[row, column], fontsize=9)
    else:
        size = 14 if max(values.shape) <= _MOST_DOTTED else 0.5
        rows, columns = np.nonzero(is_marked)
        axes.scatter(columns, rows, s=size, c=list(shades[is_marked]), linewidths=0)


def _dots(axes: Axes, values: Numbers, ends: Sequence[Numbers] | None, labels: Sequence[str]) -> None:
    places, flat = np.arange(len(labels)), np.ravel(np.asarray(values))
    if ends is not None:
        low, high = (np.ravel(np.asarray(end)) for end in ends)
        axes.hlines(places, low, high, color=colour(0))
    axes.plot(flat, places, "o", color=colour(0), markersize=5 if len(labels) <= _MOST_DOTTED else 1.5)
    name_ticks(axes.yaxis, labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    if flat.min() > 0 and flat.max() > _WIDE_RANGE * flat.min():
        log_axis(axes, "x")


@paint.register
def _matrix(matrix: Matrix) -> Figure:
    estimates, level = np.asarray(matrix.estimates), f"{matrix.level:.0%}"
    figure, (axes,) = panels(1, width=7, height=float(np.clip(1.5 + 0.6 * len(estimates), 3, 6)))
    if estimates.ndim == 1:
        _dots(axes, estimates, (matrix.lower, matrix.upper), matrix.axes[0].labels)
        axes.set(xlabel=f"{cell(matrix.name)}, with {level} intervals", ylabel=cell(matrix.axes[0].title))
        return figure
    is_absent = ~np.asarray(matrix.is_estimated) & (estimates == 0)
    _heat_map(axes, np.where(is_absent, np.nan, estimates), matrix.axes, np.asarray(matrix.is_distinct))
    axes.set(
        ylabel=f"{cell(matrix.axes[0].title)} (row)".strip(),
        xlabel=f"{cell(matrix.axes[1].title)} (column)".strip(),
    )
    title = f"{cell(matrix.name)}. Marked: the {level} interval leaves out 0." + " Grey: fixed at 0." * bool(
        is_absent.any()
    )
    axes.set_title(title, fontsize=10)
    return figure


@paint.register
def _resilience(found: Resilience) -> Figure:
    species, is_stable = found.model.species, found.stability == "stable"
    figure, all_axes = panels(1 + is_stable, columns=2, width=5, height=4.4)
    _dots(all_axes[0], found.state, found.interval("state") if found.draws else None, species)
    all_axes[0].set(xlabel=f"abundance at the {found.stability} equilibrium")
    for axes in all_axes[1:]:
        low, high = map(np.asarray, found.interval("responses")) if found.draws else (np.zeros(1),) * 2
        is_distinct = (low > 0) | (high < 0) if found.draws else None
        _heat_map(axes, np.asarray(found.responses), [Axis("species", tuple(species))] * 2, is_distinct)
        axes.set(ylabel="response of", xlabel="to a sustained push on")
        axes.set_title("Marked: the 90% interval leaves out 0." * bool(found.draws), fontsize=10)
    return figure


@paint.register
def _growth(growth: Growth) -> Figure:
    shapes = growth.model.layout.shapes
    matrices = [name for name in growth.elasticities if len(shapes[name]) == 2][:1]
    figure, all_axes = panels(2 + len(matrices), columns=3, width=4.4, height=4)
    titles = {"stages": "share of the stable structure", "reproductive_values": "reproductive value"}
    for axes, (name, title) in zip(all_axes, titles.items(), strict=False):
        _dots(
            axes, getattr(growth, name), growth.interval(name) if growth.draws else None, growth.model.species
        )
        axes.set_xlabel(title)
    for name in matrices:
        values = np.where(np.asarray(growth.model.params[name]) == 0, np.nan, growth.elasticities[name])
        _heat_map(all_axes[2], values, axes_of(shapes[name]))
        all_axes[2].set_title(f"elasticities to {cell(name)}", fontsize=10)
    figure.suptitle(f"{cell(growth.model.name)} grows by the factor {growth.factor:.4g}", fontsize=10)
    return figure
