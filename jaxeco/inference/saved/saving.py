"""Saved results: netCDF files that xarray and ArviZ open, with no code in them.

The group `jaxeco` holds all that `load` reads: a JSON description in the variable `description`, and
arrays. The other groups repeat the results under ArviZ's names.
"""

import json
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxeco.core.errors import DataError
from jaxeco.core.files import FilePath, atomic
from jaxeco.core.version import __version__
from jaxeco.inference.saved.schema import Record
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 7  # of all that `schema.py`, `model_schema.py` and `options.py` lay down


def variable_names(names: Iterable[str]) -> list[str]:
    """Names that netCDF allows and that no dimension has."""
    taken, safe = {"chain", "draw"}, []
    for name in names:
        text = "".join(letter if letter.isprintable() and letter != "/" else "_" for letter in name).strip()
        while text in taken or not (text[:1].isalnum() or text.startswith("_")):
            text = "_" + text
        taken.add(text)
        safe.append(text)
    return safe


def observed_data(study: Study) -> "xr.Dataset":
    """The counts as ArviZ takes them, each labelled with its series, time and species."""
    import xarray as xr

    rows = study.packed.rows
    row, census, column = np.nonzero(~np.isnan(rows.counts))
    labels = {
        "series": ("observation", np.array(study.unknowns.series_names)[row]),
        "time": ("observation", rows.times[row, census]),
        "species": ("observation", np.array([channel.name for channel in study.channels])[column]),
    }
    return xr.Dataset({"count": ("observation", rows.counts[row, census, column])}, labels)


def _as_json(value: Iterable[object]) -> object:
    if hasattr(value, "tolist"):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else list(value)


def write_file(
    path: FilePath, kind: str, seed: int, groups: Mapping[str, "xr.Dataset"], record: Record
) -> None:
    """Write ArviZ's `groups` and the record of a result, whose `kind` is "fit" or "posterior"."""
    import xarray as xr

    variables = {
        name: ([f"{name}_{axis}" for axis in range(array.ndim)], array)
        for name, array in record.arrays.items()
    }
    own = xr.Dataset(variables | {"description": json.dumps(record.description, default=_as_json)})
    tree = xr.DataTree.from_dict({**groups, "jaxeco": own})
    versions = {
        f"{name}_version": metadata.version(name) for name in ("jax", "diffrax", "numpyro", "optax", "numpy")
    }
    tree.attrs = {
        "jaxeco_format": FORMAT_VERSION,
        "jaxeco_result": kind,
        "jaxeco_version": __version__,
        "seed": seed,
        **versions,
    }
    with atomic(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf")


def read_file(path: FilePath) -> "xr.DataTree":
    import xarray as xr

    if not Path(path).is_file():
        raise DataError(f"There is no file {path}. Give the .nc file that save() or --out wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, phony_dims="access") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError):
        raise DataError(
            f"{path} is not a netCDF file, or is damaged. Give the .nc file that save() or --out wrote."
        ) from None
    version = tree.attrs.get("jaxeco_format")
    if not isinstance(version, int | np.integer):
        raise DataError(f"{path} was not saved by jaxeco. Open it with xarray instead.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format {version}, from jaxeco {tree.attrs.get('jaxeco_version')}. Upgrade jaxeco "
            "to open it."
        )
    return tree
