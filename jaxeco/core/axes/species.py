"""A model's species: the name of each number of its state, and the arrays that those make up."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self

from jaxtyping import Float

from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import Axis, axes_of, element_names

Shapes = Mapping[str, tuple[int, ...]]


class Species(tuple[str, ...]):
    """The names of the elements. `shapes` has each species as its author wrote it, in order."""

    shapes: Shapes

    @classmethod
    def of(cls, shapes: Shapes) -> Self:
        species = cls(element for pair in shapes.items() for element in element_names(*pair))
        species.shapes = dict(shapes)
        return species

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.arrays == getattr(other, "arrays", self.arrays)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    @cached_property
    def arrays(self) -> Shapes:
        return {name: shape for name, shape in self.shapes.items() if shape}

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(dict.fromkeys(axis for shape in self.arrays.values() for axis in axes_of(shape)))

    @cached_property
    def spans(self) -> dict[str, range]:
        """The places in a state of each array, and of each element."""
        spans, start = {name: range(i, i + 1) for i, name in enumerate(self)}, 0
        for name, shape in self.shapes.items():
            spans[name] = range(start, start := start + math.prod(shape))
        return spans

    def elements(self, name: str) -> tuple[str, ...]:
        """Those of an array; for any other name, itself."""
        return self[self.spans[name].start : self.spans[name].stop] if name in self.arrays else (name,)

    def each(self, names: Iterable[str]) -> list[str]:
        """With each array's elements in its place."""
        return [element for name in names for element in self.elements(name)]

    def read(self, states: Float[Numbers, "*rows species"], name: str) -> Float[Numbers, "..."]:
        """An element, or an array in its own shape."""
        span = self.spans[name]
        if name not in self.arrays:
            return states[..., span.start]
        return states[..., span.start : span.stop].reshape((*states.shape[:-1], *self.arrays[name]))

    def among(self, state: Float[Numbers, " species"], names: Iterable[str]) -> dict[str, Numbers]:
        """Those of the names that are species, with their values."""
        return {name: self.read(state, name) for name in names if name in self.spans}

    def extended(self, names: Iterable[str]) -> "Species":
        return Species.of({**self.shapes, **dict.fromkeys(names, ())})

    def without_last(self, count: int) -> "Species":
        """Without the species that make up the last so many elements."""
        kept = {
            name: shape for name, shape in self.shapes.items() if self.spans[name].stop <= len(self) - count
        }
        return Species.of(kept) if count else self


def as_species(names: Sequence[str]) -> Species:
    return names if isinstance(names, Species) else Species.of(dict.fromkeys(names, ()))
