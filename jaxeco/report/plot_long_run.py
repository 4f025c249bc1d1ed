"""Plots of surveys, Lyapunov exponents and checks of Lyapunov functions."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.analysis.long_run.exponents import Exponents
from jaxeco.analysis.long_run.global_stability import LyapunovCheck
from jaxeco.analysis.long_run.survey import Survey
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import cell
from jaxeco.report.canvas import COLOURS, colour, legend, log_axis, new_figure, paint
from jaxeco.report.plot_phase import chosen_species

_MOST_NAMED = 12  # attractors in the legend; more would crowd out the plot


def _plane(
    model: Model, states: Float[np.ndarray, "rows species"], species: Sequence[str] | None
) -> tuple[Figure, Axes, list[int]]:
    """Axes for two species; with only one, the second axis is left for the caller."""
    columns = chosen_species(model.species, species or model.species[:2])
    if len(columns) > 2:
        raise ModelError("Choose one or two species to draw.")
    figure = new_figure(6.6, 5.4)
    axes = figure.add_subplot()
    for letter, column in zip("xy", columns, strict=False):
        axes.set(**{f"{letter}label": cell(model.species[column])})
        if states[:, column].min() > 0:
            log_axis(axes, letter)
    return figure, axes, columns


@paint.register
def _survey(survey: Survey, species: Sequence[str] | None = None) -> Figure:
    """The starts, coloured by what each reaches."""
    figure, axes, columns = _plane(survey.model, survey.starts, species)
    x, entries = survey.starts[:, columns[0]], {}
    y = survey.starts[:, columns[1]] if len(columns) > 1 else survey.reached + 1
    for index, found in enumerate(survey.attractors):
        own, mark = survey.reached == index, "os^v"[index // len(COLOURS) % 4]
        (dots,) = axes.plot(x[own], y[own], mark, color=colour(index), ms=6 if len(x) < 500 else 2)
        if index < _MOST_NAMED:
            entries[
                f"{index + 1}. {found.kind}: {', '.join(found.persists) or 'none'} ({found.share:.0%})"
            ] = dots
    if survey.failed:
        (entries["failed"],) = axes.plot(x[survey.reached < 0], y[survey.reached < 0], "x", color="0.25")
    if len(columns) == 1:
        axes.set(ylabel="attractor", yticks=np.unique(y))
    legend(figure, entries)
    figure.suptitle(f"What each start of {survey.model.name} reaches")
    return figure


@paint.register
def _exponents(found: Exponents) -> Figure:
    """Each running estimate, to show whether it has settled."""
    figure = new_figure(7, 2 * min(len(found.exponents), 4) + 1)
    all_axes = figure.subplots(min(len(found.exponents), 4), sharex=True, squeeze=False)[:, 0]
    late = slice(len(found.times) // 40, None)
    for index, axes in enumerate(all_axes):
        axes.plot(found.times[late], found.running[late, index], color=colour(index))
        axes.set_title(f"{found.exponents[index]:.4g} ± {found.errors[index]:.2g}", loc="left", fontsize=10)
        axes.set_ylabel(f"exponent {index + 1}")
    all_axes[-1].set_xlabel("steps" if found.unit == "step" else "time")
    figure.suptitle(f"Lyapunov exponents of {found.name}")
    return figure


@paint.register
def _check(check: LyapunovCheck, species: Sequence[str] | None = None) -> Figure:
    figure, axes, columns = _plane(check.model, check.states, species)
    x, entries = check.states[:, columns[0]], {}
    y = check.states[:, columns[1]] if len(columns) > 1 else check.changes
    for label, rows, shade in (("holds", ~check.violations, "0.7"), ("fails", check.violations, colour(1))):
        if rows.any():
            (entries[label],) = axes.plot(x[rows], y[rows], ".", color=shade, ms=3, rasterized=True)
    for label, state, mark in (
        ("equilibrium", check.equilibrium, "o"),
        ("counterexample", check.counterexample, "X"),
    ):
        if state is not None and len(columns) > 1:
            place = [state[check.model.species[i]] for i in columns]
            (entries[label],) = axes.plot(*place, mark, color="black", ms=8)
    if len(columns) == 1:
        axes.set_ylabel("change of the function")
    legend(figure, entries)
    figure.suptitle(f"Candidate Lyapunov function of {check.model.name}")
    return figure
