"""The equilibria, or the annual cycles, of many versions of a model in one table."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxeco.analysis.equilibria import root_search
from jaxeco.analysis.equilibria.ensemble import roots_over
from jaxeco.analysis.equilibria.root_search import Roots
from jaxeco.analysis.equilibria.spectra import growth_of, spectrum_of
from jaxeco.analysis.linear import delays_of, jacobians_at, present_in
from jaxeco.analysis.periodic import cycle
from jaxeco.analysis.periodic.floquet import NEUTRAL
from jaxeco.analysis.seasons.search import AnnualSearch
from jaxeco.core.arrays import States
from jaxeco.core.model import Model

_TURNING = 1e-6  # an angle of a root that is more than rounding


class Rest(NamedTuple):
    """An annual cycle's state is that at the start of the year."""

    owners: Int[np.ndarray, " rows"]  # the draw
    faces: Bool[np.ndarray, "rows species"]
    states: States
    lowest: States
    highest: States
    own_growth: Float[np.ndarray, " rows"]  # of a disturbance of the species present
    rates: States  # of invasion; NaN for the species present
    tolerance: Float[np.ndarray, " rows"]  # growth closer to 0 than this is neutral
    is_continuum: Bool[np.ndarray, " rows"]
    rings: Bool[np.ndarray, " rows"]  # whether some disturbance of an equilibrium oscillates as it grows

    def take(self, rows: Shaped[np.ndarray, " picked"]) -> "Rest":
        return Rest(*(part[rows] for part in self))

    @property
    def growth(self) -> Float[np.ndarray, " rows"]:
        return np.fmax.reduce([self.own_growth, *self.rates.T])

    def stable_counts(self, draws: int) -> Int[np.ndarray, " draws"]:
        """How many of each draw's states are stable."""
        return np.bincount(self.owners[self.growth < -self.tolerance], minlength=draws)

    @property
    def holds(self) -> Bool[np.ndarray, " rows"]:
        """Whether the species present stay there when disturbed, or at least do not leave."""
        return self.own_growth <= self.tolerance


def of_roots(model: Model, vectors: Float[np.ndarray, "draws numbers"], roots: Roots) -> Rest:
    faces = present_in(model, roots.states)
    states = roots.states
    growth, tolerance = np.zeros(states.shape), np.zeros(len(states))
    rings = np.zeros(len(states), bool)
    for face in root_search.ordered(faces):
        rows = np.flatnonzero((faces == face).all(1))
        own = vectors[roots.owners[rows]]
        found = spectrum_of(
            jacobians_at(model, own, states[rows])[0], delays_of(model, own), bool(model.step_length)
        )
        growth[rows], tolerance[rows] = found.invasion_rates, found.tolerance
        is_growing = growth_of(found.roots, bool(model.step_length)) > 0
        rings[rows] = (is_growing & (np.abs(np.angle(found.roots)) > _TURNING)).any(1)
    own_growth = np.where(faces, growth, -np.inf).max(1)
    rates = np.where(faces, np.nan, growth)
    return Rest(
        roots.owners, faces, states, states, states, own_growth, rates, tolerance, roots.freedom > 0, rings
    )


def roots_of(model: Model, vectors: Float[np.ndarray, "draws numbers"]) -> Roots:
    if len(vectors) > 1:
        return roots_over(model, vectors)
    return root_search.search(model, vectors, root_search.find_faces(model, vectors[0]))


def annual(model: Model, vectors: Float[np.ndarray, "draws numbers"]) -> tuple[Rest, list[str]]:
    """With notes on any that may be missing."""
    search, rows = AnnualSearch(model), []
    for owner, cycles in enumerate(search.over(vectors) if len(vectors) > 1 else [search.of(vectors[0])]):
        for one in cycles:
            multipliers = cycle.multipliers_one_by_one(one)
            steps = cycle.steps_in(one.scheme, one.orbit.period)
            extent = cycle.extent_of(one)
            own_growth = multipliers.logs.max(initial=-np.inf) / steps
            where = (owner, one.scheme.face, extent.start, extent.lowest, extent.highest)
            rates = cycle.invasion_rates(one, multipliers)
            rows.append((*where, own_growth, rates, NEUTRAL / steps, one.is_one_of_many, False))
    if not rows:
        nothing = np.zeros((0, len(model.species)))
        no_roots = Roots(np.zeros(0, int), nothing, np.zeros(0, int))
        return of_roots(model, vectors, no_roots), list(search.notes)
    return Rest(*map(np.array, zip(*rows, strict=True))), list(search.notes)
