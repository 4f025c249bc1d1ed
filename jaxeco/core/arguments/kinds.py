"""What an annotation admits, and what to call that in a message.

A kind is as lenient as users expect: a list, a set or an array is a sequence, 1e3 is a whole number, and one
name or event is a list of them. The range of a value is for its function to check.
"""

import os
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from datetime import date
from itertools import islice
from numbers import Number
from types import NoneType, UnionType
from typing import Annotated, Any, ForwardRef, Literal, NamedTuple, Union, get_args, get_origin

import numpy as np

_SAMPLED = 64  # of a long list's items; a stray later one is refused when the list becomes an array
_PLAIN = (bool, int, float, str, bytes, list, tuple, set, dict)
_LISTS = (Sequence, Iterable, tuple, list)
_SEEDS = 2**63  # JAX takes none larger


class MisfitError(Exception):
    """A value is not of a kind. `key` names the entry of a dict that is to blame, and then `kind` is its."""

    def __init__(self, key: object = None, kind: "Kind | None" = None, value: object = None) -> None:
        self.key, self.kind, self.value = key, kind, value


class OnlyKeys(list[str]):
    """The names in a dict that was given for a list of them."""


class Kind(NamedTuple):
    """`take` returns a value in the form that the package expects, or raises `MisfitError`."""

    words: tuple[str, ...]  # one for each alternative, as in "a number"
    take: Callable[[Any], object]
    cure: str = ""  # from `Annotated[..., cure]`; by default the docstring's line serves

    def __str__(self) -> str:
        *others, last = self.words or ("something else",)
        return f"{', '.join(others)} or {last}" if others else last


def _testing(words: str, test: Callable[[object], bool]) -> Kind:
    def take(value: object) -> object:
        if not test(value):
            raise MisfitError
        return value

    return Kind((words,) if words else (), take)


def _is_array(value: object) -> bool:
    return hasattr(value, "__array__")


def _is_traced(value: object) -> bool:
    """JAX is slow to import, and reading a file does not need it."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def _scalar(value: Any) -> Any:
    """A real number, or an array that holds one. False may stand for 0, but True says nothing of a size."""
    if type(value) in (float, int) or (_is_traced(value) and not value.shape):
        return value
    if _is_traced(value) or not (isinstance(value, Number) or _is_array(value)) or value is True:
        raise MisfitError
    if (
        np.size(value) != 1
        or np.iscomplexobj(value)
        or not isinstance(item := np.asarray(value).item(), Number)
    ):
        raise MisfitError
    return item if np.ndim(value) else value


def _whole(value: object) -> object:
    if type(value) is int or _is_traced(number := _scalar(value)):
        return value
    if not float(number).is_integer():
        raise MisfitError
    return int(number)


def _flag(value: Any) -> bool:
    if value is True or (isinstance(value, str) and value.lower() in ("true", "yes")):
        return True
    if _is_traced(number := _scalar(value)) or number not in (0, 1) or (number and isinstance(number, float)):
        raise MisfitError
    return bool(number)


def _seed(value: Any) -> object:
    """NumPy's other seeds are turned into a number, and None into a fresh one."""
    if value is None:
        return secrets.randbelow(_SEEDS)
    if isinstance(value, np.random.Generator | np.random.SeedSequence | list | tuple):
        try:
            return int(np.random.default_rng(value).integers(_SEEDS))
        except (TypeError, ValueError):
            raise MisfitError from None
    number = _whole(value)
    return number % _SEEDS if isinstance(number, int) else number


def _is_numbers(value: object) -> bool:
    is_array = _is_array(value) and getattr(getattr(value, "dtype", None), "kind", "f") not in "SU"
    return is_array or isinstance(value, Number | range)


def _is_labelled(value: Any) -> bool:
    """Whether it is a pandas table or column with names for labels, which serves as a dict."""
    labels = value.keys() if _is_array(value) and hasattr(value, "keys") else [None]
    return all(isinstance(label, str) for label in labels)


SEED = Kind(("a whole number",), _seed)
_ANYTHING = Kind((), lambda value: value)
_ARRAY = _testing("an array", _is_numbers)
_SIMPLE: dict[object, Kind] = {
    NoneType: _testing("", lambda value: value is None),
    bool: Kind(("True", "False"), _flag),
    int: Kind(("a whole number",), _whole),
    float: Kind(("a number",), _scalar),
    str: _testing("text", lambda value: isinstance(value, str)),
    date: _testing("a date", lambda value: isinstance(value, date | np.datetime64)),
    os.PathLike: _testing("a path", lambda value: isinstance(value, os.PathLike)),
    Callable: _testing("a function", callable),
}


