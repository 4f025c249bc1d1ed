"""Plots of equilibria, cycles and bifurcation diagrams. Importing it registers every plot of the analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from jaxeco.analysis.bifurcations.crossings import Bifurcation
from jaxeco.analysis.bifurcations.diagram import Diagram
from jaxeco.analysis.equilibria.feasible import Equilibria
from jaxeco.analysis.equilibria.point import Equilibrium
from jaxeco.analysis.long_run.cycles import Cycle
from jaxeco.analysis.long_run.orbits import OrbitDiagram
from jaxeco.analysis.ranges import Axis
from jaxeco.core.errors import ModelError
from jaxeco.core.result import cell
from jaxeco.report import plot_long_run, plot_sensitivity, plot_solve  # noqa: F401
from jaxeco.report.canvas import colour, log_axis, new_figure, paint, panels
from jaxeco.report.plot_phase import MOST_PANELS, chosen_species, draw_phase, legend, species_panels

_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": "black", "linewidth": 2, "zorder": 3},
    "neutral": {"color": "0.3", "linewidth": 1.8, "linestyle": ":", "zorder": 3},
    "unstable": {"color": "0.55", "linewidth": 1, "linestyle": "--"},
}
_MARKS = {"hopf": "o", "fold": "s", "transcritical": "D", "flip": "^", "neimark_sacker": "v"}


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
    state = ", ".join(cell(value, 3) for value in point.values[:5]) + ", ..." * (len(point.values) > 5)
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
    some = f"{len(shown)} of {len(found)} " * (len(shown) < len(found))
    figure.suptitle(f"Eigenvalues at {some or 'the '}equilibria of {found.model.name}")
    return figure


@paint.register
def _cycle(cycle: Cycle, **options: object) -> Figure:
    """One period. It takes the options of a run's plot."""
    defaults = {"title": f"Cycle of {cycle.model.name}, period {cell(cycle.period)}", "model": cycle.model}
    return paint(cycle.orbit, **{**defaults, **options})


def _mark(axes: Axes, point: Bifurcation, name: str) -> Line2D:
    shade = colour(1 + list(_MARKS).index(point.kind))
    face, size = (shade, 7) if point.changes_stability else ("white", 5)
    axes.plot(
        point.value, point.state[name], _MARKS[point.kind], color=shade, mfc=face, ms=size, zorder=4 + size
    )
    return Line2D([], [], marker=_MARKS[point.kind], color=shade, linestyle="")


@paint.register
def _diagram(
    diagram: Diagram, species: Sequence[str] | str | None = None, cycles: bool = True, log: bool = False
) -> Figure:
    """Branches by stability, special points (hollow if unstable on both sides), and the range of cycles."""
    names, entries = diagram.model.species, {}
    columns = chosen_species(names, species)
    figure, all_axes = species_panels([names[i] for i in columns], diagram.parameter)
    ranges = diagram.cycles if cycles else {"values": np.zeros(0)}
    for axes, column in zip(all_axes, columns, strict=False):
        for branch in diagram.branches:
            for verdict, part in branch.stretches():
                (entries[verdict],) = axes.plot(
                    branch.values[part], branch.states[part, column], **_LINES[verdict]
                )
        for end in ("lowest", "highest") if ranges["values"].size else ():
            (entries["range of cycles"],) = axes.plot(
                ranges["values"], ranges[end][:, column], ".", color=colour(0), ms=4
            )
        for point in diagram.points:
            label = (
                point.kind.replace("_", "-")
                .replace("hopf", "Hopf")
                .replace("neimark-sacker", "Neimark-Sacker")
            )
            entries[label] = _mark(axes, point, names[column])
        if log:
            log_axis(axes)
        else:
            _leave_out_poles(axes, diagram, column, ranges)
    _parameter_axis(all_axes, diagram.parameter, diagram.span)
    legend(figure, entries)
    failed = int(ranges.get("failed", 0))
    figure.suptitle(
        f"Equilibria of {diagram.model.name}" + f"; {failed} runs in search of cycles failed" * bool(failed)
    )
    return figure


def _leave_out_poles(
    axes: Axes, diagram: Diagram, column: int, ranges: dict[str, Shaped[np.ndarray, "..."]]
) -> None:
    """A branch that leaves for infinity would flatten all the others."""
    axis, heights = (
        Axis(diagram.parameter, 0, *diagram.span),
        [point.state[diagram.model.species[column]] for point in diagram.points],
    )
    for branch in diagram.branches:
        moving = np.abs(np.gradient(axis.position(branch.values))) > 2e-3
        heights += list(branch.states[moving, column])
    top = max([*heights, *ranges.get("highest", np.zeros((0, column + 1)))[:, column], 0])
    if 0 < 3 * top < axes.get_ylim()[1] and not diagram.model.spec.signed[column]:
        axes.set_ylim(-0.05 * top, 1.1 * top)


def _parameter_axis(all_axes: list[Axes], name: str, span: tuple[float, float]) -> None:
    for axes in all_axes if Axis(name, 0, *span).is_log else ():
        log_axis(axes, "x")
    all_axes[0].set_xlim(span)


@paint.register
def _orbits(diagram: OrbitDiagram, species: Sequence[str] | str | None = None) -> Figure:
    names = [diagram.model.species[i] for i in chosen_species(diagram.model.species, species)]
    figure, all_axes = species_panels(names, diagram.parameter)
    failed = diagram.values[diagram.status != 0]
    for axes, name in zip(all_axes, names, strict=False):
        points = diagram.points[name]
        across = np.repeat(diagram.values, points.shape[1])
        axes.plot(across, points.ravel(), ".", color="black", ms=1.2, mew=0, alpha=0.8, rasterized=True)
        marks = axes.plot(
            failed, 0 * failed + 0.02, "|", color=colour(1), transform=axes.get_xaxis_transform()
        )
    legend(figure, {"failed run": marks[0]} if failed.size else {})
    _parameter_axis(all_axes, diagram.parameter, (diagram.values[0], diagram.values[-1]))
    figure.suptitle(
        f"{'States' if diagram.model.step_length or diagram.model.period else 'Peaks'} of {diagram.model.name} in the long run"
    )
    return figure
