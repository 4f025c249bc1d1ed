"""`fit`: maximum likelihood, or the posterior mode."""

from collections.abc import Sequence
from typing import Unpack

from jaxeco.checks.calls import as_called
from jaxeco.core.arguments.checking import checked
from jaxeco.core.results.diagnostics import announce
from jaxeco.counts.read import CountsLike
from jaxeco.estimation.estimators import estimator_for
from jaxeco.estimation.progress import Progress, TimeLimit, Watch
from jaxeco.estimation.search.multistart import OptimizerChoice, SearchRequest
from jaxeco.inference.fit_result import Fit
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.study.building import build_study, check_other_data, with_model_priors
from jaxeco.study.observation.channels import Families, Observe
from jaxeco.study.parameters.unknowns import Fixed
from jaxeco.study.study import FurtherOptions, Priors, study_options


@checked
def fit(
    model: ModelLike,
    data: CountsLike,
    *,
    observe: Observe | None = None,
    noise: Families | None = None,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    separate: Sequence[str] | None = None,
    hierarchical: Sequence[str] | None = None,
    process_noise: bool | Sequence[str] = False,
    starts: int | None = None,
    optimizer: OptimizerChoice = None,
    seed: int = 0,
    progress: Progress = None,
    time_limit: TimeLimit = None,
    **options: Unpack[FurtherOptions],
) -> Fit:
    """Estimate a model's parameters, initial values and noise from counts. It needs no good guess.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        data: `Counts`, a DataFrame, a path or a bundled name.
        observe: for each species, its column or an `Observed` (None to ignore a column of its name).
        noise: a family such as "lognormal", "poisson" or "negative_binomial", for all or by species. By
            default it is chosen from the data, and the result's notes say how.
        pool_noise: one `sigma_pooled` for all species, in place of a `sigma_<species>` for each.
        fixed: names to hold at the model's values, or a dict of values; `K[B]` is K in series B only.
            A value may be a formula, or a function of `p`, of other names and of columns.
        priors: numpyro distributions or text, by name. With any, the result is the posterior mode.
        separate: parameters that differ between series. Initial values do, unless they are `shared`.
        effects: a formula by the name of a parameter, an initial value or a noise, in the notation of lme4:
            `{"a": "size + (1 | fish)"}` gives `a`, `a:size`, `a_sd_fish`, and `a[...]` for each fish. Effects
            add up on the log scale if the number is positive, and in log odds between two bounds.
        hierarchical: parameters that differ between series but come from a common distribution. For `r`, it
            is the effect `(1 | series)`, with the median `r` and the standard deviation `r_sd`.
        shared: initial values that are the same in every series.
        absent: for each series, the species that it lacks. By default, those whose counts are all 0.
        events: additions and removals, as one list or by series, in place of the model's.
        process_noise: True, or a list of species, for environmental noise. Its size,
            `process_<species>`, is estimated unless it is `fixed`.
        correlation: True to estimate `correlation_<first>_<second>` of that noise, for each pair; or an
            array's axis, along which there is one correlation.
        equal: noise that an array's elements share, as in ["sigma_vole", "process_vole"]; or a dict with the
            one axis along which each is equal.
        masks: for an array parameter, a mark for each element: "0", "+", "-", or "?" to leave it free.
        shrink: array parameters whose elements of either sign, off any diagonal, get a normal prior around 0
            whose scale is estimated.
        particles: a whole number from 10, or True to have it chosen. The likelihood is then by a particle
            filter, as it always is with draws, and for process noise with delays or events with `when`.
        history: for a model with delays, the length of the first stretch of data to use as its history.
        start: the time at which the run starts, for all series or by name; by default, the first count's.
        initial_sd: with process noise or draws, the standard deviation of the logarithm of the first state,
            for all species or by name, as a number or a formula. By default it is one census interval's
            process noise for an initial value that is estimated, and 0 for any other.
        extra_likelihood: the log-likelihood of other data, as a function of `p` or a formula.
        extra_params: its parameters that the model lacks, each with a guess or (guess, lowest, highest).
        starts: how many starts to descend from. By default up to 24, and more while few agree.
        optimizer: an optax optimiser, such as `optax.adam(0.05)`, for the descent from each start. It
            moves positive parameters on the log scale. By default the descent is Levenberg-Marquardt.
        seed: of the starts, and of any particles.
        progress: False for no bar, or a function that is given lines of text instead, such as `print`.
        time_limit: the seconds after which to return the best so far, marked `timed_out`.
        rtol, solver, max_steps, history_size: as in `simulate`; `rtol` is 1e-8.

    Examples:
        >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
        >>> fit = je.fit("ricker", counts)
        >>> fit.converged, round(fit.estimates["r"], 1)
        (True, 0.5)
    """
    call = as_called(fit, locals())
    given = study_options(
        options,
        observe=observe,
        noise=noise,
        fixed=fixed,
        priors=priors,
        separate=separate,
        hierarchical=hierarchical,
        process_noise=process_noise,
    )
    with Watch(progress, time_limit) as watch:
        model = as_model(model)
        study = build_study(model, data, with_model_priors(model, given))
        check_other_data(study)
        study, optimum = estimator_for(study).maximise(study, SearchRequest(starts, optimizer, seed, watch))
        result = Fit(study, optimum, seed)
        result.call = call
        watch.begin("Checking the fit")
        diagnostics = list(result._diagnose_at_once(watch))
    announce(diagnostics)
    return result
