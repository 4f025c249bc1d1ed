"""Plots of a result's parameters: each against its prior, and each against the others."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.results.presentation import cell
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.posterior import Posterior
from jaxeco.inference.prior_densities import prior_density
from jaxeco.report.canvas import colour, log_axis, new_figure, panels

Sample = Float[np.ndarray, " draws"]

_MOST_PRIORS, _MOST_PAIRS = 24, 6  # parameters whose panels can still be read
_DRAWS = 1000  # in a scatter: enough to show its shape, and few enough not to blot it
_SKEWED_RATIO = 20  # of the 99% quantile to the 1%, beyond which a linear axis would squeeze most draws


def _chosen(names: Sequence[str], given: Sequence[str] | str | None, most: int) -> list[str]:
    wanted = [given] if isinstance(given, str) else list(given or names[:most])
    for name in wanted:
        if name not in names:
            raise ModelError(unknown("parameter", name, names))
    return wanted


def _is_skewed(draws: Sample) -> bool:
    low, high = np.quantile(draws, [0.01, 0.99])
    return bool(draws.min() > 0 and (high > _SKEWED_RATIO * low or draws.max() > _SKEWED_RATIO * high))


def _histogram(axes: Axes, draws: Sample, log: bool, label: str = "") -> None:
    """On a log axis the height is the density of the logarithm, so that areas are still probabilities."""
    shown = np.log(draws) if log else draws
    heights, edges = np.histogram(shown, 30, density=True)
    axes.stairs(heights, np.exp(edges) if log else edges, fill=True, color=colour(0), alpha=0.7, label=label)


def priors(posterior: Posterior, parameters: Sequence[str] | str | None, log: bool) -> Figure:
    own = {name for one in posterior.study.own_values for name in one.names}
    names = _chosen(
        list(posterior.draws)
        if parameters
        else [name for name in posterior.study.tabled(posterior.draws) if name not in own],
        parameters,
        _MOST_PRIORS,
    )
    figure, all_axes = panels(len(names), columns=3, width=2.9, height=1.8)
    for axes, name in zip(all_axes, names, strict=True):
        draws = posterior.draws[name].ravel()
        is_logged = _is_skewed(draws) or (log and draws.min() > 0)
        _histogram(axes, draws, is_logged, "posterior")
        shown = np.log(draws) if is_logged else draws
        grid = np.linspace(shown.min() - np.ptp(shown) / 2, shown.max() + np.ptp(shown) / 2, 300)
        grid = np.exp(grid) if is_logged else grid
        if (density := prior_density(posterior, name, grid)) is None:
            axes.set_title("prior not drawn", fontsize=8, color="grey")
        else:
            top, heights = axes.get_ylim()[1], density * (grid if is_logged else 1)
            axes.plot(grid, heights, color=colour(1), label="prior")
            axes.set_ylim(0, np.clip(1.05 * heights.max(), top, 2 * top))
        axes.set(xlabel=cell(name), yticks=[])
        axes.spines["left"].set_visible(False)
        if is_logged:
            log_axis(axes, "x")
        else:
            axes.xaxis.set_major_locator(MaxNLocator(4))
    handles, labels = max(
        (axes.get_legend_handles_labels() for axes in all_axes), key=lambda two: len(two[0])
    )
    more = f"{len(names)} of {len(posterior.draws)} parameters" if len(names) < len(posterior.draws) else None
    figure.legend(handles, labels, loc="outside upper center", ncols=2, title=more)
    return figure


def pairs(result: InferenceResult, parameters: Sequence[str] | str | None, log: bool) -> Figure:
    """Scatter below the diagonal, and rank correlations above it."""
    if isinstance(result, Posterior):
        draws = {name: values.ravel() for name, values in result.draws.items()}
        diverged = result.diverged.ravel()
    else:
        draws = result.study.of_parameters(result.uncertainty.take(_DRAWS, np.random.default_rng(0)).T)
        diverged = np.zeros(_DRAWS, bool)
    draws = draws if parameters else result.study.tabled(draws)
    names = _chosen([name for name in draws if np.ptp(draws[name]) > 0], parameters, _MOST_PAIRS)
    if len(names) < 2:
        raise ModelError("A pairs plot needs two parameters whose uncertainty is known.")
    side = min(1.2 + 1.5 * len(names), 9)
    figure, some = new_figure(side, side), slice(None, None, max(1, diverged.size // _DRAWS))
    grid = figure.subplots(len(names), len(names), sharex="col")
    correlations = np.atleast_2d(np.corrcoef([draws[name].argsort().argsort() for name in names]))
    is_logged = [_is_skewed(draws[name]) or (log and draws[name].min() > 0) for name in names]
    for (row, column), axes in np.ndenumerate(grid):
        x, y = draws[names[column]], draws[names[row]]
        if column > row:
            strength = correlations[row, column]
            size = 8 + 8 * abs(strength)
            axes.text(0.5, 0.5, f"{strength:.2f}", size=size, ha="center", transform=axes.transAxes)
            axes.axis("off")
            continue
        if column == row:
            _histogram(axes, x, is_logged[row])
            axes.set_yticks([])
        else:
            axes.plot(x[some], y[some], ".", color=colour(0), markersize=2, alpha=0.4)
            axes.plot(x[diverged], y[diverged], ".", color=colour(1), markersize=4)
            _ticks(axes, "y", is_logged[row])
        _ticks(axes, "x", is_logged[column])
        axes.set(xlabel=cell(names[column]), ylabel=cell(names[row]))
        axes.label_outer()
    remarks = ["Rank correlations"]
    if diverged.any():
        remarks.append("divergences in orange")
    if len(names) < len(draws):
        remarks.append(f"{len(names)} of {len(draws)} parameters")
    figure.suptitle("; ".join(remarks), fontsize=10)
    return figure


def _ticks(axes: Axes, which: Literal["x", "y"], log: bool) -> None:
    if log:
        log_axis(axes, which)
    else:
        getattr(axes, f"{which}axis").set_major_locator(MaxNLocator(3))
    axes.tick_params(which, which="both", labelsize=8)
