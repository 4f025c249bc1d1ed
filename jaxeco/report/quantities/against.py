"""The counts of all series, and what the fit expects of each, against a column such as the number offered."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.checks.prediction import quantile_band, with_unit
from jaxeco.core.errors import DataError, unknown
from jaxeco.core.results.presentation import cell
from jaxeco.inference.base_result import InferenceResult
from jaxeco.report.canvas import colour, log_axis, panels
from jaxeco.study.observation.channels import find_column
from jaxeco.study.series import split_rows
from jaxeco.study.simulation import fresh_counts
from jaxeco.study.study import Study

_DRAWS, _LEVEL = 400, 0.9
_MOST_CHANNELS = 8  # panels that can still be read
_ALIKE = 1e-6  # the share by which expected counts at one value of the column may differ, and make a curve


def column_of_trials(study: Study) -> str | None:
    """If each of many series was counted once, the column that sets them apart, where there is one."""
    if len(study.series) < 2 or (~np.isnan(study.packed.rows.counts)).any(-1).sum(1).max() > 1:
        return None
    ties = study.unknowns.ties
    read = [*(ties.column_names if ties else ()), *study.observation.columns, *study.model.spec.covariates]
    varying = (name for name in read if name in study.data.columns and np.nanstd(study.data[name]) > 0)
    return next(varying, None)


def _positions(study: Study, column: str) -> list[Float[np.ndarray, "series times"]]:
    """For each channel, the column's value at each of its counts."""
    rows, parts = study.packed.rows, split_rows(study.data)
    found = np.full(rows.counts.shape, np.nan)
    for row, series in enumerate(study.series):
        part = parts[series.name]
        for i, channel in enumerate(study.channels):
            is_counted = ~np.isnan(part[channel.column])
            if isinstance(channel.trials, str):
                is_counted &= part[channel.trials] > 0
            own = (part.times if column == study.data.time_name else part[column])[is_counted]
            places = np.flatnonzero(~np.isnan(rows.counts[row, :, i]))
            found[row, places, i] = own[own.size - places.size :]  # A history takes the first.
    return list(np.moveaxis(found, -1, 0))


def _panel(
    axes: Axes,
    x: Float[np.ndarray, " counts"],
    counts: Float[np.ndarray, " counts"],
    expected: Float[np.ndarray, "draws counts"],
    new: Float[np.ndarray, "draws counts"],
    shade: str,
) -> None:
    """A curve, if the column alone decides what is expected; and else a bar for each count."""
    model, (places, groups) = quantile_band(expected, _LEVEL), np.unique(x, return_inverse=True)
    first = np.unique(groups, return_index=True)[1]
    if places.size > 1 and np.allclose(model[1], model[1, first][groups], rtol=_ALIKE, atol=0):
        wide = np.hstack(
            [quantile_band(new[:, groups == i].reshape(-1, 1), _LEVEL) for i in range(places.size)]
        )
        axes.fill_between(
            places, wide[0], wide[2], color=shade, alpha=0.13, linewidth=0, label="new counts, 90%"
        )
        axes.fill_between(
            places, *model[::2, first], color=shade, alpha=0.35, linewidth=0, label="model, 90%"
        )
        axes.plot(places, model[1, first], color=shade, label="median")
    else:
        axes.vlines(
            x, *quantile_band(new, _LEVEL)[::2], color=shade, alpha=0.2, linewidth=3, label="new counts, 90%"
        )
        axes.vlines(x, *model[::2], color=shade, alpha=0.6, linewidth=3, label="model, 90%")
        axes.plot(x, model[1], "_", color=shade, markersize=7, label="median")
    axes.plot(x, counts, "o", color="black", markersize=3 if x.size < 200 else 1.8, alpha=0.7, label="counts")


def against_column(result: InferenceResult, name: str, log: bool) -> Figure:
    """Under process noise, each band is of new runs, and not of the path through these counts."""
    study, rng = result.study, np.random.default_rng(0)
    data, rows = study.data, study.packed.rows
    if (column := name if name == data.time_name else find_column(data, name)) is None:
        raise DataError(f"In against: {unknown('column', name, [data.time_name, *data.columns])}")
    draws, means, sets = result.uncertainty.take(_DRAWS, rng), [], []
    for row in range(len(study.series)):
        expected, counts = fresh_counts(study, row, draws, rng)
        means.append(expected.mean)
        sets.append(counts)
    channels, positions = study.channels[:_MOST_CHANNELS], _positions(study, column)
    across = 1 if len(channels) == 1 else 2
    figure, all_axes = panels(len(channels), columns=across, width=7.5 / across + 0.5, height=3.8)
    for i, (axes, channel) in enumerate(zip(all_axes, channels, strict=True)):
        if not (shown := np.isfinite(positions[i])).any():
            raise DataError(
                f"{column} is blank wherever {channel.column} was counted. Choose another column."
            )
        mean, new = (np.stack(parts, axis=1)[..., i][:, shown] for parts in (means, sets))
        _panel(axes, positions[i][shown], np.asarray(rows.counts[..., i])[shown], mean, new, colour(i))
        axes.set(xlabel=cell(with_unit(study, column)), ylabel=cell(with_unit(study, channel.column)))
        if log:
            log_axis(axes)
    title = None if result.converged else "NOT CONVERGED"
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, title=title)
    return figure
