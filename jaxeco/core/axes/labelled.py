"""Arrays with labels: as a user gives them, in a dict or from pandas or xarray, and as results hold them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers, NumbersLike
from jaxeco.core.axes.axis import Axis, Shape, axes_of
from jaxeco.core.axes.species import Species
from jaxeco.core.errors import ModelError, listing, unknown
from jaxeco.core.names import as_numbers, is_traced
from jaxeco.core.results.presentation import Table

if TYPE_CHECKING:
    import pandas as pd

Item = TypeVar("Item")
ByLabel = Mapping[Any, NumbersLike | Mapping[Any, NumbersLike]]
ArrayLike = NumbersLike | ByLabel
_MOST_SHOWN = 12  # labels along an axis that a printed table has room for


class Labelled(np.ndarray):
    """A NumPy array that is also read by label, as in `matrix["hare", "lynx"]`. Arithmetic drops them."""

    axes: tuple[Axis, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        if not (self.axes and any(isinstance(one, str) for one in keys)):
            return np.asarray(self)[key]
        pairs = list(zip(self.axes, (*keys, *[slice(None)] * (self.ndim - len(keys))), strict=True))
        found = np.asarray(self)[
            tuple(axis.place(one) if isinstance(one, str) else one for axis, one in pairs)
        ]
        left = [axis for axis, one in pairs if isinstance(one, slice) and one == slice(None)]
        return labelled(found, left) if len(left) == np.ndim(found) else found

    def __array_wrap__(self, array: np.ndarray, context: object = None, is_scalar: bool = False, /) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Callable[..., Numbers], tuple[np.ndarray, tuple[Axis, ...]]]:
        return labelled, (np.asarray(self), self.axes)

    def to_pandas(self) -> "pd.Series | pd.DataFrame":
        """A column, or for a matrix a table."""
        import pandas as pd

        index, *columns = (pd.Index(axis.labels, name=axis.name or None) for axis in self.axes)
        return (pd.DataFrame if columns else pd.Series)(np.asarray(self), index, *columns)

    def table(self, title: str = "", digits: int = 6) -> Table:
        rows, *columns = self.axes
        header = [title, *(columns[0].labels if columns else ["value"])]
        values = np.asarray(self).reshape(len(self), -1)
        return Table(header, ([label, *row] for label, row in zip(rows.labels, values, strict=True)), digits)

    def __repr__(self) -> str:
        is_small = len(self.axes) in (1, 2) and max(self.shape) <= _MOST_SHOWN
        return str(self.table()) if is_small else repr(np.asarray(self))

    __str__ = __repr__


def labelled(values: Numbers, axes: Iterable[Axis]) -> Numbers:
    """A single number, or numbers inside a JAX transform, stay as they are."""
    if not (axes := tuple(axes)) or is_traced(values):
        return values
    array = np.asarray(values).view(Labelled)
    array.axes = axes
    return array


class Along(NamedTuple):
    """A model file's array: one number, a formula or an array, with its axes."""

    value: object
    axes: tuple[Axis, ...]


def label_text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label).strip()


def checked_axis(owner: str, labels: Iterable[object], name: object = None) -> Axis:
    texts = tuple(map(label_text, labels))
    if len(set(texts)) < len(texts) or not all(text and not set(text) & set("[],`") for text in texts):
        raise ModelError(
            f"The labels of {owner} must all differ, and none be empty or hold a comma or a square bracket: "
            f"{listing(map(repr, texts))}."
        )
    return Axis(name if isinstance(name, str) else "", texts)


def own_axes(name: str, given: object) -> tuple[Axis, ...] | None:
    """The labels that come with a value; None if none do. pandas' default numbering counts as none."""
    if isinstance(given, Along | Labelled):
        return tuple(checked_axis(name, axis.labels, axis.name) for axis in given.axes) or None
    if isinstance(given, Mapping):
        inner = own_axes(name, next(iter(given.values()), None))
        return (
            checked_axis(name, given),
            *(inner or map(Axis.numbered, np.shape(next(iter(given.values()), 0)))),
        )
    library = type(given).__module__.partition(".")[0]
    if library == "xarray":
        array = cast(Any, given)
        return tuple(checked_axis(name, array[dim].values.tolist(), dim) for dim in array.dims)
    if library != "pandas" or not hasattr(given, "axes"):
        return None
    axes = tuple(checked_axis(name, index.tolist(), index.name) for index in given.axes)
    return None if all(axis.is_numbered and not axis.name for axis in axes) else axes