def _turn(annotation: object, kind: Kind) -> int:
    """The more lenient a kind is, the later it is tried. A pandas table would pass for a dict or an array."""
    origin = get_origin(annotation)
    is_table = isinstance(annotation, ForwardRef) and annotation.__forward_arg__.startswith("pd.")
    is_lenient = annotation is bool or origin in _LISTS
    return [is_table, origin is Mapping, kind is _ARRAY, not is_lenient, True].index(True)


def _either(annotations: Sequence[object]) -> Kind:
    """A value of exactly one of the types stays as it is. Otherwise the first kind to fit takes it."""
    if all(isinstance(annotation, ForwardRef) or annotation is NoneType for annotation in annotations):
        return _ANYTHING  # Only the function, which imports that library, can tell.
    exact = {annotation for annotation in annotations if annotation in (NoneType, bool, int, float, str)}
    kinds = list(map(kind_of, annotations))
    in_turn = [
        kind for _, kind in sorted(zip(annotations, kinds, strict=True), key=lambda pair: _turn(*pair))
    ]

    def take(value: object) -> object:
        if type(value) in exact:
            return value
        for kind in in_turn:
            try:
                return kind.take(value)
            except MisfitError as misfit:
                if misfit.kind is not None:
                    raise
        raise MisfitError

    return Kind(tuple(dict.fromkeys(word for kind in kinds for word in kind.words)), take)


def _dict_of(kind: Kind, is_by_name: bool) -> Kind:
    """A pandas table serves for one by name. One by any label is an array, which the table is already."""

    def take(value: Any) -> object:
        if not isinstance(value, Mapping):
            if not (is_by_name and _is_labelled(value)):
                raise MisfitError
            return {key: kind.take(item) for key, item in value.items()}
        taken = {}
        for key, item in value.items():
            try:
                taken[key] = None if item is None else kind.take(item)
            except MisfitError:
                raise MisfitError(key, kind, item) from None
        return taken

    return Kind(("a dict",), take)


def _list_of(kind: Kind, words: str, length: int | None = None) -> Kind:
    def take(value: object) -> object:
        if isinstance(value, str | bytes | Mapping) or not np.iterable(value):
            raise MisfitError
        items: Any = list(value) if isinstance(value, Iterator) else value
        if length is not None and len(items) != length:
            raise MisfitError
        for item in islice(items, _SAMPLED):
            kind.take(item)
        return items

    return Kind((words,), take)


_LIST_OF_NAMES = _list_of(_SIMPLE[str], "a list of names")


def _names(value: object) -> object:
    """A dict's values are not read, so one whose values ask for something is refused."""
    if isinstance(value, str):
        return value
    if not isinstance(value, Mapping):
        return _LIST_OF_NAMES.take(value)
    if not all(item is None or (item is not False and _is_numbers(item)) for item in value.values()):
        raise MisfitError
    return OnlyKeys(value) if value else []


def _or_one(items: Kind, item: Any) -> Kind:
    return items._replace(take=lambda value: [value] if isinstance(value, item) else items.take(value))


def _instance_of(kind: type) -> Kind:
    words = f"{'an' if kind.__name__[0] in 'AEIOU' else 'a'} {kind.__name__}"
    return _testing(words, lambda value: isinstance(value, kind))


def _foreign(name: str) -> Kind:
    """Of a library that is imported only on first use, so that the function itself must look closer."""
    return _testing(f"a {name}", lambda value: type(value) not in _PLAIN)


def kind_of(annotation: Any) -> Kind:
    origin, parts = get_origin(annotation) or annotation, get_args(annotation)
    if origin is Annotated:
        return kind_of(parts[0])._replace(cure=parts[1])
    if origin in (Union, UnionType):
        return _either(parts)
    if origin is Literal:
        return _testing(
            " or ".join(map(repr, parts)), lambda value: isinstance(value, str) and value in parts
        )
    if origin in _SIMPLE:
        return _SIMPLE[origin]
    if origin in (Mapping, dict):
        return _dict_of(kind_of(parts[1]), parts[0] is not Any)
    if origin is tuple and parts[-1] is not Ellipsis:
        words = "a pair of numbers" if parts == (float, float) else "a pair"
        return _list_of(_either(parts), words, len(parts))
    if origin in _LISTS:
        if parts[0] is str:
            return Kind(_LIST_OF_NAMES.words, _names)
        items = _list_of(kind_of(parts[0]), "a list")
        return _or_one(items, parts[0]) if is_dataclass(parts[0]) else items
    if isinstance(origin, ForwardRef):
        return _foreign(origin.__forward_arg__)
    if not isinstance(origin, type) or origin in (object, Any):
        return _ANYTHING
    if any(hasattr(origin, mark) for mark in ("__array__", "ndim", "array_type")):  # NumPy, JAX, jaxtyping
        return _ARRAY
    return _foreign(origin.__name__) if getattr(origin, "_is_protocol", False) else _instance_of(origin)
