"""The penalty on the roughness of a study's unknown functions, and on the elements of arrays that are shrunk.

It is a normal prior on each penalised coefficient, whose standard deviation is the function's *roughness*.
For an array that is ridge regression (Hoerl and Kennard 1970), with its scale from the counts.

That is the mixed-model form of a penalised spline (Ruppert, Wand and Carroll 2003). So a search treats
random effects in the same way, until their standard deviations are near enough to be estimated.
"""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxeco.core.arrays import Free
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.terms.curves import penalised_count
from jaxeco.study.parameters.unknowns import Unknowns

FIRST_ROUGHNESS = 0.5  # It lets a curve bend by about half its size.
_FEWEST_SHRUNK = 3  # elements, from which a common scale can gain anything (Stein 1956)


def _shrunk(unknowns: Unknowns, name: str) -> Int[np.ndarray, " places"]:
    """The elements that may have either sign and have no prior, off the diagonal of a square matrix."""
    where, shape = unknowns.find("shrink", name), unknowns.layout.shape_of(name)
    is_square = len(shape) == 2 and shape[0] == shape[1]
    is_diagonal = np.array([is_square and len(set(unknowns.keys[i].element)) == 1 for i in where], bool)
    where = where[unknowns.transform.is_real[where] & ~unknowns.has_prior[where] & ~is_diagonal]
    if not shape or where.size < _FEWEST_SHRUNK:
        raise ModelError(
            f"shrink needs an array with {_FEWEST_SHRUNK} or more free elements that may have either sign, "
            f"apart from a matrix's diagonal, and {name} has {where.size}. Give it a prior instead."
        )
    return where


class Penalty:
    """`places` has the penalised unknowns of each learned function, and of each array that is `shrunk`."""

    def __init__(self, model: Model, unknowns: Unknowns, shrunk: Sequence[str] = ()) -> None:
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
        self.learned, self.shrunk, self.is_shrunk = tuple(self.places), tuple(shrunk), self._is_pinned.copy()
        for name in shrunk:
            self.places[name] = _shrunk(unknowns, name)
            self.is_shrunk[self.places[name]] = self.is_penalised[self.places[name]] = True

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
        for where in (self.places[name] for name in self.shrunk):
            scale = np.where(
                np.isin(np.arange(scale.size), where), np.median(np.asarray(scale)[where]), scale
            )
        return scale
