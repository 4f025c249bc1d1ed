"""A model's arrays, lined up: those with the same labels share one axis, and so one order."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import Axis, Shape, axes_of
from jaxeco.core.axes.labelled import Along, in_shape, own_axes, values_of
from jaxeco.core.errors import ModelError, listing

MOST_STATES = 5000  # in a model with arrays; a Jacobian of so many takes 200 MB
_MOST_AXES = 2


class SharedAxes:
    """The axes met so far. The first array to have some labels sets their order."""

    def __init__(self, axes: Iterable[Axis] = (), shapes: Iterable[tuple[int, ...]] = ()) -> None:
        self.axes, self._of_species = list(axes), list(shapes)

    def _shared(self, owner: str, axis: Axis, is_named: bool) -> Axis:
        """Only a model file may have two axes with the same labels. It names them, as pandas need not."""
        labels = set(axis.labels)
        for known in self.axes:
            if set(known.labels) == labels and (known.name == axis.name or not is_named):
                return known
        for known in (known for known in self.axes if not is_named and len(known.labels) == len(labels)):
            if 2 * len(labels.intersection(known.labels)) >= len(labels) and not known.is_numbered:
                raise ModelError(
                    f"{owner} has {listing(sorted(labels.difference(known.labels)))}, where the model's "
                    f"others have {listing(sorted(set(known.labels) - labels))}. Spell the labels alike."
                )
        is_free = axis.name and all(axis.name != known.name for known in self.axes)
        self.axes.append(axis if is_free else axis._replace(name=f"axis_{len(self.axes) + 1}"))
        return self.axes[-1]

    def labelled_shape(self, name: str, given: object) -> Shape | None:
        """None if the value brings no labels."""
        if (axes := own_axes(name, given)) is None:
            return None
        is_named = isinstance(given, Along)
        return Shape.of(
            self._by_length(name, len(axis.labels))
            if axis.is_numbered and not axis.name
            else self._shared(name, axis, is_named)
            for axis in axes
        )

    def _by_length(self, owner: str, length: int) -> Axis:
        alike = [axis for axis in self.axes if len(axis.labels) == length]
        return alike[0] if len(alike) == 1 else self._shared(owner, Axis.numbered(length), False)

    def species_shape(self, name: str, given: object) -> tuple[int, ...]:
        shape: tuple[int, ...] | None = self.labelled_shape(name, given)
        if shape is None and (shape := values_of(name, given).shape):
            shape = self.plain_shape(shape)
            shape = Shape.of(
                axis if axis.name else self._by_length(name, len(axis.labels)) for axis in axes_of(shape)
            )
            if len(shape) == _MOST_AXES and len(set(shape.axes)) == 1:  # as in a square grid of patches
                second = Axis.numbered(shape[1], f"axis_{len(self.axes) + 1}")
                shape = Shape.of([shape.axes[0], self._shared(name, second, True)])
        if len(shape) > _MOST_AXES or 0 in shape:
            raise ModelError(
                f"{name} must be a number, or an array with one or two axes and some elements, not one of "
                f"shape {shape}."
            )
        self._of_species.append(shape)
        return shape

    def plain_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """An array without labels takes those of a species with its shape, or of the one axis so long."""
        alike = {axes_of(own) for own in self._of_species if tuple(own) == shape}
        if len(alike) == 1 and shape:
            return Shape.of(alike.pop())
        fitting = [[axis for axis in self.axes if len(axis.labels) == length] for length in shape]
        if not any(len(own) == 1 for own in fitting):
            return shape
        pairs = zip(fitting, shape, strict=True)
        return Shape.of(own[0] if len(own) == 1 else Axis.numbered(length) for own, length in pairs)


def check_size(initial: Mapping[str, object]) -> None:
    """Before any label is made."""

    def size(given: object) -> int:
        if isinstance(given, Along):
            return int(np.prod(Shape.of(given.axes)))
        return (
            sum(map(size, given.values()))
            if isinstance(given, Mapping)
            else getattr(given, "size", 0)
            or (sum(map(size, given)) if isinstance(given, Sequence) and not isinstance(given, str) else 1)
        )

    if (count := size(initial)) > max(MOST_STATES, len(initial)):
        raise ModelError(
            f"A model has up to {MOST_STATES:,} states, and this has {count:,}. Join some patches or stages."
        )


def parameter_values(
    params: Mapping[str, object], shared: SharedAxes, has_arrays: bool
) -> tuple[dict[str, Numbers], dict[str, tuple[int, ...]]]:
    """Their values and shapes. Unless some species is an array, pandas' labels are not read."""
    values, shapes = {}, dict[str, tuple[int, ...]]()
    for name, given in params.items():
        is_read = has_arrays or isinstance(given, Mapping | Along)
        shape = shared.labelled_shape(name, given) if is_read else None
        values[name] = values_of(name, given) if shape is None else in_shape(name, given, shape)
        shapes[name] = values[name].shape if shape is None else shape
    return values, shapes
