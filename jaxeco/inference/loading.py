"""`load`: a saved fit or posterior, back from its file."""

import json
from collections.abc import Mapping
from itertools import starmap
from typing import TYPE_CHECKING

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.core.errors import DataError, JaxecoError
from jaxeco.core.files import FilePath
from jaxeco.counts.table import Counts
from jaxeco.estimation.optima import Peak
from jaxeco.estimation.small_samples import Allowance
from jaxeco.inference.base_result import InferenceResult, ParticleRecord
from jaxeco.inference.fit_result import Fit, Optimum
from jaxeco.inference.particle_fit import ParticleFit
from jaxeco.inference.posterior import Chains, Posterior
from jaxeco.inference.saving import read_file
from jaxeco.models.lookup import ModelLike
from jaxeco.study import records
from jaxeco.study.observation import Observe
from jaxeco.study.particles.gaussian_check import GaussianCheck
from jaxeco.study.priors import PriorLike
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import xarray as xr


def load(
    path: FilePath,
    model: ModelLike | None = None,
    *,
    observe: Observe | None = None,
    priors: Mapping[str, PriorLike] | None = None,
) -> Fit | Posterior:
    """Open a saved `Fit` or `Posterior`. No code from the file is run.

    Catalogue models and model files come back by themselves. A model written in Python is passed in
    again, and refused if its equations differ; without it, the numbers open but nothing can be simulated.
    Likewise, `observe` brings back quantities that were functions, and `priors` any with no text form.
    """
    tree = read_file(path)
    try:
        return _restore(tree, model, observe or {}, priors or {})
    except JaxecoError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise DataError(
            f"{path} is damaged: part of the saved result is missing or altered ({error!r})."
        ) from None


def _in_log_odds(study: Study) -> Free:
    """Before format 3, a parameter with a limit on either side of 0 moved in plain log odds.

    Give the study steps of that size, and return where 0 lay in those coordinates.
    """
    transform = study.packed.transform
    is_limited = transform.is_real & (transform.odds_per_step > 0)
    study.rescale(np.where(is_limited, np.inf, transform.scale))
    down, up = (np.where(is_limited & np.isfinite(limit), np.abs(limit), 1) for limit in transform[:2])
    return np.log(down / up)


def _restore(
    tree: "xr.DataTree", model: ModelLike | None, observe: Observe, priors: Mapping[str, PriorLike]
) -> Fit | Posterior:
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
    restored = records.restore_model(saved["model"], model)
    study = Study(restored, data, records.restore_options(saved["options"], restored, observe, priors))
    if list(study.names) != saved["names"]:
        raise KeyError("names")
    study.notes = saved["notes"]
    study.rescale(arrays["scale"])
    study.smooth(*saved.get("smoothing", ({}, {})))
    shift = _in_log_odds(study) if tree.attrs["jaxeco_format"] < 3 else 0
    result: InferenceResult
    if "chains" in saved:
        stats = {name: tree["sample_stats"][name].to_numpy() for name in saved["chains"]["stats"]}
        stored = {"values": arrays["draws"], "information": arrays["information"], "stats": stats}
        chains = Chains(**saved["chains"] | stored)
        result = Posterior(study, chains._replace(peaks=list(starmap(Peak, chains.peaks))), saved["seed"])
        if not result.particles:
            result._pointwise = tree["log_likelihood"]["count"].to_numpy()
    else:
        optimum = Optimum(arrays["free"] - shift, arrays["information"], *saved["optimum"])
        kind = ParticleFit if study.structure.particles else Fit
        result = kind(study, optimum._replace(peaks=list(starmap(Peak, optimum.peaks))), saved["seed"])
        result._hessian = arrays["hessian"]
        result._allowance = (
            Allowance(*arrays["allowance"]) if "allowance" in arrays else Allowance.pooled(study)
        )
    result._fitted = arrays["fitted"]
    result._second_opinion = float(arrays.get("second_opinion", [0.0])[0])  # Format 1 had none.
    result._missed_period = saved.get("missed_period")
    result._particle_record = ParticleRecord(*saved.get("particle_record", (0.0, [])))
    result._gaussian_check = GaussianCheck(*check) if (check := saved.get("gaussian_check")) else None
    result._call = saved.get("call", "")
    result._version = saved.get("version", tree.attrs["jaxeco_version"])
    result._fingerprint = saved["fingerprint"]
    records.check_fingerprint(study, result._values, saved["fingerprint"])
    return result
