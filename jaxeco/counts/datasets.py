"""The data sets that come with the package."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import DataError, unknown
from jaxeco.counts.read import CountsLike, ReadOptions, read_counts
from jaxeco.counts.table import Counts

__all__ = ["load", "names"]


def _folder() -> Path:
    """The wheel holds the files inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / "data" if (package / "data").is_dir() else package.parent / "data"


def names() -> list[str]:
    """The names that `load` takes.

    Examples:
        >>> "lynx_hare" in je.datasets.names()
        True
    """
    return sorted(file.stem for file in _folder().glob("*.csv"))


def _path(name: str) -> Path:
    if name not in names():
        raise DataError(unknown("data set", name, names()))
    return _folder() / f"{name}.csv"


@checked
def load(name: str, **options: Unpack[ReadOptions]) -> Counts:
    """A bundled data set. Its notes give the units and the original source.

    Args:
        name: one of `names()`.
        **options: as in `read_counts`.

    Examples:
        >>> je.datasets.load("lynx_hare").species
        ('hare', 'lynx')
    """
    typed = ", ".join([repr(name), *(f"{key}={value!r}" for key, value in options.items())])
    return replace(read_counts(_path(name), **options), source=name, call=f"je.datasets.load({typed})")


def as_counts(data: CountsLike, **options: Unpack[ReadOptions]) -> Counts:
    """Counts from a Counts, a DataFrame, a path or a bundled name. An existing file wins over a name."""
    if isinstance(data, str) and not os.path.isfile(data) and data in names():
        return load(data, **options)
    if isinstance(data, str) and data.isidentifier() and not os.path.exists(data):
        raise DataError(f"There is no file {data}. {unknown('data set', data, names())}")
    return read_counts(data, **options)
