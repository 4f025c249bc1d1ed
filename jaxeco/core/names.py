"""The `n`, `p` and `past` that a model's function receives, and the check of what it returns."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers, NumbersLike, ScalarLike, State
from jaxeco.core.axes.species import Species
from jaxeco.core.errors import ModelError, listing, unknown

_PLAIN = frozenset((np.ndarray, np.float64, float, int))

Names = str | Iterable[str] | None
Item = TypeVar("Item")


class _UnknownNameError(ModelError, AttributeError):
    """Also an AttributeError, so that `hasattr` and `getattr` with a default work."""


class Named(Generic[Item]):
    """Values by attribute or key. A state also unpacks (`x, y = n`) and gives its vector as `n[:]`."""

    __slots__ = ("_elements", "_items", "_vector", "_what")

    def __init__(
        self, what: str, items: Mapping[str, Item], vector: State | None = None, elements: Sequence[str] = ()
    ) -> None:
        self._what, self._items, self._vector, self._elements = what, items, vector, elements

    def __getitem__(self, key: str | int | slice) -> Item:
        if not isinstance(key, str) and self._vector is not None:
            return cast(Item, self._vector[key])
        if not isinstance(key, str) or key not in self._items:
            if key in self._elements:
                return self[self._elements.index(key)]
            raise _UnknownNameError(unknown(self._what, key, self._items))
        return self._items[key]

    def __getattr__(self, name: str) -> Item:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items.values())

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"Named({dict(self._items)})"


NamedState = Named[Numbers]
NamedPast = Named[NamedState]  # by delay
NamedParams = Named[Numbers]
Returned = Mapping[str, NumbersLike] | NumbersLike  # a value for each species, by name or in their order
ModelFunction = Callable[[ScalarLike, NamedState, NamedParams], Returned]
DelayFunction = Callable[[ScalarLike, NamedState, NamedPast, NamedParams], Returned]
HistoryFunction = Callable[[ScalarLike, NamedParams], Returned]
StateFunction = Callable[[NamedState, NamedParams], ScalarLike]  # such as an observed total


def named_state(species: Sequence[str], state: State) -> NamedState:
    """A state vector as the `n` of a model's function."""
    if isinstance(species, Species) and species.arrays:
        return Named("species", species.among(state, species.shapes), state, species)
    return Named("species", {name: state[i] for i, name in enumerate(species)}, state)


def is_traced(*values: object) -> bool:
    """Whether any of the values belongs to a JAX transform, so that its numbers cannot be read."""
    if _PLAIN.issuperset(map(type, values)):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_numbers(name: str, value: object) -> Float[Numbers, "..."]:
    """A user's value as an array of floats."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number, not {value!r}.") from None


def as_names(given: Names) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def as_count(name: str, value: object, most: int) -> int:
    """A user's number of things, which may be written as 1e3."""
    number = as_numbers(name, value)
    if number.shape or not 1 <= number <= most or number % 1:
        raise ModelError(
            f"{name} must be a whole number, at least 1 and at most {most:,}, not {value!r:.30}."
        )
    return int(number)


def _check_keys(species: Collection[str], returned: Collection[str], source: str) -> None:
    for name in returned:
        if name not in species:
            raise ModelError(
                f"{source} returns a key that is no species. {unknown('species', name, species)}"
            )
    if missing := [name for name in species if name not in returned]:
        raise ModelError(
            f"{source} returns nothing for {listing(missing)}. Return a value for every species."
        )


def _joined_arrays(species: Species, returned: Returned, source: str) -> State:
    """One number may stand for a whole array."""
    xp, shapes = jnp if is_traced(returned) else np, species.shapes
    if isinstance(returned, list | tuple) and len(returned) == len(shapes):
        returned = dict(zip(shapes, returned, strict=True))
    if not isinstance(returned, Mapping):
        vector, alike = xp.asarray(returned), set(map(tuple, shapes.values()))
        stacked = [(len(shapes), *shape) if len(shapes) > 1 else shape for shape in alike if len(alike) == 1]
        if vector.shape not in ((len(species),), *stacked):
            raise ModelError(
                f"{source} must return a dict with a value for each of {listing(shapes)}, but returns shape "
                f"{vector.shape}."
            )
        return vector.ravel()
    _check_keys(shapes, returned, source)
    parts = []
    for name, shape in shapes.items():
        value = returned[name]
        if (
            value is None
            or isinstance(value, Mapping)
            or (value := xp.asarray(value)).shape not in ((), shape)
        ):
            found = getattr(value, "shape", type(value).__name__)
            raise ModelError(f"{source} must return an array of shape {shape} for {name}, not {found}.")
        parts.append(xp.broadcast_to(value, shape).ravel())
    return xp.concatenate(parts)


def species_vector(species: Sequence[str], returned: Returned, source: str) -> State:
    """What a user's function returned (a dict by species, or a vector in their order) as a vector."""
    if isinstance(species, Species) and species.arrays and returned is not None:
        return _joined_arrays(species, returned, source)
    if isinstance(returned, Mapping):
        _check_keys(species, returned, source)
        for name in species:
            if returned[name] is None or np.shape(cast(ScalarLike, returned[name])) != ():
                raise ModelError(f"{source} must return a single number for {name}.")
        returned = [cast(ScalarLike, returned[name]) for name in species]
    wanted = f"{source} must return a dict with a number for each of {listing(species)}"
    if returned is None:
        raise ModelError(f"{wanted}, but returns nothing. Is a `return` missing?")
    vector = jnp.asarray(returned) if is_traced(returned) else np.asarray(returned)
    if vector.ndim > 1 or vector.size != len(species):
        raise ModelError(f"{wanted}, or a vector in that order, but returns shape {vector.shape}.")
    return vector.reshape(len(species))
