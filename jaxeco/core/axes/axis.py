"""An axis with its labels, and a shape that knows its axes."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxeco.core.errors import ModelError, unknown

MOST_LISTED = 50  # elements of a labelled array that a table lists one by one


class Axis(NamedTuple):
    name: str  # "" until a model gives it one
    labels: tuple[str, ...]

    @classmethod
    def numbered(cls, length: int, name: str = "") -> "Axis":
        return cls(name, tuple(map(str, range(length))))

    @property
    def is_numbered(self) -> bool:
        return self.labels == self.numbered(len(self.labels)).labels

    @property
    def title(self) -> str:
        """Its name, unless the model had to make one up."""
        return "" if self.name.startswith("axis_") else self.name

    def place(self, label: str) -> int:
        if label not in self.labels:
            raise ModelError(unknown(f"label of {self.name}" if self.name else "label", label, self.labels))
        return self.labels.index(label)


class Shape(tuple[int, ...]):
    """It serves wherever a plain shape does, and so carries its `axes` along."""

    axes: tuple[Axis, ...] = ()

    @classmethod
    def of(cls, axes: Iterable[Axis]) -> Self:
        own = tuple(axes)
        shape = cls(len(axis.labels) for axis in own)
        shape.axes = own
        return shape

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.axes == getattr(other, "axes", self.axes)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def axes_of(shape: Sequence[int]) -> tuple[Axis, ...]:
    """The elements of a plain shape are labelled by their positions."""
    return shape.axes if isinstance(shape, Shape) else tuple(map(Axis.numbered, shape))


def element_name(name: str, labels: Iterable[object]) -> str:
    inside = ",".join(map(str, labels))
    return f"{name}[{inside}]" if inside else name


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """In row-major order. A single number keeps its name."""
    every = itertools.product(*(axis.labels for axis in axes_of(shape)))
    return [element_name(name, labels) for labels in every]


def described(name: str, shape: Sequence[int]) -> str:
    """As in "vole[500 patch]" or "A[3 by 3]"."""
    lengths = (f"{len(axis.labels)} {axis.name}".strip() for axis in axes_of(shape))
    return f"{name}[{' by '.join(lengths)}]" if shape else name


def listed_elements(name: str, shape: Sequence[int], values: np.ndarray) -> list[tuple[str, object]]:
    """For a table. A long array with labels gets one row, with its range."""
    if values.size > MOST_LISTED and isinstance(shape, Shape):
        return [(described(name, shape), f"{values.min():g} to {values.max():g}")]
    return list(zip(element_names(name, shape), values, strict=True))


def dimensions(leading: Sequence[str], shape: Sequence[int]) -> dict[str, Any]:
    """The `dims` and `coords` of xarray, which needs a second name for a square matrix's second axis."""
    dims, coords = list(leading), {}
    for axis in axes_of(shape):
        name = axis.name.replace("/", "_") or f"axis_of_{len(axis.labels)}"
        dims.append(f"{name}_2" if name in dims else name)
        coords[dims[-1]] = list(axis.labels)
    return {"dims": dims, "coords": coords}


def shape_record(shape: Sequence[int]) -> list[Any]:
    """As a saved file holds it."""
    return (
        [[axis.name, list(axis.labels)] for axis in shape.axes] if isinstance(shape, Shape) else list(shape)
    )


def restored_shape(record: Sequence[Any]) -> tuple[int, ...]:
    if all(isinstance(length, int) for length in record):
        return tuple(record)
    return Shape.of(Axis(name, tuple(labels)) for name, labels in record)