def values_of(name: str, given: object, convert: Callable[[str, object], Numbers] = as_numbers) -> Numbers:
    """In the order of `own_axes`."""
    if isinstance(given, Along):
        values = convert(name, given.value)
        return values if values.shape else np.full(Shape.of(given.axes), values)
    if not isinstance(given, Mapping):
        return convert(name, given)
    inner = Shape.of((own_axes(name, given) or ())[1:])
    return convert(name, [in_shape(f"{name}[{key}]", row, inner, convert) for key, row in given.items()])


def in_shape(
    name: str, given: object, shape: tuple[int, ...], convert: Callable[[str, object], Numbers] = as_numbers
) -> Float[Numbers, "..."]:
    """A value for a whole array, with any labels put in the array's order; or one number for all of it."""
    values, axes = values_of(name, given, convert), axes_of(shape)
    own = own_axes(name, given) if isinstance(shape, Shape) or isinstance(given, Mapping) else None
    if own and len(own) == len(axes):
        is_turned = [set(axis.labels) for axis in own[::-1]] == [set(axis.labels) for axis in axes]
        if is_turned and set(own[0].labels) != set(axes[0].labels):
            values, own = values.T, own[::-1]
        for i, (mine, wanted) in enumerate(zip(own, axes, strict=True)):
            if set(mine.labels) == set(wanted.labels):
                places = {label: place for place, label in enumerate(mine.labels)}
                values = values.take(np.array([places[label] for label in wanted.labels]), i)
            elif isinstance(given, Mapping) or not mine.is_numbered:
                raise ModelError(
                    f"{name} needs a value for each of {listing(wanted.labels)}, not for "
                    f"{listing(mine.labels)}. To set one element, name it, as in {name}[{wanted.labels[0]}]."
                )
    if values.shape not in ((), shape):
        raise ModelError(f"{name} has shape {shape}, not {values.shape}.")
    return values


def aligned(name: str, given: Item, shape: tuple[int, ...]) -> Item | Numbers:
    """A value with labels as an array in the order of `shape`. Any other stays as it is."""
    has_labels = not isinstance(given, Mapping) or all(isinstance(key, str) for key in given)
    return (
        in_shape(name, given, shape)
        if isinstance(shape, Shape) and has_labels and own_axes(name, given)
        else given
    )


def by_element(species: Species, given: Mapping[str, Item], option: str) -> dict[str, Item]:
    """An option by species, with an entry for each element of an array. An element's own entry wins.

    An array's entry is one value for all its elements, an array, or a dict of some or all of them.
    """
    found: dict[str, Any] = {}
    for name, value in given.items():
        if name not in species.arrays:
            continue
        shape, elements = species.arrays[name], species.elements(name)
        if isinstance(value, Mapping) and len(shape) == 1:
            for key, own in value.items():
                if (element := f"{name}[{label_text(key)}]") not in species.spans:
                    raise ModelError(f"In {option}: {unknown('species', element, elements)}")
                found[element] = own
        elif isinstance(value, Mapping | list | tuple) or np.ndim(cast(float, value)):
            found |= zip(elements, in_shape(f"In {option}, {name}", value, shape).ravel(), strict=True)
        else:
            found |= dict.fromkeys(elements, value)
    return found | {name: value for name, value in given.items() if name not in species.arrays}


def by_species(species: Species, values: Sequence[Item]) -> dict[str, Item]:
    """A value for each element, by name. An array's name gives all of its own."""
    named = _ByElement(zip(species, values, strict=True))
    named.species = species
    return named if species.arrays and not is_traced(values) else dict(named)


class _ByElement(dict[str, Any]):
    species: Species

    def __missing__(self, name: str) -> Numbers:
        shape = self.species.arrays[name]
        values = np.stack([self[element] for element in self.species.elements(name)], axis=-1)
        return labelled(values.reshape(values.shape[:-1] + shape), axes_of(shape) if values.ndim == 1 else ())
