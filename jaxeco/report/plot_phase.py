"""Phase portraits, and the layout of a panel for each species."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeco.core.axes.species import as_species
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import cell
from jaxeco.report.canvas import colour, legend, log_axis, new_figure, panels, site_entries, site_look

if TYPE_CHECKING:
    from jaxeco.analysis.equilibria.point import Equilibrium

MOST_PANELS = 12  # More would be too small to read.
_LEAST_SHARE = 1e-6  # of an axis, where the nullclines' grid starts, since a rate per head needs some animals
_FILL = {"stable": "black", "neutral": "0.65", "unstable": "white"}


def chosen_species(names: Sequence[str], given: Sequence[str] | str | None) -> list[int]:
    wanted = as_species(names).each([given] if isinstance(given, str) else given or names)
    for name in wanted:
        if name not in names:
            raise ModelError(unknown("species", name, names))
    return [names.index(name) for name in wanted]


def species_panels(names: Sequence[str], xlabel: str) -> tuple[Figure, list[Axes]]:
    """A panel for each of the first species, with one x axis."""
    shown = names[:MOST_PANELS]
    across = 1 if len(shown) <= 3 else 2 if len(shown) <= 8 else 3
    height = 4 if len(shown) == 1 else 2.3
    figure, all_axes = panels(len(shown), columns=across, width=8 if across == 1 else 4.6, height=height)
    for index, (axes, name) in enumerate(zip(all_axes, shown, strict=True)):
        axes.set(ylabel=cell(name), xlabel=xlabel if index >= len(shown) - across else "")
        if index:
            axes.sharex(all_axes[0])
    if len(shown) < len(names):
        figure.supxlabel(f"the first {len(shown)} of {len(names)} species; choose others with species=")
    return figure, all_axes


def draw_phase(
    paths: Iterable[Float[np.ndarray, "... species"]],
    names: Sequence[str],
    species: Sequence[str] | str | None,
    model: Model | None,
    log: bool = False,
    points: "Sequence[Equilibrium] | None" = None,
    counts: Iterable[Float[np.ndarray, "censuses species"]] = (),
    series: Sequence[str] = (),
) -> Figure:
    """Paths (time, species) in two or three species, with what `model`, `points` and `counts` add.

    Several `series` name the paths and the counts, which then take their colours.
    """
    columns = chosen_species(names, species or names[:3])
    if len(set(columns)) != len(columns) or len(columns) not in (2, 3):
        raise ModelError(
            f"A phase portrait needs two or three of the species ({listing(names)}), as species=."
        )
    if model is not None and model.species != tuple(names):
        raise ModelError(f"The model has the species {listing(model.species)}, not {listing(names)}.")
    figure, is_flat, paths = new_figure(6.6, 5.8), len(columns) == 2, list(paths)
    axes: Any = figure.add_subplot(projection=None if is_flat else "3d")
    prefix = "log10 " if log and not is_flat else ""
    sites = site_entries(series)
    entries = dict[str, Line2D]()

    def place(values: Float[np.ndarray, "... species"]) -> Float[np.ndarray, "..."]:
        values = np.where(values > 0, values, np.nan) if log else values
        return (np.log10(values) if prefix else values)[:, columns].T

    style = "." if model is not None and model.step_length else "-"
    for row, path in enumerate(paths):
        shade = site_look(row)["color"] if sites else "0.3"
        axes.plot(*place(path), style, color=shade, linewidth=0.9, markersize=2)
        (entries["start"],) = axes.plot(*place(path[:1]), "s", color=colour(2), markersize=5)
    for row, own in enumerate(counts):
        if len(together := own[~np.isnan(own[:, columns]).any(1)]):
            look = site_look(row) if sites else {"color": colour(3), "marker": "o"}
            axes.plot(*place(together), color=look["color"], linewidth=0.5, alpha=0.5)
            (dots,) = axes.plot(*place(together), **look | {"linestyle": "", "markersize": 4})
            entries |= {} if sites else {"counts": dots}
    for point in _equilibria(model) if points is None else points:
        (entries[f"{point.stability} equilibrium"],) = axes.plot(
            *place(np.asarray(point.values)[None]),
            "o",
            color="black",
            markerfacecolor=_FILL[point.stability],
            zorder=5,
        )
    for letter, column in zip("xyz", columns, strict=False):
        axes.set(**{f"{letter}label": prefix + cell(names[column])})
        if log and is_flat:
            log_axis(axes, letter)
    others = [i for i in range(len(names)) if i not in columns]
    # Nullclines in a plane mean something only if every other species is absent.
    is_alone = (paths or not others) and not any(path[:, others].any() for path in paths)
    if is_flat and is_alone and model is not None and model.period is None:
        entries |= _nullclines(axes, model, columns, log)
    if not is_flat:
        axes.set_box_aspect(None, zoom=0.88)
    legend(figure, entries | {f"series {name}": line for name, line in sites.items()})
    return figure


def _equilibria(model: Model | None) -> "Sequence[Equilibrium]":
    from jaxeco.analysis.equilibria.feasible import steady_states

    return [] if model is None or model.period else steady_states(model)


def _nullclines(axes: Axes, model: Model, columns: list[int], log: bool) -> dict[str, Line2D]:
    from jaxeco.analysis.linear import FLOOR, linearise
    from jaxeco.analysis.preconditions import concrete, unforced

    model, limits, ticks = concrete(unforced(model)), (axes.get_xlim(), axes.get_ylim()), []
    for column, (low, high) in zip(columns, limits, strict=True):
        low = low if model.spec.signed[column] or log else max(low, _LEAST_SHARE * high)
        ticks.append((np.geomspace if log else np.linspace)(low, high, 160))
    x, y = np.meshgrid(*ticks)
    states = np.full((x.size, len(model.species)), FLOOR)
    states[:, columns] = np.stack([x.ravel(), y.ravel()], axis=1)
    change = linearise(model, model.vector, states).values
    if model.step_length is not None:
        change = change - states
    entries = {}
    for column in columns:
        per_head = change[:, column] / (1 if model.spec.signed[column] else states[:, column])
        if (per_head > 0).any() and (per_head < 0).any():
            axes.contour(
                x, y, per_head.reshape(x.shape), [0], colors=colour(column), linestyles="--", zorder=1
            )
            entries[f"{model.species[column]} nullcline"] = Line2D(
                [], [], color=colour(column), linestyle="--"
            )
    axes.set(xlim=limits[0], ylim=limits[1])
    return entries
