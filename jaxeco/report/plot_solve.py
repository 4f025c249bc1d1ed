"""Plots of runs: time series, phase portraits, and the summaries of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxeco.core.axes.species import Species, as_species
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import as_names
from jaxeco.core.results.presentation import cell
from jaxeco.report.canvas import COLOURS, colour, legend, name_ticks, new_figure, paint, panels
from jaxeco.report.lettering import shortened
from jaxeco.report.plot_phase import chosen_species, draw_phase, species_panels
from jaxeco.solve.trajectory import Summaries, Trajectory

_MOST_LINES = 30  # runs that are drawn singly; more are shown as bands
_MOST_SUMMARIES = 12  # panels that can still be read
_MOST_DOTS = 20_000  # More would only overlap, and slow the drawing.
_FLAT = 1e-12  # share by which equal values differ in rounding, which no histogram can divide into bins
_LARGEST_POWER = 300  # of ten that is written as a number; a float ends near 308


@paint.register
def _trajectory(
    run: Trajectory,
    species: Sequence[str] | str | None = None,
    log: bool = False,
    phase: bool = False,
    model: Model | None = None,
    title: str = "",
) -> Figure:
    """With `phase`, two or three species against one another; `model` adds equilibria and nullclines."""
    run = run.including([name for name in as_names(species) if name in run.recorded])
    columns = chosen_species(run.species, species)
    values = np.asarray(run.log_values) / np.log(10) if log and not phase else np.asarray(run.values)
    values = np.where(np.isfinite(values), values, np.nan).reshape(-1, *values.shape[-2:])
    ok, times = np.ravel(run.ok), np.asarray(run.times).reshape(-1, values.shape[1])[0]
    if phase:
        figure = draw_phase(values[ok][:_MOST_LINES], run.species, species, model, log)
    elif np.ndim(run.status):
        figure, all_axes = species_panels([run.species[i] for i in columns], "time")
        for axes, column in zip(all_axes, columns, strict=False):
            _bundle(axes, times, values[ok, :, column], colour(column))
    elif as_species(run.species).arrays and len(columns) > len(COLOURS):
        figure = _arrays(times, values[0], as_species(run.species), columns, log)
    else:
        figure = _single(times, values[0], run.species, columns)
    for axes in figure.axes if log and not phase else ():
        if not axes.collections or np.ndim(run.status):
            _powers_of_ten(axes)
    figure.suptitle(": ".join(filter(None, [title, _remark(ok, np.ndim(run.status) > 0, phase)])))
    return figure


def _remark(ok: Bool[np.ndarray, "*runs"], is_batch: bool, phase: bool) -> str:
    if not is_batch:
        return "" if ok.all() else "the run failed"
    parts = [f"{ok.sum():,} runs"]
    if ok.sum() > _MOST_LINES:
        parts.append(f"the first {_MOST_LINES}" if phase else "median, middle 50% and 90%")
    if not ok.all():
        parts.append(f"{(~ok).sum():,} more failed and are left out")
    return "; ".join(parts)


def _single(
    times: Float[np.ndarray, " times"],
    values: Float[np.ndarray, "times species"],
    names: Sequence[str],
    columns: list[int],
) -> Figure:
    figure = new_figure(8, 4)
    axes = figure.add_subplot(
        xlabel="time", ylabel=cell(names[columns[0]]) if len(columns) == 1 < len(names) else "abundance"
    )
    for column in columns:
        marker = "." if len(times) <= 60 else ""
        axes.plot(times, values[:, column], color=colour(column), marker=marker, linewidth=1.3)
    if len(columns) <= 14:
        legend(figure, dict(zip([names[i] for i in columns], axes.lines, strict=True)))
    return figure


def _arrays(
    times: Float[np.ndarray, " times"],
    values: Float[np.ndarray, "times species"],
    species: Species,
    columns: list[int],
    log: bool,
) -> Figure:
    """A panel for each species. An array with more elements than there are colours is an image."""
    chosen = set(columns)
    own = {name: [i for i in species.spans[name] if i in chosen] for name in species.shapes}
    shown = {name: places for name, places in own.items() if places}
    figure, all_axes = panels(len(shown), width=8, height=3)
    for axes, (name, places) in zip(all_axes, shown.items(), strict=True):
        labels = [species[i].removeprefix(name)[1:-1] for i in places]
        if len(places) > len(COLOURS):
            image = axes.pcolormesh(times, range(len(places)), values[:, places].T, rasterized=True)
            figure.colorbar(image, ax=axes, label=f"{'log10 ' * log}{cell(name)}")
            name_ticks(axes.yaxis, labels, 10)
            axes.invert_yaxis()
            continue
        for i, place in enumerate(places):
            axes.plot(times, values[:, place], color=colour(i), linewidth=1.3)
        axes.set_ylabel(cell(name))
        if any(labels):
            axes.legend(
                axes.lines, [shortened(one, 24) for one in labels], loc="center left", bbox_to_anchor=(1, 0.5)
            )
    all_axes[-1].set_xlabel("time")
    return figure


def _bundle(
    axes: Axes, times: Float[np.ndarray, " times"], values: Float[np.ndarray, "runs times"], shade: str
) -> None:
    if len(values) <= _MOST_LINES:
        axes.plot(times, values.T, color=shade, linewidth=0.9, alpha=0.7)
        return
    # On a log axis an absence is NaN, which must count as the lowest value and not be skipped.
    levels = np.quantile(
        np.nan_to_num(values, nan=-np.inf), [0.05, 0.25, 0.5, 0.75, 0.95], 0, method="nearest"
    )
    levels[~np.isfinite(levels)] = np.nan
    for low, high in ((0, 4), (1, 3)):
        axes.fill_between(times, levels[low], levels[high], color=shade, alpha=0.22, linewidth=0)
    axes.plot(times, levels[2], color=shade)


def _powers_of_ten(axes: Axes) -> None:
    """Label an axis of base-10 logarithms, which unlike a log axis can show 1e-2000."""
    low, high = axes.get_ylim()
    if high - low > 3:
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    elif high - low > 0.8 and abs(low) < 100:
        ticks = (np.arange(np.floor(low), high)[:, None] + np.log10([1, 2, 5])).ravel()
        axes.set_yticks(ticks[(ticks >= low) & (ticks <= high)])
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: f"{10**y:.4g}" if abs(y) < _LARGEST_POWER else f"1e{y:.0f}")
    )


@paint.register
def _summaries(batch: Summaries, columns: Sequence[str] | str | None = None, title: str = "") -> Figure:
    """Each summary against one input, over a grid of two, or else as a histogram."""
    summaries, ok = batch.columns(), np.asarray(batch.ok)
    names = [columns] if isinstance(columns, str) else list(columns or summaries)
    for name in names:
        if name not in summaries:
            raise ModelError(unknown("summary", name, summaries))
    if not names:
        raise ModelError("These runs have no summaries to draw. Let reduce return a number.")
    shown = names[:_MOST_SUMMARIES]
    inputs = {name: np.asarray(given) for name, given in batch.inputs.items() if np.ptp(given, axis=0).any()}
    figure, all_axes = panels(len(shown), columns=2 if len(shown) == 4 else 3, width=4.6, height=3.4)
    for axes, name in zip(all_axes, shown, strict=True):
        values = np.asarray(summaries[name], dtype=float)
        _summary(axes, inputs, np.where(ok & np.isfinite(values), values, np.nan))
        axes.set_title(cell(name), loc="left", fontsize=10)
    remarks = [title, f"{len(ok):,} runs"]
    if not ok.all():
        remarks.append(f"{(~ok).sum():,} failed and are left out")
    if len(shown) < len(names):
        remarks.append(f"the first {len(shown)} of {len(names)} summaries")
    figure.suptitle("; ".join(filter(None, remarks)))
    return figure


def _summary(
    axes: Axes, inputs: dict[str, Float[np.ndarray, "runs ..."]], values: Float[np.ndarray, " runs"]
) -> None:
    names, given = list(inputs), list(inputs.values())
    if not 1 <= len(given) <= 2 or any(array.ndim > 1 for array in given):
        known = values[~np.isnan(values)]
        is_flat = known.size and np.ptp(known) <= _FLAT * np.abs(known).max()
        axes.hist(
            np.full_like(known, known[0]) if is_flat else known, bins=1 if is_flat else 40, color=colour(0)
        )
        axes.set_ylabel("runs")
        return
    axes.set_xlabel(names[0])
    some = slice(None, None, -(-len(values) // _MOST_DOTS))
    if len(given) == 1:
        axes.plot(
            given[0][some], values[some], ".", color=colour(0), markersize=5 if len(values) < 300 else 2
        )
        return
    axes.set_ylabel(names[1])
    (x, across), (y, up) = (np.unique(array, return_inverse=True) for array in given)
    if x.size * y.size == len(values):
        grid = np.full((y.size, x.size), np.nan)
        grid[up, across] = values
        drawn: Any = axes.pcolormesh(x, y, grid, shading="nearest", rasterized=True)
    else:
        drawn = axes.scatter(given[0][some], given[1][some], c=values[some], s=8)
    axes.figure.colorbar(drawn, ax=axes)
