"""`load`: a saved fit or posterior, back from its file."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Free
from jaxeco.core.errors import DataError, JaxecoError, warn_of
from jaxeco.core.files import FilePath
from jaxeco.core.formulas.given import FormulaLike
from jaxeco.core.model import Model
from jaxeco.core.results.diagnostics import Code, Diagnostic, announce
from jaxeco.estimation.fit_draws import LEVEL
from jaxeco.estimation.small_samples import Allowance
from jaxeco.inference.fit_result import Fit
from jaxeco.inference.posterior import Posterior
from jaxeco.inference.saved import older_results, sameness, schema
from jaxeco.inference.saved.options import GivenAgain
from jaxeco.inference.saved.saving import read_file
from jaxeco.inference.saved.schema import Record
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.study.observation.channels import Families, Observe
from jaxeco.study.parameters.unknowns import Fixed
from jaxeco.study.priors import PriorLike
from jaxeco.study.study import Study

if TYPE_CHECKING:
    import xarray as xr


@checked
def load(
    path: FilePath,
    model: ModelLike | None = None,
    *,
    observe: Observe | None = None,
    priors: Mapping[str, PriorLike] | None = None,
    noise: Families | None = None,
    fixed: Fixed | None = None,
    extra_likelihood: FormulaLike | None = None,
) -> Fit | Posterior:
    """Open a saved `Fit` or `Posterior`. No code from the file is run.

    Catalogue models and model files come back by themselves. A model written in Python is passed in
    again, and refused if it behaves differently; without it, the numbers open but nothing can be simulated.

    Args:
        path: the file that `save` or `--out` wrote.
        model: the one that was fitted, if it was written in Python.
        observe, noise, fixed, extra_likelihood: as they were given to `fit`, if they held functions.
        priors: by name, any that have no text form.

    Examples:
        >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
        >>> fit = je.fit("ricker", counts)
        >>> fit.save("fit.nc")
        >>> je.load("fit.nc").estimates == fit.estimates
        True
    """
    tree, given = read_file(path), None if model is None else as_model(model)
    try:
        saved = json.loads(tree["jaxeco"]["description"].item())
        result = _restore(
            tree, saved, given, GivenAgain(observe or {}, priors or {}, noise, fixed, extra_likelihood)
        )
        overruled = _check(result, saved, tree.attrs["jaxeco_format"], given)
    except JaxecoError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise DataError(
            f"{path} is damaged: part of the saved result is missing or altered ({error!r})."
        ) from None
    warn_of(overruled)
    announce(result._diagnostics_at_loading)
    return result


def _check(result: Fit | Posterior, saved: Mapping[str, Any], version: int, given: Model | None) -> list[str]:
    """Refuse functions that were not fitted, and diagnose an older file. Returns what the file overrules."""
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
    messages = [] if given is None else older_results.check_likelihood(result)
    if first_format == older_results.WITH_KEPT_CODE and not messages:
        messages, result._notes_at_loading = older_results.check_priors(result)
    result._diagnostics_at_loading = [Diagnostic(Code.SAVED_FILE, message) for message in messages]
    return overruled


def _in_log_odds(study: Study) -> tuple[Study, Free]:
    """Before format 3, a parameter with a limit on either side of 0 moved in plain log odds.

    The study with steps of that size, and where 0 lay in those coordinates.
    """
    transform = study.packed.transform
    is_limited = transform.is_real & (transform.odds_per_step > 0)
    down, up = (np.where(is_limited & np.isfinite(limit), np.abs(limit), 1) for limit in transform[:2])
    return study.rescaled(np.where(is_limited, np.inf, transform.scale)), np.log(down / up)


def _restore(
    tree: "xr.DataTree",
    saved: Mapping[str, Any],
    model: Model | None,
    again: GivenAgain,
) -> Fit | Posterior:
    arrays = {str(name): variable.to_numpy() for name, variable in tree["jaxeco"].data_vars.items()}
    study = schema.restore_study(Record(dict(saved), dict(arrays)), model, again)
    shift: Free = np.zeros(len(study.names))
    if tree.attrs["jaxeco_format"] < 3:
        study, shift = _in_log_odds(study)
    result: Fit | Posterior
    if "chains" in saved:
        stats = {str(name): variable.to_numpy() for name, variable in tree["sample_stats"].data_vars.items()}
        result = Posterior(study, schema.restore_chains(saved["chains"], arrays, stats), saved["seed"])
        if "log_likelihood" in tree.children:
            result._pointwise = tree["log_likelihood"]["count"].to_numpy()
    else:
        optimum = schema.restore_optimum(saved["optimum"], arrays)
        result = Fit(study, optimum._replace(free=optimum.free - shift), saved["seed"])
        result._hessian = schema.restore_matrix("hessian", arrays)
        result._allowance = (
            Allowance(*arrays["allowance"]) if "allowance" in arrays else Allowance.pooled(study)
        )
        result._predates_checks = "ends" not in saved
        if "ends" in saved:
            result._ends_by_level[LEVEL] = schema.restore_ends(saved["ends"], arrays)
    result._assessment = schema.restore_assessment(saved, arrays)
    result._missed_period = saved.get("missed_period")
    if "derived" in saved:
        result._derived_rows = saved["derived"]
    result.call = saved.get("call", "")
    result.version = saved.get("version", tree.attrs["jaxeco_version"])
    return result
