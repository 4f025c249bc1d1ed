"""Plots that judge a fit: residuals, checks, traces, profiles, identifiability, comparisons and curves."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxeco.checks.identifiability import Identifiability
from jaxeco.checks.learned.forms import FORMULAS
from jaxeco.checks.learned.term import LearnedTerm
from jaxeco.checks.predictive import PredictiveCheck
from jaxeco.checks.residuals import Residuals
from jaxeco.core.results.presentation import cell
from jaxeco.estimation.bootstrap import Bootstrap
from jaxeco.estimation.profiles.result import Profiles
from jaxeco.inference.compare import Comparison
from jaxeco.inference.posterior import Posterior, Summary
from jaxeco.report.canvas import MOST_SITES, colour, legend, log_axis, paint, panels, site_entries, site_look
from jaxeco.report.date_axis import time_axis
from jaxeco.report.lettering import shortened

_MOST_ROWS, _MOST_PANELS, _MOST_LINES = 8, 24, 60  # More would be too small to read on a page.
# A log axis is used where simulated counts exceed the real ones, or a profile spans, more than this factor.
_RUNAWAY_RATIO, _PROFILE_RATIO = 10, 30


def _remark(figure: Figure, shown: int, total: int, what: str) -> Figure:
    if shown < total:
        figure.suptitle(f"First {shown} of {total} {what}", fontsize=10)
    return figure


@paint.register
def _residuals(residuals: Residuals) -> Figure:
    names = residuals.species[:_MOST_ROWS]
    figure, axes = panels(2 * len(names), columns=2, width=4.25, height=2.1)
    for i, name in enumerate(names):
        left, right = axes[2 * i : 2 * i + 2]
        for row, (times, values) in enumerate(
            zip(residuals.times[:_MOST_LINES], residuals.values[:_MOST_LINES, :, i], strict=True)
        ):
            seen = ~np.isnan(values)
            look: dict[str, Any] = site_look(row) | (
                {} if len(residuals.series) > 1 else {"color": colour(i)}
            )
            look["markersize"] = 2
            left.plot(times[seen], values[seen], linewidth=0.6, **look)
        left.axhline(0, color="grey", linewidth=0.8)
        left.set_ylabel(f"{cell(name)} residual")
        left.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        time_axis(left, residuals.calendar)
        lags, bound = residuals.autocorrelation[name], 2 / np.sqrt(residuals.sizes()[name])
        right.axhspan(-bound, bound, color="grey", alpha=0.15, linewidth=0)
        right.bar(np.arange(lags.size) + 1, lags, width=0.5, color=colour(i))
        right.set(xlabel="lag, in censuses (grey: chance)", ylabel="autocorrelation", ylim=(-1, 1))
    legend(figure, site_entries(residuals.series))
    if (sites := len(residuals.series)) > MOST_SITES:
        figure.supxlabel(f"A line for each of {min(sites, _MOST_LINES)} of the {sites} series", fontsize=10)
    return _remark(figure, len(names), len(residuals.species), "species")


@paint.register
def _check(check: PredictiveCheck) -> Figure:
    pairs = [(row, i) for row in range(len(check.series)) for i in range(len(check.species))][:12]
    figure, all_axes = panels(len(pairs), columns=2, width=4.25 if len(pairs) > 1 else 7, height=2.4)
    for axes, (row, i) in zip(all_axes, pairs, strict=True):
        seen = ~np.isnan(check.counts[row, :, i])
        times, counts, simulated = (
            check.times[row, seen],
            check.counts[row, seen, i],
            check.replicates[:25, row, :, i][:, seen],
        )
        axes.plot(times, simulated.T, color=colour(i), alpha=0.25, linewidth=0.7)
        axes.plot(times, counts, ".-", color="black", linewidth=1)
        if (
            counts.size
            and min(counts.min(), simulated.min()) > 0
            and simulated.max() > _RUNAWAY_RATIO * counts.max()
        ):
            log_axis(axes)
            axes.set_ylim(float(counts.min()) / 300, float(counts.max()) * 300)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        time_axis(axes, check.calendar)
        axes.set(
            ylabel=cell(check.species[i]),
            title=cell(check.series[row]) if len(check.series) > 1 else "",
        )
    figure.suptitle(f"Real counts (black) and 25 data sets from the {check.kind}", fontsize=10)
    return figure


def traces(posterior: Posterior) -> Figure:
    names = list(posterior.draws)[:_MOST_PANELS]
    figure, all_axes = panels(
        len(names), columns=2 if len(names) <= 8 else 3, width=4.25 if len(names) <= 8 else 3.2, height=1.5
    )
    for axes, name in zip(all_axes, names, strict=True):
        for chain, values in enumerate(posterior.draws[name]):
            axes.plot(values, color=colour(chain), linewidth=0.4, alpha=0.6)
        axes.set_title(cell(name), loc="left", fontsize=10)
    return _remark(figure, len(names), len(posterior.draws), "parameters")


@paint.register
def _summary(summary: Summary) -> Figure:
    return traces(summary.posterior)


@paint.register
def _profiles(profiles: Profiles) -> Figure:
    names = list(profiles.profiles)[:_MOST_PANELS]
    figure, all_axes = panels(
        len(names), columns=2 if len(names) <= 4 else 3, width=4.25 if len(names) <= 4 else 3.2, height=2.2
    )
    for axes, name in zip(all_axes, names, strict=True):
        one = profiles[name]
        axes.plot(one.values, one.deviance, ".-", color=colour(0))
        if np.any(one.error):
            axes.errorbar(one.values, one.deviance, one.error, fmt="none", color=colour(0), linewidth=1)
        axes.axhline(cutoff := one.cutoff or profiles.cutoff, color=colour(1), linestyle="--", linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=one.is_lag and not np.any(one.values % 1)))
        if one.values.min() > 0 and one.values.max() > _PROFILE_RATIO * one.values.min():
            log_axis(axes, "x")
        axes.set(
            xlabel=cell(name),
            ylabel="deviance",
            ylim=(min(-0.1, (one.deviance - one.error).min()), None if one.is_lag else 1.5 * cutoff),
        )
    return _remark(figure, len(names), len(profiles.profiles), "parameters")


@paint.register
def _bootstrap(bootstrap: Bootstrap) -> Figure:
    names = list(bootstrap.draws)[:_MOST_PANELS]
    figure, all_axes = panels(len(names), columns=3, width=3.0, height=1.9)
    for axes, name in zip(all_axes, names, strict=True):
        axes.hist(bootstrap.draws[name], bins=25, color=colour(0))
        axes.axvline(bootstrap.estimates[name], color="black", linewidth=1)
        axes.set(xlabel=cell(name), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(3))
    return _remark(figure, len(names), len(bootstrap.draws), "parameters")


@paint.register
def _identifiability(result: Identifiability) -> Figure:
    names = sorted(result.precision, key=lambda name: -result.precision[name])[:40]
    figure, (axes,) = panels(1, height=1 + 0.25 * len(names))
    errors = np.clip([result.precision[name] for name in names], 1e-4, 100)
    axes.barh(range(len(names)), errors, color=[colour(name in result.undetermined) for name in names])
    axes.set_yticks(range(len(names)), [shortened(name, 36) for name in names])
    log_axis(axes, "x")
    axes.set(
        xlabel="relative standard error, cut at 100 (orange: not determined)",
        xlim=(errors.min() / 5, errors.max() * 1.2),
    )
    axes.invert_yaxis()
    return _remark(figure, len(names), len(result.precision), "parameters, the least precise first")


@paint.register
def _comparison(comparison: Comparison) -> Figure:
    key, label = {
        "aicc": ("difference", "AICc above the best"),
        "loo": ("difference", "elpd below the best, with twice its error"),
        "forecast": ("skill", "forecast skill (0 is no change)"),
    }[comparison.method]
    rows = list(comparison.scores.values())
    figure, (axes,) = panels(1, height=1.2 + 0.4 * len(rows))
    errors = [2 * row.get("difference_error", 0) for row in rows]
    axes.errorbar([row[key] for row in rows], range(len(rows)), xerr=errors, fmt="o", color=colour(0))
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [shortened(name, 40) for name in comparison.scores])
    axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
    return figure


@paint.register
def _learned(term: LearnedTerm) -> Figure:
    """The band, the nearest usual forms, and a tick at each census."""
    figure, (axes,) = panels(1, height=4.2)
    axes.fill_between(
        term.x,
        term.lower,
        term.upper,
        color=colour(0),
        alpha=0.25,
        linewidth=0,
        label=f"{term.level:.0%} band",
    )
    axes.plot(term.x, term.estimate, color=colour(0), label="learned")
    limits = axes.get_ylim()
    for i, (name, form) in enumerate(list(term.forms.items())[:3], 1):
        amplitude, *own = form.values.values()
        label = f"{name} ({'within' if form.within else 'outside'})"
        axes.plot(
            term.x,
            amplitude * FORMULAS[name].shape(term.x, *own),
            "--",
            color=colour(i),
            linewidth=1,
            label=label,
        )
    axes.plot(
        term.visited,
        0.02 + 0 * term.visited,
        "|",
        color="black",
        transform=axes.get_xaxis_transform(),
        label="censuses",
    )
    axes.set(xlabel="x", ylabel=f"{cell(term.name)}(x)", ylim=limits)
    figure.legend(loc="outside upper center", ncols=3)
    return figure
