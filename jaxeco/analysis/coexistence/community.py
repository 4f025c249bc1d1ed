"""One attractor of some of the species, with how the others fare on it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import SpeciesMask

PerSpecies = Float[np.ndarray, " species"]


class Community(NamedTuple):
    """One attractor of the species of one face. Figures are NaN where they do not apply."""

    face: SpeciesMask
    kind: str
    lowest: PerSpecies
    highest: PerSpecies
    period: float
    rates: PerSpecies  # of invasion
    errors: PerSpecies  # within which a rate's sign is not known
    growth: PerSpecies  # of any species without bound

    @property
    def signs(self) -> PerSpecies:
        """Of the rates: 1, -1, or NaN if that is not known. It is 0 for the species present."""
        known = np.where(np.abs(self.rates) > self.errors, np.sign(self.rates), np.nan)
        return np.where(self.face, 0, known)

    @property
    def resists(self) -> bool:
        return not self.face.all() and bool((self.signs[~self.face] < 0).all())

    @property
    def bears_on_permanence(self) -> bool:
        return not self.face.all() or self.kind == "unbounded"
