"""Plots of elasticities and of Sobol indices."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxeco.analysis.sensitivity.local import Sensitivity
from jaxeco.analysis.sensitivity.sobol import SobolIndices
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.results.presentation import cell
from jaxeco.report.canvas import COLOURS, colour, legend, paint, panels
from jaxeco.report.plot_phase import MOST_PANELS, chosen_species, species_panels

_MOST_BARS = 25  # The strongest are shown; more would make a panel taller than a page.


def _strongest(
    slopes: dict[str, Float[np.ndarray, "..."]], given: Sequence[str] | str | None, most: int
) -> list[str]:
    if given is None:
        return sorted(slopes, key=lambda name: -np.abs(np.nan_to_num(slopes[name])).max())[:most]
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in slopes:
            raise ModelError(unknown("parameter", name, slopes))
    return names


@paint.register
def _sensitivity(
    found: Sensitivity,
    species: Sequence[str] | str | None = None,
    parameters: Sequence[str] | str | None = None,
    derivatives: bool = False,
) -> Figure:
    """Elasticities (or derivatives) by the strongest parameters: lines for a run, bars for an equilibrium."""
    slopes, what = (found.derivatives, "Derivatives") if derivatives else (found.elasticities, "Elasticities")
    columns = chosen_species(found.model.species, species)
    titles = [found.model.species[i] for i in columns]
    names = _strongest(slopes, parameters, _MOST_BARS if found.times is None else len(COLOURS))
    if found.times is None:
        figure, all_axes = panels(
            min(len(titles), MOST_PANELS), columns=3, width=3.3, height=1 + 0.25 * len(names)
        )
        for axes, column, title in zip(all_axes, columns, titles, strict=False):
            heights = np.nan_to_num([slopes[name][column] for name in names])
            axes.barh(names, heights, color=[colour(int(height < 0)) for height in heights])
            axes.axvline(0, color="0.4", linewidth=0.8)
            absent = " (absent)" if found.values[column] == 0 else ""
            axes.set_title(cell(title) + absent, fontsize=10)
            axes.invert_yaxis()
    else:
        figure, all_axes = species_panels(titles, "time")
        for axes, column in zip(all_axes, columns, strict=False):
            lines = {
                n: axes.plot(found.times, slopes[n][:, column], color=colour(i), lw=1.2)[0]
                for i, n in enumerate(names)
            }
        legend(figure, lines)
    some = f", by {len(names)} of {len(slopes)} numbers" if len(names) < len(slopes) else ""
    figure.suptitle(
        f"{what} of {'the equilibrium' if found.times is None else 'a run'} of {found.model.name}{some}"
    )
    return figure


@paint.register
def _sobol(found: SobolIndices) -> Figure:
    shown, entries = list(found.indices.items())[:MOST_PANELS], {}
    figure, all_axes = panels(
        len(shown), columns=3, width=3.8, height=1.4 + 0.4 * min(len(shown[0][1]), _MOST_BARS)
    )
    for axes, (title, indices) in zip(all_axes, shown, strict=True):
        names = sorted(indices, key=lambda name: -np.nan_to_num(indices[name].total))[:_MOST_BARS]
        for k, label in enumerate(("first order", "total")):
            values, ends = (np.array([indices[name][2 * k + j] for name in names]) for j in (0, 1))
            places = np.arange(len(names)) + 0.38 * (k - 0.5)
            entries[label] = axes.barh(places, values, 0.36, color=colour(k))
            axes.hlines(places, *ends.T, color="black", linewidth=1)
        axes.set(yticks=range(len(names)), yticklabels=names, xlabel="share of variance", title=cell(title))
        axes.invert_yaxis()
    legend(figure, entries)
    failures = f"; {found.failed:,} runs failed" if found.failed else ""
    figure.suptitle(f"Sobol indices{failures}")
    return figure
