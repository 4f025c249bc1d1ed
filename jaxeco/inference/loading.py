"""`load`: a saved fit or posterior, back from its file."""

import json
from collections.abc import Mapping
from itertools import starmap
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeco.core.arrays import Free
from jaxeco.core.errors import DataError, JaxecoError, warn_of
from jaxeco.core.files import FilePath
from jaxeco.core.model import Model
from jaxeco.counts.table import Counts
from jaxeco.estimation.optima import Peak
from jaxeco.estimation.small_samples import Allowance
from jaxeco.inference import older_results
from jaxeco.inference.base_result import ParticleRecord
from jaxeco.inference.fit_result import Fit, Optimum
from jaxeco.inference.particle_fit import ParticleFit
from jaxeco.inference.posterior import Chains, Posterior
from jaxeco.inference.saving import read_file
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.study import records, sameness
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
    again, and refused if it behaves differently; without it, the numbers open but nothing can be simulated.
    Likewise, `observe` brings back quantities that were functions, and `priors` any with no text form.
    """
    tree, given = read_file(path), None if model is None else as_model(model)
    try:
        saved = json.loads(tree["jaxeco"]["description"].item())
        result = _restore(tree, saved, given, observe or {}, priors or {})
        overruled = _check(result, saved, tree.attrs["jaxeco_format"], given)
    except JaxecoError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise DataError(
            f"{path} is damaged: part of the saved result is missing or altered ({error!r})."
        ) from None
    warn_of([*overruled, *result._doubts_at_loading])
    return result


def _check(result: Fit | Posterior, saved: Mapping[str, Any], version: int, given: Model | None) -> list[str]:
    """Refuse functions that are not the fitted ones, and find doubts. Returns what the file overrules."""
    study, overruled = result._study, list[str]()
    if given is not None:
        of_model = saved.get("behaviour", {}).get("model")
        had_draws = bool(of_model["families"]) if of_model else True
        overruled = sameness.check_settings(given, study, had_draws)
    if "behaviour" in saved:
        result._identity = {"behaviour": saved["behaviour"]}
        sameness.check_behaviour(study, result._values, saved["behaviour"])
        return overruled
    first_format = int(saved.get("first_format", version))
    result._identity = {"fingerprint": saved["fingerprint"], "first_format": first_format}
    sameness.check_fingerprint(study, result._values, saved["fingerprint"])
    if given is not None:
        result._doubts_at_loading = older_results.likelihood_doubts(result)
    if first_format == older_results.WITH_KEPT_CODE and not result._doubts_at_loading:
        result._doubts_at_loading, result._notes_at_loading = older_results.check_priors(result)
    return overruled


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
    tree: "xr.DataTree",
    saved: Mapping[str, Any],
    model: Model | None,
    observe: Observe,
    priors: Mapping[str, PriorLike],
) -> Fit | Posterior:
    arrays = {name: variable.to_numpy() for name, variable in tree["jaxeco"].data_vars.items()}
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
    result: Fit | Posterior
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
    return result
