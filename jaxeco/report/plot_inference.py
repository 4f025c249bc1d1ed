"""Plots of fits and predictions. Those that judge a fit are in `plot_diagnostics`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxeco.batch.risk import Risk
from jaxeco.checks.consequences import Outlook
from jaxeco.checks.effects import treatments_of
from jaxeco.checks.prediction import Prediction
from jaxeco.checks.residuals import Residuals
from jaxeco.checks.tipping import TippingPoint
from jaxeco.core.errors import JaxecoError, ModelError, unknown
from jaxeco.core.names import as_names
from jaxeco.core.results.presentation import cell
from jaxeco.counts.table import Label
from jaxeco.inference.base_result import InferenceResult
from jaxeco.inference.posterior import Posterior
from jaxeco.report import plot_diagnostics, plot_parameters
from jaxeco.report.canvas import colour, log_axis, paint, panels
from jaxeco.report.date_axis import time_axis
from jaxeco.report.lettering import shortened
from jaxeco.report.plot_phase import draw_phase
from jaxeco.report.quantities import (
    arrays,  # noqa: F401  These register their plots.
    derived,  # noqa: F401
    effects,
)
from jaxeco.report.quantities.against import against_column, column_of_trials

_MOST_SERIES, _MOST_SPECIES = 12, 8  # rows and columns of panels that can still be read
_MOST_SMALL = 24  # panels of one series with more species than that
_LEGEND_LETTERS = 60  # that fit in one row
_DRAWS = 600  # for each band; each is a run


def _bands(axes: Axes, prediction: Prediction, name: str, shade: str, log: bool) -> None:
    times = prediction.times
    low, middle, high = prediction.band(name, observed=name in prediction.counts)
    if not high.any() and not low.any() and not len(prediction.observed.get(name, ((),))[0]):
        axes.text(0.5, 0.5, "absent", color="grey", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    top = high
    if name in prediction.counts:
        wide = prediction.band(name, counts=True)
        axes.fill_between(
            times, wide[0], wide[2], color=shade, alpha=0.13, linewidth=0, label="new counts, 90%"
        )
        axes.plot(
            *prediction.observed[name],
            "o",
            color="black",
            markersize=3 if len(prediction.observed[name][0]) < 80 else 1.8,
            label="counts",
            zorder=3,
        )
        top = wide[2]
    axes.fill_between(times, low, high, color=shade, alpha=0.35, linewidth=0, label="model, 90%")
    axes.plot(times, middle, color=shade, label="median")
    if times[-1] > prediction.data_end >= times[0]:
        axes.axvline(prediction.data_end, color="grey", linestyle=":", linewidth=1)
    if (failed := prediction.failed_by).any():
        begin = times[max(np.flatnonzero(failed)[0] - 1, 0)]
        label = f"without the failed runs (up to {100 * failed.max():.2g}%)"
        axes.axvspan(
            begin,
            times[-1],
            facecolor="none",
            edgecolor="#D9A0A0",
            hatch="//",
            linewidth=0,
            label=label,
            zorder=0,
        )
    largest = max(np.max(middle), np.max(prediction.observed.get(name, ((), ()))[1], initial=0))
    if log and largest > 0:
        log_axis(axes)
        counts = np.asarray(prediction.observed.get(name, ((), ()))[1])
        least = min(np.min(part, where=part > 0, initial=largest) for part in (middle, counts))
        axes.set_ylim(max(axes.get_ylim()[0], least / 10), min(axes.get_ylim()[1], 10 * largest))
        if hidden := int((counts <= 0).sum()):
            axes.set_title(f"{hidden} counts of 0 or less not shown", loc="right", fontsize=8, color="grey")
    elif np.max(top) > 3 * largest > 0:  # A band that runs away would flatten the data.
        axes.set_ylim(min(0, np.min(middle)), 3 * largest)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=bool(np.ptp(times) > 6), steps=[1, 2, 5, 10]))


def _one_step(axes: Axes, residuals: Residuals, series: str, name: str) -> None:
    """A smoothed path passes through the counts whatever the model, so these show what it foresaw."""
    if name in residuals.species:
        row, i = residuals.series.index(series), residuals.species.index(name)
        seen = np.flatnonzero(~np.isnan(residuals.counts[row, :, i]))[1:]
        ahead = (residuals.expected / residuals.effort)[row, seen, i]
        axes.plot(
            residuals.times[row, seen], ahead, "x", color="#555555", markersize=4, label="one step ahead"
        )


def _grid(
    predictions: list[Prediction], log: bool, remark: str = "", residuals: Residuals | None = None
) -> Figure:
    names = predictions[0].names
    if is_many := len(names) > _MOST_SPECIES:  # Small panels, of one series, with the counted ones first.
        remark = remark.partition("First")[0]
        remark += f" Series {predictions[0].series}; choose another with series=." * (len(predictions) > 1)
        remark += f" {_MOST_SMALL} of {len(names)} species." * (len(names) > _MOST_SMALL)
        predictions = predictions[:1]
        names = sorted(names, key=lambda name: name not in predictions[0].counts)[:_MOST_SMALL]
    count, several = len(names) * len(predictions), len(predictions) > 1
    across = 4 if is_many else len(names) if several and len(names) > 1 else 1 if count <= 3 else 2
    width, height = (2.7, 1.9) if is_many else (max(8.5 / across, 3.4), 3.6 if count == 1 else 2.4)
    figure, all_axes = panels(count, columns=across, width=width, height=height)
    for index, axes in enumerate(all_axes):
        prediction, name = predictions[index // len(names)], names[index % len(names)]
        _bands(axes, prediction, name, colour(index % len(names)), log)
        if residuals is not None and residuals.filtered:
            _one_step(axes, residuals, prediction.series, name)
        axes.set_ylabel(
            cell(
                prediction.labels.get(name, name if name in prediction.recorded else f"{name} (not counted)")
            )
        )
        if several:
            axes.set_title(cell(prediction.series), loc="left", fontsize=10)
        if len(axes.get_xticks()):
            time_axis(
                axes, prediction.calendar, cell(prediction.time_name) if index >= count - across else ""
            )
    handles, labels = max(
        (axes.get_legend_handles_labels() for axes in all_axes), key=lambda pair: len(pair[0])
    )
    columns = 5 if sum(map(len, labels)) < _LEGEND_LETTERS else 3
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, title=remark.strip() or None)
    return figure


@paint.register
def _prediction(prediction: Prediction, log: bool = False) -> Figure:
    return _grid([prediction], log)


def _phase(result: InferenceResult, series: Label | None, species: Sequence[str] | None, log: bool) -> Figure:
    """The median path with the counts, each divided by its effort and detection."""
    from jaxeco.analysis.equilibria.feasible import steady_states

    study, names = result.study, result.model.species
    shown = list(study.unknowns.series_names)[:_MOST_SERIES] if series is None else [str(series)]
    paths, counts = [], []
    for label in shown:
        row, prediction = study.row(label), result.predict(series=label, draws=_DRAWS)
        own, local = study.series[row], study.unknowns.local(result.uncertainty.estimates, row)
        paths.append(np.column_stack([prediction.band(name)[1] for name in names]))
        counts.append(np.full((len(own.times), len(names)), np.nan))
        per_individual = study.observation.expected(
            own.model,
            local,
            own.times,
            np.ones(len(names) + len(study.observation.tallies)),
            own.effort,
            columns=own.columns,
        )
        for i, channel in enumerate(study.channels):
            if channel.of is None:
                counts[-1][:, names.index(channel.name)] = own.counts[:, i] / per_individual.mean[:, i]
    is_counted = ~np.isnan(np.vstack(counts)).all(0)
    if species is None and len(names) > 2:
        species = [
            names[i] for i in np.argsort(~is_counted, kind="stable")[: np.clip(is_counted.sum(), 2, 3)]
        ]
    model = result.models[str(shown[0])] if len(shown) == 1 or not result.varying_parameters() else None
    try:
        points = None if model is None else steady_states(model.skeleton())
    except JaxecoError:  # A forced model has no equilibria and no nullclines.
        model = points = None
    return draw_phase(
        paths, names, species, model and model.skeleton(), log, points or [], counts, list(map(str, shown))
    )


@paint.register
def _estimate(
    result: InferenceResult,
    kind: str = "fit",
    series: Label | None = None,
    log: bool = False,
    species: Sequence[str] | None = None,
    parameters: Sequence[str] | str | None = None,
    against: str | None = None,
) -> Figure:
    """`kind` is "fit", "residuals", "phase" (in these `species`), "pairs" (of these `parameters`), "effects",
    "groups", "matrix" or, for a posterior, "trace" or "priors". The fit or its effects are drawn `against` a
    column, if one is named."""
    kinds = ["fit", "residuals", "phase", "pairs", "effects", "groups", "matrix"]
    if isinstance(result, Posterior):
        kinds += ["trace", "priors"]
    if kind not in kinds:
        raise ModelError(unknown("kind of plot", kind, kinds))
    if kind == "residuals":
        return paint(result.residuals())
    if kind == "groups":
        return paint(result.groups())
    if kind == "matrix":
        return paint(result.matrix(next(iter(as_names(parameters)), None), series=series))
    if kind == "effects":
        targets = result.study.design.targets if result.study.design else ()
        treated = (
            one.key.name for one in targets if any(against in (None, name) for name in treatments_of(one))
        )
        responses = [result.effect(name, against) for name in as_names(parameters) or treated]
        return effects.responses(responses or [result.effect(None, against)], log)
    if kind == "phase":
        return _phase(result, series, species, log)
    if kind == "pairs":
        return plot_parameters.pairs(result, parameters, log)
    if isinstance(result, Posterior) and kind != "fit":
        return (
            plot_diagnostics.traces(result)
            if kind == "trace"
            else plot_parameters.priors(result, parameters, log)
        )
    if series is None and (column := against or column_of_trials(result.study)):
        return against_column(result, column, log)
    names = list(result.study.unknowns.series_names) if series is None else [series]
    remark = "" if result.converged else "NOT CONVERGED. "
    if len(result.model.species) > _MOST_SPECIES:
        names = names[:2]
    if len(names) > _MOST_SERIES:
        remark += f"First {_MOST_SERIES} of {len(names)} series."
    return _grid(
        [result.predict(series=name, draws=_DRAWS) for name in names[:_MOST_SERIES]],
        log,
        remark,
        result.residuals(),
    )


@paint.register
def _risk(risk: Risk) -> Figure:
    figure, (axes,) = panels(1, height=3.4)
    for i, name in enumerate(risk.probability):
        times, shares = risk.curve(name)
        axes.step(
            times,
            shares,
            where="post",
            color=colour(i),
            label=f" {shortened(name, 50)} under {risk.thresholds[name]:g}",
        )
        if name in risk.undecided and risk.undecided[name].any():
            undecided = risk.undecided[name][np.searchsorted(risk.times, times, "right") - 1]
            look: dict[str, Any] = {"step": "post", "color": colour(i), "alpha": 0.2, "linewidth": 0}
            axes.fill_between(times, shares, shares + undecided, label="if the failed runs fell too", **look)
    axes.set(ylabel="probability by then", ylim=(0, None))
    time_axis(axes, risk.calendar)
    axes.legend()
    return figure


@paint.register
def _outlook(outlook: Outlook) -> Figure:
    rows = outlook.equilibria
    figure, (axes,) = panels(1, height=1.2 + 0.35 * len(rows))
    stable, neutral, feasible = (
        np.array([row[key] for row in rows]) for key in ("stable", "neutral", "feasible")
    )
    left = np.zeros(len(rows))
    for label, widths, shade in (
        ("stable", stable, colour(2)),
        ("neutral", neutral, colour(4)),
        ("unstable", feasible - stable - neutral, "#BBBBBB"),
    ):
        axes.barh(range(len(rows)), widths, left=left, color=shade, label=label)
        left = left + widths
    labels = [shortened(label, 50) for label in outlook.labels]
    axes.set_yticks(range(len(rows)), ["no species" if label == "none" else label for label in labels])
    axes.set(
        xlabel=f"probability that the {'annual cycle' if outlook.seasonal else 'equilibrium'} exists",
        xlim=(0, 1),
    )
    axes.set_title(f"All species can persist with probability {outlook.persistent:.2f}", fontsize=10)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


@paint.register
def _tipping_point(point: TippingPoint) -> Figure:
    figure, (axes,) = panels(1, height=3.2)
    found = np.isfinite(point.values)
    for i, (label, values) in enumerate(
        (("estimate", point.values - point.distances), ("critical value", point.values))
    ):
        axes.hist(values[found], bins=30, color=colour(i), alpha=0.6, label=label)
    axes.set(
        xlabel=cell(point.parameter), ylabel="draws", title=f"Stability changes in {point.found:.0%} of draws"
    )
    axes.legend()
    return figure
