"""`regime_map`: the long-run outcome over a grid of two parameters.

Each cell is one run, which `attractors.py` judges.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxeco.analysis.linear import names_of
from jaxeco.analysis.long_run import attractors, windows
from jaxeco.analysis.preconditions import repeating, whole_number
from jaxeco.analysis.ranges import two_axes
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table
from jaxeco.solve.outcome import failures_text
from jaxeco.solve.solvers import Solver


@dataclass(frozen=True, repr=False, eq=False)
class RegimeMap(Finding):
    """Element [i, j] of an array is the run at value i of the first parameter and value j of the second.

    `kinds` holds "equilibrium", "cycle", "irregular" (chaos or quasi-periodic motion), "unbounded",
    "unsettled" or "failed". `persists` has a last axis of species, as has `growth`, the rate of any species
    that grows without bound.
    """

    model: Model
    values: dict[str, Float[np.ndarray, " size"]]
    kinds: Shaped[np.ndarray, "size size"]
    persists: Bool[np.ndarray, "size size species"]
    periods: Float[np.ndarray, "size size"]
    status: Int[np.ndarray, "size size"]
    growth: Float[np.ndarray, "size size species"]

    @property
    def labels(self) -> Shaped[np.ndarray, "size size"]:
        """Each cell's regime in words, such as "cycle: prey, predator"."""
        named = np.where((self.kinds == "unbounded")[..., None], ~np.isnan(self.growth), self.persists)
        years = np.nan_to_num(self.periods / (self.model.period or np.inf)).round().astype(int)
        words = []
        for cell in np.ndindex(self.kinds.shape):
            kind = str(self.kinds[cell])
            species = names_of(self.model, named[cell])
            if years[cell]:
                kind = {1: "annual cycle", 2: "2-year cycle", 3: "3-year cycle"}.get(
                    years[cell], "longer cycle"
                )
            words.append(
                kind if kind in ("failed", "unsettled") else f"{kind}: {', '.join(species) or 'none'}"
            )
        return np.reshape(words, self.kinds.shape)

    def _fields(self) -> dict[str, Any]:
        names = ("values", "kinds", "persists", "periods", "status", "growth")
        return {"species": self.model.species, **{name: getattr(self, name) for name in names}}

    def _parts(self) -> Iterator[Part]:
        labels = self.labels
        rows: list[list[Any]] = []
        grids = np.meshgrid(*self.values.values(), indexing="ij")
        for label in np.unique(labels):
            inside = labels == label
            extents = (f"{grid[inside].min():.4g} to {grid[inside].max():.4g}" for grid in grids)
            rows.append([str(label), int(inside.sum()), *extents])
        title = f"Regimes of {self.model.name}, from its initial state"
        listed = Table(["regime", "cells", *self.values], sorted(rows, key=lambda row: row[1], reverse=True))
        yield from (title, listed)
        if failures := failures_text(self.status):
            yield failures


@checked
@on_skeleton
def regime_map(
    model: Model, ranges: Mapping[str, tuple[float, float]], *, size: int = 24, solver: Solver = "explicit"
) -> RegimeMap:
    """What a run settles on, and who persists, in each cell of a `size` by `size` grid.

    Args:
        model: an ODE, a delay equation or a map.
        ranges: (lowest, highest) for two parameters or initial values. Two initial values give the basins of
            attraction.
        size: the number of cells along each side.
        solver: as in `simulate`.

    Examples:
        >>> regimes = je.regime_map(je.models.ricker(), {"r": (1.0, 2.6), "K": (50, 150)}, size=2)
        >>> regimes.kinds[:, 0].tolist()
        ['equilibrium', 'cycle']
    """
    model = repeating(model, "regimes of its own")
    first, second = two_axes(model, ranges, initial=True)
    size = whole_number("size", size, 2, 500)
    settings = windows.long_settings(1e-8, solver)
    centres = (np.arange(size) + 0.5) / size
    vectors = second.vectors(first.vectors(model.vector, np.repeat(centres, size)), np.tile(centres, size))
    vectors = np.asarray(model.without_formulas(ranges).started(vectors))
    middle = model.with_vector(vectors[size * (size // 2) + size // 2])
    fates = attractors.settle(model, attractors.nudged(model, vectors), windows.scales_of(middle), settings)
    grids = (
        part.reshape(size, size, *part.shape[1:])
        for part in (fates.kinds, fates.persists, fates.periods, fates.status, fates.growth)
    )
    return RegimeMap(model, {axis.name: axis.value(centres) for axis in (first, second)}, *grids)
