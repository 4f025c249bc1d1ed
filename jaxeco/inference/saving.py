"""Saved results: netCDF files that xarray and ArviZ open, with no code in them.

The group `jaxeco` holds all that `load` reads: a JSON description in the variable `description`, and
arrays. The other groups repeat the results under ArviZ's names.
"""

import json
import os
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import jaxeco
from jaxeco.core.errors import DataError, JaxecoError
from jaxeco.core.files import atomic
from jaxeco.counts.table import Counts
from jaxeco.inference import records
from jaxeco.inference.estimate import Estimate
from jaxeco.inference.fitted import Fit, Optimum
from jaxeco.inference.posterior import Chains, Posterior
from jaxeco.inference.study import Study

FORMAT_VERSION = 1


def _variable_names(names: Any) -> list[str]:
    """Names that netCDF allows and that no dimension has."""
    taken, safe = {"chain", "draw"}, []
    for name in names:
        text = "".join(letter if letter.isprintable() and letter != "/" else "_" for letter in name).strip()
        while text in taken or not (text[:1].isalnum() or text.startswith("_")):
            text = "_" + text
        taken.add(text)
        safe.append(text)
    return safe


def to_datatree(result: Estimate) -> Any:
    import xarray as xr

    study = result._study
    rows = study.objective.rows
    row, census, column = np.nonzero(~np.isnan(rows.counts))
    labels = {
        "series": ("observation", np.array(study.unknowns.series_names)[row]),
        "time": ("observation", rows.times[row, census]),
        "species": ("observation", np.array([channel.name for channel in study.channels])[column]),
    }
    groups = {
        "observed_data": xr.Dataset({"count": ("observation", rows.counts[row, census, column])}, labels)
    }
    if isinstance(result, Posterior):
        sample = ("chain", "draw")
        coords = dict(zip(sample, map(np.arange, result._chains.values.shape), strict=False))
        named = zip(_variable_names(result.draws), result.draws.values(), strict=True)
        groups["posterior"] = xr.Dataset({name: (sample, values) for name, values in named}, coords)
        groups["sample_stats"] = xr.Dataset(
            {name: (sample, values) for name, values in result._chains.stats.items()}, coords
        )
        groups["log_likelihood"] = xr.Dataset(
            {"count": ((*sample, "observation"), result._pointwise)}, coords | labels
        )
    elif isinstance(result, Fit):
        columns = {"estimate": result.estimates, "std_error": result.std_errors}
        variables = {name: ("parameter", list(values.values())) for name, values in columns.items()}
        groups["estimates"] = xr.Dataset(
            variables, {"parameter": list(study.names)}, {"log_likelihood": result.log_likelihood}
        )
    return xr.DataTree.from_dict(groups)


def _contents(result: Estimate) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    study, data = result._study, result.data
    description = {
        "model": records.model_record(study.model),
        "options": records.options_record(study),
        "fingerprint": result._fingerprint or records.fingerprint(study, result._values),
        "data": {
            "columns": data.species,
            "series": data.series,
            "time_name": data.time_name,
            "units": dict(data.units),
            "notes": data.notes,
            "source": data.source,
        },
        "names": study.names,
        "notes": study.notes,
        "seed": result.seed,
    }
    codes = {name: i for i, name in enumerate(data.series)}
    arrays = {
        "data_times": data.times,
        "data_values": np.column_stack(list(data.columns.values())),
        "data_series": np.array([codes[label] for label in data.labels.tolist()]),
        "scale": study.objective.domain.scale,
        "fitted": result._fitted,
    }
    if isinstance(result, Posterior):
        chains = result._chains._asdict()
        arrays |= {"draws": chains.pop("values"), "information": chains.pop("information")}
        return description | {"chains": chains | {"stats": list(chains["stats"])}}, arrays
    assert isinstance(result, Fit)
    description["optimum"] = result._optimum[2:]
    return description, arrays | {
        "free": result._optimum.free,
        "information": result._optimum.information,
        "hessian": result._hessian,
    }


def _as_json(value: Any) -> Any:
    return (
        value.tolist()
        if hasattr(value, "tolist")
        else dict(value)
        if isinstance(value, Mapping)
        else list(value)
    )


def save(result: Estimate, path: str | os.PathLike[str], overwrite: bool) -> None:
    import xarray as xr

    if not overwrite and Path(path).exists():
        raise DataError(f"{path} already exists. Choose another name.")
    description, arrays = _contents(result)
    variables: dict[str, Any] = {
        name: ([f"{name}_{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()
    }
    tree = to_datatree(result)
    tree["jaxeco"] = xr.Dataset(variables | {"description": json.dumps(description, default=_as_json)})
    versions = {
        f"{name}_version": metadata.version(name) for name in ("jax", "diffrax", "numpyro", "optax", "numpy")
    }
    kind = type(result).__name__.lower()
    tree.attrs = {
        "jaxeco_format": FORMAT_VERSION,
        "jaxeco_result": kind,
        "jaxeco_version": jaxeco.__version__,
        "seed": result.seed,
        **versions,
    }
    with atomic(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf")


def _open(path: str | os.PathLike[str]) -> Any:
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


def load(
    path: str | os.PathLike[str],
    model: Any = None,
    *,
    observe: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """Open a saved `Fit` or `Posterior`. No code from the file is run.

    Catalogue models and model files come back by themselves. A model written in Python is passed in
    again, and refused if its equations differ; without it, the numbers open but nothing can be simulated.
    Likewise, `observe` brings back quantities that were functions, and `priors` any with no text form.
    """
    tree = _open(path)
    try:
        return _restore(tree, model, observe or {}, priors or {})
    except JaxecoError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise DataError(
            f"{path} is damaged: part of the saved result is missing or altered ({error!r})."
        ) from None


def _restore(tree: Any, model: Any, observe: Mapping[str, Any], priors: Mapping[str, Any]) -> Estimate:
    arrays = {name: variable.to_numpy() for name, variable in tree["jaxeco"].data_vars.items()}
    saved = json.loads(arrays["description"].item())
    about = saved["data"]
    columns = dict(zip(about["columns"], arrays["data_values"].T, strict=True))
    labels = np.array(about["series"])[arrays["data_series"]]
    data = Counts(
        arrays["data_times"],
        columns,
        labels,
        about["time_name"],
        about["units"],
        tuple(about["notes"]),
        about["source"],
    )
    study = Study(
        records.restore_model(saved["model"], model),
        data,
        records.restore_options(saved["options"], observe, priors),
    )
    if list(study.names) != saved["names"]:
        raise KeyError("names")
    study.notes = saved["notes"]
    study.rescale(arrays["scale"])
    result: Estimate
    if "chains" in saved:
        stats = {name: tree["sample_stats"][name].to_numpy() for name in saved["chains"]["stats"]}
        stored = {"values": arrays["draws"], "information": arrays["information"], "stats": stats}
        result = Posterior(study, Chains(**saved["chains"] | stored), saved["seed"])
        result._pointwise = tree["log_likelihood"]["count"].to_numpy()
    else:
        result = Fit(study, Optimum(arrays["free"], arrays["information"], *saved["optimum"]), saved["seed"])
        result._hessian = arrays["hessian"]
    result._fitted = arrays["fitted"]
    result._fingerprint = saved["fingerprint"]
    records.check_fingerprint(study, result._values, saved["fingerprint"])
    return result
