"""Plots of equilibria and cycles. Importing it registers every plot of the analysis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from jaxeco.analysis.equilibria.feasible import Equilibria
from jaxeco.analysis.equilibria.point import Equilibrium
from jaxeco.analysis.periodic.cycle import Cycle
from jaxeco.analysis.seasons.annual import AnnualCycles
from jaxeco.core.errors import ModelError
from jaxeco.core.results.presentation import cell
from jaxeco.report import (  # noqa: F401
    plot_diagrams,
    plot_invasion,
    plot_long_run,
    plot_plane,
    plot_sensitivity,
    plot_solve,
)
from jaxeco.report.canvas import colour, legend, new_figure, paint, panels
from jaxeco.report.plot_phase import MOST_PANELS, chosen_species, draw_phase, species_panels

_MOST_VALUES = 5  # of a state that fit in a panel's title


def _spectrum(axes: Axes, point: Equilibrium) -> None:
    roots = point.eigenvalues
    if point.model.step_length is None:
        axes.axvline(0, color="0.6", linewidth=1)
        unstable = roots.real > 0
    else:
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.6"))
        axes.set_aspect("equal", "datalim")
        unstable = np.abs(roots) > 1
    axes.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    axes.scatter(roots.real, roots.imag, c=[colour(int(flag)) for flag in unstable], zorder=3)
    state = ", ".join(cell(value, 3) for value in point.values[:_MOST_VALUES])
    if len(point.values) > _MOST_VALUES:
        state += ", ..."
    axes.set_title(f"({state})\n{point.description}", fontsize=9)
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.margins(0.12)


@paint.register
def _equilibrium(point: Equilibrium) -> Figure:
    figure = new_figure(5, 4.2)
    _spectrum(figure.add_subplot(), point)
    return figure


@paint.register
def _equilibria(found: Equilibria, phase: bool = False, species: Sequence[str] | None = None) -> Figure:
    """The eigenvalues of each equilibrium, or with `phase` where they all lie."""
    if not found:
        raise ModelError(f"{found.model.name} has no feasible equilibrium to draw.")
    if phase:
        return draw_phase([], found.model.species, species, found.model, points=found)
    shown = sorted(found, key=lambda point: point.stability == "unstable")[:MOST_PANELS]
    shown = [point for point in found if point in shown]
    figure, all_axes = panels(len(shown), columns=2 if len(shown) == 4 else 3, width=3.3, height=2.9)
    for axes, point in zip(all_axes, shown, strict=True):
        _spectrum(axes, point)
    some = f"{len(shown)} of {len(found)} " if len(shown) < len(found) else "the "
    figure.suptitle(f"Eigenvalues at {some}equilibria of {found.model.name}")
    return figure


@paint.register
def _cycle(cycle: Cycle, **options: object) -> Figure:
    """One period. It takes the options of a run's plot."""
    defaults = {"title": f"Cycle of {cycle.model.name}, period {cell(cycle.period)}", "model": cycle.model}
    return paint(cycle.orbit, **{**defaults, **options})


@paint.register
def _annual(found: AnnualCycles, species: Sequence[str] | str | None = None) -> Figure:
    """Each cycle through the year, dashed if it is unstable."""
    names, entries = found.model.species, {}
    columns = chosen_species(names, species)
    figure, all_axes = species_panels([names[i] for i in columns], "time in the year")
    for axes, column in zip(all_axes, columns, strict=False):
        for number, cycle in enumerate(found):
            label, line = (
                f"{number}. {', '.join(cycle.present) or 'no species'}",
                "-" if cycle.stability == "stable" else "--",
            )
            (entries[f"{label} ({cycle.stability})"],) = axes.plot(
                cycle.orbit.times, cycle.orbit.values[:, column], line, color=colour(number)
            )
    legend(figure, entries)
    figure.suptitle(f"Annual cycles of {found.model.name}")
    return figure
