"""The penalty on the roughness of a study's unknown functions.

It is a normal prior on each penalised coefficient, whose standard deviation is the function's *roughness*.

That is the mixed-model form of a penalised spline (Ruppert, Wand and Carroll 2003). So a search treats
random effects in the same way, until their standard deviations are near enough to be estimated.
"""

import copy
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from jaxeco.core.arrays import Free
from jaxeco.core.model import Model
from jaxeco.core.terms.curves import penalised_count
from jaxeco.study.parameters.unknowns import Unknowns

FIRST_ROUGHNESS = 0.5  # It lets a curve bend by about half its size.


class Penalty:
    """`places` has each learned function's penalised coefficients, among the unknowns."""

    def __init__(self, model: Model, unknowns: Unknowns) -> None:
        self._terms, self._coefficients = dict(model.spec.terms), {}
        self.places: dict[str, Int[np.ndarray, " _"]] = {}
        self.is_coefficient = np.isin(unknowns.slot, np.flatnonzero(model.spec.is_coefficient))
        self.is_penalised = np.zeros(len(unknowns.names), bool)
        self._is_pinned = self.is_penalised.copy()
        for name, term in model.spec.terms:
            slots = model.positions(name)
            self._coefficients[name] = np.isin(unknowns.slot, slots)
            if (own := np.isin(unknowns.slot, slots[-penalised_count(term) :])).any():
                self.places[name] = np.flatnonzero(own)
                self.is_penalised |= own

    def including(
        self, places: Mapping[str, Int[np.ndarray, " _"]], pinned: Bool[np.ndarray, " unknowns"]
    ) -> "Penalty":
        """With random effects as further batches of coefficients. The `pinned` unknowns are kept near 0."""
        other = copy.copy(self)
        other.places, other._is_pinned = self.places | dict(places), pinned
        other.is_penalised = np.isin(np.arange(pinned.size), np.concatenate(list(other.places.values())))
        return other

    def precision(self, roughness: Mapping[str, float]) -> Free:
        precision = self._is_pinned.astype(float)
        for name, where in self.places.items():
            precision[where] = roughness[name] ** -2
        return precision

    def in_one_unit(self, scale: Free) -> Free:
        """Typical sizes in which a function's coefficients are alike: 1, or the size of its straight part."""
        for name, own in self._coefficients.items():
            straight = np.asarray(scale)[own & ~self.is_penalised]
            scale = np.where(
                own, straight.max() if self._terms[name].is_linear and straight.size else 1.0, scale
            )
        return scale
