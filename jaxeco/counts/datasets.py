"""The data sets that come with the package."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxeco.core.errors import DataError, unknown
from jaxeco.counts.table import Counts

__all__ = ["load", "names"]


def _folder() -> Path:
    """The wheel holds the files inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / "data" if (package / "data").is_dir() else package.parent / "data"


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(file.stem for file in _folder().glob("*.csv"))


def _path(name: str) -> Path:
    if name not in names():
        raise DataError(unknown("data set", name, names()))
    return _folder() / f"{name}.csv"


def load(name: str, **options: Any) -> Counts:
    """A bundled data set. Its notes give the units and the original source. Options as in `read_counts`."""
    from jaxeco.counts.read import read_counts

    return replace(read_counts(_path(name), **options), source=name)
