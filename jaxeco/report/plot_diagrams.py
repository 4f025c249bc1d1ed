"""Plots along one parameter: bifurcation diagrams and orbit diagrams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeco.analysis.bifurcations.diagram import Diagram
from jaxeco.analysis.long_run.orbits import OrbitDiagram
from jaxeco.analysis.ranges import Axis
from jaxeco.report.canvas import colour, legend, log_axis, paint
from jaxeco.report.plot_phase import chosen_species, species_panels

_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": "black", "linewidth": 2, "zorder": 3},
    "neutral": {"color": "0.3", "linewidth": 1.8, "linestyle": ":", "zorder": 3},
    "unstable": {"color": "0.55", "linewidth": 1, "linestyle": "--"},
}
_CYCLE_LINES: dict[str, dict[str, Any]] = {
    "stable": {"color": colour(0), "linewidth": 1.7, "zorder": 2.5},
    "neutral": {"color": colour(0), "linewidth": 1.4, "linestyle": ":"},
    "unstable": {"color": colour(5), "linewidth": 0.8, "linestyle": "--"},
}
# A marker and a place in the palette.
_MARKS = {
    "hopf": ("o", 1),
    "fold": ("s", 2),
    "transcritical": ("D", 3),
    "flip": ("^", 4),
    "homoclinic": ("*", 6),
}
_MARKS |= dict.fromkeys(("neimark_sacker", "torus"), ("v", 1))
_TITLES = {
    "hopf": "Hopf",
    "neimark_sacker": "Neimark-Sacker",
    "bogdanov_takens": "Bogdanov-Takens",
    "bautin": "Bautin",
}

Entries = dict[str, Artist]

# Share of the range from one point of a branch to the next. One that moves less may be climbing to a pole.
_LEAST_MOVE = 2e-3


def title_of(kind: str) -> str:
    return _TITLES.get(kind, kind)


def _mark(axes: Axes, kind: str, value: float, height: float, changes_stability: bool) -> Entries:
    marker, shade = _MARKS[kind][0], colour(_MARKS[kind][1])
    face, size = (shade, 7) if changes_stability else ("white", 5)
    axes.plot(value, height, marker, color=shade, mfc=face, ms=size * (1 + (marker == "*")), zorder=4 + size)
    return {title_of(kind): Line2D([], [], marker=marker, color=shade, linestyle="")}


def _draw_cycles(axes: Axes, diagram: Diagram, column: int) -> Entries:
    """The lowest and highest value over each cycle, and dots for the oscillations that are no cycle."""
    entries, name = Entries(), diagram.model.species[column]
    for branch in diagram.cycle_branches:
        for verdict, part in (
            branch.stretches() if name in branch.present and not diagram.is_annual(branch.periods[0]) else ()
        ):
            for ends in (branch.lowest, branch.highest):
                (entries[f"{verdict} cycles"],) = axes.plot(
                    branch.values[part], ends[part, column], **_CYCLE_LINES[verdict]
                )
    others = diagram.other_oscillations
    for end in ("lowest", "highest") if others["values"].size else ():
        (entries["other oscillations"],) = axes.plot(
            others["values"], others[end][:, column], ".", color=colour(0), ms=4
        )
    for point in diagram.cycle_points:
        if name in point.present and not diagram.is_annual(point.period):
            entries |= _mark(axes, point.kind, point.value, point.maximum[name], point.changes_stability)
    return entries


@paint.register
def _diagram(
    diagram: Diagram, species: Sequence[str] | str | None = None, cycles: bool = True, log: bool = False
) -> Figure:
    """Branches by stability, and special points (hollow if unstable on both sides)."""
    model, entries = diagram.model, Entries()
    columns = chosen_species(model.species, species)
    figure, all_axes = species_panels([model.species[i] for i in columns], diagram.parameter)
    for axes, column in zip(all_axes, columns, strict=False):
        for branch in diagram.branches:
            for verdict, part in branch.stretches():
                (entries[verdict],) = axes.plot(
                    branch.values[part], branch.states[part, column], **_LINES[verdict]
                )
        for point in diagram.points:
            entries |= _mark(
                axes, point.kind, point.value, point.state[model.species[column]], point.changes_stability
            )
        tops: list[float] = []
        if cycles:
            entries |= _draw_cycles(axes, diagram, column)
            tops += [*diagram.other_oscillations["highest"][:, column]]
            tops += [branch.highest[:, column].max() for branch in diagram.cycle_branches]
        if log:
            log_axis(axes)
        else:
            _leave_out_poles(axes, diagram, column, tops)
    _parameter_axis(all_axes, diagram.parameter, diagram.span)
    legend(figure, entries)
    failed = int(diagram.cycles["failed"]) if cycles else 0
    title = (
        f"Annual cycles of {model.name} at the start of the year"
        if model.period
        else f"Equilibria of {model.name}"
    )
    if any("cycles" in label for label in entries):
        title += ", and the range of longer cycles" if model.period else ", and the range of cycles"
    if failed:
        title += f"; {failed} runs in search of cycles failed"
    figure.suptitle(title, wrap=True)
    return figure


def _leave_out_poles(axes: Axes, diagram: Diagram, column: int, tops: list[float]) -> None:
    """A branch that leaves for infinity would flatten all the others."""
    axis, heights = (
        Axis(diagram.parameter, 0, *diagram.span),
        [point.state[diagram.model.species[column]] for point in diagram.points],
    )
    for branch in diagram.branches:
        moving = np.abs(np.gradient(axis.position(branch.values))) > _LEAST_MOVE
        heights += list(branch.states[moving, column])
    top = max([*heights, *tops, 0])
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
    figure.suptitle(f"{diagram.marks} of {diagram.model.name} in the long run")
    return figure
